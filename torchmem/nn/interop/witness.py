"""Knowing, without reading it, that a tensor has not been written to.

Comparing a layer's buffers costs more than a small batch's product. torch can share a tensor's
memory with a copy until either is written: whatever then asks for write access, NumPy and ``.data``
included, first moves the tensor elsewhere. So while both are at one address, nothing has changed.

That part of torch is private. It is tried out once, and not used where it does not behave so.
"""

from __future__ import annotations

import functools

import torch
from torch import Tensor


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
