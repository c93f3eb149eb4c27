"""What a chip costs."""

from __future__ import annotations

import numpy as np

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
