"""The trials that a sweep has still to run."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from threading import Condition

from torchmem.analysis.sweeps.journal import Journal
from torchmem.analysis.sweeps.trials import Result


class Backlog:
    """Shared by rank 0's own loop and the thread that serves the other ranks."""

    def __init__(self, journal: Journal, total: int, on_finish: Callable[[], object]) -> None:
        self._journal, self._total, self._on_finish = journal, total, on_finish
        self._pending = deque(range(total))
        self._changed = Condition()
        self._failure: BaseException | None = None

    def take(self) -> int | None:
        """A trial that nobody is running, if there is one now."""
        with self._changed:
            while self._pending:
                if (index := self._pending.popleft()) not in self._journal.results:
                    return index
            return None

    def wait_for_one(self) -> int | None:
        """None only once all have finished, since a trial may come back from a rank that died."""
        with self._changed:
            while self._failure is None:
                index = self.take()
                if index is not None or len(self._journal.results) == self._total:
                    return index
                self._changed.wait()
            raise self._failure

    def put_back(self, index: int) -> None:
        with self._changed:
            self._pending.appendleft(index)
            self._changed.notify_all()

    def finish(self, index: int, result: Result) -> None:
        """The first result counts: a rank that was taken for dead may still deliver."""
        with self._changed:
            if index not in self._journal.results:
                self._journal.add(index, result)
                self._on_finish()
                self._changed.notify_all()

    def fail(self, error: BaseException) -> None:
        """Have ``wait_for_one`` raise ``error``."""
        with self._changed:
            self._failure = error
            self._changed.notify_all()
