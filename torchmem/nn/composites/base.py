"""What a layer that is taken apart has to provide, and how it looks afterwards."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem.errors import AccuracyWarning
from torchmem.nn.interop import callers, copies
from torchmem.nn.interop.digital import settled
from torchmem.nn.interop.hooks import DERIVED_FROM, remove_hooks, remove_weight_hooks
from torchmem.nn.interop.private import forget_flat_weights

Parts = Mapping[str, Callable[[Tensor], Tensor]]
"""A layer's matrix products by name: crossbars, digital layers, or noisy ones in training."""


class Recipe(ABC):
    """How a torch layer is written in terms of parts. ``layer`` may be taken apart or whole."""

    @abstractmethod
    def weight_names(self, layer: Any) -> list[str]:
        """The parameters of a whole layer that go into its parts."""

    @abstractmethod
    def split(self, layer: Any) -> dict[str, nn.Module]:
        """The parts of a whole layer. Their weights are functions of its own, gradients and all."""

    def matrices(self, layer: Any) -> list[Tensor]:
        """Each part's weights as the whole layer keeps them: a parameter or a view of one."""
        return [vars(part)["weight"] for part in self.split(layer).values()]

    @abstractmethod
    def join(self, layer: Any, name: str) -> Tensor:
        """One of ``weight_names``, from the parts of a layer that is taken apart."""

    @abstractmethod
    def compute(self, layer: Any, parts: Parts, /, *args: Any, **kwargs: Any) -> Any:
        """The layer's ``forward``, with every product of a weight left to ``parts``."""


class Composite(nn.Module):
    """A torch layer whose weights have moved into child layers.

    A subclass also derives from that torch layer, so that a model's code finds the class and the
    attributes that it expects. Only conversion makes these.
    """

    _recipe: ClassVar[Recipe]
    _weight_names: tuple[str, ...] = ()
    _part_names: tuple[str, ...] = ()

    def __getattr__(self, name: str) -> Any:
        if name not in self._weight_names:
            return super().__getattr__(name)
        with callers.unwatched():  # gathering the parts' weights is no use
            values = self._recipe.join(self, name).detach()
        values = copies.lend(values, name)
        return callers.watched(values, self) if values.ndim > 1 else values

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._weight_names:
            raise AttributeError(
                f"{name} is derived from crossbars, and cannot be set; write it with "
                "torchmem.Programmer"
            )
        super().__setattr__(name, value)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """As in the torch layer."""
        parts: Any = self._modules
        return self._recipe.compute(self, parts, *args, **kwargs)

    reset_parameters = copies.reset_parameters


def holding(shell: nn.Module, weight: Tensor, bias: Tensor | None) -> nn.Module:
    """``shell``, a layer on the meta device, computing with these very tensors."""
    shell._parameters.clear()
    vars(shell).update(weight=weight, bias=bias)
    return shell


def linear_part(weight: Tensor, bias: Tensor | None) -> nn.Module:
    return holding(nn.Linear(weight.shape[1], weight.shape[0], device="meta"), weight, bias)


def with_parameters(part: nn.Module) -> nn.Module:
    """The part as an ordinary layer, which owns its weights."""
    for name in ("weight", "bias"):
        values = vars(part).pop(name)
        own = None if values is None else nn.Parameter(values.detach().contiguous())
        part.register_parameter(name, own)
    return part.eval()


def move_weights_out(layer: nn.Module, recipe: Recipe) -> None:
    """Give a whole layer its parts in place of its weights. Its class is left to the caller."""
    source = settled(layer)
    names, parts = recipe.weight_names(source), recipe.split(source)
    for name in names:
        for stored in (name + suffix for suffix in DERIVED_FROM):
            vars(layer).pop(stored, None)
            layer._buffers.pop(stored, None)
            if stored != name:
                layer._parameters.pop(stored, None)
        layer._parameters[name] = None  # keeps its place in the order for the way back
    remove_weight_hooks(layer, names)
    if source is not layer:  # it had derived weights, whose hooks would miss what they stored
        layer._modules.pop("parametrizations", None)
        remove_hooks(
            layer, lambda h: "torch.nn.utils" in getattr(h, "__module__", ""), "state_dict"
        )
    if isinstance(layer, nn.RNNBase):
        forget_flat_weights(layer)
    own = {name: with_parameters(part) for name, part in parts.items()}
    vars(layer).update(
        _modules=own | layer._modules, _weight_names=tuple(names), _part_names=tuple(parts)
    )


def move_weights_back(layer: Composite) -> None:
    """The reverse of ``move_weights_out``, for a layer whose parts are digital."""
    for name in layer._weight_names:
        values = layer._recipe.join(layer, name).detach()
        layer._parameters[name] = nn.Parameter(values.clone(memory_format=torch.contiguous_format))
    parts = [layer._modules[name] for name in layer._part_names]
    biases = [
        values
        for part in parts
        if part
        for name, values in part.named_parameters()
        if "bias" in name
    ]
    kept = [getattr(layer, name) for name in layer._weight_names if "bias" in name]
    if sum(map(torch.count_nonzero, biases)) > sum(map(torch.count_nonzero, kept)):
        _checks.warn(
            f"a digital {type(layer).__name__} has no bias in which to keep what its encoding adds "
            "to the outputs, so it differs a little from the chip. Build it with biases, or "
            "convert it with Encoding(centre=False) and do not retune it",
            AccuracyWarning,
        )
    for name in layer._part_names:
        del layer._modules[name]
    del vars(layer)["_weight_names"], vars(layer)["_part_names"]
