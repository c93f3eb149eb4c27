"""Where trials run. An engine takes a study and trials' numbers, and passes on each result."""

from __future__ import annotations

import os
import pickle
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from copy import copy
from functools import lru_cache
from pathlib import Path
from threading import Lock
from typing import Any

import torch

from torchmem.analysis.sweeps.trials import RESUME, Finish, Result, Study

_POLL = 0.05  # seconds
_FIRST_PROCESS = os.getpid()
_ONE_AT_A_TIME = Lock()  # a trial seeds torch's global generator, which threads share


def in_this_process(study: Study, indices: list[int], finish: Finish) -> None:
    for index in indices:
        finish(index, study.run(index))


def on_executor(executor: Any, study: Study, indices: list[int], finish: Finish) -> None:
    """Futures are polled, as those of some engines have no more than done, result and cancel."""
    futures: dict[int, Any] = {}
    lost: dict[int, Exception] = {}
    with _held_by(executor, study) as held:
        try:
            for index in indices:
                futures[index] = executor.submit(run_trial, held, index)
            while futures:
                for index in [index for index, future in futures.items() if future.done()]:
                    try:
                        result = futures.pop(index).result()
                    except Exception as error:  # the engine's, since a trial's own is in its result
                        lost[index] = error
                    else:
                        finish(index, result)
                time.sleep(_POLL if futures else 0)
        finally:
            for future in futures.values():
                future.cancel()
    if lost:
        index, cause = min(lost.items())
        raise RuntimeError(
            f"the executor lost {len(lost)} of {len(indices)} trials, first {study.trials[index]} "
            f"with {cause!r}. {RESUME}"
        ) from cause


@contextmanager
def _held_by(executor: Any, study: Study) -> Iterator[Any]:
    """What stands for ``study`` in a call of ``submit``, so that its model travels only once."""
    client = getattr(executor, "_client", executor)  # that of Dask's Client.get_executor()
    if hasattr(client, "scatter"):
        # Scattered data would be lost with its worker, where a task's result is made again.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            held = client.submit(copy, study, pure=False)
        yield held
    elif isinstance(executor, ProcessPoolExecutor):
        with tempfile.TemporaryDirectory(prefix="torchmem-", ignore_cleanup_errors=True) as folder:
            try:
                torch.save(study, path := Path(folder, "study.pt"))
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise TypeError(
                    f"a ProcessPoolExecutor needs a model, metric and options that pickle "
                    f"({error}); define functions at the top of a module, or use Dask"
                ) from error
            yield path
    else:
        yield executor.put(study) if hasattr(executor, "put") else study


@lru_cache(maxsize=1)
def _loaded(path: Path) -> Study:
    return torch.load(path, weights_only=False)


def run_trial(held: Study | Path, index: int) -> Result:
    """What a worker does."""
    if os.getpid() != _FIRST_PROCESS:
        torch.set_num_threads(1)  # after a fork, OpenMP would wait for its parent's threads
    with _ONE_AT_A_TIME:
        study = _loaded(held) if isinstance(held, Path) else held
        with study.as_in_caller():
            return study.run(index)
