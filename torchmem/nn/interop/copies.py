"""Noticing an edit of ``layer.weight``, which changes a copy and not the chip.

A tensor subclass could notice at once, but ``nn.Parameter`` and ``torch.testing`` would refuse it.
So the copy is a plain tensor on borrowed memory, and that memory is looked at when the last tensor
on it is gone. For ``layer.weight.data.zero_()``, that is before the next statement. A copy that is
kept is also looked at when a circuit next runs, and after that if torch has counted a change to it.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchmem import _checks
from torchmem.errors import AccuracyWarning
from torchmem.nn.interop.opaque import opaque

_REMEDY = "Change the digital model, and write it with torchmem.Programmer(net).program(model)"
_MOST_WATCHED = 256  # of the copies that are kept, so that a long history slows no call

_open: dict[int, tuple[Any, Callable[[bool], None]]] = {}  # the weak reference must be kept alive


def lend(values: Tensor, name: str) -> Tensor:
    """A copy of ``values``, which nobody else may change."""
    memory = values.clone(memory_format=torch.contiguous_format)
    storage = memory.untyped_storage()
    borrowed = storage[0 : storage.nbytes()]
    copy = memory.new_empty(0).set_(borrowed, 0, memory.shape, memory.stride())
    holder, key = weakref.ref(copy), id(memory)

    seen: int | None = None

    def check(released: bool) -> None:
        nonlocal seen
        kept = holder()
        version = 0 if kept is None or kept.is_inference() else getattr(kept, "_version", 0)
        if key not in _open or (version == seen and not released):
            return
        # A tensor that outlives its memory has been given other memory, as by `.data = ...`.
        seen, edited = version, (released and kept is not None) or not memory.equal(values)
        if released or edited:
            _open.pop(key, None)
        if edited:
            _checks.warn(
                f"a crossbar's {name} is a copy, so changing it has not changed the chip. {_REMEDY}"
                f"; to work on the copy without this warning, take {name}.clone()",
                AccuracyWarning,
            )

    _open[key] = weakref.ref(borrowed, partial(_on_release, check)), check
    return copy


@opaque
def _on_release(check: Callable[[bool], None], _: object) -> None:
    check(True)


def reset_parameters(layer: torch.nn.Module) -> None:
    """Only warns, since the weights are on a chip."""
    _checks.warn(f"reset_parameters has not changed the chip. {_REMEDY}", AccuracyWarning)


def settle() -> None:
    """Look at the copies that are still out."""
    for _, check in list(islice(reversed(_open.values()), _MOST_WATCHED)) if _open else ():
        check(False)
