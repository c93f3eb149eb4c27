"""A figure of merit over many chips, over a chip's life, or as a chip learns."""

from __future__ import annotations

import copy
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from torchmem import _checks
from torchmem.analysis.plot.axes import Axes, axes_for
from torchmem.chip import age, compensate_drift
from torchmem.chip.drift import age_of, covered_times

_UNITS = {"wire_resistance": "Ω per segment", "tau": "s", "read_voltage": "V", "epsilon": "S"}


def sweep(
    rows: Iterable[Mapping[str, Any]],
    x: str,
    y: str = "metric",
    by: str | Sequence[str] = (),
    ax: Axes | None = None,
) -> Axes:
    """The mean of ``y`` against ``x``, ± one standard deviation, from the rows of a sweep.

    There is a line for each value of the settings ``by``. Failed trials are counted in the legend.
    """
    trials, failed = _by_setting(rows := list(rows), x, y, by)
    ax = axes_for(ax, f"{x} ({_UNITS[x]})" if x in _UNITS else x, y)
    numeric = all(isinstance(row[x], int | float) for row in rows)
    for name, failures in failed.items():
        line = defaultdict(list)
        for place, value in trials[name]:
            line[place].append(value)
        places = sorted(line) if numeric else list(line)
        label = (name or "mean ± sd") + f" ({failures} failed)" * bool(failures)
        shown = places if numeric else list(map(str, places))
        _mean_and_spread(ax, shown, [line[place] for place in places], "o-", label)
    ax.legend()
    return ax


def trade_offs(
    rows: Iterable[Mapping[str, Any]],
    x: str,
    y: str,
    by: str | Sequence[str] | None = None,
    better: str = "higher",
    ax: Axes | None = None,
) -> Axes:
    """A score ``y`` against a cost ``x``, with a point for the mean of each setting of a sweep.

    The best trade-offs, which no other point beats in both, are joined and named.

    Args:
        by: The columns that name a point. By default, the settings that the sweep varied.
        better: Whether a ``"higher"`` or a ``"lower"`` score is.
    """
    rows = list(rows)
    sign = -1 if _checks.one_of("better", better, ("higher", "lower")) == "higher" else 1
    columns = list(rows[0]) if rows else []
    if by is None:
        by = columns[: columns.index("seed")] if "seed" in columns else []
    trials, failures = _by_setting(rows, x, y, by)
    if "" in trials:
        raise ValueError(f"pass by= with the columns that name a point, of {columns}")
    points = {name: np.mean(values, 0) for name, values in trials.items()}
    best, record = {}, np.inf
    for name, point in sorted(points.items(), key=lambda item: (item[1][0], sign * item[1][1])):
        if sign * point[1] < record:
            best[name], record = point, sign * point[1]

    ax, failed = axes_for(ax, x, y), failures.total()
    ax.plot(*zip(*best.values(), strict=True), color="grey", drawstyle="steps-post", linewidth=1)
    for name, point in best.items():
        ax.plot(*point, "o", label=name)
    others = [point for name, point in points.items() if name not in best]
    label = "beaten" + f" ({failed} trials failed)" * bool(failed)
    if others or failed:
        ax.plot(*np.reshape(others, (-1, 2)).T, "x", color="grey", label=label)
    ax.legend(fontsize="small")
    return ax


def _by_setting(
    rows: list[Mapping[str, Any]], x: str, y: str, by: str | Sequence[str]
) -> tuple[dict[str, list[tuple[Any, Any]]], Counter[str]]:
    """By the name of each setting of ``by``: its trials' (x, y), and how many of them failed."""
    keys, columns = [by] if isinstance(by, str) else list(by), list(rows[0]) if rows else []
    for key in (x, y, *keys):
        if key not in columns:
            raise ValueError(f"the rows have no column {key!r}; they have {columns}")
    trials, failed = defaultdict(list), Counter[str]()
    for row in rows:
        name = ", ".join(f"{key}={row[key]}" for key in keys)
        failed[name] += bool(row.get("error"))
        if not row.get("error"):
            trials[name].append((row[x], row[y]))
    if not trials:
        raise ValueError(f"every trial failed; the first with {rows[0]['error']}")
    return trials, failed


def _mean_and_spread(
    ax: Axes, places: list[Any], samples: Iterable[Any], style: str, label: str, colour: Any = None
) -> Any:
    """A line through each place's mean, in a band of one standard deviation. Returns its colour."""
    mean = np.array([np.mean(values) for values in samples])
    spread = np.array([np.std(values, ddof=len(values) > 1) for values in samples])
    colour = ax.plot(places, mean, style, color=colour, label=label)[0].get_color()
    ax.fill_between(places, mean - spread, mean + spread, color=colour, alpha=0.2, linewidth=0)
    return colour


_MOMENTS = {
    "1 s": 1,
    "1 min": 60,
    "1 h": 3600,
    "1 day": 86_400,
    "1 month": 2_592_000,
    "1 year": 31_536_000,
}


def over_time(
    nets: nn.Module | Iterable[nn.Module],
    metric: Callable[[Any], Any],
    times: Iterable[float] | None = None,
    label: str = "",
    ax: Axes | None = None,
) -> Axes:
    """``metric(net)`` as a chip ages, with and without ``compensate_drift``. Nothing is changed.

    Args:
        nets: A chip, or several for their mean and standard deviation.
        times: In seconds since the write. By default from a second to a year, or those that the
            chips' statistics cover, without the ones that have passed.
        label: Comes first in the legend, for several kinds of chip on one plot.
    """
    chips = [nets] if isinstance(nets, nn.Module) else list(nets)
    if not chips:
        raise ValueError("nets must hold at least one network")
    ages = [age_of(chip) for chip in chips]
    times = _times_ahead(chips, max(ages), times)
    scores = np.empty((2, len(times), len(chips)))
    for (at, time), (number, chip) in itertools.product(enumerate(times), enumerate(chips)):
        aged = age(copy.deepcopy(chip), max(0.0, time - ages[number]))
        with torch.no_grad():
            scores[1, at, number] = float(metric(aged))
            scores[0, at, number] = float(metric(compensate_drift(aged)))
    y = getattr(metric, "__name__", "metric").strip("<>").replace("lambda", "metric")
    ax, prefix = axes_for(ax, "time since the write", y), f"{label}, " if label else ""
    colour = _mean_and_spread(ax, times, scores[0], "o-", prefix + "compensated")
    _mean_and_spread(ax, times, scores[1], "x--", prefix + "as it is", colour)
    ax.set_xscale("log")
    first, last = ax.get_xlim()
    marks = {name: time for name, time in _MOMENTS.items() if first <= time <= last}
    if len(marks) > 1:
        ax.set_xticks(list(marks.values()), list(marks))
        ax.minorticks_off()
    else:
        ax.set_xlabel("time since the write (s)")
    ax.legend()
    return ax


def _times_ahead(chips: list[nn.Module], now: float, times: Iterable[float] | None) -> list[float]:
    earliest = now * (1 - 1e-6)  # ages are kept in the network's dtype
    if times is None:
        times = [t for t in covered_times(chips, list(_MOMENTS.values())) if t >= earliest]
    elif not isinstance(times, Iterable):
        raise TypeError(f"times must be several ages in seconds, got {times!r}")
    times = sorted(_checks.positive("a time", time) for time in times)
    if not times or times[0] < earliest:
        raise ValueError(
            f"pass times= with ages that the chips' statistics cover, from their present {now:g} s "
            f"on; got {times}"
        )
    return times


_MOST_MARKERS = 30


def learning(
    chip: Iterable[Any] | Mapping[str, Iterable[Any]],
    digital: Iterable[Any] | None = None,
    x: str = "epochs",
    y: str = "accuracy (%)",
    ax: Axes | None = None,
) -> Axes:
    """A learning curve beside the digital one. Each is a sequence of scores, the first at 0.

    Args:
        chip: The scores on the chip, or several such curves by their names.
        x, y: The labels of the axes.
    """
    named = dict(chip) if isinstance(chip, Mapping) else {"on the chip": chip}
    curves: list[tuple[str, list[float], dict[str, Any]]]
    curves = [(name, _scores(name, scores), {}) for name, scores in named.items()]
    if digital is not None:
        curves.insert(0, ("digital", _scores("digital", digital), {"color": "grey", "ls": "--"}))
    ax = axes_for(ax, x, y)
    for name, scores, style in curves:
        marker = "o" if len(scores) <= _MOST_MARKERS else ""
        ax.plot(range(len(scores)), scores, marker=marker, ms=4, label=name, **style)
    ax.locator_params("x", integer=True)
    ax.legend()
    return ax


def _scores(name: str, scores: Iterable[Any]) -> list[float]:
    if not isinstance(scores, Iterable) or not (values := list(scores)):
        raise ValueError(f"the curve {name!r} must be a sequence of scores, got {scores!r}")
    plain = (value.detach() if hasattr(value, "detach") else value for value in values)
    return [_checks.number(f"a score of {name!r}", value) for value in plain]
