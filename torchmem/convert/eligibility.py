"""Which modules can become crossbars, and why the others cannot."""

from __future__ import annotations

from inspect import getattr_static
from typing import Any

from torch import nn

from torchmem.nn import MemristiveLinear, MemristiveSequential
from torchmem.nn.composites.base import Composite
from torchmem.nn.composites.kinds import torch_kind
from torchmem.nn.composites.linear_maps import LinearMap, linear_map_of
from torchmem.nn.conv import CONVOLUTIONS
from torchmem.nn.interop.digital import (
    CONVERTIBLE,
    ON_ONE_CROSSBAR,
    BatchNorm,
    forward_fault,
    settled,
)
from torchmem.nn.interop.hooks import DERIVED_FROM, WEIGHT_HOOKS, has_hooks
from torchmem.nn.state.buffers import STATE

INCLUDE = 'include="all" puts it on crossbars'

_LOOKUPS = (nn.Embedding, nn.EmbeddingBag)
_NORMS = (
    *(BatchNorm, nn.InstanceNorm1d, nn.InstanceNorm2d, nn.InstanceNorm3d),
    *(nn.LayerNorm, nn.GroupNorm, nn.RMSNorm, nn.PReLU),
)
_TORCHS_OWN = {*vars(nn.Linear(1, 1, device="meta")), "parametrizations"} | {
    name + suffix for name in ("weight", "bias") for suffix in DERIVED_FROM
}
_A_CONVOLUTIONS = {*vars(nn.Conv1d(1, 1, 1, device="meta"))}
_A_CROSSBARS = {*STATE, "activation", "memristor", "differential"} | (
    set(dir(MemristiveLinear)) - set(dir(nn.Linear))
)
_HARMLESS_METHODS = {"reset_parameters", "extra_repr", "weight", "bias"}


def additions(module: nn.Module, base: type[nn.Module]) -> list[str]:
    """Public methods that a subclass adds to ``base``, and that replacing it would take away."""
    classes = type(module).__mro__
    added = (name for cls in classes if cls not in base.__mro__ for name in vars(cls))
    return [name for name in added if not name.startswith("_") and name not in _HARMLESS_METHODS]


def static_methods(module: nn.Module, base: type[nn.Module]) -> list[str]:
    """Those of its ``additions`` that need no layer, so that a crossbar can take them over."""
    added = additions(module, base)
    return [name for name in added if isinstance(getattr_static(module, name), staticmethod)]


def why_digital(module: Any, included: bool = False) -> str | None:
    """Why ``module`` does not become one or more crossbars, or None if it does."""
    if linear_map := linear_map_of(module):
        taken = _taken_name(carried_by_linear_map(module, linear_map))
        return taken or (None if linear_map_of(module, included) else f"it is linear; {INCLUDE}")
    if isinstance(module, Composite):
        return "they are added to a signal, which is no matrix product"
    base = next((kind for kind in ON_ONE_CROSSBAR if isinstance(module, kind)), torch_kind(module))
    if base is None:
        return _why_no_crossbar(module)
    name, static = type(module).__name__, static_methods(module, base)
    if fault := forward_fault(module, base):
        return fault + "; if it is linear, see register_linear" * (base is nn.Linear)
    # Parametrizing a weight adds a property to the layer's class.
    derived: Any = [] if base in ON_ONE_CROSSBAR else module._modules.get("parametrizations") or []
    kept = {*static, *derived} - {"bias_k", "bias_v"}
    if added := [method for method in additions(module, base) if method not in kept]:
        return f"{name} adds {', '.join(added)}"
    if base in ON_ONE_CROSSBAR:
        if taken := _taken_name([*own_attributes(module), *static]):
            return taken
        if not all(settled(module).weight.shape):
            return "it is empty"
    if included or (base in CONVERTIBLE and not static):
        return None
    if base is nn.MultiheadAttention:
        return f"attention converts only on request; {INCLUDE}"
    return f"{name} converts only on request; {INCLUDE}"


def _taken_name(names: list[str]) -> str | None:
    taken = _A_CROSSBARS.intersection(names)
    if not taken:
        return None
    return f"its attribute {min(taken)!r} has a name that a crossbar needs; rename it"


def carried_by_linear_map(layer: nn.Module, linear_map: LinearMap) -> list[str]:
    """What the layer keeps as a crossbar: all but the weights, which the crossbar stands for."""
    weighted = [name for name, part in layer.named_children() if list(part.parameters())]
    gone = {*layer._parameters, *weighted, linear_map.weight, linear_map.bias}
    return [name for name in own_attributes(layer) if name not in gone]


def is_lookup_or_norm(module: nn.Module) -> bool:
    return isinstance(module, (*_LOOKUPS, *_NORMS))


def _why_no_crossbar(module: nn.Module) -> str:
    if isinstance(module, BatchNorm):
        return (
            "a batch norm is folded in only straight after a layer in a Sequential, or where "
            'coupled="trace" finds that nothing else uses the two'
        )
    if type(module).__module__.startswith("torch.ao."):
        return "it is quantized; convert the floating-point model"
    if isinstance(module, _NORMS):
        return "it scales each element, which is no matrix product"
    if isinstance(module, _LOOKUPS):
        return "it looks rows up, which is no matrix product"
    if type(module).__module__.startswith("torch.nn."):
        return f"{type(module).__name__} has no crossbar form"
    return "its own code uses these weights; if it is linear, see register_linear"


def is_plain_sequential(module: nn.Module) -> bool:
    """Whether calling ``module`` calls its children in order, and nothing else."""
    return isinstance(module, nn.Sequential) and not forward_fault(module, nn.Sequential)


def is_observed(module: nn.Module) -> bool:
    """Whether a user's hook sees the module's input or output, which must then stay the same."""
    return has_hooks(module, besides=WEIGHT_HOOKS)


def own_attributes(layer: nn.Module) -> list[str]:
    """What a user has hung on a linear or convolutional layer, and its crossbar must keep."""
    names = [*vars(layer), *layer._parameters, *layer._buffers, *layer._modules]
    # What is geometry on a convolution is the user's own on a layer that was a linear map.
    usual = _TORCHS_OWN | (_A_CONVOLUTIONS if isinstance(layer, (*CONVOLUTIONS,)) else set())
    return [name for name in names if name not in usual]


def can_be_adopted(module: nn.Module) -> bool:
    """Whether nothing is lost or shadowed if this becomes a ``MemristiveSequential``."""
    if not is_plain_sequential(module) or additions(module, nn.Sequential):
        return False
    names = [*vars(module), *module._parameters, *module._buffers, *module._modules]
    added = set(dir(MemristiveSequential)) - set(dir(nn.Sequential))
    return not added.intersection(names)
