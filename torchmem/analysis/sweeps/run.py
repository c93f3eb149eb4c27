"""``sweep``."""

from __future__ import annotations

import csv
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from os import PathLike
from typing import Any

from torch import nn
from tqdm.auto import tqdm

from torchmem import _checks
from torchmem.analysis.sweeps.engines import in_this_process, on_executor
from torchmem.analysis.sweeps.journal import Journal
from torchmem.analysis.sweeps.ranks import Leader, board_of_job, follow
from torchmem.analysis.sweeps.trials import Finish, Metric, Result, Study

Grid = Mapping[str, Iterable[Any]]


class SweepRows(list[dict[str, Any]]):
    """A dict per trial, with the keys: the grid's settings, ``seed``, the metrics, ``error``.

    ``pandas.DataFrame(rows)`` takes it as it is.
    """

    def to_csv(self, path: str | PathLike[str]) -> None:
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(self[0]))
            writer.writeheader()
            writer.writerows(self)


def sweep(
    model: nn.Module,
    metric: Metric,
    grid: Grid | Sequence[Grid],
    seeds: int | Iterable[int] = 1,
    path: str | PathLike[str] | None = None,
    *,
    executor: Executor | None = None,
    progress: bool = True,
    local: bool = False,
    timeout: float = 1800.0,
    **options: Any,
) -> SweepRows:
    """Convert ``model`` for every point of ``grid`` and every seed, and evaluate ``metric(net)``.

    A trial that raises has the exception in its ``error`` column, and the rest go on. Without an
    ``executor``, the ranks of ``torchrun`` or of a process group share the trials, and each returns
    all rows.

    Args:
        metric: Returns a number, which becomes the column ``metric``, or a dict of numbers.
        grid: Lists of values, by the name of an argument of ``to_memristive``, or of a field of
            one such as ``Imperfections``: ``{"variation": [0, 0.1], "write": [False, True]}``. A
            list of such grids runs each in turn.
        seeds: How many chips to draw for each point, or their seeds.
        path: A file that gets each trial as it ends. If it exists, the sweep resumes from it;
            the file of a sweep with another model, metric, grid, seeds or options is refused.
        executor: Runs the trials, and stays open. Any object will do whose ``submit`` returns
            something with ``done``, ``result`` and ``cancel``, such as a Dask ``Client``.
        progress: Whether to show a progress bar.
        local: Whether to run every trial in this process, whatever other ranks there are. Needed
            where only some ranks make the call.
        timeout: The seconds to wait for every rank to make the call, and for a sign of life from
            rank 0. It does not limit how long a trial takes.
        options: Settings that hold for every trial, by the same names as in ``grid``.

    Raises:
        RuntimeError: If the executor loses trials, once the others have ended.
        TimeoutError: If a rank does not make the call, or rank 0 falls silent, for ``timeout``.
        ConnectionError: If rank 0, or the store of the process group, has gone.
    """
    study = Study(model, metric, grid, seeds, options)
    progress, timeout = _checks.flag("progress", progress), _checks.positive("timeout", timeout)
    if isinstance(executor, type) or not (executor is None or hasattr(executor, "submit")):
        raise TypeError(f"executor must be like ProcessPoolExecutor(4), got {executor!r}")
    if _checks.flag("local", local) and executor is not None:
        raise ValueError("local=True runs every trial in this process; leave out it or executor")
    identity, total = study.identity(), len(study.trials)

    def complete(engine: Callable[[Study, list[int], Finish], None]) -> list[Result]:
        with closing(Journal(path, identity, total)) as journal:
            left = [index for index in range(total) if index not in journal.results]
            done = total - len(left)
            bar = tqdm(None, "sweep", total, initial=done, unit=" trials", disable=not progress)

            def finish(index: int, result: Result) -> None:
                journal.add(index, result)
                bar.update()

            with bar:
                if left:
                    engine(study, left, finish)
            return [journal.results[index] for index in range(total)]

    if executor is not None:
        results = complete(partial(on_executor, executor))
    elif local or (board := board_of_job(timeout)) is None:
        results = complete(in_this_process)
    elif board.rank:
        return SweepRows(study.rows(follow(board, study, identity)))
    else:
        with Leader(board).gathered(identity) as leader:
            results = complete(leader.run)
            leader.end(results=results)

    rows = SweepRows(study.rows(results))
    if errors := [row["error"] for row in rows if row["error"]]:
        _checks.warn(f"{len(errors)} of {len(rows)} trials failed, the first with {errors[0]}")
    return rows
