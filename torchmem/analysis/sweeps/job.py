"""Finding the other processes of a job: those of ``torchrun``, or of the user's own group."""

from __future__ import annotations

import atexit
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import timedelta
from threading import Timer

from torch import distributed

from torchmem import _checks
from torchmem.analysis.sweeps.noticeboard import Noticeboard
from torchmem.nn.interop.private import default_store

_NOTICE = 60.0  # seconds of waiting for other ranks, after which the user is told
_REMEDY = "Every rank must make the same call; to sweep on one rank alone, pass local=True"


def board_of_job(timeout: float) -> Noticeboard | None:
    """None if this process is the only one."""
    if not distributed.is_available():
        return None
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and not distributed.is_initialized():
        try:
            with awaiting_ranks(timeout):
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


@contextmanager
def awaiting_ranks(timeout: float) -> Iterator[None]:
    """Say what a long wait is for, well before it ends in an error."""
    message = f"sweep is waiting for other ranks, for up to timeout={timeout:g} s. {_REMEDY}"
    timer = Timer(_NOTICE, _checks.warn, [message])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def absence(ranks: Collection[int], timeout: float) -> TimeoutError:
    return TimeoutError(
        f"{named_ranks(ranks)} did not join the sweep within timeout={timeout:g} s. {_REMEDY}"
    )


def named_ranks(ranks: Collection[int]) -> str:
    return f"rank{'s' * (len(ranks) > 1)} {', '.join(map(str, sorted(ranks)))}"


def _leave() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()
