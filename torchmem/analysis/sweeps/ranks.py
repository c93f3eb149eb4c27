"""The ranks of a job as an engine. Rank 0 hands out trials, and runs some like any other.

Its notice has the sweep's name, the trial that is assigned to each call of ``sweep`` that has
joined, and at last the results or an error. Another rank joins by repeating that name, with a name
for its call and its study's identity. It then shows its latest result, and nothing once it has
left. The two names tell a notice from those of the sweeps before and after.
"""

from __future__ import annotations

import atexit
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from threading import RLock, Timer
from typing import Any
from uuid import uuid4

from torch import distributed

from torchmem import _checks
from torchmem.analysis.sweeps.noticeboard import Noticeboard
from torchmem.analysis.sweeps.trials import CAPTURED, RESUME, Finish, Result, Study
from torchmem.nn.interop.private import default_store

_NOTICE = 60.0  # seconds of waiting for other ranks, after which the user is told
_REMEDY = "Every rank must make the same call; to sweep on one rank alone, pass local=True"
_PATIENCE = 60.0  # seconds of silence; a mistake costs only one trial that runs twice
_ERRORS = {kind.__name__: kind for kind in (ValueError, TimeoutError, ConnectionError)}


def board_of_job(timeout: float) -> Noticeboard | None:
    """That of ``torchrun``, or of the user's own group. None if this process is the only one."""
    if not distributed.is_available():
        return None
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and not distributed.is_initialized():
        try:
            with _awaiting_ranks(timeout):
                distributed.init_process_group("gloo", timeout=timedelta(seconds=timeout))
        except RuntimeError as error:
            raise TimeoutError(
                f"the ranks did not meet within timeout={timeout:g} s ({error}). {_REMEDY}"
            ) from error
        atexit.register(_leave)  # not earlier: a script may run several sweeps
    if not distributed.is_initialized() or distributed.get_world_size() == 1:
        return None
    store = default_store()
    rank, size = distributed.get_rank(), distributed.get_world_size()
    return Noticeboard(distributed.PrefixStore("torchmem/sweep", store), rank, size, timeout)


def follow(board: Noticeboard, study: Study, identity: dict[str, str]) -> list[Result]:
    """Run the trials that rank 0 assigns. Returns the results of all ranks."""
    call, timeout, last = uuid4().hex, board.timeout, None
    mine: dict[str, Any] = {"call": call, "identity": identity}
    with board.opened():
        try:
            with _awaiting_ranks(timeout):
                while call not in (orders := board.notices[0] or {}).get("assigned", ()):
                    if board.clock() > timeout:
                        raise _absence([0], timeout)
                    board.post(mine := mine | {"sweep": orders.get("sweep")})
                    board.wait()
            while call in (orders := board.notices[0] or {}).get("assigned", ()):
                if "error" in orders:
                    raise _ERRORS[orders["error"]](orders["text"])
                if "results" in orders:
                    return list(orders["results"])
                if board.silence(0) > timeout:
                    raise TimeoutError(f"rank 0 has been silent for {timeout=:g} s. {RESUME}")
                if (index := orders["assigned"][call]) not in (None, last):
                    board.post(mine | {"done": [last := index, study.run(index)]})
                else:
                    board.wait()
            raise ConnectionError(f"rank 0 has left this sweep. {RESUME}")
        finally:
            board.post(None)


class Leader:
    """Rank 0. Its ``run`` is the engine."""

    def __init__(self, board: Noticeboard) -> None:
        self._board, self._sweep = board, uuid4().hex
        self._calls: dict[int, str] = {}
        self._assigned: dict[str, int | None] = {}
        self._lock, self._started = RLock(), False

    @contextmanager
    def gathered(self, identity: dict[str, str]) -> Iterator[Leader]:
        """If rank 0 fails, the others fail too, and do not wait for it."""
        with self._board.opened():
            try:
                self._gather(identity)
                yield self
            except BaseException as error:
                kind, text = "ConnectionError", f"rank 0 stopped with {error!r}. {RESUME}"
                if not self._started and isinstance(error, OSError | ValueError):
                    kind = "TimeoutError" if isinstance(error, TimeoutError) else "ValueError"
                    text = str(error)
                with suppress(OSError):  # rank 0's own error says more
                    self.end(error=kind, text=text)
                raise

    def run(self, study: Study, indices: list[int], finish: Finish) -> None:
        unfinished, assigned, self._started = dict.fromkeys(indices), self._assigned, True

        def next_for(call: str) -> int | None:
            if assigned.get(call) not in unfinished:
                running = set(assigned.values())
                assigned[call] = next((i for i in unfinished if i not in running), None)
            return assigned[call]

        def accept(index: int, result: Result) -> None:
            if index in unfinished:  # a rank that was taken for dead may still deliver
                finish(index, result)
                del unfinished[index]

        def serve() -> None:
            with self._lock:
                if not unfinished:
                    return
                for rank, call in self._calls.items():
                    if done := self._notice(rank).get("done"):
                        accept(*done)
                    assigned[call] = None if self._is_gone(rank) else next_for(call)
                self._post()

        self._board.on_news = serve  # also while this rank is busy with a trial
        try:
            while unfinished:
                with self._lock:
                    serve()
                    index = next_for("rank 0")
                if index is None:
                    self._board.wait()
                else:
                    result = study.run(index)
                    with self._lock:
                        accept(index, result)
        finally:
            with self._lock:
                unfinished.clear()

    def end(self, **outcome: Any) -> None:
        """Stay until the others have read this, since the store may end with this process."""
        lost = list(filter(self._is_gone, self._calls))
        self._post(**outcome)
        # A failure is not held up until another rank's trial has ended.
        idle = [rank for rank, call in self._calls.items() if self._assigned.get(call) is None]
        readers = idle if "error" in outcome else self._calls
        deadline = self._board.clock() + self._board.timeout
        while not all(map(self._is_gone, readers)) and self._board.clock() < deadline:
            self._board.wait()
        if lost and "results" in outcome:
            _checks.warn(f"{_named_ranks(lost)} stopped answering, and the others ran the rest")

    def _gather(self, identity: dict[str, str]) -> None:
        board, identities = self._board, dict[int, dict[str, str]]()
        with _awaiting_ranks(board.timeout):
            while missing := board.notices.keys() - identities:
                if board.clock() > board.timeout:
                    raise _absence(missing, board.timeout)
                self._post()
                board.wait()
                for rank in missing:
                    if (notice := board.notices[rank]) and notice["sweep"] == self._sweep:
                        self._calls[rank], identities[rank] = notice["call"], notice["identity"]
                        self._assigned[notice["call"]] = None
        for rank, theirs in sorted(identities.items()):
            if names := [n for n in identity if n != CAPTURED and theirs.get(n) != identity[n]]:
                raise ValueError(
                    f"rank {rank} differs from rank 0 in its {' and '.join(names)}; every rank "
                    "must load the same weights and make the same call, or pass local=True"
                )

    def _post(self, **outcome: Any) -> None:
        self._board.post({"sweep": self._sweep, "assigned": self._assigned, **outcome})

    def _notice(self, rank: int) -> dict[str, Any]:
        notice = self._board.notices[rank]
        return notice if notice and notice["call"] == self._calls[rank] else {}

    def _is_gone(self, rank: int) -> bool:
        patience = min(_PATIENCE, self._board.timeout)
        return not self._notice(rank) or self._board.silence(rank) > patience


@contextmanager
def _awaiting_ranks(timeout: float) -> Iterator[None]:
    """Say what a long wait is for, well before it ends in an error."""
    message = f"sweep is waiting for other ranks, for up to timeout={timeout:g} s. {_REMEDY}"
    timer = Timer(_NOTICE, _checks.warn, [message])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _absence(ranks: Collection[int], timeout: float) -> TimeoutError:
    return TimeoutError(
        f"{_named_ranks(ranks)} did not join the sweep within timeout={timeout:g} s. {_REMEDY}"
    )


def _named_ranks(ranks: Collection[int]) -> str:
    return f"rank{'s' * (len(ranks) > 1)} {', '.join(map(str, sorted(ranks)))}"


def _leave() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()
