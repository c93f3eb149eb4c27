"""What all plots share."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:  # matplotlib is optional, and slow to import
    Axes = Any

MOST_LINES = 8  # drawn by default; more would make the legend unreadable
MOST_POINTS = 20_000


def axes_for(ax: Axes | None, x: str, y: str) -> Axes:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("plots need matplotlib: pip install matplotlib") from error
        _, ax = pyplot.subplots(layout="constrained")
    ax.set(xlabel=x, ylabel=y)
    return ax


def as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


def prefixed(size: float, unit: str) -> tuple[float, str]:
    """The factor that brings values of this size to between 0.1 and 1000, and their unit then."""
    steps = min(4, max(0, -math.floor(math.log10(size) / 3))) if 0 < size < 0.1 else 0
    return 1000.0**steps, ("", "m", "µ", "n", "p")[steps] + unit


def legend_beside(ax: Axes, title: str | None = None) -> None:
    ax.legend(
        title=title, loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, frameon=False
    )
