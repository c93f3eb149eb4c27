"""A fitted law over the measurements that it was fitted to."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch

from torchmem.analysis.plot.axes import MOST_POINTS, as_array, axes_for, legend_beside, prefixed
from torchmem.memristors import Memristor
from torchmem.memristors.pulsed import PulsedMemristor
from torchmem.memristors.tabulated import TabulatedMemristor

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def fit(law: Memristor, ax: Axes | None = None) -> Axes:
    """A ``TabulatedMemristor`` or a ``PulsedMemristor`` over its measured points.

    The law's bounds, where stuck cells sit, and the range that holds weights are marked.
    """
    if not isinstance(law, TabulatedMemristor | PulsedMemristor):
        raise TypeError(
            f"law must be a TabulatedMemristor or a PulsedMemristor, got {law!r}; for a law that "
            "is not fitted to measurements, use plot.memductance_curve"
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


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray, colour: str, label: str) -> None:
    shown = np.random.default_rng(0).permutation(len(x))[:MOST_POINTS]
    size = float(np.clip(4000 / len(shown), 6, 20))
    ax.scatter(x[shown], y[shown], size, colour, alpha=0.6, linewidths=0, label=label)
