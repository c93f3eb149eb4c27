"""A figure of merit over many chips, or over a chip's life."""

from __future__ import annotations

import copy
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import nn

from torchmem import _checks
from torchmem.analysis.plot.axes import (
    axes_for,
)
from torchmem.chip import age, compensate_drift
from torchmem.chip.drift import age_of, covered_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
    rows, keys = list(rows), [by] if isinstance(by, str) else list(by)
    for key in (x, y, *keys):
        if not rows or key not in rows[0]:
            raise ValueError(f"the rows have no column {key!r}; they have {list(*rows[:1])}")
    lines: dict[str, dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
    failed: dict[str, int] = defaultdict(int)
    for row in rows:
        label = ", ".join(f"{key}={row[key]}" for key in keys) or "mean ± sd"
        failed[label] += bool(row.get("error"))
        if not row.get("error"):
            lines[label][row[x]].append(row[y])
    if not lines:
        raise ValueError(f"every trial failed; the first with {rows[0]['error']}")
    ax = axes_for(ax, f"{x} ({_UNITS[x]})" if x in _UNITS else x, y)
    numeric = all(isinstance(row[x], int | float) for row in rows)
    for label, failures in failed.items():
        points = sorted(lines[label].items()) if numeric else list(lines[label].items())
        places = [place if numeric else str(place) for place, _ in points]
        mean = np.array([np.mean(values) for _, values in points])
        spread = np.array([np.std(values, ddof=len(values) > 1) for _, values in points])
        note = f" ({failures} failed)" if failures else ""
        (line,) = ax.plot(places, mean, marker="o", label=label + note)
        ax.fill_between(
            places, mean - spread, mean + spread, color=line.get_color(), alpha=0.2, linewidth=0
        )
    ax.legend()
    return ax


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
    ax, colour = (
        axes_for(
            ax,
            "time since the write",
            getattr(metric, "__name__", "metric").strip("<>").replace("lambda", "metric"),
        ),
        None,
    )
    for values, style, name in zip(scores, ("o-", "x--"), ("compensated", "as it is"), strict=True):
        mean, spread = values.mean(1), values.std(1, ddof=len(chips) > 1)
        (line,) = ax.plot(
            times, mean, style, color=colour, label=", ".join(filter(None, [label, name]))
        )
        colour = line.get_color()
        ax.fill_between(times, mean - spread, mean + spread, color=colour, alpha=0.2, linewidth=0)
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
