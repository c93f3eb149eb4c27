"""A module's hooks, which torch lets one add but neither list nor remove."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from operator import attrgetter
from typing import Any, TypeVar

from torch import nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from torchmem.nn.interop.private import private

M = TypeVar("M", bound=nn.Module)

WEIGHT_HOOKS = (BasePruningMethod, WeightNorm, SpectralNorm)
"""Pre-hooks that recompute a weight. Between calls, the attribute may be stale."""

DERIVED_FROM = ("", "_orig", "_mask", "_g", "_v", "_u")
"""The endings of the names under which those keep a weight."""

_OF_CALLS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")
_held = attrgetter(*_OF_CALLS)
_GLOBAL = [private(nn.modules.module, f"_global{name}") for name in _OF_CALLS[:2]]
_STORES = [name for name in vars(nn.Module()) if "hook" in name]


class OwnHook:
    """The base of torchmem's own hooks, which are no part of what a model computes in eval mode."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        pass


def hooks_of(module: nn.Module) -> list[Any]:
    """Those that a call of ``module`` runs, forwards or backwards."""
    return [hook for name in _OF_CALLS for hook in private(module, name).values()]


def has_hooks(module: nn.Module, besides: tuple[type, ...] = ()) -> bool:
    """Whether calling ``module`` runs a user's hook."""
    return not all(isinstance(hook, (OwnHook, *besides)) for hook in hooks_of(module))


def any_hooks(modules: Iterable[Any]) -> bool:
    """The same for these modules and all within them, counting the hooks on every module."""
    for module in (waiting := list(modules)):  # every call of a Sequential asks, and few have any
        if module is not None:
            if any(_held(module)) and has_hooks(module):
                return True
            waiting += module._modules.values()
    return any(_GLOBAL)


def hook_stores(module: nn.Module) -> dict[str, Any]:
    """The attributes in which it keeps its hooks of every kind, and their options."""
    return {name: vars(module)[name] for name in _STORES if name in vars(module)}


def remove_hooks(module: nn.Module, unwanted: Callable[[Any], bool], of: str = "") -> None:
    """``of`` narrows the kind, as ``"state_dict"`` does."""
    stores = [s for name, s in hook_stores(module).items() if of in name and isinstance(s, dict)]
    # A hook has one number in all of them, and torch wraps some in an object of its own.
    for key in [k for s in stores for k, h in s.items() if unwanted(getattr(h, "hook", h))]:
        for store in stores:
            store.pop(key, None)


def remove_own_hooks(model: M) -> M:
    for module in model.modules():
        if isinstance(vars(module).get("forward"), OwnHook):
            del module.forward
        remove_hooks(module, lambda hook: isinstance(hook, OwnHook))
    return model


def remove_weight_hooks(module: nn.Module, names: Collection[str]) -> None:
    """Those that derive one of these weights."""

    def derives(hook: Any) -> bool:
        return isinstance(hook, WEIGHT_HOOKS) and any(
            vars(hook).get(key) in names for key in ("_tensor_name", "name")
        )

    remove_hooks(module, derives)
