"""What was measured on many cells of a real chip, as plain data."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchmem import _checks
from torchmem._tensors import Interpolant
from torchmem.memristors.drawn import HEADROOM
from torchmem.memristors.measured.choice import Reading
from torchmem.memristors.measured.conditions import Path, read_cells
from torchmem.memristors.measured.retention import READ_TIME, Readings, fit_readings
from torchmem.memristors.measured.runs import numbers
from torchmem.memristors.measured.text import naming

_IMPLAUSIBLE = 5.0  # S


@dataclass(frozen=True, kw_only=True, repr=False)
class Statistics:
    """Programming error, drift and 1/f noise, as functions of the conductance.

    Each function is one number, or a value for each of ``conductances``, with straight lines in
    between. With n₁, n₂ and n₃ standard normal, a cell with the target G holds, ``age`` seconds
    after its write and with t = drift_start + age::

        G₀ = max(0, G + shift(G) + n₁·error(G))
        ν  = |drift(G) + n₂·drift_spread(G)|
        max(0, G₀·(t/drift_start)^−ν·(1 + n₃·noise(G₀)·√ln((t + read_time)/(2·read_time))))

    n₁ and n₂ are drawn once for a write. n₃ is drawn when time passes, and is 0 before that. No
    cell goes beyond 1.5 times the largest target, which is also where one that is stuck on sits.

    Attributes:
        conductances: In S, ascending from 0 to the largest target.
        error: In S. With ``times``, a row for each of them.
        shift: Likewise: how far the mean lies above the target, or below it if negative.
        times: The ages, in s, at which ``error`` was measured; the first also stands for a fresh
            write. No other age is accepted. Without them, the error stays as it was written.
        drift, drift_spread: The mean and the standard deviation of the exponent ν.
        noise: The relative size of the 1/f noise.
        drift_start, read_time: In s.
        longest: The greatest age, in s, that the fit is trusted for.
        name: For the summary.
        readings: What ``from_readings`` or ``from_csv`` fitted, and what that could not tell.
    """

    conductances: Any
    error: Any = 0.0
    shift: Any = 0.0
    times: Any = ()
    drift: Any = 0.0
    drift_spread: Any = 0.0
    noise: Any = 0.0
    drift_start: float = 20.0
    read_time: float = READ_TIME
    longest: float | None = None
    name: str = "statistics"
    readings: ClassVar[Readings | None] = None

    def __post_init__(self) -> None:
        grid, times = numbers("conductances", self.conductances), numbers("times", self.times)
        if grid.ndim != 1 or len(grid) < 2 or grid[0] != 0 or (np.diff(grid) <= 0).any():
            raise ValueError(f"conductances must rise from 0, in S; got {self.conductances!r}")
        if times.ndim != 1 or (np.diff(times) <= 0).any():
            raise ValueError(f"times must be ascending seconds, got {self.times!r}")
        rows = _function("error", self.error, (len(times), len(grid)) if len(times) else grid.shape)
        shifts = _function("shift", self.shift, rows.shape, least=-math.inf)
        checked = {
            "conductances": tuple(grid.tolist()),
            "times": tuple(times.tolist()),
            "error": _tuples(rows),
            "shift": _tuples(shifts) if shifts.any() else 0.0,
            "longest": _checks.optional_positive("longest", self.longest),
            "name": str(self.name),
        }
        for name in ("drift", "drift_spread", "noise"):
            checked[name] = tuple(_function(name, getattr(self, name), grid.shape).tolist())
        for name in ("drift_start", "read_time"):
            checked[name] = _checks.positive(name, getattr(self, name))
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.read_time >= self.drift_start:
            raise ValueError(f"read_time must be below drift_start, got {self.read_time:g}")
        if self.times and self.times[-1] > (self.longest or math.inf):
            raise ValueError(f"times go up to {self.times[-1]:g} s, beyond longest={self.longest}")
        _check_sizes(grid, rows, shifts)

    @classmethod
    def from_readings(
        cls,
        targets: Any,
        conductances: Any,
        times: Any = None,
        *,
        levels: Any = None,
        drift_start: float | None = None,
        name: str = "readings",
    ) -> Statistics:
        """Fit cells that were written to several targets, and read at one or more ages.

        Three or more ages give a power law of drift, if the readings follow one. Otherwise each age
        keeps its own shift and error. A warning names what the readings cannot tell.

        Args:
            targets: In S, one for each cell.
            conductances: In S, a row for each cell and a column for each age. Or a flat list, with
                a target and a time for each reading, and the cells in the same order at each age.
            times: In s since the write. By default 0.
            levels: With ``targets=None``, a label for each cell. The mean of a level's first
                readings then stands for its target.
            drift_start: In s, if it is known. Two ages are then enough for a power law.
        """
        start = _checks.optional_positive("drift_start", drift_start)
        fitted, readings = fit_readings(targets, conductances, times, levels, start)
        statistics = cls(**fitted, name=name)
        object.__setattr__(statistics, "readings", readings)
        if readings.untold:
            _checks.warn("\n- ".join(["the readings do not tell", *readings.untold]))
        return statistics

    @classmethod
    def from_csv(
        cls,
        path: Path | list[Path],
        *,
        targets: Any = None,
        levels: Any = None,
        times: Any = None,
        columns: Any = None,
        quantity: str | None = None,
        unit: str | None = None,
        measured_at: float | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        drift_start: float | None = None,
        name: str = "readings",
    ) -> Statistics:
        """``from_readings`` for a text, .xlsx or .mat file, or a list of one for each age.

        ``targets``, ``levels`` and ``times`` give what no column does. The keywords from
        ``columns`` to ``sheet`` are those of ``TabulatedMemristor.from_csv``.
        """
        paths: list[Any] = list(path) if isinstance(path, list | tuple) and path else [path]
        how = Reading(columns, quantity, unit, measured_at, None, "columns", decimal, sheet)
        cells = read_cells(paths, how, targets=targets, levels=levels, times=times)
        with naming(*paths):
            return cls.from_readings(**cells, drift_start=drift_start, name=name)

    def __repr__(self) -> str:
        # The digest tells two fits of one name apart, as a sweep's journal must.
        names = [field.name for field in fields(self)[:-2] if field.name != "shift" or self.shift]
        rounded = [f"{v:.9g}" for name in names for v in np.ravel(getattr(self, name))]
        digest = hashlib.sha256(repr([rounded, self.longest]).encode()).hexdigest()[:8]
        return f"Statistics({self.name}, up to {self.conductances[-1]:g} S, {digest})"


def _function(name: str, values: Any, shape: tuple[int, ...], least: float = 0) -> np.ndarray:
    array = numbers(name, values, least)
    if array.ndim and array.shape != shape:
        raise ValueError(f"{name} must be one number, or have shape {shape}; got {array.shape}")
    return np.broadcast_to(array, shape)


def _tuples(array: np.ndarray) -> tuple[Any, ...]:
    return tuple(map(tuple, array.tolist()) if array.ndim > 1 else array.tolist())


def _check_sizes(grid: np.ndarray, errors: np.ndarray, shifts: np.ndarray) -> None:
    top = grid[-1]
    if np.abs(shifts).max() > 5 * top:
        raise ValueError(f"shift is in S, and is far beyond the conductances, which end at {top:g}")
    if errors.max() > top:
        raise ValueError(
            f"error is in S, as conductances are, but it reaches {errors.max():g} where they end "
            f"at {top:g}; multiply a relative error by its conductance"
        )
    if top > _IMPLAUSIBLE:
        _checks.warn(f"conductances are in S, and {top:g} S is far more than a memristor has")
    if (grid + shifts + 2 * errors > HEADROOM * top).any():
        _checks.warn(
            f"cells are clipped at {HEADROOM * top:g} S, which is {HEADROOM} times the last of "
            "conductances, so they will scatter less than this error says"
        )


def checked_statistics(statistics: Statistics | None) -> Statistics | None:
    if statistics is not None and not isinstance(statistics, Statistics):
        raise TypeError(f"statistics must be a torchmem.Statistics, got {statistics!r}")
    return statistics


def errors_at(statistics: Statistics, age: float) -> tuple[float, ...]:
    """The row of ``error`` for this age. Raises ValueError if the fit does not cover it."""
    return _row(statistics, statistics.error, age)


def shifts_at(statistics: Statistics, age: float) -> tuple[float, ...] | None:
    """Likewise for ``shift``, or None if there is none."""
    return _row(statistics, statistics.shift, age) if statistics.shift else None


def _row(statistics: Statistics, rows: Any, age: float) -> tuple[float, ...]:
    if age > (statistics.longest or math.inf) * (1 + 1e-6):
        raise ValueError(
            f"{statistics!r} holds up to an age of {statistics.longest:g} s, not {age:g} s"
        )
    if not statistics.times:
        return tuple(rows)
    at, nearest = min(enumerate(statistics.times), key=lambda pair: abs(pair[1] - age))
    if abs(age - nearest) <= 0.01 * nearest or age < statistics.times[0]:
        return tuple(rows[at])
    ages = ", ".join(f"{time:g}" for time in statistics.times[max(0, at - 4) : at + 5])
    ages = f"…, {ages}, …" if len(statistics.times) > 5 else ages
    raise ValueError(f"{statistics!r} was measured at ages of {ages} s only, and not at {age:g} s")


@lru_cache(maxsize=8)  # a layer is drawn block by block
@torch.inference_mode(False)
def _curve(
    knots: tuple[float, ...], values: tuple[float, ...], dtype: torch.dtype, device: torch.device
) -> Interpolant:
    return Interpolant(*torch.tensor([knots, values], dtype=dtype, device=device))


def drawn(
    statistics: Statistics, targets: Tensor, age: float, normal: Callable[[str], Tensor]
) -> Tensor:
    """What cells with these targets conduct. ``normal`` gives the numbers of a named draw."""
    grid = statistics.conductances

    def at(values: tuple[float, ...], conductances: Tensor) -> Tensor:
        return _curve(grid, values, targets.dtype, targets.device)(conductances.clamp(0, grid[-1]))

    written = targets + normal("error") * at(errors_at(statistics, age), targets)
    if shifts := shifts_at(statistics, age):
        written = written + at(shifts, targets)
    written = written.clamp_(min=0)
    now, time = written, statistics.drift_start + age
    if age and any(statistics.drift + statistics.drift_spread):
        exponent = at(statistics.drift, targets) + normal("drift") * at(
            statistics.drift_spread, targets
        )
        now = now * (time / statistics.drift_start) ** -exponent.abs()
    if age and any(statistics.noise):
        octaves = math.log((time + statistics.read_time) / (2 * statistics.read_time))
        now = now * (
            1 + normal(f"noise at {age:.6g}") * at(statistics.noise, written) * octaves**0.5
        )
    return now.clamp(min=0)
