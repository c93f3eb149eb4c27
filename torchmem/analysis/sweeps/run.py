"""``sweep``."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, closing, nullcontext
from os import PathLike
from typing import Any

from torch import nn
from tqdm.auto import tqdm

from torchmem import _checks
from torchmem.analysis.sweeps.backlog import Backlog
from torchmem.analysis.sweeps.follower import follow
from torchmem.analysis.sweeps.journal import Journal
from torchmem.analysis.sweeps.leader import leading
from torchmem.analysis.sweeps.ranks import mailbox_of_job, named_ranks
from torchmem.analysis.sweeps.trials import Metric, Study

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
    progress: bool = True,
    local: bool = False,
    timeout: float = 1800.0,
    **options: Any,
) -> SweepRows:
    """Convert ``model`` for every point of ``grid`` and every seed, and evaluate ``metric(net)``.

    Under ``torchrun`` or in a process group, the processes share the trials, and each returns all
    rows. A trial that raises has the exception in its ``error`` column, and the rest go on. The
    trial of a process that dies is run again by another.

    Args:
        metric: Returns a number, which becomes the column ``metric``, or a dict of numbers.
        grid: Lists of values, by the name of a field of ``Imperfections`` or of an argument of
            ``to_memristive``: ``{"variation": [0, 0.1], "write": [False, True]}``. A list of such
            grids runs each in turn.
        seeds: How many chips to draw for each point, or their seeds.
        path: A file that gets each trial as it ends. If it exists, the sweep resumes from it;
            the file of a sweep with another model, metric, grid, seeds or options is refused.
        progress: Whether to show a progress bar.
        local: Whether to run every trial in this process, whatever other ranks there are. Needed
            where only some ranks make the call.
        timeout: The seconds to wait for every rank to make the call, and for a sign of life from
            rank 0. It does not limit how long a trial takes.
        options: Settings that hold for every trial, by the same names as in ``grid``.

    Raises:
        TimeoutError: If a rank does not make the call, or rank 0 falls silent, for ``timeout``.
        ConnectionError: If rank 0, or the store of the process group, has gone.
    """
    study = Study(model, metric, grid, seeds, options)
    progress, timeout = _checks.flag("progress", progress), _checks.positive("timeout", timeout)
    identity = study.identity()
    mailbox = None if _checks.flag("local", local) else mailbox_of_job(timeout)
    if mailbox is not None and mailbox.rank:
        return SweepRows(study.rows(follow(mailbox, identity, study.run)))

    with ExitStack() as stack:
        leader = None if mailbox is None else stack.enter_context(leading(mailbox, identity))
        total = len(study.trials)
        journal = stack.enter_context(closing(Journal(path, identity, total)))
        done = len(journal.results)
        bar = tqdm(desc="sweep", total=total, initial=done, unit=" trials", disable=not progress)
        backlog = Backlog(journal, total, stack.enter_context(bar).update)
        with nullcontext() if leader is None else leader.serving(backlog):
            while (index := backlog.wait_for_one()) is not None:
                backlog.finish(index, study.run(index))
        results = [journal.results[index] for index in range(total)]
        if leader is not None:
            leader.publish(results)

    if leader is not None and leader.lost:
        _checks.warn(f"{named_ranks(leader.lost)} stopped answering, and the others ran the rest")
    rows = SweepRows(study.rows(results))
    if errors := [row["error"] for row in rows if row["error"]]:
        _checks.warn(f"{len(errors)} of {len(rows)} trials failed, the first with {errors[0]}")
    return rows
