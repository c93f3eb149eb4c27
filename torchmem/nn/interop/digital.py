"""Reading the weights that an ordinary torch layer computes with in eval mode."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem.errors import ConversionError
from torchmem.nn.interop.hooks import WEIGHT_HOOKS, OwnHook, hooks_of, remove_own_hooks

M = TypeVar("M", bound=nn.Module)

CONVERTIBLE = (nn.Linear, nn.Conv1d, nn.Conv2d)
"""The torch layers that become crossbars by default."""

ON_ONE_CROSSBAR = (*CONVERTIBLE, nn.Conv3d)
"""All that can, without being taken apart."""

BatchNorm = nn.BatchNorm1d | nn.BatchNorm2d | nn.BatchNorm3d | nn.SyncBatchNorm


FORMER = "_torchmem_former"
"""The attribute that holds a ``Former``, or None if the layer's class cannot be made again."""


@dataclass(frozen=True)
class Former:
    """The class that a linear layer was, and the names of its two parameters."""

    kind: type[nn.Module]
    weight: str
    bias: str | None
    transposed: bool


def eval_copy(module: M, shared: Iterable[Tensor] = ()) -> M:
    """A deep copy in eval mode. Plain ``deepcopy`` fails on pruned layers, among others."""
    memo: dict[int, Any] = {id(tensor): tensor for tensor in shared}
    for name, part in module.named_modules():
        if any(map(nn.parameter.is_lazy, part.parameters(recurse=False))):
            raise ConversionError(
                f"{_checks.label(name)} is lazy and has no weights yet; run the model once first"
            )
        for value in vars(part).values():
            if isinstance(value, Tensor) and not value.is_leaf:
                memo[id(value)] = value.detach().clone()
        for hook in hooks_of(part):
            owner = getattr(hook, "__self__", None)
            if owner is not None and not isinstance(owner, nn.Module):
                memo[id(owner)] = owner  # a recorder should go on recording, as a closure does
    return remove_own_hooks(copy.deepcopy(module, memo).eval())


def weights_of(layer: nn.Module, norm: nn.Module | None, name: str) -> tuple[Tensor, Tensor | None]:
    """The weight and bias of ``layer`` in float64, with the batch norm after it folded in."""
    weight, bias = _current(layer, name)
    assert weight is not None
    if norm is None:
        return weight, bias
    assert isinstance(norm, BatchNorm)
    assert norm.running_mean is not None
    assert norm.running_var is not None
    gamma, beta = _current(norm, name)
    scale = (norm.running_var.double() + norm.eps).rsqrt() * (1 if gamma is None else gamma)
    shift = ((0 if bias is None else bias) - norm.running_mean.double()) * scale
    _checks.finite(f"the batch norm after {_checks.label(name)}", torch.stack([scale, shift]))
    return weight * scale.view(-1, *[1] * (weight.ndim - 1)), shift + (0 if beta is None else beta)


def settled(layer: M) -> M:
    """The layer, or a copy if its weights are derived, whose attributes hold its weights now."""
    hooks = [hook for hook in hooks_of(layer) if isinstance(hook, WEIGHT_HOOKS)]
    plain = not hooks and not any(map(nn.parameter.is_lazy, layer.parameters()))
    if not plain or nn.utils.parametrize.is_parametrized(layer):
        layer = eval_copy(layer)  # even reading a parametrized weight may change the layer
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            for hook in hooks:
                hook(layer, ())
    return layer


def _current(layer: nn.Module, name: str) -> tuple[Tensor | None, Tensor | None]:
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        layer = settled(layer)
        values: list[Any] = [layer.weight, layer.bias]
    for value in values:
        if value is not None and (value.is_meta or not value.is_floating_point()):
            raise ConversionError(
                f"{_checks.label(name)} must have real floating-point weights, "
                f"got {value.dtype} on {value.device}"
            )
    weight, bias = (None if value is None else value.detach().double() for value in values)
    return weight, bias


def can_fold(layer: nn.Module, norm: nn.Module) -> bool:
    """Whether ``norm`` is a fixed scale and shift of the outputs of ``layer``."""
    kinds = [nn.BatchNorm3d] if isinstance(layer, nn.Conv3d) else [nn.BatchNorm1d, nn.BatchNorm2d]
    if type(norm) not in (*kinds, nn.SyncBatchNorm):
        return False
    if isinstance(layer, nn.Linear):
        fits = not isinstance(norm, nn.BatchNorm2d) and norm.num_features == layer.out_features
    else:
        fits = norm.num_features == layer.out_channels
    return bool(fits) and norm.running_mean is not None and norm.running_var is not None


def forward_fault(module: nn.Module, base: type[nn.Module]) -> str | None:
    """Why this instance of ``base`` may compute something else than ``base`` does, or None."""
    for method in ("forward", "_conv_forward", "__call__", "_call_impl"):
        overridden = getattr(type(module), method, None) is not getattr(base, method, None)
        if overridden or (method in vars(module) and not isinstance(vars(module)[method], OwnHook)):
            return f"{type(module).__name__} overrides {method}"
    return None
