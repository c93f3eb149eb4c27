"""A write, and an inference, over time."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from torch import Tensor

from torchmem import _checks
from torchmem.analysis.plot.axes import (
    MOST_LINES,
    Axes,
    as_array,
    axes_for,
    legend_beside,
    prefixed,
)
from torchmem.nn import Trace
from torchmem.programming import WriteReport


def write_convergence(
    report: WriteReport, layer: int, row: int, column: int, ax: Axes | None = None
) -> Axes:
    """One cell's measured memductance after each pulse of a write with ``history=True``."""
    history = report.history(layer, row, column)
    (x, x_unit) = prefixed(float(history.times[-1]), "s")
    (y, y_unit) = prefixed(float(history.memductances.max()), "S")
    ax = axes_for(ax, f"time ({x_unit})", f"memductance ({y_unit})")
    marker = "." if len(history.times) <= 100 else ""
    ax.plot(
        x * as_array(history.times),
        y * as_array(history.memductances),
        marker=marker,
        label="measured",
    )
    target, epsilon = y * history.target, y * history.epsilon
    ax.axhline(target, color="0.3", linestyle="--", linewidth=1, label="target")
    ax.axhspan(target - epsilon, target + epsilon, color="0.88", zorder=0, label="target ± ε")
    ax.set_title(
        f"layer {layer}, cell ({row}, {column}): {int(history.voltages.count_nonzero())} pulses"
    )
    ax.legend()
    return ax


def _series(trace: Trace, values: Tensor, trailing: int, sample: int) -> np.ndarray:
    """One sample's values, in the order of time."""
    values = values.reshape(len(values), -1, *values.shape[values.ndim - trailing :])
    return as_array(values[trace.times.argsort(), _checks.index("sample", sample, values.shape[1])])


def _draw(
    ax: Axes | None, trace: Trace, y: str, title: str, curves: list[tuple[str, np.ndarray]]
) -> Axes:
    """Named series against time, with the moment of the reading marked."""
    scale, unit = prefixed(float(trace.times.max()), "s")
    ax = axes_for(ax, f"time ({unit})", y)
    for name, values in curves:
        ax.plot(scale * as_array(trace.times.sort().values), values, label=name)
    label = "T/2" if trace.read_at < trace.duration else "read"
    ax.axvline(scale * trace.read_at, color="0.4", linestyle=":", linewidth=1, label=label)
    legend_beside(ax, title)
    return ax


def signals(
    trace: Trace,
    layer: int | None = None,
    lines: Iterable[int] | None = None,
    sample: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The column voltages of a ``layer`` over time, or with None the outputs. T/2 is marked.

    ``lines`` picks the columns or outputs; by default, the eight that reach furthest.
    """
    values = _series(trace, trace.output if layer is None else trace.voltages(layer), 1, sample)
    scale, y, title = 1.0, "output (model units)", "output"
    if layer is not None:
        scale, unit = prefixed(np.abs(values).max(), "V")
        y, title = f"column voltage, layer {layer} ({unit})", "column"
    if lines is None:
        lines = sorted(np.argsort(-np.abs(values).max(0), kind="stable")[:MOST_LINES])
    chosen = (_checks.index("a line", line, values.shape[1]) for line in lines)
    return _draw(ax, trace, y, title, [(str(line), scale * values[:, line]) for line in chosen])


def memductances(
    trace: Trace,
    layer: int,
    cells: Iterable[tuple[int, int]] | None = None,
    sample: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Memductances of a ``layer`` over time. T/2 is marked.

    ``cells`` are (row, column) pairs; by default, the eight that move most.
    """
    values, curves = _series(trace, trace.memductance(layer), 2, sample), []
    scale, unit = prefixed(values.max(), "S")
    if cells is None:
        moving = np.argsort(-np.ptp(values, axis=0).ravel(), kind="stable")[:MOST_LINES]
        cells = [divmod(int(cell), values.shape[2]) for cell in sorted(moving)]
    for row, column in cells:
        _checks.index("a row", row, values.shape[1])
        _checks.index("a column", column, values.shape[2])
        curves.append((f"({row}, {column})", scale * values[:, row, column]))
    return _draw(ax, trace, f"memductance, layer {layer} ({unit})", "cell", curves)
