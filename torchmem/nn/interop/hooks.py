"""A module's hooks, which torch lets one add but not list."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeVar

import torch
from torch import nn

M = TypeVar("M", bound=nn.Module)


class OwnHook:
    """The base of torchmem's own hooks, which are no part of what a model computes in eval mode."""


def has_hooks(module: nn.Module) -> bool:
    """Whether calling ``module`` runs a user's hook."""
    if module._forward_hooks or module._backward_hooks or module._backward_pre_hooks:
        return True
    before = module._forward_pre_hooks
    return bool(before) and not all(isinstance(hook, OwnHook) for hook in before.values())


def any_hooks(modules: Iterable[Any]) -> bool:
    """The same for these modules and all within them, counting the hooks on every module."""
    registry = torch.nn.modules.module
    if registry._global_forward_hooks or registry._global_forward_pre_hooks:
        return True
    for module in modules:
        if module is not None and (has_hooks(module) or any_hooks(module._modules.values())):
            return True
    return False


def remove_own_hooks(model: M) -> M:
    for module in model.modules():
        if isinstance(vars(module).get("forward"), OwnHook):
            del module.forward
        for hooks in (module._forward_pre_hooks, module._forward_hooks):
            for key in [key for key, hook in hooks.items() if isinstance(hook, OwnHook)]:
                del hooks[key]
                module._forward_pre_hooks_with_kwargs.pop(key, None)
                module._forward_hooks_always_called.pop(key, None)
    return model
