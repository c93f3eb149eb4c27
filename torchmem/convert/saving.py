"""Letting a converted model load the files that safetensors and transformers write of it."""

from __future__ import annotations

import sys
from typing import Any

from torch import nn

from torchmem.nn.interop.hooks import remove_hooks
from torchmem.nn.state.checkpoint import Checkpointed, check_fit


def add_checkpoint_hooks(net: nn.Module) -> None:
    if _renamer(net):
        net.register_load_state_dict_pre_hook(restore_names)
    if not isinstance(net, Checkpointed):
        net.register_load_state_dict_pre_hook(check_fit)
    if _aliases(net, ""):
        net.register_state_dict_post_hook(copy_aliases)


def remove_checkpoint_hooks(module: nn.Module) -> None:
    remove_hooks(module, lambda hook: hook in (restore_names, check_fit, copy_aliases))


def _aliases(net: nn.Module, prefix: str) -> set[str]:
    """The further names of memristive modules that have several."""
    first = dict(net.named_modules(prefix=prefix.rstrip(".")))
    every = net.named_modules(prefix=prefix.rstrip("."), remove_duplicate=False)
    return {name for name, m in every if isinstance(m, Checkpointed) and name not in first}


def copy_aliases(net: nn.Module, state_dict: dict[str, Any], prefix: str, _: Any) -> None:
    """safetensors drops entries that share memory, and a crossbar is checked under every name."""
    starts = tuple(f"{name}." for name in _aliases(net, prefix))
    state_dict.update({k: v.clone() for k, v in state_dict.items() if k.startswith(starts)})


def _renamer(net: nn.Module) -> Any:
    """The function with which ``save_pretrained`` gives entries the names of older versions.

    Only ``from_pretrained`` undoes that, and it cannot build a converted model.
    """
    if not hasattr(net, "save_pretrained"):
        return None
    return getattr(sys.modules.get("transformers.modeling_utils"), "revert_weight_conversion", None)


def restore_names(net: nn.Module, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
    ours = net.state_dict()
    if all(prefix + key in state_dict for key in ours) or not (rename := _renamer(net)):
        return
    names = {id(value): key for key, value in ours.items()}
    # By module, since the file may have buffers of an imperfect chip that this one lacks so far.
    owners = {
        (prefix + saved).rpartition(".")[0]: (prefix + names[id(value)]).rpartition(".")[0]
        for saved, value in rename(net, dict(ours)).items()
        if id(value) in names
    }
    for key in list(state_dict):
        owner, _, name = key.rpartition(".")
        if owners.get(owner, owner) != owner and key.removeprefix(prefix) not in ours:
            state_dict[f"{owners[owner]}.{name}"] = state_dict.pop(key)
