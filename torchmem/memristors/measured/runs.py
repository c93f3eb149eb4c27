"""Measured conductances in the order of their pulses, and where each came from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmem import _checks

Array = NDArray[np.float64]

FEWEST_POINTS = 4
READERS = (
    "Pulse trains are for PulsedMemristor.from_csv, I–V sweeps for VTEAMMemristor.from_csv, and "
    "retention logs and written levels for Statistics.from_csv"
)

_OUTLIER = 1000
_WORST_RESIDUAL = 0.15  # of the measured range


@dataclass(frozen=True)
class Run:
    """A column or row of a file, or an array. It may hold several trains.

    Attributes:
        axis: Pulse numbers, or fluxes in V·s.
        values: Conductances, in S.
        places: The number of each value's line or point, as ``counted`` says.
        name: What messages call it. Empty if it is the only one.
        direction: Of a single train: 1, −1, or 0 for no clear trend.
        cut: Whether that train is out of a run that turns.
    """

    axis: Array
    values: Array
    places: NDArray[np.int64]
    counted: str = "point"
    name: str = ""
    direction: int = 0
    cut: bool = False

    def part(self, index: Any) -> Run:
        return replace(
            self, axis=self.axis[index], values=self.values[index], places=self.places[index]
        )

    def place(self, at: int) -> str:
        return f"{self.counted} {self.places[at]}" + f" of {self.name}" * bool(self.name)

    def extent(self) -> str:
        span = f"{self.counted}s {self.places.min()} to {self.places.max()}"
        return span + f" of {self.name}" * bool(self.name)


def vector(name: str, values: Any) -> Array:
    if isinstance(values, Tensor):
        values = values.detach().cpu().double().numpy()
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a sequence of numbers") from None
    if array.ndim != 1:
        raise ValueError(f"{name} must be a 1-D sequence of numbers, got shape {array.shape}")
    _checks.finite(name, torch.from_numpy(array))
    return array


def numbers(name: str, values: Any, least: float = 0) -> Array:
    """Of any shape."""
    try:
        array = np.array(values.tolist() if isinstance(values, Tensor) else values, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers, got {values!r:.200}") from None
    if not (np.isfinite(array) & (array >= least)).all():
        raise ValueError(f"{name} must be finite{' and at least 0' * (least == 0)} throughout")
    return array


def run_of(axis: Array, values: Array, name: str = "") -> Run:
    if len(values) != len(axis):
        raise ValueError(f"there are {len(axis)} fluxes or pulses, but {len(values)} conductances")
    return Run(axis, values, np.arange(1, len(values) + 1), name=name)


def check(run: Run) -> None:
    """Raise ValueError unless these can be conductances of a memristor."""
    values = run.values
    if (distinct := len(np.unique(run.axis))) < FEWEST_POINTS:
        raise ValueError(
            f"{run.name or 'a curve'} needs at least {FEWEST_POINTS} different fluxes or pulses, "
            f"got {distinct}"
        )
    if (values <= 0).any():
        at = int((values <= 0).argmax())
        raise ValueError(
            f"conductance must be positive (Assumption 2), but {run.place(at)} has {values[at]:g}"
        )
    ranked = np.sort(values)
    if ranked[-1] > _OUTLIER * ranked[-2] and len(values) > 2 * FEWEST_POINTS:
        raise ValueError(
            f"{run.place(int(values.argmax()))} is {ranked[-1]:g}, {_OUTLIER} times any other; "
            "if it is an instrument's overflow value, remove it"
        )


def sweeps(volts: Array) -> bool:
    """Whether these are the voltages of a sweep, and not those of reads or of pulses."""
    sizes = np.abs(volts)
    return len(np.unique(sizes)) >= FEWEST_POINTS and bool(sizes.min() < sizes.max() / 2)


def check_residual(residual: float, values: Array, points: str, branch: str) -> None:
    if (share := residual / np.ptp(values)) > _WORST_RESIDUAL:
        raise ValueError(
            f"{points} are no single {branch} curve: the best one misses them by {share:.0%} of "
            f"their range. Give one branch, and only trains that are alike. {READERS}"
        )


def pair(name: str, values: Any, meaning: str) -> tuple[float, float]:
    try:
        first, second = values
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a pair {meaning}, got {values!r}") from None
    return _checks.number(name, first), _checks.number(name, second)


def stretched(runs: list[Run], conductance_range: Any) -> list[Run]:
    """Normalised runs as conductances: their least number and their greatest span the range."""
    if conductance_range is None:
        return runs
    low, high = pair("conductance_range", conductance_range, "(lowest, highest), in S")
    if not 0 < low < high < np.inf:
        raise ValueError(
            f"conductance_range must satisfy 0 < lowest < highest < ∞, got {conductance_range!r}"
        )
    values = np.concatenate([run.values for run in runs])
    ends = [values.min(), values.max()]
    return [replace(run, values=np.interp(run.values, ends, [low, high])) for run in runs]
