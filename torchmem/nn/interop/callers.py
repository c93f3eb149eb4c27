"""Noticing a model whose own code uses a layer in a way that a crossbar cannot stand in for.

Only the call stack tells who is using a layer, so this is the one file that reads it to decide
anything. It cannot be left to conversion: any method of a model may be the culprit, through any
helper, and layers that were built by hand are never converted. An ordinary forward pass looks at
it only for a layer with a batch norm folded in, and no further than to that layer's Sequential.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchmem import _checks
from torchmem.errors import AccuracyWarning, DigitalLayerWarning
from torchmem.nn.activations import is_inert
from torchmem.nn.interop.digital import FORMER
from torchmem.nn.interop.opaque import hide_from_compiler, opaque
from torchmem.nn.interop.private import private

_ABOUT_THE_TENSOR = {"size", "dim", "numel", "is_floating_point", "__len__", "__repr__"}
_CASTS = {"to", "type", "type_as", "float", "double", "half", "bfloat16", "contiguous", "detach"}


unwatched = private(torch, "_C.DisableTorchFunctionSubclass")
"""A context in which no use of a weight is noticed."""


class _WatchedWeight(Tensor):
    """Warns when its values are used, but not when only its shape, dtype or device is.

    Attributes:
        runs: The layer that ``F.linear`` calls in place of using these values, or None.
    """

    complaint: str
    runs: nn.Module | None = None

    @classmethod
    @opaque
    def __torch_function__(
        cls,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        if func is functional.linear:
            output = through_layer(lambda w: getattr(w, "runs", None), *args, **(kwargs or {}))
            if output is not None:
                return output
        with unwatched():
            result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        if name in _CASTS and isinstance(result, Tensor) and getattr(args[0], "runs", None):
            with unwatched():
                result = result.as_subclass(cls)
            vars(result).update(vars(args[0]))
            return result
        harmless = name in _ABOUT_THE_TENSOR or name.startswith("new_") or name == "type_as"
        if not harmless and (name != "__get__" or isinstance(result, Tensor)):
            for argument in (*args, *(kwargs or {}).values()):
                for value in argument if isinstance(argument, list | tuple) else (argument,):
                    if isinstance(value, cls):
                        value.runs = None  # this use may have changed it, or a view may yet
                        _checks.warn(value.complaint, DigitalLayerWarning)
        return result


def through_layer(
    owner: Callable[[Tensor], Any], input: Tensor, weight: Tensor, bias: Tensor | None = None
) -> Tensor | None:
    """``F.linear`` as a call of the weight's ``owner``, if any. Another bias is added digitally."""
    if (layer := owner(weight)) is None:
        return None
    output: Tensor = layer(input)
    if (own := layer.bias) is bias:
        return output
    difference: Any = (0 if bias is None else bias) - (0 if own is None else own)
    return output + difference.to(output.dtype)


def methods_around(layer: nn.Module) -> Iterator[tuple[nn.Module, str, str]]:
    """From the inside out, the running methods of modules that hold ``layer``.

    Each comes as (the module, the method's name, the layer's name in that module).
    """
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        code, home = frame.f_code, frame.f_globals.get("__name__", "")
        is_method = code.co_argcount and home != nn.Module.__module__
        owner = frame.f_locals.get(code.co_varnames[0]) if is_method else None
        if isinstance(owner, nn.Module) and owner is not layer:
            # A function that was assigned to forward has another name.
            is_forward = getattr(owner.forward, "__name__", None) == code.co_name
            method = "forward" if is_forward else code.co_name
            names = (name for name, module in owner.named_modules() if module is layer)
            if hasattr(type(owner), method) and (name := next(names, None)) is not None:
                yield owner, method, name
        frame = frame.f_back


def watched(weight: Tensor, layer: nn.Module) -> Tensor:
    """``weight``, set to warn on use if a method of a module around ``layer`` is asking for it."""
    for owner, method, name in methods_around(layer):
        hide_from_compiler(_WatchedWeight)
        former = vars(layer).get(FORMER)
        transposed = former is not None and former.transposed  # as the model's code expects it
        result = (weight.T if transposed else weight).as_subclass(_WatchedWeight)
        result.complaint = (
            f"{type(owner).__name__}.{method} computes with the weight of {_checks.label(name)} "
            "directly. That computation is digital; only a call of the layer goes through its "
            "crossbar"
        )
        origin, activation = vars(layer).get("_origin"), layer._modules.get("activation")
        if origin and origin.norm:
            result.complaint += (
                f". The weight also has the batch norm {origin.norm!r} folded in, which changes "
                "the result; convert with fold_batch_norm=False"
            )
        elif former is None and FORMER in vars(layer):
            result.complaint += (
                ". The weight is also the crossbar's (outputs, inputs) matrix now, and may differ "
                "from the parameter of that name; exclude the layer to keep that"
            )
        elif origin and not transposed and activation is not None and is_inert(activation):
            result.runs = layer if origin.included else None
            result.complaint += ', or with include="all", F.linear on its unchanged weight'
        return result
    return weight


def check_tap(layer: nn.Module) -> None:
    """Warn if a layer with a batch norm folded in is called by anything but its Sequential."""
    origin = vars(layer).get("_origin")
    if origin is None or origin.traced or not (norm := origin.norm):
        return
    for owner, method, name in methods_around(layer):
        if not isinstance(owner, nn.Sequential):
            _checks.warn(
                f"{type(owner).__name__}.{method} calls {_checks.label(name)} itself, and gets its "
                f"output with the batch norm {norm!r} already applied. If it uses that output for "
                "more than the next step, convert with fold_batch_norm=False",
                AccuracyWarning,
            )
        return
