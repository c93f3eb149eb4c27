"""Keeping torch's compilers out of the circuits.

A circuit's code branches on values and caches by content, so no graph can stand for it.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")

_is_exporting = getattr(torch.compiler, "is_exporting", bool)  # older versions cannot tell
# Unlike the public one, the first loads the compiler only when the function is called.
_disable = getattr(torch, "_disable_dynamo", torch.compiler.disable)


def opaque(function: Callable[P, R]) -> Callable[P, R]:
    """``torch.compile`` calls ``function`` as it is, between its graphs. Exporting is refused."""

    @_disable
    def uncompiled(*args: P.args, **kwargs: P.kwargs) -> R:
        _skip_wrappers()
        return function(*args, **kwargs)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if _is_exporting():
            raise RuntimeError(
                "a simulated circuit cannot be exported as a graph; export "
                "torchmem.to_digital(net), an ordinary model with the weights that are on the chip"
            )
        # A finaliser may come here while the compiler is only half imported.
        if torch.compiler.is_compiling() or hasattr(sys.modules.get("torch._dynamo"), "disable"):
            return uncompiled(*args, **kwargs)
        return function(*args, **kwargs)

    return call


@functools.cache
def _skip_wrappers() -> None:
    """Or the compiler would make a version of ``call`` for every layer, until it gives up.

    All wrappers share their code, so one that is made for the purpose speaks for them all.
    """
    with suppress(AttributeError, KeyError):  # then compiling is slower, and as right
        sys.modules["torch._dynamo"].decorators.skip(opaque(lambda: None))


def compiled_from(module: torch.nn.Module) -> torch.nn.Module:
    """What ``torch.compile`` has wrapped, or else the module itself."""
    return getattr(module, "_orig_mod", module)


def hide_from_compiler(kind: type[torch.Tensor]) -> None:
    """Let operations on this tensor subclass run as they are, between the graphs."""
    if (dynamo := sys.modules.get("torch._dynamo")) is not None:
        hidden: set[type] = getattr(dynamo.config, "nontraceable_tensor_subclasses", set())
        hidden.add(kind)
