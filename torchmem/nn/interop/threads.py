"""Sharing torch's threads out among tasks, and not within each operation.

That pays where some tasks can use only one thread, as drawing seeded numbers can.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from itertools import dropwhile
from threading import Barrier
from typing import Any
from weakref import ref

import torch

Submit = Callable[..., Future[Any]]


@contextmanager
def task_queue(shared: bool) -> Iterator[Submit]:
    """Tasks begin in order, so one may wait for an earlier one. None outlives the context.

    If ``shared``, each has one thread and no gradients. If not, each runs at once.
    """
    inference, futures = torch.is_inference_mode_enabled(), list[ref[Future[Any]]]()

    def run(task: Callable[..., Any], *arguments: Any) -> Any:
        with torch.inference_mode(inference), torch.no_grad():
            return task(*arguments)

    def submit(task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        if shared:
            future = _pool(torch.get_num_threads(), os.getpid()).submit(run, task, *arguments)
            futures.append(ref(future))  # a result is freed once it has been used
        else:
            (future := Future()).set_result(task(*arguments))
        return future

    try:
        yield submit
    finally:  # after an error or Ctrl-C, the tasks after the last that has begun are dropped
        alive = (future for weak in reversed(futures) if (future := weak()))
        wait(list(dropwhile(Future.cancel, alive)))


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked ``process`` inherits no threads, so it gets a pool of its own."""
    pool, all_started = ThreadPoolExecutor(threads, "torchmem"), Barrier(threads)

    def start(_: int) -> None:
        torch.get_num_threads()  # a thread's first call would undo what is set before it
        torch.set_num_threads(1)
        all_started.wait()

    try:
        list(pool.map(start, range(threads)))
    except BaseException:
        all_started.abort()
        raise
    finally:
        torch.set_num_threads(threads)  # the number is each thread's own, and the default too
    return pool
