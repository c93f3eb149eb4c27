"""Telling whether a buffer still holds what a cache was built from.

Version counters will not do: ``.data``, NumPy views and inference tensors all change a buffer
without counting. So the contents are compared, at the speed of memory, unless a
witness shows that nothing has asked to write since they were last found equal.
"""

from __future__ import annotations

import ctypes

import torch
from torch import Tensor

from torchmem.nn.interop.witness import is_unwritten, witness_of


def private_copy(tensor: Tensor) -> Tensor:
    with torch.inference_mode(False):
        return tensor.detach().clone(memory_format=torch.contiguous_format)


class Snapshot:
    """A private copy of a buffer, or of its absence.

    On the CPU the copy lives in a ``bytearray``, whose ``==`` is ``memcmp``: several times faster
    than ``torch.equal``, which is not vectorised.
    """

    def __init__(self, tensor: Tensor | None) -> None:
        self._bytes: bytearray | None = None
        self._witness: Tensor | None = None
        self.copy = tensor
        if tensor is not None and tensor.is_cpu and tensor.dtype != torch.bfloat16:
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
        if tensor.shape != copy.shape or tensor.dtype != copy.dtype or tensor.device != copy.device:
            return False
        if self._bytes is None or type(tensor) is not Tensor or not tensor.is_contiguous():
            return torch.equal(tensor, copy)
        if self._witness is not None and is_unwritten(tensor, self._witness):
            return True
        self._witness = None
        if self._bytes != (ctypes.c_char * tensor.nbytes).from_address(tensor.data_ptr()):
            return False
        self._witness = witness_of(tensor)
        return True
