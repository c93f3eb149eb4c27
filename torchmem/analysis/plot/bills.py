"""What a chip costs, and what that buys."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from torchmem import _checks
from torchmem.analysis.costs import Bill, Cost
from torchmem.analysis.plot.axes import Axes, axes_for, prefixed


def bill(report: Cost, ax: Axes | None = None) -> Axes:
    """Each part's share of the energy, area and time in ``cost(net, x, technology=...)``."""
    if not isinstance(report, Bill):
        raise TypeError(
            f"report must come from cost(net, x, technology=...), got {type(report).__name__}"
        )
    parts = {name: part for name, part in report.parts.items() if any(part)}
    ax, places = axes_for(ax, "share (%)", ""), np.arange(len(parts))
    for at, (name, unit) in enumerate({"energy": "J", "area": "mm²", "time": "s"}.items()):
        values = np.array([getattr(part, name) for part in parts.values()])
        total = values.sum()
        factor, unit = (1.0, unit) if name == "area" else prefixed(total, unit)
        label = f"{name}, {total * factor:.3g} {unit}"
        ax.barh(places + 0.27 * (at - 1), 100 * values / (total or 1), 0.27, label=label)
    ax.set_yticks(places, list(parts))
    ax.yaxis.set_inverted(True)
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
    keys = [by] if isinstance(by, str) else list(by)
    for key in (x, y, *keys):
        if key not in columns:
            raise ValueError(f"the rows have no column {key!r}; they have {columns}")
    if not keys:
        raise ValueError(f"pass by= with the columns that name a point, of {columns}")
    trials = defaultdict(list)
    for row in rows:
        if not row.get("error"):
            trials[", ".join(f"{key}={row[key]}" for key in keys)].append((row[x], row[y]))
    if not trials:
        raise ValueError(f"every trial failed; the first with {rows[0]['error']}")
    points = {name: np.mean(values, 0) for name, values in trials.items()}
    best, record = {}, np.inf
    for name, point in sorted(points.items(), key=lambda item: (item[1][0], sign * item[1][1])):
        if sign * point[1] < record:
            best[name], record = point, sign * point[1]

    ax, failed = axes_for(ax, x, y), len(rows) - sum(map(len, trials.values()))
    ax.plot(*zip(*best.values(), strict=True), color="grey", drawstyle="steps-post", linewidth=1)
    for name, point in best.items():
        ax.plot(*point, "o", label=name)
    others = [point for name, point in points.items() if name not in best]
    label = "beaten" + f" ({failed} trials failed)" * bool(failed)
    if others or failed:
        ax.plot(*np.reshape(others, (-1, 2)).T, "x", color="grey", label=label)
    ax.legend(fontsize="small")
    return ax
