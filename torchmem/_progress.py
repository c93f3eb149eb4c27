"""A progress bar for work that is usually over at once, and that appears only if it is not.

The work says how it is divided, at any depth, and need not know what it is a part of.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm.auto import tqdm

T = TypeVar("T")
R = TypeVar("R")

DELAY = 2.0  # seconds


class _Bar:
    def __init__(self, label: str | None) -> None:
        self._label, self._due = label, time.monotonic() + DELAY
        self._shown: tqdm[Any] | None = None

    def show(self, share: float) -> None:
        if self._shown is None and self._label and time.monotonic() >= self._due:
            form = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"
            self._shown = tqdm(
                desc=self._label, total=1, initial=share, bar_format=form, leave=False, smoothing=0
            )
        if self._shown is not None and share > self._shown.n:
            self._shown.update(min(share, 1.0) - self._shown.n)

    def rename(self, label: str | None) -> None:
        """After the part that is being done. A silent bar stays so."""
        if self._label and label:
            self._label = label
            if self._shown is not None:
                self._shown.desc = label

    def close(self) -> None:
        if self._shown is not None:
            self._shown.close()


_span: ContextVar[tuple[_Bar, float, float] | None] = ContextVar("torchmem_progress", default=None)


@contextmanager
def task(label: str | None) -> Iterator[None]:
    """Work with a bar of its own, unless it is part of other work. With None, it is silent."""
    if (span := _span.get()) is not None:
        span[0].rename(label)
        yield
        return
    bar = _Bar(label)
    token = _span.set((bar, 0.0, 1.0))
    try:
        yield
    finally:
        _span.reset(token)
        bar.close()


@contextmanager
def part(index: int, count: int) -> Iterator[None]:
    """One of ``count`` equal parts of the present work."""
    bar, start, width = _span.get() or (_Bar(None), 0.0, 1.0)
    token = _span.set((bar, start + width * index / count, width / count))
    try:
        yield
        at(1.0)
    finally:
        _span.reset(token)


def at(share: float) -> None:
    """Say how much of the present work is done."""
    if (span := _span.get()) is not None:
        span[0].show(span[1] + span[2] * share)


@contextmanager
def counted(label: str | None, total: int) -> Iterator[Callable[[int], None]]:
    """A task whose bar moves only when the function is told of more of ``total`` things done."""
    with task(label):
        (bar, start, width), done = _span.get() or (_Bar(None), 0.0, 1.0), 0

        def count(more: int) -> None:
            nonlocal done
            done += more
            bar.show(start + width * done / (total or 1))

        token = _span.set((_Bar(None), 0.0, 1.0))
        try:
            yield count
        finally:
            _span.reset(token)


def mapped(work: Callable[[T], R], items: Sequence[T], label: str | None) -> list[R]:
    """``work`` on each item, as the equal parts of a task."""
    results = []
    with task(label):
        for index, item in enumerate(items):
            with part(index, len(items)):
                results.append(work(item))
    return results
