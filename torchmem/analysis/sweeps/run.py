"""``sweep``."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from os import PathLike
from threading import Lock
from typing import Any

from torch import nn
from tqdm.auto import tqdm

from torchmem import _checks
from torchmem.analysis.sweeps.journal import Journal
from torchmem.analysis.sweeps.ranks import Exchange, Ranks
from torchmem.analysis.sweeps.trials import CAPTURED, Metric, Result, Study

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
    **options: Any,
) -> SweepRows:
    """Convert ``model`` for every point of ``grid`` and every seed, and evaluate ``metric(net)``.

    Under ``torchrun``, the processes share the trials, and each returns all rows. A trial that
    raises has the exception in its ``error`` column, and the rest go on.

    Args:
        metric: Returns a number, which becomes the column ``metric``, or a dict of numbers.
        grid: Lists of values, by the name of a field of ``Imperfections`` or of an argument of
            ``to_memristive``: ``{"variation": [0, 0.1], "write": [False, True]}``. A list of such
            grids runs each in turn.
        seeds: How many chips to draw for each point, or their seeds.
        path: A file that gets each trial as it ends. If it exists, the sweep resumes from it;
            the file of a sweep with another model, metric, grid, seeds or options is refused.
        progress: Whether to show a progress bar.
        options: Settings that hold for every trial, by the same names as in ``grid``.
    """
    study, ranks = Study(model, metric, grid, seeds, options), Ranks()
    identity = study.identity()
    for rank, theirs in enumerate(identities := ranks.from_all(identity)):
        compared = (name for name in identity if name != CAPTURED)
        if differences := [name for name in compared if theirs[name] != identities[0][name]]:
            raise ValueError(
                f"rank {rank} differs from rank 0 in its {' and '.join(differences)}; every rank "
                "must load the same weights and make the same call"
            )
    results = None
    if ranks.rank == 0:
        results = _lead(study, ranks, path, identity, _checks.flag("progress", progress))
    elif refusal := ranks.from_first(None):
        raise ValueError(refusal)
    else:
        _work(study, ranks.exchange)
    rows = SweepRows(study.rows(ranks.from_first(results)))
    if ranks.rank == 0 and (errors := [row["error"] for row in rows if row["error"]]):
        _checks.warn(f"{len(errors)} of {len(rows)} trials failed, the first with {errors[0]}")
    return rows


def _work(study: Study, exchange: Exchange) -> None:
    index = exchange(None, None)
    while index is not None:
        index = exchange(index, study.run(index))


def _lead(
    study: Study,
    ranks: Ranks,
    path: str | PathLike[str] | None,
    identity: dict[str, str],
    progress: bool,
) -> list[Result]:
    total = len(study.trials)
    try:
        journal = Journal(path, identity, total)
    except (OSError, ValueError) as refusal:
        ranks.from_first(str(refusal))  # or the other ranks would wait for ever
        raise
    ranks.from_first(None)
    pending = iter([index for index in range(total) if index not in journal.results])
    done, lock = len(journal.results), Lock()
    bar = tqdm(desc="sweep", total=total, initial=done, unit=" trials", disable=not progress)

    def exchange(index: int | None, result: Result | None) -> int | None:
        with lock:
            if index is not None and result is not None:
                journal.add(index, result)
                bar.update()
            return next(pending, None)

    with closing(journal), bar:
        served = ranks.serve(exchange)
        _work(study, exchange)
        served.result()
    return [journal.results[index] for index in range(total)]
