"""Which modules can become crossbars, and why the others cannot."""

from __future__ import annotations

from torch import nn

from torchmem.nn import MemristiveLinear, MemristiveSequential
from torchmem.nn.buffers import STATE
from torchmem.nn.conv import GEOMETRY
from torchmem.nn.digital import CONVERTIBLE, WEIGHT_HOOKS, forward_fault
from torchmem.nn.wiring import has_hooks

_NORMS = (
    *(nn.modules.batchnorm._NormBase, nn.LayerNorm, nn.GroupNorm, nn.RMSNorm),
    nn.PReLU,
)
_TORCHS_OWN = {
    *vars(nn.Module()),
    *GEOMETRY,
    *("in_features", "out_features", "transposed", "output_padding", "parametrizations"),
    "_reversed_padding_repeated_twice",
    *(
        name + suffix
        for name in ("weight", "bias")
        for suffix in ("", "_orig", "_mask", "_g", "_v", "_u")
    ),
}
_A_CROSSBARS = {*STATE, "activation", "memristor", "differential"} | (
    set(dir(MemristiveLinear)) - set(dir(nn.Linear))
)
_HARMLESS_METHODS = {"reset_parameters", "extra_repr", "weight", "bias"}


def additions(module: nn.Module, base: type[nn.Module]) -> list[str]:
    """Public methods that a subclass adds to ``base``, and that replacing it would take away."""
    classes = type(module).__mro__
    added = (name for cls in classes if cls not in base.__mro__ for name in vars(cls))
    return [name for name in added if not name.startswith("_") and name not in _HARMLESS_METHODS]


def why_digital(module: nn.Module) -> str | None:
    """Why ``module`` does not become a crossbar, or None if it does."""
    for base in CONVERTIBLE:
        if isinstance(module, base):
            if added := forward_fault(module, base) or additions(module, base):
                name = type(module).__name__
                return added if isinstance(added, str) else f"{name} adds {', '.join(added)}"
            if taken := _A_CROSSBARS.intersection(own_attributes(module)):
                return f"its attribute {min(taken)!r} has a name that a crossbar needs; rename it"
            return None if all(module.weight.shape) else "it is empty"
    if isinstance(module, nn.MultiheadAttention):
        return "attention computes with its projection weights itself, without calling a layer"
    if isinstance(module, nn.modules.batchnorm._BatchNorm):
        return "a batch norm is folded in only straight after a layer in a Sequential"
    if type(module).__module__.startswith("torch.ao."):
        return "it is quantized; convert the floating-point model"
    if isinstance(module, _NORMS):
        return "it scales each element, which is no matrix product"
    if type(module).__module__.startswith("torch.nn."):
        return f"{type(module).__name__} has no crossbar form"
    return "its own weights are not those of a Linear, Conv1d or Conv2d"


def is_plain_sequential(module: nn.Module) -> bool:
    """Whether calling ``module`` calls its children in order, and nothing else."""
    return isinstance(module, nn.Sequential) and not forward_fault(module, nn.Sequential)


def is_observed(module: nn.Module) -> bool:
    """Whether a user's hook sees the module's input or output, which must then stay the same."""
    own = all(isinstance(hook, WEIGHT_HOOKS) for hook in module._forward_pre_hooks.values())
    only_pre = not (module._forward_hooks or module._backward_hooks or module._backward_pre_hooks)
    return has_hooks(module) and not (own and only_pre)


def own_attributes(layer: nn.Module) -> list[str]:
    """What a user has hung on a linear or convolutional layer, and its crossbar must keep."""
    names = [*vars(layer), *layer._parameters, *layer._buffers, *layer._modules]
    return [name for name in names if name not in _TORCHS_OWN]


def can_be_adopted(module: nn.Module) -> bool:
    """Whether nothing is lost or shadowed if this becomes a ``MemristiveSequential``."""
    if not is_plain_sequential(module) or additions(module, nn.Sequential):
        return False
    names = [*vars(module), *module._parameters, *module._buffers, *module._modules]
    added = set(dir(MemristiveSequential)) - set(dir(nn.Sequential))
    return not added.intersection(names)
