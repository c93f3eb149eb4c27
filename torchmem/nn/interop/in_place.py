"""Turning a module into one of another class, in place.

A model may hold a layer anywhere: under two names, in a list, in a bound method or in a hook.
Putting a new module under its name would leave all those on the digital layer. So the object stays,
and its class and attributes are exchanged. This is only ever done to a private copy of the model.
"""

from __future__ import annotations

from collections.abc import Collection

from torch import nn

from torchmem.nn.interop.hooks import WEIGHT_HOOKS, hook_stores, remove_hooks
from torchmem.nn.interop.private import private


def become(module: nn.Module, replacement: nn.Module, carried: Collection[str]) -> None:
    """Make ``module`` be ``replacement``, so that every reference to it follows.

    The hooks of its calls, and the attributes named in ``carried``, are kept.
    """
    remove_hooks(module, lambda hook: isinstance(hook, WEIGHT_HOOKS))
    old, new = vars(module), dict(vars(replacement))
    new |= {name: store for name, store in hook_stores(module).items() if "state_dict" not in name}
    for store in ("_parameters", "_buffers", "_modules"):
        new[store] |= {key: value for key, value in old[store].items() if key in carried}
    unsaved = "_non_persistent_buffers_set"
    new[unsaved] |= private(module, unsaved) & set(carried)
    recast(module, type(replacement))
    module.__dict__ = {key: value for key, value in old.items() if key in carried} | new


def recast(module: nn.Module, kind: type[nn.Module]) -> None:
    """Change the class of a module whose attributes already suit the new one."""
    module.__class__ = kind
