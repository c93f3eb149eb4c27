"""Noticing a model whose own code uses a layer in a way that a crossbar cannot stand in for.

Only the call stack tells who is using a layer, so this is the one file that reads it to decide
anything. It cannot be left to conversion: any method of a model may be the culprit, through any
helper, and layers that were built by hand are never converted. An ordinary forward pass, in which
Sequentials call their layers and nobody asks for a weight, does not look at the stack.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem.errors import AccuracyWarning, DigitalLayerWarning
from torchmem.nn.digital import OwnHook

_ABOUT_THE_TENSOR = {"size", "dim", "numel", "is_floating_point", "__len__", "__repr__"}

_announced: WeakSet[nn.Module] = WeakSet()


class _WatchedWeight(Tensor):
    """Warns when its values are used, but not when only its shape, dtype or device is."""

    complaint: str

    @classmethod
    def __torch_function__(
        cls,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        harmless = name in _ABOUT_THE_TENSOR or name.startswith("new_") or name == "type_as"
        if not harmless and (name != "__get__" or isinstance(result, Tensor)):
            for argument in (*args, *(kwargs or {}).values()):
                for value in argument if isinstance(argument, list | tuple) else (argument,):
                    if isinstance(value, cls):
                        _checks.warn(value.complaint, DigitalLayerWarning)
        return result


def _methods_around(layer: nn.Module) -> Iterator[tuple[nn.Module, str, str]]:
    """From the inside out, the running methods of modules that hold ``layer``.

    Each comes as (the module, the method's name, the layer's name in that module).
    """
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        code, home = frame.f_code, frame.f_globals.get("__name__", "")
        owner = frame.f_locals.get(code.co_varnames[0]) if code.co_argcount else None
        if (
            isinstance(owner, nn.Module)
            and owner is not layer
            and home != nn.Module.__module__
            and hasattr(type(owner), code.co_name)
        ):
            names = (name for name, module in owner.named_modules() if module is layer)
            if (name := next(names, None)) is not None:
                yield owner, code.co_name, name
        frame = frame.f_back


def watched(weight: Tensor, layer: nn.Module) -> Tensor:
    """``weight``, set to warn on use if a method of a module around ``layer`` is asking for it."""
    for owner, method, name in _methods_around(layer):
        result = weight.as_subclass(_WatchedWeight)
        result.complaint = (
            f"{type(owner).__name__}.{method} computes with the weight of {_checks.label(name)} "
            "directly. That computation is digital; only a call of the layer goes through its "
            "crossbar"
        )
        return result
    return weight


def _folded_norm(module: nn.Module) -> str | None:
    origin = vars(module).get("_origin")
    return getattr(origin, "norm", None)


def announce(module: nn.Module) -> None:
    """Say that a Sequential is about to call ``module``, which spares it the look at the stack."""
    if _folded_norm(module):
        _announced.add(module)


class AnnounceChildren(OwnHook):
    """The forward pre-hook with which a plain Sequential does so."""

    def __call__(self, sequential: nn.Module, _: object) -> None:
        for child in sequential.children():
            announce(child)


def check_tap(layer: nn.Module) -> None:
    """Warn if a layer with a batch norm folded in is called by anything but its Sequential."""
    if not (norm := _folded_norm(layer)):
        return
    if layer in _announced:
        _announced.discard(layer)
        return
    for owner, method, name in _methods_around(layer):
        if not isinstance(owner, nn.Sequential):
            _checks.warn(
                f"{type(owner).__name__}.{method} calls {_checks.label(name)} itself, and gets its "
                f"output with the batch norm {norm!r} already applied. If it uses that output for "
                "more than the next step, convert with fold_batch_norm=False",
                AccuracyWarning,
            )
        return
