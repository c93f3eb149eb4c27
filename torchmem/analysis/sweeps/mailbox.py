"""Messages between ranks, through the key-value store that every process group has.

A group's own sends and collectives will not do: they cannot tell a dead rank from a busy one, and
one failure breaks the group for all. Every sweep overwrites the same few keys.
"""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from threading import Event, Thread
from typing import Any, TypeVar
from uuid import uuid4

T = TypeVar("T")

RESUME = "A sweep with a path has kept its finished trials, and the same call resumes it"


@contextmanager
def in_background(work: Callable[[Event], None]) -> Iterator[None]:
    """Run ``work`` on a thread meanwhile. It must return once its event is set."""
    stop = Event()
    thread = Thread(target=work, args=(stop,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


_PART = 2**20  # characters; a TCPStore refuses values of more than 8 MiB


class Stopwatch:
    """Paces a loop that polls, and counts the seconds that it has waited.

    Time in which this process itself stood still is left out, as it says nothing about the others.
    """

    def __init__(self) -> None:
        self.seconds, self._last = 0.0, time.monotonic()
        self.hurry()

    def hurry(self) -> None:
        self._pause = 0.001

    def pause(self) -> None:
        time.sleep(self._pause)
        before, self._last = self._last, time.monotonic()
        self.seconds += min(self._last - before, 0.25)
        self._pause = min(1.5 * self._pause, 0.05)


@dataclass
class Mailbox:
    """The store as one of ``size`` ranks sees it. Values must suit JSON."""

    store: Any
    rank: int
    size: int
    timeout: float
    _failure: OSError | None = None

    @property
    def beat_interval(self) -> float:
        return min(1.0, self.timeout / 10)

    def write(self, key: str, value: Any) -> None:
        self._bounded(lambda: self.store.set(key, json.dumps(value)))

    def read(self, keys: Sequence[str]) -> list[Any]:
        """Does not wait for a key: one that was never written is None."""

        def fetch() -> list[Any]:
            if self.store.check(keys):
                return list(self.store.multi_get(keys))
            return [self.store.get(key) if self.store.check([key]) else "null" for key in keys]

        return [json.loads(text) for text in self._bounded(fetch)]

    def write_long(self, key: str, value: Any) -> int:
        """Returns the number of parts, which ``read_long`` needs."""
        text = json.dumps(value)
        starts = range(0, len(text), _PART)
        for part, start in enumerate(starts):
            self.write(f"{key}/{part}", text[start : start + _PART])
        return len(starts)

    def read_long(self, key: str, parts: int) -> Any:
        return json.loads("".join(self.read([f"{key}/{part}"])[0] for part in range(parts)))

    @contextmanager
    def beating(self) -> Iterator[None]:
        """Keep changing ``beat/RANK``, to show that this rank lives while a long trial runs."""

        def beat(stop: Event) -> None:
            with suppress(OSError):  # the rank's next message raises it again
                while not stop.wait(self.beat_interval):
                    self.write(f"beat/{self.rank}", uuid4().hex)

        with in_background(beat):
            yield

    def _bounded(self, operation: Callable[[], T]) -> T:
        """On a thread, since a store whose host is frozen or cut off blocks its callers."""
        outcome: Future[T] = Future()

        def run() -> None:
            try:
                outcome.set_result(operation())
            except Exception as error:  # each kind of store fails in its own way
                outcome.set_exception(error)

        if self._failure is not None:
            raise self._failure
        thread = Thread(target=run, daemon=True)
        thread.start()
        for _ in range(10):  # in parts, so that one standstill of this process cannot use it up
            thread.join(self.timeout / 10)
        if outcome.done() and outcome.exception() is None:
            return outcome.result()
        lost = f"rank {self.rank} has lost the process group's store, which is usually on rank 0"
        advice = f"{RESUME}. If not every rank makes this call, pass local=True"
        if outcome.done():
            self._failure = ConnectionError(f"{lost}: that process has probably ended. {advice}")
            raise self._failure from outcome.exception()
        self._failure = TimeoutError(f"{lost}: no answer for {self.timeout:g} s. {advice}")
        raise self._failure
