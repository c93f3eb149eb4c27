"""Rank 0's part in a shared sweep.

Rank 0 owns the journal, so the machines need no common disk. A thread there hands out trials one at
a time and takes their results, while rank 0 runs trials like any other.

Another rank writes numbered messages to ``from/RANK``, and finds the answer in ``to/RANK``:

    join        is answered at once, so that a message left by an earlier job gets no further
    identity    is answered with a trial, once all ranks have come and agree
    result      is answered with the next trial, when there is one
    leave       is not answered

An answer without a number ends the sweep, with an error or the results. Messages carry a name for
the rank's call of ``sweep``, which tells them from those of the call before or after.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from threading import Event
from typing import Any

from torchmem.analysis.sweeps.backlog import Backlog
from torchmem.analysis.sweeps.mailbox import RESUME, Mailbox, Stopwatch, in_background
from torchmem.analysis.sweeps.ranks import absence, awaiting_ranks
from torchmem.analysis.sweeps.trials import CAPTURED, Result

_PATIENCE = 60.0  # seconds of silence; a mistake costs only one trial that runs twice


@dataclass
class _Follower:
    """What rank 0 knows of another rank."""

    rank: int
    call: str | None = None
    number: int = 0
    identity: dict[str, str] | None = None
    trial: int | None = None
    waiting: bool = False
    left: bool = False
    beat: str | None = None
    heard: float = 0.0


@contextmanager
def leading(mailbox: Mailbox, identity: dict[str, str]) -> Iterator[Leader]:
    """Gather the other ranks. If rank 0 then fails, they fail too, and do not wait for it."""
    leader = Leader(mailbox)
    with mailbox.beating():
        try:
            leader.gather(identity)
            yield leader
        except BaseException as error:
            with suppress(OSError):  # rank 0's own error says more
                leader.abort(error)
            raise


class Leader:
    """``lost`` are the ranks that left or fell silent before the end."""

    def __init__(self, mailbox: Mailbox) -> None:
        self.lost: set[int] = set()
        self._mailbox, self._watch = mailbox, Stopwatch()
        self._followers = [_Follower(rank) for rank in range(1, mailbox.size)]
        self._started = False

    def gather(self, identity: dict[str, str]) -> None:
        timeout = self._mailbox.timeout
        with awaiting_ranks(timeout):
            while missing := [f.rank for f in self._followers if f.identity is None]:
                if self._watch.seconds > timeout:
                    raise absence(missing, timeout)
                for follower, kind, body in self._news():
                    if kind == "join":
                        self._answer(follower)
                    elif kind == "identity":
                        follower.identity = body
        for follower in self._followers:
            theirs = follower.identity or {}
            if names := [n for n in identity if n != CAPTURED and theirs.get(n) != identity[n]]:
                raise ValueError(
                    f"rank {follower.rank} differs from rank 0 in its {' and '.join(names)}; every "
                    "rank must load the same weights and make the same call, or pass local=True"
                )

    @contextmanager
    def serving(self, backlog: Backlog) -> Iterator[None]:
        """Meanwhile, the other ranks work on ``backlog`` too."""
        self._started = True

        def serve(stop: Event) -> None:
            try:
                while not stop.is_set():
                    self._serve(backlog)
            except BaseException as error:  # raised again in rank 0's own loop
                backlog.fail(error)

        with in_background(serve):
            yield

    def publish(self, results: list[Result]) -> None:
        self._end(parts=self._mailbox.write_long("results", results))

    def abort(self, error: BaseException) -> None:
        if self._started or not isinstance(error, OSError | ValueError):
            self._end(error="ConnectionError", text=f"rank 0 stopped with {error!r}. {RESUME}")
        else:
            kind = "TimeoutError" if isinstance(error, TimeoutError) else "ValueError"
            self._end(error=kind, text=str(error))

    def _serve(self, backlog: Backlog) -> None:
        for follower in self._followers:
            if self._is_gone(follower):
                self.lost.add(follower.rank)
                if follower.trial is not None:
                    backlog.put_back(follower.trial)
                    follower.trial = None
            elif follower.waiting and (trial := backlog.take()) is not None:
                follower.trial = trial
                self._answer(follower, trial=trial)
        for follower, kind, body in self._news():
            if kind == "result":
                backlog.finish(*body)
                follower.trial = None
                self.lost.discard(follower.rank)

    def _end(self, **answer: Any) -> None:
        """Stay until the others have read this, since the store may end with this process."""
        joined = [follower for follower in self._followers if follower.call is not None]
        for follower in joined:
            self._answer(follower, number=None, **answer)
        # A failure is not held up until another rank's trial has ended.
        readers = [f for f in joined if "error" not in answer or f.trial is None]
        deadline = self._watch.seconds + self._mailbox.timeout
        while not all(map(self._is_gone, readers)) and self._watch.seconds < deadline:
            self._news()

    def _is_gone(self, follower: _Follower) -> bool:
        silence = self._watch.seconds - follower.heard
        return follower.left or silence > min(_PATIENCE, self._mailbox.timeout)

    def _answer(self, follower: _Follower, **answer: Any) -> None:
        follower.waiting = False
        message = {"call": follower.call, "number": follower.number} | answer
        self._mailbox.write(f"to/{follower.rank}", message)

    def _news(self) -> list[tuple[_Follower, str, Any]]:
        """After a pause, note every sign of life, and return the messages that are new."""
        self._watch.pause()
        keys = [f"{key}/{f.rank}" for f in self._followers for key in ("from", "beat")]
        values, news = self._mailbox.read(keys), []
        for follower, message, beat in zip(self._followers, values[::2], values[1::2], strict=True):
            if beat != follower.beat:
                follower.beat, follower.heard = beat, self._watch.seconds
            if message is None:
                continue
            if message["call"] != follower.call:
                if follower.identity is not None or message["kind"] != "join":
                    follower.left = follower.call is not None  # it has gone on to its next sweep
                    continue
                follower.call, follower.number = message["call"], 0
            if message["number"] > follower.number:
                follower.number, follower.heard = message["number"], self._watch.seconds
                follower.left = message["kind"] == "leave"
                follower.waiting = not follower.left
                news.append((follower, message["kind"], message["body"]))
                self._watch.hurry()
        return news
