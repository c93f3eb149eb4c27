"""Plots, as ``torchmem.plot``. Each takes the axes to draw on, or makes some, and returns them.

They need matplotlib: the ``plot`` extra. Units are SI, or for a law without units,
such as the arctan law, the paper's.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem.memristors import Memristor
from torchmem.nn import Trace
from torchmem.nn.buffers import checked_memristor
from torchmem.nn.digital import weights_of
from torchmem.nn.layer import CrossbarLayer
from torchmem.nn.sequential import members_of
from torchmem.programming import WriteReport
from torchmem.programming.targets import origins_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "crossbar",
    "hysteresis",
    "memductance_curve",
    "memductances",
    "signals",
    "sweep",
    "weights",
    "write_convergence",
]

_MOST_LINES = 8  # drawn by default; more would make the legend unreadable
_MOST_POINTS = 20_000


def _axes(ax: Axes | None, x: str, y: str) -> Axes:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("plots need matplotlib: pip install matplotlib") from error
        _, ax = pyplot.subplots(layout="constrained")
    ax.set(xlabel=x, ylabel=y)
    return ax


def _numpy(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


def _prefixed(size: float, unit: str) -> tuple[float, str]:
    """The factor that brings values of this size to between 0.1 and 1000, and their unit then."""
    steps = min(4, max(0, -math.floor(math.log10(size) / 3))) if 0 < size < 0.1 else 0
    return 1000.0**steps, ("", "m", "µ", "n", "p")[steps] + unit


def _legend_beside(ax: Axes, title: str | None = None) -> None:
    ax.legend(
        title=title, loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, frameon=False
    )


def memductance_curve(memristor: Memristor | None = None, ax: Axes | None = None) -> Axes:
    """W(φ), with the range that weights are mapped to."""
    law = checked_memristor(memristor)
    (floor, ceiling), working = law.reachable, law.working_range
    ends = floor + 0.1 * (working[0] - floor), ceiling - 0.1 * (ceiling - working[1])
    first, last = law.flux(torch.tensor(ends, dtype=torch.float64)).tolist()
    margin = (last - first) / 10
    flux = torch.linspace(first - margin, last + margin, 1001, dtype=torch.float64)
    (x, x_unit), (y, y_unit) = _prefixed(last - first, "V·s"), _prefixed(ceiling, "S")
    ax = _axes(ax, f"flux φ ({x_unit})", f"memductance W ({y_unit})")
    ax.plot(x * _numpy(flux), y * _numpy(law.memductance(flux)), label=type(law).__name__)
    ax.axhspan(y * working[0], y * working[1], color="0.9", zorder=0, label="working range")
    if ceiling > 50 * floor:
        ax.set_yscale("log")
    ax.legend(loc="upper left")
    return ax


def hysteresis(
    memristor: Memristor | None = None,
    amplitude: float | None = None,
    frequencies: Sequence[float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The pinched I–V loop under V = amplitude·sin(2πft), which narrows as f rises.

    Each loop starts at the bottom of the working range. By default the amplitude is the read
    voltage, and the slowest of three loops crosses that range.
    """
    law = checked_memristor(memristor)
    volts = _checks.optional_positive("amplitude", amplitude) or law.read_voltage
    start, end = law.flux(torch.tensor(law.working_range, dtype=torch.float64)).tolist()
    if frequencies is None:
        frequencies = [volts / (math.pi * (end - start)) * factor for factor in (1, 3, 10)]
    angle = torch.linspace(0, 2 * math.pi, 801, dtype=torch.float64)
    currents = []
    for frequency in frequencies:
        swing = volts / (2 * math.pi * _checks.positive("a frequency", frequency))
        currents.append(law.memductance(start + swing * (1 - angle.cos())) * volts * angle.sin())
    scale, unit = _prefixed(max(float(current.max()) for current in currents), "A")
    ax = _axes(ax, "voltage V (V)", f"current I ({unit})")
    for frequency, current in zip(frequencies, currents, strict=True):
        ax.plot(
            _numpy(volts * angle.sin()),
            scale * _numpy(current),
            label=f"{float(f'{frequency:.3g}'):,g} Hz",
        )
    ax.locator_params(nbins=5)
    ax.legend(loc="upper left")
    return ax


def write_convergence(
    report: WriteReport, layer: int, row: int, column: int, ax: Axes | None = None
) -> Axes:
    """One cell's measured memductance after each pulse of a write with ``history=True``."""
    history = report.history(layer, row, column)
    (x, x_unit) = _prefixed(float(history.times[-1]), "s")
    (y, y_unit) = _prefixed(float(history.memductances.max()), "S")
    ax = _axes(ax, f"time ({x_unit})", f"memductance ({y_unit})")
    marker = "." if len(history.times) <= 100 else ""
    ax.plot(
        x * _numpy(history.times), y * _numpy(history.memductances), marker=marker, label="measured"
    )
    target, epsilon = y * history.target, y * history.epsilon
    ax.axhline(target, color="0.3", linestyle="--", linewidth=1, label="target")
    ax.axhspan(target - epsilon, target + epsilon, color="0.88", zorder=0, label="target ± ε")
    ax.set_title(f"layer {layer}, cell ({row}, {column}): {len(history.times)} pulses")
    ax.legend()
    return ax


def _series(
    trace: Trace, values: Tensor, trailing: int, sample: int
) -> tuple[np.ndarray, np.ndarray, str]:
    """One sample's values in the order of time, the times, and their label."""
    values = values.reshape(len(values), -1, *values.shape[values.ndim - trailing :])
    order = trace.times.argsort()
    scale, unit = _prefixed(float(trace.times.max()), "s")
    picked = values[order, _checks.index("sample", sample, values.shape[1])]
    return _numpy(picked), scale * _numpy(trace.times[order]), f"time ({unit})"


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
    scale, unit = _prefixed(np.abs(values).max(), "V")
    if layer is None:
        scale, ax = 1, _axes(ax, label, "output (model units)")
    else:
        ax = _axes(ax, label, f"column voltage, layer {layer} ({unit})")
    if lines is None:
        lines = sorted(np.argsort(-np.abs(values).max(0), kind="stable")[:_MOST_LINES])
    for line in lines:
        ax.plot(
            times,
            scale * values[:, _checks.index("a line", line, values.shape[1])],
            label=str(line),
        )
    _mark_middle(ax, trace)
    _legend_beside(ax, "output" if layer is None else "column")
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
    scale, unit = _prefixed(values.max(), "S")
    ax = _axes(ax, label, f"memductance, layer {layer} ({unit})")
    if cells is None:
        moving = np.argsort(-np.ptp(values, axis=0).ravel(), kind="stable")[:_MOST_LINES]
        cells = [divmod(int(cell), values.shape[2]) for cell in sorted(moving)]
    for row, column in cells:
        _checks.index("a row", row, values.shape[1])
        _checks.index("a column", column, values.shape[2])
        ax.plot(times, scale * values[:, row, column], label=f"({row}, {column})")
    _mark_middle(ax, trace)
    _legend_beside(ax, "cell")
    return ax


def _mark_middle(ax: Axes, trace: Trace) -> None:
    scale, _ = _prefixed(float(trace.times.max()), "s")
    middle = scale * trace.duration / 2
    ax.axvline(middle, color="0.4", linestyle=":", linewidth=1, label="T/2")


def _layer(net: nn.Module, layer: int) -> CrossbarLayer:
    members = members_of(net)
    return members[_checks.index("layer", layer, len(members))].layer


def crossbar(net: nn.Module, layer: int = 0, ax: Axes | None = None) -> Axes:
    """A heat map of a layer's memductances. Open switches are white, and stuck cells marked."""
    found = _layer(net, layer)
    values, closed = _numpy(found.memductance), found.switches.bool().cpu().numpy()
    stuck = np.zeros_like(values) if found.stuck is None else _numpy(found.stuck)
    # A stuck cell may lie far outside the rest, and would leave them one colour.
    usual = values[closed & (stuck == 0)] if (closed & (stuck == 0)).any() else values
    scale, unit = _prefixed(usual.max(), "S")
    ax = _axes(ax, "column", "row (+ rows, then − rows)" if found.differential else "row")
    image = ax.imshow(
        np.ma.masked_array(scale * values, ~closed),
        vmin=scale * usual.min(),
        vmax=scale * usual.max(),
        aspect="auto",
        interpolation="nearest",
    )
    beyond = values[closed].size and np.ptp(values[closed]) > np.ptp(usual)
    ax.figure.colorbar(
        image, ax=ax, label=f"memductance ({unit})", extend="both" if beyond else "neither"
    )
    ax.locator_params(integer=True)
    size = float(np.clip((160 / max(values.shape)) ** 2, 0.5, 40))
    for sign, label, marker, colour in (
        (1, "stuck on", "^", "red"),
        (-1, "stuck off", "v", "magenta"),
    ):
        rows, columns = (stuck == sign).nonzero()
        if len(rows):
            ax.scatter(
                columns, rows, size, colour, marker=marker, linewidths=size**0.5 / 5, label=label
            )
    if stuck.any():
        zoom = 6 / size**0.5
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, markerscale=zoom)
    return ax


def weights(net: nn.Module, model: nn.Module, layer: int = 0, ax: Axes | None = None) -> Axes:
    """The weights on the chip against those of ``model``; of a large layer, an even selection."""
    found = _layer(net, layer)
    origin = origins_in(model, members_of(net), net)[layer]
    norm = None if origin.norm is None else model.get_submodule(origin.norm)
    target = _numpy(weights_of(model.get_submodule(origin.layer), norm, origin.layer)[0])
    written = _numpy(found.weight)
    if written.shape != target.shape:
        raise ValueError(f"layer {layer} has shape {written.shape}, but the model's {target.shape}")
    shown = np.random.default_rng(0).permutation(target.size)[:_MOST_POINTS]
    ax = _axes(ax, "target weight (model units)", "written weight (model units)")
    ax.axline((0, 0), slope=1, color="0.4", linewidth=1, label="exact")
    size = float(np.clip(4000 / len(shown), 2, 20))
    error = np.sqrt(np.mean((written - target) ** 2) / (np.mean(target**2) or 1))
    label = f"crossbar {layer}: rms error {100 * error:.2g}%"
    ax.scatter(target.ravel()[shown], written.ravel()[shown], size, linewidths=0, label=label)
    ax.legend(loc="upper left", markerscale=6 / size**0.5)
    return ax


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
    ax = _axes(ax, f"{x} ({_UNITS[x]})" if x in _UNITS else x, y)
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
