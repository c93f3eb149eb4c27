"""Classes that compute what ``nn.Linear`` does, without being one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from torch import Tensor, nn

from torchmem import _checks
from torchmem.errors import ConversionError
from torchmem.nn.composites.base import linear_part
from torchmem.nn.interop.digital import forward_fault

C = TypeVar("C", bound=type[nn.Module])

Source = str | Callable[[Any], Tensor | None]
"""The name of a layer's attribute, or a function of the layer."""


@dataclass(frozen=True)
class LinearMap:
    """Where a class keeps its weights. See ``register_linear``."""

    weight: Source = "weight"
    bias: Source | None = "bias"
    transposed: bool = False

    def as_linear(self, layer: nn.Module) -> nn.Module:
        """An ``nn.Linear`` whose weights are functions of the layer's, gradients and all."""
        kind = type(layer).__name__
        weight, bias = (
            source(layer) if callable(source) else getattr(layer, source or "", None)
            for source in (self.weight, self.bias)
        )
        if not isinstance(weight, Tensor) or weight.ndim != 2:
            found = tuple(weight.shape) if isinstance(weight, Tensor) else weight
            raise ConversionError(
                f"{kind} is registered as linear with weight={self.weight!r}, which must give a "
                f"matrix, but gives {found}"
            )
        weight = weight.T if self.transposed else weight
        if bias is not None and getattr(bias, "shape", None) != weight.shape[:1]:
            raise ConversionError(
                f"{kind} is registered as linear with {len(weight)} outputs, which its bias does "
                f"not have; check bias={self.bias!r} and transposed={self.transposed}"
            )
        return linear_part(weight, bias)


_registered: WeakKeyDictionary[type, LinearMap] = WeakKeyDictionary()


def register_linear(
    cls: C, weight: Source = "weight", bias: Source | None = "bias", *, transposed: bool = False
) -> C:
    """Declare that layers of the class ``cls`` compute ``x @ weight.T + bias``. Returns ``cls``.

    They then convert like ``nn.Linear``. Conversion checks the claim on each layer.

    Args:
        weight, bias: The name of the attribute that holds each, or a function that takes the layer
            and returns it. A bias that is None or missing is left out.
        transposed: Whether the weight is (inputs, outputs), and not (outputs, inputs).
    """
    if not (isinstance(cls, type) and issubclass(cls, nn.Module)):
        raise TypeError(f"cls must be a subclass of torch.nn.Module, got {cls!r}")
    if cls.__module__.startswith(("torch.nn.", "torchmem.")):
        raise ValueError(f"{cls.__name__} is not a class of your own; register a subclass of it")
    for name, source in (("weight", weight), ("bias", "" if bias is None else bias)):
        if not (isinstance(source, str) or callable(source)) or isinstance(source, nn.Module):
            raise TypeError(
                f"{name} must be an attribute's name or a function of the layer, got "
                f"{type(source).__name__}"
            )
    _registered[cls] = LinearMap(weight, bias, _checks.flag("transposed", transposed))
    return cls


def linear_map_of(layer: nn.Module, included: bool = True) -> LinearMap | None:
    """That of a registered class, or if ``included``, that of Hugging Face's ``Conv1D``."""
    for cls in type(layer).__mro__:
        # Known by its name, so that transformers is never imported.
        theirs = cls.__name__ == "Conv1D" and cls.__module__.startswith("transformers.")
        found = _registered.get(cls, LinearMap(transposed=True) if theirs and included else None)
        if found is not None:
            return None if forward_fault(layer, cls) else found
    return None
