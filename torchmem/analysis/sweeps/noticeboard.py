"""What the ranks of a job tell one another, through the key-value store of their process group.

A group's own sends and collectives will not do: they cannot tell a dead rank from a busy one, and
one failure breaks the group for all. Every sweep overwrites the same few keys: ``RANK`` holds a
heartbeat and the version of that rank's notice, and ``RANK/PART`` its text.
"""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Event, Thread
from typing import Any
from uuid import uuid4

from torchmem.analysis.sweeps.trials import RESUME

_PART = 2**20  # characters; a TCPStore refuses values of more than 8 MiB
_LONGEST_PAUSE, _HEARTBEAT = 0.05, 1.0  # seconds


class Noticeboard:
    """Each rank shows one notice, which suits JSON. Rank 0 sees all, and the others that of rank 0.

    Only a thread touches the store, so a rank shows that it lives during a long trial, and a store
    that is frozen looks like silence. That thread calls ``on_news`` after each look.
    """

    def __init__(self, store: Any, rank: int, size: int, timeout: float) -> None:
        self.rank, self.timeout = rank, timeout
        self.notices: dict[int, Any] = dict.fromkeys([0] if rank else range(1, size))
        self.on_news: Callable[[], None] = lambda: None
        self._store, self._text, self._closed = store, "null", False
        self._heard = dict.fromkeys(self.notices, (b"", 0.0))
        self._versions: dict[int, str] = {}
        self._time = 0.0, time.monotonic()
        self._posted, self._looked = Event(), Event()
        self._failure: Exception | None = None

    @contextmanager
    def opened(self) -> Iterator[None]:
        thread = Thread(target=self._keep_up, daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._closed = True
            self._posted.set()
            thread.join(min(self.timeout, 10))

    def post(self, notice: Any) -> None:
        if (text := json.dumps(notice)) != self._text:
            self._text = text
            self._posted.set()

    def wait(self) -> None:
        """A short while, for news."""
        if self._failure is not None:
            raise ConnectionError(
                f"rank {self.rank} has lost the process group's store, which is usually on rank 0: "
                f"that process has probably ended. {RESUME}. If not every rank makes this call, "
                "pass local=True"
            ) from self._failure
        self._looked.wait(_LONGEST_PAUSE)
        self._looked.clear()

    def clock(self) -> float:
        """Seconds, without those in which this process stood still: they say nothing of others."""
        (seconds, before), now = self._time, time.monotonic()
        self._time = seconds + min(now - before, 0.25), now
        return self._time[0]

    def silence(self, rank: int) -> float:
        return self.clock() - self._heard[rank][1]

    def _keep_up(self) -> None:
        shown, head, next_beat, pause = None, [], 0.0, 0.001
        try:
            for rank in self.notices:  # so that reading never waits for a key
                self._store.compare_set(str(rank), "", "null")
            while True:
                self._posted.clear()
                closed, text = self._closed, self._text
                if text != shown:
                    shown, head, next_beat, pause = text, self._write(text), 0.0, 0.001
                if (now := self.clock()) >= next_beat:
                    self._store.set(str(self.rank), json.dumps([now, *head]))
                    next_beat = now + min(_HEARTBEAT, self.timeout / 10)
                if closed:
                    return
                self._read()
                with suppress(OSError):  # the rank's own thread meets it too
                    self.on_news()
                self._looked.set()
                self._posted.wait(pause := min(1.5 * pause, _LONGEST_PAUSE))
        except Exception as error:  # each kind of store fails in its own way
            self._failure = error

    def _write(self, text: str) -> list[Any]:
        version, starts = uuid4().hex, range(0, len(text), _PART)
        for part, start in enumerate(starts):
            self._store.set(f"{self.rank}/{part}", version + text[start : start + _PART])
        return [version, len(starts)]

    def _read(self) -> None:
        heads = self._store.multi_get([str(rank) for rank in self.notices])
        for rank, head in zip(self.notices, heads, strict=True):
            if head in (b"null", self._heard[rank][0]):
                continue
            _, version, count = json.loads(head)
            if version != self._versions.get(rank):
                parts = [self._store.get(f"{rank}/{part}").decode() for part in range(count)]
                if not all(part.startswith(version) for part in parts):
                    continue  # it is being replaced
                self.notices[rank] = json.loads("".join(p.removeprefix(version) for p in parts))
            self._versions[rank], self._heard[rank] = version, (head, self.clock())
