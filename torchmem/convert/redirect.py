"""Making a digital model call the layers whose weights it would pass to ``F.linear``.

A crossbar sees such a use through the weight that it hands out. A digital layer's weight is the
user's own parameter, so here the call of ``F.linear`` itself is caught. Hooks on the layer then see
the product, which comparison and noise-aware training rely on.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from torch import nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torchmem.nn.interop.callers import through_layer

_active: ContextVar[bool] = ContextVar("torchmem_redirect", default=False)


class _Redirect(TorchFunctionMode):
    def __init__(self, layers: Iterable[nn.Module]) -> None:
        super().__init__()
        self.layers = {id(layer._parameters.get("weight")): layer for layer in layers}
        self.running = 0  # a layer's own forward ends in F.linear too

    def count(self, change: int) -> Callable[..., None]:
        def hook(*_: object) -> None:
            self.running += change

        return hook

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        if func is functional.linear and not self.running:
            output = through_layer(lambda w: self.layers.get(id(w)), *args, **(kwargs or {}))
            if output is not None:
                return output
        return func(*args, **(kwargs or {}))


@contextmanager
def redirected(layers: Sequence[nn.Module]) -> Iterator[None]:
    """Inside, ``F.linear(x, layer.weight, bias)`` calls ``layer``. The outermost use counts."""
    if not layers or _active.get():
        yield
        return
    mode = _Redirect(layers)
    with ExitStack() as stack:
        stack.callback(_active.reset, _active.set(True))
        for layer in layers:
            stack.enter_context(layer.register_forward_pre_hook(mode.count(1), prepend=True))
            stack.enter_context(layer.register_forward_hook(mode.count(-1), always_call=True))
        stack.enter_context(mode)
        yield
