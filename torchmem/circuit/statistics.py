"""What was measured on many cells of a real chip, as plain data."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchmem import _checks
from torchmem._tensors import Interpolant
from torchmem.memristors.drawn import HEADROOM

_IMPLAUSIBLE = 5.0  # S


@dataclass(frozen=True, kw_only=True, repr=False)
class Statistics:
    """Programming error, drift and 1/f noise, as functions of the conductance.

    Each function is one number, or a value for each of ``conductances``, with straight lines in
    between. With n₁, n₂ and n₃ standard normal, a cell with the target G holds, ``age`` seconds
    after its write and with t = drift_start + age::

        G₀ = max(0, G + n₁·error(G))
        ν  = |drift(G) + n₂·drift_spread(G)|
        max(0, G₀·(t/drift_start)^−ν·(1 + n₃·noise(G₀)·√ln((t + read_time)/(2·read_time))))

    n₁ and n₂ are drawn once for a write. n₃ is drawn when time passes, and is 0 before that. No
    cell goes beyond 1.5 times the largest target, which is also where one that is stuck on sits.

    Attributes:
        conductances: In S, ascending from 0 to the largest target.
        error: In S. With ``times``, a row for each of them.
        times: The ages, in s, at which ``error`` was measured; the first also stands for a fresh
            write. No other age is accepted. Without them, the error stays as it was written.
        drift, drift_spread: The mean and the standard deviation of the exponent ν.
        noise: The relative size of the 1/f noise.
        drift_start, read_time: In s.
        longest: The greatest age, in s, that the fit is trusted for.
        name: For the summary.
    """

    conductances: Any
    error: Any = 0.0
    times: Any = ()
    drift: Any = 0.0
    drift_spread: Any = 0.0
    noise: Any = 0.0
    drift_start: float = 20.0
    read_time: float = 250e-9
    longest: float | None = None
    name: str = "statistics"

    def __post_init__(self) -> None:
        grid, times = _numbers("conductances", self.conductances), _numbers("times", self.times)
        if grid.ndim != 1 or len(grid) < 2 or grid[0] != 0 or (np.diff(grid) <= 0).any():
            raise ValueError(f"conductances must rise from 0, in S; got {self.conductances!r}")
        if times.ndim != 1 or (np.diff(times) <= 0).any():
            raise ValueError(f"times must be ascending seconds, got {self.times!r}")
        rows = _function("error", self.error, (len(times), len(grid)) if len(times) else grid.shape)
        checked = {
            "conductances": tuple(grid.tolist()),
            "times": tuple(times.tolist()),
            "error": tuple(map(tuple, rows.tolist())) if len(times) else tuple(rows.tolist()),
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
        _check_sizes(grid, rows)

    def __repr__(self) -> str:
        # The digest tells two fits of one name apart, as a sweep's journal must.
        rounded = [f"{v:.9g}" for part in astuple(self)[:-2] for v in np.ravel(part)]
        digest = hashlib.sha256(repr([rounded, self.longest]).encode()).hexdigest()[:8]
        return f"Statistics({self.name}, up to {self.conductances[-1]:g} S, {digest})"


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        array = np.array(values.tolist() if isinstance(values, Tensor) else values, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers, got {values!r}") from None
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(f"{name} must be finite and at least 0 throughout")
    return array


def _function(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = _numbers(name, values)
    if array.ndim and array.shape != shape:
        raise ValueError(f"{name} must be one number, or have shape {shape}; got {array.shape}")
    return np.broadcast_to(array, shape)


def _check_sizes(grid: np.ndarray, errors: np.ndarray) -> None:
    top = grid[-1]
    if errors.max() > top:
        raise ValueError(
            f"error is in S, as conductances are, but it reaches {errors.max():g} where they end "
            f"at {top:g}; multiply a relative error by its conductance"
        )
    if top > _IMPLAUSIBLE:
        _checks.warn(f"conductances are in S, and {top:g} S is far more than a memristor has")
    if (grid + 2 * errors > HEADROOM * top).any():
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
    if age > (statistics.longest or math.inf) * (1 + 1e-6):
        raise ValueError(
            f"{statistics!r} holds up to an age of {statistics.longest:g} s, not {age:g} s"
        )
    if not statistics.times:
        return tuple(statistics.error)
    at, nearest = min(enumerate(statistics.times), key=lambda pair: abs(pair[1] - age))
    if abs(age - nearest) <= 0.01 * nearest or age < statistics.times[0]:
        return tuple(statistics.error[at])
    ages = ", ".join(f"{time:g}" for time in statistics.times)
    raise ValueError(f"{statistics!r} was measured at ages of {ages} s only, and not at {age:g} s")


def drawn(
    statistics: Statistics, targets: Tensor, age: float, normal: Callable[[str], Tensor]
) -> Tensor:
    """What cells with these targets conduct. ``normal`` gives the numbers of a named draw."""
    grid = targets.new_tensor(statistics.conductances)

    def at(values: tuple[float, ...], conductances: Tensor) -> Tensor:
        return Interpolant(grid, grid.new_tensor(values))(
            conductances.clamp(0, statistics.conductances[-1])
        )

    written = (targets + normal("error") * at(errors_at(statistics, age), targets)).clamp_(min=0)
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
