"""Counting the matrix products that torch computes, with the formulas of its flop counter.

That counter itself cannot pause while a circuit is simulated, puts hooks on every module, and has
no formulas for the kernels that attention and LSTMs use on a CPU.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

# Multiply-adds, from a kernel's arguments.
_MISSING: dict[str, Callable[..., int]] = {
    "dot": lambda a, b: a.numel(),
    "mv": lambda matrix, vector: matrix.numel(),
    "addmv": lambda bias, matrix, vector: matrix.numel(),
    "mkldnn_rnn_layer": lambda x, ih, hh, *_: x.shape[:2].numel() * (ih.numel() + hh.numel()),
    "_scaled_dot_product_flash_attention_for_cpu": lambda q, k, v, *_: (
        q.shape[:-1].numel() * k.shape[-2] * (q.shape[-1] + v.shape[-1])
    ),
}


def _storages(values: Iterable[Any]) -> set[torch.UntypedStorage]:
    """These tell a parameter's views even in inference mode."""
    tensors = (value for value in values if isinstance(value, Tensor))
    return {tensor.untyped_storage() for tensor in tensors if tensor.layout == torch.strided}


class ProductCounter(TorchDispatchMode):
    """Multiply-adds: those ``with_weights`` of ``net``, and those ``of_signals`` alone."""

    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self._net = net
        self.with_weights = self.of_signals = 0
        self._formulas: dict[Any, Any] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would load its compiler, which takes seconds

    @contextmanager
    def counting(self) -> Iterator[None]:
        from torch.utils.flop_counter import flop_registry  # which may import triton

        self._stored = _storages(self._net.parameters())
        self._formulas, fused = flop_registry, torch.backends.mha.get_fastpath_enabled()
        torch.backends.mha.set_fastpath_enabled(False)  # one kernel for a whole transformer layer
        try:
            with self:
                yield
        finally:
            torch.backends.mha.set_fastpath_enabled(fused)

    def paused(self) -> AbstractContextManager[Any]:
        return _disable_current_modes() if self._formulas else nullcontext()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kernel, kwargs = func.overloadpacket, kwargs or {}
        own = _MISSING.get(kernel.__name__)
        if own is None and kernel not in self._formulas:
            with self:  # in inference mode, such as ``linear`` arrive whole
                result = func.decompose(*args, **kwargs)
            return func(*args, **kwargs) if result is NotImplemented else result
        result = func(*args, **kwargs)
        count = own(*args) if own else self._formulas[kernel](*args, **kwargs, out_val=result) // 2
        if self._stored & _storages(args):
            self.with_weights += count
        else:
            self.of_signals += count
        return result
