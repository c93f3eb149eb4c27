"""A write, and an inference, over time."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchmem import _checks
from torchmem.analysis.plot.axes import MOST_LINES, as_array, axes_for, legend_beside, prefixed
from torchmem.nn import Trace
from torchmem.programming import WriteReport

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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


def _series(
    trace: Trace, values: Tensor, trailing: int, sample: int
) -> tuple[np.ndarray, np.ndarray, str]:
    """One sample's values in the order of time, the times, and their label."""
    values = values.reshape(len(values), -1, *values.shape[values.ndim - trailing :])
    order = trace.times.argsort()
    scale, unit = prefixed(float(trace.times.max()), "s")
    picked = values[order, _checks.index("sample", sample, values.shape[1])]
    return as_array(picked), scale * as_array(trace.times[order]), f"time ({unit})"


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
    source = trace.output if layer is None else trace.voltages(layer)
    values, times, label = _series(trace, source, 1, sample)
    scale, unit = prefixed(np.abs(values).max(), "V")
    if layer is None:
        scale, ax = 1, axes_for(ax, label, "output (model units)")
    else:
        ax = axes_for(ax, label, f"column voltage, layer {layer} ({unit})")
    if lines is None:
        lines = sorted(np.argsort(-np.abs(values).max(0), kind="stable")[:MOST_LINES])
    for line in lines:
        ax.plot(
            times,
            scale * values[:, _checks.index("a line", line, values.shape[1])],
            label=str(line),
        )
    _mark_middle(ax, trace)
    legend_beside(ax, "output" if layer is None else "column")
    return ax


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
    values, times, label = _series(trace, trace.memductance(layer), 2, sample)
    scale, unit = prefixed(values.max(), "S")
    ax = axes_for(ax, label, f"memductance, layer {layer} ({unit})")
    if cells is None:
        moving = np.argsort(-np.ptp(values, axis=0).ravel(), kind="stable")[:MOST_LINES]
        cells = [divmod(int(cell), values.shape[2]) for cell in sorted(moving)]
    for row, column in cells:
        _checks.index("a row", row, values.shape[1])
        _checks.index("a column", column, values.shape[2])
        ax.plot(times, scale * values[:, row, column], label=f"({row}, {column})")
    _mark_middle(ax, trace)
    legend_beside(ax, "cell")
    return ax


def _mark_middle(ax: Axes, trace: Trace) -> None:
    scale, _ = prefixed(float(trace.times.max()), "s")
    label = "T/2" if trace.read_at < trace.duration else "read"
    ax.axvline(scale * trace.read_at, color="0.4", linestyle=":", linewidth=1, label=label)
