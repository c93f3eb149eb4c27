"""What a pulse does to a nominal cell, as tables that can be read both ways.

A cell's *position* is its memductance on a scale along which a constant voltage moves it at a
constant *speed*. A pulse's *dose* is the distance that it covers there. For a flux-controlled law,
position is flux and speed is voltage.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchmem._tensors import Interpolant
from torchmem.memristors import Memristor
from torchmem.memristors.base import derived, flux_at
from torchmem.memristors.kinds import kind_of
from torchmem.programming.algorithms.controllers import NominalFlux

SILENT = 0.2
"""Of the way that a pulse should have gone: a cell that goes less far has hardly answered."""

_RISK = 1e-7  # that scatter alone makes a healthy cell look stalled
_TELLING = 0.45  # the scatter at which one response counts half
_POWER_LAW = 1e-8  # rounding near the threshold must not hide that a speed is one
_POINTS = 1025
_EVEN_RATIO = 200  # up to which range an even grid, which needs no search, is fine enough
_SLOWEST = 1e-3  # of the speed in mid-range; a window function goes to zero at its end
_USUAL = 0.6  # of the way from the threshold to the voltage limit, which leaves room for spread
_GENTLE = 0.15  # of that way: no amplitude should have to come nearer to the threshold
_LEAST_WAY = 0.25  # of the states
_COARSEST = 0.05  # of the range of memductances, between two points of a table


@dataclass(frozen=True)
class Polarity:
    """One direction of writing. Voltages are magnitudes, and positions rise in this direction.

    Attributes:
        usual: The amplitude that a pulse has, if its width is free to choose.
        longest: The width in which that amplitude crosses the working range.
        fastest: The speed at the voltage limit.
        saturates: Whether the speed hardly depends on the amplitude, so that widths must dose.
        scatter: The relative standard deviation of a move, from pulse to pulse.
    """

    sign: float
    threshold: float
    usual: float
    longest: float
    fastest: float
    position: Interpolant
    _log_speed: Interpolant  # of the binary logarithm of the voltage beyond the threshold
    _log_overdrive: Interpolant  # its inverse
    saturates: bool = False
    scatter: float = 0.0

    @property
    def strongest(self) -> float:
        """The largest dose of one pulse."""
        return self.fastest * self.longest

    @cached_property
    def usual_speed(self) -> float:
        return float(self.speed(self.position.knots.new_tensor(self.usual)))

    @property
    def aim(self) -> float:
        """The share of the missing way to send. With all of it, wide scatter would never settle."""
        return 1 / (1 + self.scatter**2 / 2)

    @property
    def trust(self) -> float:
        """How much of what one pulse did is put down to the cell, and not to chance."""
        return 1 / (1 + (self.scatter / _TELLING) ** 2)

    @cached_property
    def tries(self) -> int:
        """More pulses than scatter alone will leave silent in a row.

        At an end of its range, a cell is silent also when a pulse happens to go backwards.
        """
        chance = math.erfc((1 - SILENT) / (math.sqrt(2) * self.scatter)) / 2 if self.scatter else 0
        return math.ceil(math.log(_RISK) / math.log(max(chance, _RISK)))

    @property
    def chance_silences(self) -> int:
        """How many silent pulses in a row are not yet a reason for a larger dose."""
        return 1 + self.tries // 6

    def speed(self, voltage: Tensor) -> Tensor:
        least = 2**self._log_speed.first
        return self._log_speed((voltage - self.threshold).clamp_(min=least).log2_()).exp2_()

    def voltage(self, speed: Tensor) -> Tensor:
        wanted = speed.log2().clamp_(self._log_overdrive.first, self._log_overdrive.last)
        return self._log_overdrive(wanted).exp2_().add_(self.threshold)


def polarity(
    law: Memristor, sign: float, limit: float, write_noise: float, device: torch.device
) -> Polarity:
    """For pulses of this sign, and of at most ``limit`` volts."""
    key = "polarity", sign, limit, write_noise, device, law.working_range, law.pulse_length
    return derived(law, key, lambda: _polarity(law, sign, limit, write_noise, device))


def _polarity(
    law: Memristor, sign: float, limit: float, write_noise: float, device: torch.device
) -> Polarity:
    grid = torch.linspace(0, 1, _POINTS, dtype=torch.float64, device=device)
    ends = grid.new_tensor(law.working_range)
    threshold = abs((kind := kind_of(law)).thresholds[sign > 0])
    usual = threshold + _USUAL * (limit - threshold)
    overdrives = (limit - threshold) * 10 ** (7.5 * grid[::16] - 7)  # on to 3 times the limit's
    if kind.holds:
        middle = flux_at(law, ends.mean())
        states = _states(law, grid)
        memductances = law.memductance(states)
        positions = _positions(law, states, middle, sign * usual)
        speeds = kind.rate(middle, sign * (threshold + overdrives)).abs().nan_to_num(1e300, 1e300)
    else:
        low, high = law.reachable[0], min(law.reachable[1], 4 * law.working_range[1])
        memductances, speeds = low * (high / low) ** grid, overdrives
        positions = NominalFlux(law)(memductances)
    # Strictly rising, so that a rate that levels off can still be inverted.
    log_speeds = speeds.clamp(min=1e-300).log2().cummax(0).values + 1e-11 * grid[::16]
    logs = overdrives.log2(), log_speeds
    if memductances[-1] < _EVEN_RATIO * memductances[0]:
        even = torch.linspace(
            memductances[0], memductances[-1], 8 * _POINTS, dtype=grid.dtype, device=device
        )
        memductances, positions = even, Interpolant(memductances, positions)(even)
    tables = (
        Interpolant(memductances, sign * positions),
        Interpolant(*logs, _POWER_LAW),
        Interpolant(*logs[::-1], _POWER_LAW),
    )
    found = Polarity(sign, threshold, usual, law.pulse_length, 0.0, *tables)
    gentle = threshold + _GENTLE * (usual - threshold)
    slow, speed, fastest = found.speed(ends.new_tensor([gentle, usual, limit])).tolist()
    if kind.holds:
        # The working range may be a sliver of the states, which a new cell must all pass through.
        way = max(abs(float(found.position(ends).diff())), _LEAST_WAY)
        found = replace(found, longest=way / speed)
        own = kind.scatter(grid, grid.new_tensor(sign * usual))
        write_noise = math.hypot(write_noise, 0.0 if own is None else float(own.max()))
    return replace(found, fastest=fastest, saturates=slow > speed / 4, scatter=write_noise)


def _states(law: Memristor, grid: Tensor) -> Tensor:
    """Even ones; but a resistance that falls along a line has nearly all its range at the end."""
    steps = law.memductance(grid).diff()
    if steps.max() < _COARSEST * steps.sum():
        return grid
    low, high = law.reachable
    more = flux_at(law, low + (high - low) * grid[1:-1] ** 2)
    return torch.cat([grid, more]).round(decimals=13).unique()


def _positions(law: Memristor, states: Tensor, middle: Tensor, voltage: float) -> Tensor:
    volts, between = states.new_tensor(voltage), (states[1:] + states[:-1]) / 2
    rate = kind_of(law).rate
    pace = (rate(between, volts) / rate(middle, volts)).clamp(min=_SLOWEST)
    return torch.cat([states[:1], (states.diff() / pace).cumsum(0)])
