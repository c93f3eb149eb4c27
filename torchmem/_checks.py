"""Argument checks whose messages name the argument, its value and what is allowed."""

from __future__ import annotations

import functools
import inspect
import math
import operator
import sys
import warnings
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

from torchmem._tensors import is_finite

P = ParamSpec("P")
R = TypeVar("R")

_LIBRARIES = tuple(f"{Path(file).parent.as_posix()}/" for file in (__file__, torch.__file__))


def number(name: str, value: Any) -> float:
    """``value`` as a float that is not NaN."""
    try:
        if isinstance(value, bool | str):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number, got {value!r}") from None
    if math.isnan(result):
        raise ValueError(f"{name} must be a number, got NaN")
    return result


def positive(name: str, value: Any) -> float:
    """``value`` as a finite float above zero."""
    result = number(name, value)
    if not 0 < result < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return result


def optional_positive(name: str, value: Any) -> float | None:
    return None if value is None else positive(name, value)


def module(name: str, value: Any) -> None:
    if not isinstance(value, nn.Module):
        raise TypeError(f"{name} must be a torch.nn.Module, got {type(value).__name__}")


def integer(name: str, value: Any, minimum: int | None = None) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if minimum is not None and result < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {result}")
    return result


def optional_bits(name: str, value: Any) -> int | None:
    bits = None if value is None else integer(name, value)
    if bits is not None and not 2 <= bits <= 24:
        raise ValueError(f"{name} must be from 2 to 24, or None, got {bits}")
    return bits


def index(name: str, value: Any, size: int, from_end: bool = False) -> int:
    result = integer(name, value)
    if from_end and -size <= result < 0:
        return result + size
    if not 0 <= result < size:
        raise IndexError(f"{name} must be from 0 to {size - 1}, got {result}")
    return result


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def one_of(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")
    return value


def options(names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise TypeError(f"unknown option {name!r}; the options are {', '.join(sorted(known))}")


def known_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Answer a misspelt keyword with the list of the right ones, which Python's error lacks."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        options(kwargs, known)
        return function(*args, **kwargs)

    return checked


def finite(name: str, values: Tensor) -> None:
    if is_finite(values):
        return
    bad = ~values.isfinite()
    if bad.any():
        first = tuple(bad.nonzero()[0].tolist())
        raise ValueError(
            f"{name} must be finite, but {int(bad.sum())} of {values.numel()} values are NaN or "
            f"infinite; the first is {float(values.detach()[first])} at index {first}"
        )


def label(name: str) -> str:
    """How messages speak of the layer with this qualified name."""
    return f"layer {name!r}" if name else "the layer"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in torchmem or torch the cause was found.

    Frames are counted because ``skip_file_prefixes`` needs Python 3.12.
    """
    level, frame = 2, sys._getframe(1)
    while frame.f_back and Path(frame.f_code.co_filename).as_posix().startswith(_LIBRARIES):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
