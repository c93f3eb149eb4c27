"""Turning a module into one of another class, in place.

A model may hold a layer anywhere: under two names, in a list, in a bound method or in a hook.
Putting a new module under its name would leave all those on the digital layer. So the object stays,
and its class and attributes are exchanged. This is only ever done to a private copy of the model.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Collection
from typing import Any

from torch import nn

from torchmem.nn import MemristiveSequential
from torchmem.nn.interop.digital import WEIGHT_HOOKS
from torchmem.nn.state.settings import Settings, set_own_settings

_HOOKS = (
    *("_forward_hooks", "_forward_hooks_with_kwargs", "_forward_hooks_always_called"),
    *("_forward_pre_hooks", "_forward_pre_hooks_with_kwargs"),
    *("_backward_hooks", "_backward_pre_hooks", "_is_full_backward_hook"),
)


def become(module: nn.Module, replacement: nn.Module, carried: Collection[str]) -> None:
    """Make ``module`` be ``replacement``, so that every reference to it follows.

    Its hooks, and the attributes named in ``carried``, are kept.
    """
    old, new = dict(vars(module)), dict(vars(replacement))
    for kind in _HOOKS:
        new[kind] = old[kind]
    hooks = old["_forward_pre_hooks"].items()
    new["_forward_pre_hooks"] = OrderedDict(
        (key, hook) for key, hook in hooks if not isinstance(hook, WEIGHT_HOOKS)
    )
    for store in ("_parameters", "_buffers", "_modules"):
        new[store] |= {key: value for key, value in old[store].items() if key in carried}
    new["_non_persistent_buffers_set"] |= old["_non_persistent_buffers_set"] & set(carried)
    extras = {key: value for key, value in old.items() if key in carried}
    module.__class__ = type(replacement)
    module.__dict__ = extras | new


def recast(module: nn.Module, kind: type[nn.Module]) -> None:
    """Change the class of a module whose attributes already suit the new one."""
    module.__class__ = kind


def adopt(sequential: Any, settings: Settings) -> None:
    """Make an ``nn.Sequential`` a ``MemristiveSequential``, keeping its hooks and attributes."""
    sequential.__class__ = MemristiveSequential
    set_own_settings(sequential, settings)


def release(sequential: Any) -> None:
    """The reverse of ``adopt``."""
    set_own_settings(sequential, None)
    sequential.__class__ = nn.Sequential
