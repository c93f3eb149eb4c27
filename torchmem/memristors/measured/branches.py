"""Cutting runs into rising and falling trains, and pooling the trains of one branch."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from torchmem import _checks
from torchmem.memristors.measured.runs import FEWEST_POINTS, READERS, Array, Run, check
from torchmem.memristors.measured.turns import LEAST_SWING, turning_points, without_spikes

DIRECTIONS = {"rising": 1, "falling": -1}
LEAST_TREND = 0.3  # a correlation with the pulse number

_MOST_NAMED = 3


def trend(values: Array) -> float:
    """The rank correlation with the order: 1 for any curve that rises, however unevenly."""
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(counts) == 1:
        return 0.0
    ranks = (counts.cumsum() - counts / 2)[inverse]
    return float(np.corrcoef(np.arange(len(values)), ranks)[0, 1])


def levels(run: Run) -> tuple[Array, Array]:
    """Each pulse number once, and the median of the values there."""
    order = np.lexsort((run.values, run.axis))
    axis, first, counts = np.unique(run.axis[order], return_index=True, return_counts=True)
    values = run.values[order]
    return axis, (values[first + counts // 2] + values[first + (counts - 1) // 2]) / 2


def trains_of(runs: list[Run]) -> list[Run]:
    """The runs' trains, each in the order of its axis and with its direction."""
    for run in runs:
        check(run)
    return [train for run in runs for train in _trains(run)]


def _trains(run: Run) -> list[Run]:
    whole = np.ptp(without_spikes(run.values))
    trains = []
    for sweep in _sweeps(run):
        axis, values = levels(sweep)
        if turns := turning_points(values, whole):
            for first, last in pairwise([0, *turns, len(axis) - 1]):
                if last - first + 1 >= FEWEST_POINTS:  # fewer are the jump back to the start
                    part = sweep.part((sweep.axis >= axis[first]) & (sweep.axis <= axis[last]))
                    own, sign = part.axis - axis[first], 1 if values[last] > values[first] else -1
                    trains.append(replace(part, axis=own, direction=sign, cut=True))
        else:
            clear = abs(trend(values)) >= LEAST_TREND and np.ptp(values) >= LEAST_SWING * whole
            trains.append(replace(sweep, direction=int(np.sign(trend(values))) * bool(clear)))
    return trains


def _sweeps(run: Run) -> list[Run]:
    """The run, cut where its pulse numbers start again; or sorted, if they have no such order."""
    for ordered in (run, run.part(slice(None, None, -1))):
        starts = np.flatnonzero(np.diff(ordered.axis) <= 0) + 1
        parts = np.split(np.arange(len(run.axis)), starts)
        if min(map(len, parts)) >= FEWEST_POINTS and len(np.unique(run.axis)) < len(run.axis):
            return [ordered.part(part) for part in parts]
    return [run.part(np.argsort(run.axis, kind="stable"))]


def described(trains: list[Run]) -> str:
    """The branches and their places, in the order in which they come."""
    words = {1: "rise", -1: "fall", 0: "neither rise nor fall"}
    parts = []
    for direction in dict.fromkeys(train.direction for train in trains):
        places = [train.extent() for train in trains if train.direction == direction]
        more = f" and {len(places) - _MOST_NAMED} more trains" * (len(places) > _MOST_NAMED)
        parts.append(f"{words[direction]} in {', '.join(places[:_MOST_NAMED])}{more}")
    return "the points " + ", and ".join(parts)


def of_branch(trains: list[Run], branch: str) -> list[Run]:
    if flat := [train for train in trains if not train.direction]:
        raise ValueError(f"{described(flat)}; leave them out, in a file with columns=. {READERS}")
    if found := [train for train in trains if train.direction == DIRECTIONS[branch]]:
        return found
    raise ValueError(f"there is no {branch} branch: {described(trains)}")


def one_branch(runs: list[Run], branch: str | None) -> tuple[Array, Array]:
    """The axis and values of all trains of the branch, which may go unnamed if it is alone."""
    trains = trains_of(runs)
    directions = {train.direction for train in trains}
    if branch is not None:
        _checks.one_of("branch", branch, DIRECTIONS)
    elif directions >= {1, -1}:
        raise ValueError(
            f"{described(trains)}. A law is fitted to one branch: pass branch='rising' or "
            "branch='falling'. A PulsedMemristor takes both"
        )
    opposed = branch is not None and -DIRECTIONS[branch] in directions
    if len(runs) == 1 and not opposed and not any(train.cut for train in trains):
        return runs[0].axis, runs[0].values
    chosen = of_branch(trains, branch or ("falling" if -1 in directions else "rising"))
    return np.concatenate(aligned(chosen)), np.concatenate([t.values for t in chosen])


def aligned(trains: list[Run]) -> list[Array]:
    """The trains' axes, with those that start elsewhere on the curve moved to their place."""
    widest = max(trains, key=lambda train: np.ptp(without_spikes(train.values)))
    curve, axis = np.sort(widest.direction * widest.values), widest.axis
    margin = np.ptp(curve) / 10  # near a flat end, a value says little about the pulse number
    axes = []
    for train in trains:
        values, own = train.direction * train.values, train.axis
        inner = (values > curve[0] + margin) & (values < curve[-1] - margin)
        shift = 0.0
        if inner.any() and train is not widest:
            shift = float(np.median(np.interp(values[inner], curve, axis) - own[inner]))
        axes.append(own + shift if train.cut or abs(shift) > np.ptp(axis) / 10 else own)
    return axes
