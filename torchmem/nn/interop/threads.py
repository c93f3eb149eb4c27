"""Sharing torch's threads out among tasks, and not within each operation.

Seeded numbers are drawn by one thread, while torch's others wait. Here they work meanwhile.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import cache
from threading import Barrier, Event, Lock

import torch


def share_out(tasks: Iterator[Callable[[], object]]) -> None:
    """Run them without gradients. Each is made in its turn, by the thread that is free."""
    threads, inference = torch.get_num_threads(), torch.is_inference_mode_enabled()
    turn, stopped = Lock(), Event()

    def work() -> None:
        with torch.inference_mode(inference), torch.no_grad():
            while not stopped.is_set():
                with turn:
                    task = next(tasks, None)
                if task is None:
                    return
                task()

    workers = [_pool(threads, os.getpid()).submit(work) for _ in range(threads)]
    try:
        wait(workers, return_when=FIRST_EXCEPTION)
    finally:
        stopped.set()  # after an error or Ctrl-C, only the tasks that have begun are finished
        wait(workers)
    for worker in workers:
        worker.result()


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
