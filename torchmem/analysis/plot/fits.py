"""A fitted law over the measurements that it was fitted to."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch

from torchmem.analysis.plot.axes import MOST_POINTS, as_array, axes_for, legend_beside, prefixed
from torchmem.circuit.statistics import Statistics, drawn
from torchmem.memristors import Memristor, VTEAMMemristor
from torchmem.memristors.measured.loops import LoopFit
from torchmem.memristors.measured.retention import Readings
from torchmem.memristors.pulsed import PulsedMemristor
from torchmem.memristors.tabulated import TabulatedMemristor

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def fit(law: Memristor | Statistics, ax: Axes | None = None) -> Axes:
    """A device or a ``Statistics`` over the measurements that it was fitted to.

    For pulse trains the bounds, where stuck cells sit, and the range that holds weights are marked.
    """
    if isinstance(law, Statistics) and law.readings:
        return _levels(law, law.readings, ax)
    if isinstance(law, VTEAMMemristor) and law.fit:
        return _loop(law, law.fit, ax)
    if not isinstance(law, TabulatedMemristor | PulsedMemristor):
        raise TypeError(
            f"{law!r} does not hold measurements that it was fitted to; for any law, there is "
            "plot.memductance_curve"
        )
    (low, high), working = law.bounds, law.working_range
    scale, unit = prefixed(high, "S")
    if isinstance(law, TabulatedMemristor):
        ax = _curve(law, ax, scale, unit)
    else:
        ax = _branches(law, ax, scale, unit)
    for bound, label in ((low, "bounds"), (high, None)):
        ax.axhline(scale * bound, color="0.4", linestyle=":", linewidth=1, label=label)
    ax.axhspan(scale * working[0], scale * working[1], color="0.9", zorder=0, label="working range")
    legend_beside(ax)
    return ax


def _curve(law: TabulatedMemristor, ax: Axes | None, scale: float, unit: str) -> Axes:
    if law.points is None:
        raise ValueError(f"{law!r} is from a pickle that does not hold its points; fit it again")
    fluxes, values = law.points
    margin = np.ptp(fluxes) / 10
    flux = torch.linspace(fluxes[0] - margin, fluxes[-1] + margin, 1001, dtype=torch.float64)
    x, x_unit = prefixed(np.ptp(fluxes), "V·s")
    ax = axes_for(ax, f"flux φ ({x_unit})", f"conductance ({unit})")
    _dots(ax, x * fluxes, scale * values, "C0", "measured")
    ax.plot(x * as_array(flux), scale * as_array(law.memductance(flux)), color="C1", label="fit")
    if values.max() > 50 * values.min():  # the fit weighs relative errors
        ax.set_yscale("log")
    ax.set_title(f"residual {law.residual / np.ptp(values):.1%} of the range")
    return ax


def _branches(law: PulsedMemristor, ax: Axes | None, scale: float, unit: str) -> Axes:
    """Depression follows potentiation, as in a measurement."""
    ax = axes_for(ax, "pulse", f"conductance ({unit})")
    start = 0.0
    shares: list[str] = []
    for name, colour in (("potentiation", "C0"), ("depression", "C1")):
        branch = getattr(law, name)
        pulses, values = (np.concatenate(parts) for parts in zip(*branch.trains, strict=True))
        shift, grid = start - pulses.min(), np.linspace(pulses.min(), pulses.max(), 501)
        _dots(ax, pulses + shift, scale * values, colour, name)
        label = "fit" if shares else None
        ax.plot(grid + shift, scale * branch.after(grid), color="0.1", linewidth=1, label=label)
        start += np.ptp(pulses)
        shares.append(f"{branch.residual / np.ptp(values):.1%}")
    ax.set_title(f"residuals {' and '.join(shares)} of the range")
    return ax


def _loop(law: VTEAMMemristor, fit: LoopFit, ax: Axes | None) -> Axes:
    scale, unit = prefixed(np.abs(fit.currents).max(), "A")
    ax = axes_for(ax, "voltage (V)", f"current ({unit})")
    for shown, colour, label in (
        (~fit.limited, "C0", "measured"),
        (fit.limited, "0.6", "at the limit"),
    ):
        if shown.any():
            _dots(ax, fit.voltages[shown], scale * fit.currents[shown], colour, label)
    ax.plot(fit.voltages, scale * np.where(fit.limited, np.nan, fit.fitted), "C1", label="fit")
    for threshold, name in zip(law.thresholds, ("thresholds", None), strict=True):
        ax.axvline(fit.polarity * threshold, color="0.4", linestyle=":", linewidth=1, label=name)
    ax.set_title(f"residual {fit.residual:.1%} of the current")
    legend_beside(ax)
    return ax


def _levels(statistics: Statistics, data: Readings, ax: Axes | None) -> Axes:
    """Each mean and spread as a bar, over those of cells that are drawn from the fit."""
    scale, unit = prefixed(data.targets[-1], "S")
    one = len(data.targets) == 1
    ages = np.unique(np.linspace(0, len(data.times) - 1, 400 if one else 4).round().astype(int))
    targets, random = torch.from_numpy(data.targets).repeat(4000, 1), np.random.default_rng(0)

    def normal(_: str) -> torch.Tensor:
        return torch.from_numpy(random.normal(size=targets.shape))

    cells = np.array([drawn(statistics, targets, age, normal).numpy() for age in data.times[ages]])
    # Without the targets taken off, the spreads would be too small to see.
    shown = scale * np.array([data.means[ages], data.spreads[ages], cells.mean(1), cells.std(1)])
    if one:
        ax = axes_for(ax, "age (s)", f"conductance ({unit})")
        curves = [(data.times[ages], "measured", shown[..., 0])]
    else:
        ax = axes_for(ax, f"target ({unit})", f"conductance − target ({unit})")
        shown[::2] -= scale * data.targets
        labels = (f"{age:g} s" for age in data.times[ages])
        curves = [(scale * data.targets, label, shown[:, at]) for at, label in enumerate(labels)]
    for at, (x, label, (mean, spread, ours, width)) in enumerate(curves):
        ax.errorbar(x, mean, spread, fmt=".", color=f"C{at}", elinewidth=1, label=label)
        ax.plot(x, ours, color=f"C{at + one}", zorder=3)
        ax.fill_between(x, ours - width, ours + width, color=f"C{at}", alpha=0.2, linewidth=0)
    ax.set_title("mean ± spread: measured as bars, fitted as bands")
    legend_beside(ax)
    return ax


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray, colour: str, label: str) -> None:
    shown = np.random.default_rng(0).permutation(len(x))[:MOST_POINTS]
    size = float(np.clip(4000 / len(shown), 6, 20))
    ax.scatter(x[shown], y[shown], size, colour, alpha=0.6, linewidths=0, label=label)
