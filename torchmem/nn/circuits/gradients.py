"""Gradients for the weights of a crossbar, which has no parameters of its own.

While a layer learns, it is lent parameters under torch's usual names, so that clipping,
``zero_grad`` and the like find them. No forward pass reads their values, and no checkpoint or copy
of the network holds them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem.nn.interop.callers import methods_around

LENT = "_lent_parameters"

_used: WeakSet[nn.Module] = WeakSet()  # in a graph, in training mode, and with nothing lent
_excused: WeakSet[nn.Module] = WeakSet()
_watched: WeakSet[nn.Module] = WeakSet()  # in no graph, so their model was looked for


@dataclass(frozen=True)
class Product:
    """One call's share of a gradient, which is ``errors.T @ inputs``.

    Attributes:
        group: Of a convolution.
        wiring, sources: The circuit up to this layer, and what its first layer was given.
    """

    inputs: Tensor
    errors: Tensor
    group: int
    wiring: Any
    sources: Tensor


class LentParameters:
    """The parameters of one layer, and what the optimiser needs to know of the layer's calls.

    Attributes:
        thawed: Parameters of the layer's neuron, which are frozen unless the layer learns.
        watch: Is shown the input and the group of each call that builds a graph.
        products: The terms that the present gradient is the sum of; None if they are not kept.
        entry: The ``wiring`` and ``sources`` of the next product.
        noise: States that the layer's noise takes up even if a checkpoint is loaded into it.
    """

    def __init__(self, weight: Tensor, bias: Tensor | None, keeps_products: bool) -> None:
        self.weight = nn.Parameter(weight)
        self.bias = None if bias is None else nn.Parameter(bias)
        self.thawed: list[nn.Parameter] = []
        self.watch: Callable[[Tensor, int], None] | None = None
        self.products: list[Product] | None = [] if keeps_products else None
        self.entry: tuple[Any, Tensor] | None = None
        self.noise: dict[str, dict[str, Tensor]] | None = None
        self._summed: set[bool] = set()  # not empty once a backward pass has ended
        self._listen()

    @property
    def parameters(self) -> dict[str, nn.Parameter]:
        return {"weight": self.weight} | ({} if self.bias is None else {"bias": self.bias})

    def stand_in(self, weight: Tensor, bias: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The chip's ``weight`` and ``bias``, whose gradients go to the parameters."""
        if bias is not None and self.bias is not None:
            bias = _StandIn.apply(bias.detach, self.bias)
        return _StandIn.apply(weight.detach, self.weight.reshape(weight.shape)), bias

    def follow(
        self, inputs: Tensor, outputs: Tensor, stand_ins: Iterable[Tensor | None], group: int
    ) -> None:
        """Show a call to ``watch``, and keep its product if a pass takes it to the parameters."""
        if self.watch is not None:
            self.watch(inputs, group)
        if (entry := self.entry) is None or not outputs.requires_grad:
            return
        passing: list[Product] = []

        def note(errors: Tensor) -> None:
            errors = errors.detach().reshape(-1, errors.shape[-1]).to(inputs.dtype)
            passing[:] = [Product(inputs, errors, group, *entry)]

        outputs.register_hook(note)
        for values in stand_ins:
            if values is not None and values.requires_grad:
                values.register_hook(lambda _: self._keep(passing.pop()) if passing else None)

    def _keep(self, product: Product) -> None:
        """The products follow the gradient, which anyone may have zeroed since the last pass."""
        assert self.products is not None
        gradients = (parameter.grad for parameter in self.parameters.values())
        if self._summed and not any(grad is not None and grad.any() for grad in gradients):
            self.products.clear()
        self._summed.clear()
        self.products.append(product)

    def _listen(self) -> None:
        summed = self._summed
        for parameter in self.parameters.values() if self.products is not None else ():
            wanted = parameter.requires_grad
            parameter.requires_grad_().register_post_accumulate_grad_hook(
                lambda _: summed.add(True)
            )
            parameter.requires_grad_(wanted)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._listen()  # a copy of a tensor has no hooks


def lent_parameters(layer: nn.Module) -> LentParameters | None:
    return vars(layer).get(LENT)


def lend_parameters(layer: nn.Module, lent: LentParameters | None) -> None:
    if (old := vars(layer).pop(LENT, None)) is not None:
        for name in old.parameters:
            del layer._parameters[name]
        for parameter in old.thawed:
            parameter.requires_grad_(False)
    if lent is not None:
        vars(layer)[LENT] = lent
        layer._parameters.update(lent.parameters)
        for parameter in lent.thawed:
            parameter.requires_grad_()


class _StandIn(torch.autograd.Function):
    """``values()``, with the gradient of ``x``, or of ``x @ weight.T + bias`` if these are given.

    As a tensor among the arguments, the values could not be changed in place afterwards.
    """

    @staticmethod
    def forward(ctx: Any, values: Any, x: Tensor, weight: Any = None, bias: Any = None) -> Any:
        ctx.save_for_backward(*(() if weight is None else (x, weight)))
        return values()

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        if len(wanted := ctx.needs_input_grad) == 2:
            return None, gradients[0]
        x, weight = ctx.saved_tensors
        errors = gradients[0].reshape(-1, len(weight)).to(x.dtype)
        with torch.autocast(x.device.type, enabled=False):  # as in the forward pass
            return (
                None,
                (errors @ weight).view(x.shape) if wanted[1] else None,
                errors.T @ x.reshape(-1, x.shape[-1]) if wanted[2] else None,
                errors.sum(0) if wanted[3] else None,
            )


def with_gradient(drive: Tensor, layer: Any, x: Tensor, group: int = 0) -> Tensor:
    """``drive``, which ``layer`` gave for ``x``, with the gradients of its product at rest."""
    lent = lent_parameters(layer)
    if not torch.is_grad_enabled() or (lent is None and not x.requires_grad):
        return drive
    x = layer._promoted(x)
    weight, bias = layer._weights(x.dtype)
    if lent is not None:
        weight, bias = lent.stand_in(weight, bias)
    if (groups := layer._groups) > 1:
        weight = weight.chunk(groups)[group]
        bias = None if bias is None else bias.chunk(groups)[group]
    drive = _StandIn.apply(drive.detach, x, weight, bias)
    if lent is not None:
        lent.follow(x.detach().reshape(-1, x.shape[-1]), drive, (weight, bias), group)
    return drive


def warn_in_backward(drive: Tensor, layer: nn.Module) -> None:
    """If the layer is lent nothing, while its user may believe that it is being trained."""
    if not layer.training or layer in _excused or lent_parameters(layer):
        return
    if drive.requires_grad:
        _used.add(layer)
        drive.register_hook(partial(_warn, WeakSet([layer])))
    elif torch.is_grad_enabled() and layer not in _watched:
        _watch_model_of(layer)


def _watch_model_of(layer: nn.Module) -> None:
    """No gradient passes a layer with nothing trainable before it, so wait for one in its model.

    The stack is read once for a model, and the hooks last until its next backward pass.
    """
    models = [layer, *(model for model, _, _ in methods_around(layer))]
    modules, layers = WeakSet(models[-1].modules()), WeakSet([layer])
    _watched.update(modules)

    def check(gradient: Tensor) -> None:
        while hooks:
            hooks.pop().remove()
        _watched.difference_update(modules)
        if any(layer.training for layer in layers):
            if _excused.isdisjoint(modules):
                _warn(layers, gradient)
            _excused.update(modules)

    trained = (p for p in models[-1].parameters() if type(p) is nn.Parameter and p.requires_grad)
    hooks = [parameter.register_hook(check) for parameter in trained]


def excuse(layer: nn.Module) -> None:
    """Say that ``layer`` is known not to learn."""
    _excused.add(layer)


def _warn(layers: WeakSet[nn.Module], _: Tensor) -> None:
    if any(layer not in _excused for layer in layers):
        _excused.update(_used)  # so that the other layers of its network do not say it again
        _used.clear()
        _checks.warn(
            "backward was called with crossbars in training mode, but they have no parameters and "
            "will not learn. Train them with torchmem.ChipOptimizer(net, torch.optim.Adam); or, "
            "to train only what is digital, put them in eval mode"
        )
