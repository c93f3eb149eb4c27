"""Telling whether a buffer still holds what a cache was built from.

Version counters will not do: ``.data``, NumPy views and inference tensors all change a buffer
without counting. So the contents are compared, at the speed of memory, unless a
witness shows that nothing has asked to write since they were last found equal.

The witness is there because comparing costs more than a small batch's product. torch can share a
tensor's memory with a copy until either is written: whatever then asks for write access, NumPy and
``.data`` included, first moves the tensor elsewhere. So while both are at one address, nothing has
changed. That part of torch is private, so it is tried out once, and used only if it behaves so.
"""

from __future__ import annotations

import ctypes
import functools

import torch
from torch import Tensor

_LARGE = 1 << 12  # elements


def private_copy(tensor: Tensor) -> Tensor:
    with torch.inference_mode(False):
        return tensor.detach().clone(memory_format=torch.contiguous_format)


def lazy_copy(tensor: Tensor) -> Tensor:
    """A ``private_copy`` that, where it can, takes no time or memory until either is written."""
    with torch.inference_mode(False):
        witness = witness_of(tensor) if _is_worth_sharing(tensor) else None
    return private_copy(tensor) if witness is None else witness


class Snapshot:
    """A private copy of a buffer, or of its absence.

    On the CPU the copy lives in a ``bytearray``, whose ``==`` is ``memcmp``: several times faster
    than ``torch.equal``, which is not vectorised.
    """

    def __init__(self, tensor: Tensor | None) -> None:
        self._bytes: bytearray | None = None
        self._witness: Tensor | None = None
        self.copy = tensor
        if tensor is not None and _is_worth_sharing(tensor):
            with torch.inference_mode(False):
                self._witness = witness_of(tensor)
        if self._witness is not None:  # it is a copy too, and takes no memory until one is written
            self.copy = self._witness
        elif tensor is not None and tensor.is_cpu and tensor.dtype != torch.bfloat16:
            self._bytes = bytearray(tensor.nbytes)
            with torch.inference_mode(False):
                flat = torch.frombuffer(self._bytes, dtype=tensor.dtype)
                self.copy = flat.view(tensor.shape).copy_(tensor.detach())
        elif tensor is not None:
            self.copy = private_copy(tensor)

    def matches(self, tensor: Tensor | None) -> bool:
        copy = self.copy
        if tensor is None or copy is None:
            return tensor is copy
        if tensor.shape != copy.shape or tensor.dtype != copy.dtype:
            return False
        plain = tensor.is_cpu and copy.is_cpu and type(tensor) is Tensor
        if not (plain and tensor.is_contiguous()):
            return tensor.device == copy.device and torch.equal(tensor, copy)
        if self._witness is not None and is_unwritten(tensor, self._witness):
            return True
        self._witness = None
        if self._bytes is None:
            if not torch.equal(tensor, copy):
                return False
        elif self._bytes != (ctypes.c_char * tensor.nbytes).from_address(tensor.data_ptr()):
            return False
        self._witness = witness_of(tensor)
        return True


def _is_worth_sharing(tensor: Tensor) -> bool:
    plain = type(tensor) is Tensor and tensor.is_cpu and tensor.is_contiguous()
    return (
        plain and tensor.numel() >= _LARGE and not (tensor.is_inference() or tensor.requires_grad)
    )


def witness_of(tensor: Tensor) -> Tensor | None:
    """A copy that shares the tensor's memory; None if something could write there unseen."""
    return _share(tensor) if _works() else None


def is_unwritten(tensor: Tensor, witness: Tensor) -> bool:
    """For contiguous tensors of one shape and dtype."""
    address = torch._C._data_address  # type: ignore[attr-defined]
    return bool(address(tensor) == address(witness)) and not tensor.storage_offset()


def _share(tensor: Tensor) -> Tensor | None:
    storage = tensor.untyped_storage()
    # Memory that NumPy has seen is no longer resizable. DLPack holds on to the tensor or to a view.
    alone = storage.resizable() and torch._C._storage_Use_Count(storage._cdata) <= 2
    alone = alone and tensor._use_count() == 1  # type: ignore[attr-defined]
    if not alone or storage.is_shared() or storage.nbytes() != tensor.nbytes:
        return None
    return torch._lazy_clone(tensor)


@functools.cache
def _works() -> bool:
    exports = (lambda t: t.numpy(), lambda t: torch.from_dlpack(t), lambda t: t.data)
    try:
        for export in exports:
            before, after = (torch.zeros(4, device="cpu") for _ in range(2))
            witness, held = _share(after), export(before)
            if witness is None or not is_unwritten(after, witness) or _share(before) is not None:
                return False
            export(after)[0] = held[0] + 1
            if is_unwritten(after, witness) or witness.any():
                return False
    except (AttributeError, RuntimeError, TypeError):
        return False
    return True
