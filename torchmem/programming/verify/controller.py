"""Choosing each cell's next pulse, and learning its threshold from what the last one did."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmem._tensors import indices, picked
from torchmem.programming.verify.doses import SILENT, Polarity
from torchmem.programming.verify.settings import VerifySettings

_RATIO = 4.0  # between one width and the next
_MOST_WIDTHS = 24
_SURPRISE = 8.0  # the most that one response may count as above or below the expected one
_ANSWER = 0.7  # of the missing way: a cell that goes so far has answered, whatever its dose
_CREEP = 0.05  # of the missing way: a pulse that goes so far was not in vain
_CIRCLING = 12  # turns, after which a cell on a finite instrument is taken to circle
_STALLED = 3  # silent pulses in a row, after which the dose of such a cell may double
_FINE_RATIO = 1.1  # between widths, where the amplitude cannot make up the rest
_LEVELS = 0.04  # between the amplitudes that neurons are set to


@dataclass(frozen=True)
class _ByAmplitude:
    """A cell is the nominal device at its voltage over its factor, which scales its thresholds.

    A pulse gets the shortest width of a ladder at which the usual amplitude is enough, and then
    the amplitude that makes up its dose.
    """

    settings: VerifySettings
    side: Polarity
    behind_neurons: bool

    def pulse(self, dose: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
        settings, side = self.settings, self.side
        usual: Tensor | float = side.usual_speed
        if float(factors.max()) * side.usual > settings.max_voltage:  # a few cannot have that
            weak = indices(factors > settings.max_voltage / side.usual)
            speeds = side.speed(settings.max_voltage / picked(factors, weak))
            usual = torch.full_like(dose, side.usual_speed).scatter_(0, weak, speeds)
        rungs = dose.div(usual * side.longest).log2_().div_(-math.log2(_RATIO)).floor_()
        widths = _ladder(settings, side, _RATIO, rungs.clamp_(max=_MOST_WIDTHS))
        voltages = side.voltage(dose / widths).mul_(factors)
        if self.behind_neurons:
            # Few amplitudes make few calls. Only with no shorter pulse left must they be exact.
            levels = voltages.log().div_(_LEVELS).round_().mul_(_LEVELS).exp_()
            voltages = voltages.where(widths <= settings.shortest, levels)
        return settings.meter.on_grid(voltages, settings.max_voltage), widths

    def speed(self, voltages: Tensor, factors: Tensor) -> Tensor:
        return self.side.speed(voltages / factors)

    def factors(self, voltages: Tensor, speed: Tensor) -> Tensor:
        """Those of cells that have this speed at these voltages."""
        threshold = self.side.threshold
        most = self.settings.max_voltage / (1.1 * threshold) if threshold else _SURPRISE
        return (voltages / self.side.voltage(speed)).clamp_(1 / _SURPRISE, max(1.0, most))


class _ByWidth(_ByAmplitude):
    """Where the speed saturates: the largest amplitude, and a factor on the width."""

    def pulse(self, dose: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
        rungs = (self.side.strongest / (dose * factors)).log_().div_(math.log(_FINE_RATIO)).round_()
        widths = _ladder(self.settings, self.side, _FINE_RATIO, rungs)
        return torch.full_like(dose, self.settings.max_voltage), widths

    def speed(self, voltages: Tensor, factors: Tensor) -> Tensor:
        return self.side.fastest / factors

    def factors(self, voltages: Tensor, speed: Tensor) -> Tensor:
        return (self.side.fastest / speed).clamp_(1 / _SURPRISE, _SURPRISE)


def _ladder(settings: VerifySettings, side: Polarity, ratio: float, rungs: Tensor) -> Tensor:
    widths = rungs.nan_to_num_(0).clamp_(min=0).mul_(-math.log2(ratio)).exp2_().mul_(side.longest)
    return widths.clamp_(min=settings.shortest)


@dataclass(frozen=True)
class Pulse:
    """One pulse for some ``cells`` of a batch, and what was known of them before it.

    Attributes:
        goal, missing: The position of each cell's target, and how far the cell is from there.
        dose: How far the pulse is meant to take it.
    """

    side: Polarity
    cells: Tensor
    voltages: Tensor
    widths: Tensor
    goal: Tensor
    missing: Tensor
    dose: Tensor
    factors: Tensor
    silent: Tensor


class Verifier:
    """Steers one batch of cells.

    Each cell is taken for the nominal device with one factor of its own, in which all its
    differences show. A pulse is *silent* if it moves its cell much less than was meant.
    """

    def __init__(self, settings: VerifySettings, targets: Tensor, behind_neurons: bool) -> None:
        self._settings, self._cautious = settings, False
        self._dosing = [
            (_ByWidth if side.saturates else _ByAmplitude)(settings, side, behind_neurons)
            for side in settings.sides
        ]
        self._goals = [side.position(targets) for side in settings.sides]
        # Each cell's factor and largest dose, for falling and for rising pulses. What one
        # polarity teaches of the thresholds holds for the other, and so does a flux's bisection.
        alike = not any(side.saturates for side in settings.sides)
        self._factors = _per_polarity(torch.ones_like(targets), alike)
        flux = not settings.datasheet.kind.holds
        self._most = _per_polarity(torch.full_like(targets, math.inf), flux)
        # How many pulses in a row were silent, and their dose.
        self._silent, self._wasted = torch.zeros_like(targets), torch.zeros_like(targets)

    def pulse(self, side: Polarity, cells: Tensor, measured: Tensor) -> Pulse:
        """The next pulse for these ``cells`` of the batch, which all need this side."""
        way = side.sign > 0
        known = self._goals[way], self._factors[way], self._silent
        goal, factors, silent = (picked(values, cells) for values in known)
        missing = goal - side.position(measured)
        dose = missing * side.aim
        if float(silent.max()) > side.chance_silences:
            growth = (silent - side.chance_silences).clamp_(0, _MOST_WIDTHS)
            dose *= growth.mul_(math.log2(_RATIO)).exp2_()
        voltages, widths = self._dosing[way].pulse(dose, factors)
        if self._cautious:
            longest = picked(self._most[way], cells).div_(side.speed(voltages))
            widths = widths.minimum(longest).clamp_(min=self._settings.shortest)
        return Pulse(side, cells, voltages, widths, goal, missing, dose, factors, silent)

    def learn(self, pulse: Pulse, after: Tensor, doubt: Tensor, turn: int) -> Tensor | None:
        """Learn from what the cells measure ``after`` the pulse of this ``turn``.

        ``doubt`` is the variance of that measurement, over the square of the way that they had to
        go. Returns which of them have stopped following, or None if none has.
        """
        side, cells, voltages, way = pulse.side, pulse.cells, pulse.voltages, pulse.side.sign > 0
        got = side.position(after).sub_(pulse.goal).add_(pulse.missing)
        speed = self._dosing[way].speed(voltages, pulse.factors)
        expected = speed * pulse.widths
        # What was got beyond the expected counts for less, the more of it the meter may have made.
        scale = expected.addcdiv(pulse.missing.square().mul_(doubt), expected, value=9)
        surprise = (got - expected).div_(scale).nan_to_num_(0)
        surprise.clamp_((1 / _SURPRISE - 1) / side.trust, (_SURPRISE - 1) / side.trust)
        speed.addcmul_(speed, surprise, value=side.trust)
        self._factors[way].scatter_(0, cells, self._dosing[way].factors(voltages, speed))

        # Once its dose has grown, noise in the reads must not pass for a cell's answer.
        enough = pulse.dose.clamp(max=side.strongest).minimum(_ANSWER / SILENT * pulse.missing)
        silent = enough.sub_(got, alpha=1 / SILENT).sign_().clamp_(min=0).mul_(pulse.silent + 1)
        self._silent.scatter_(0, cells, silent)
        if self._settings.datasheet.instrument is not None and turn >= _CIRCLING:
            self._close_in(pulse, got, silent)
        if not float(silent.max()):
            return None
        places = indices(silent.bool())
        own, silent, volts, widths, share, doubt = (
            picked(values, places)
            for values in (cells, silent, voltages, pulse.widths, got / pulse.missing, doubt)
        )
        wasted = picked(self._wasted, own).mul_(silent > 1).addcmul_(side.speed(volts), widths)
        wasted *= share < _CREEP + 2 * doubt.sqrt()  # a cell with high thresholds is only slow
        self._wasted.scatter_(0, own, wasted)
        if not (stalled := self._settings.has_stalled(side, silent, wasted)).any():
            return None
        return torch.zeros_like(cells, dtype=torch.bool).scatter_(0, places, stalled)

    def _close_in(self, pulse: Pulse, got: Tensor, silent: Tensor) -> None:
        """Bisect, for cells that are far from nominal or beyond the meter, and teach wrong factors.

        A target lies within the pulse that overshot it, so the next gets half of that at most.
        """
        most, cells, self._cautious = self._most[pulse.side.sign > 0], pulse.cells, True
        grown = picked(most, cells).mul_(torch.where(silent >= _STALLED, 2.2, 1.2))
        sent = pulse.side.speed(pulse.voltages).mul_(pulse.widths)
        most.scatter_(0, cells, torch.where(got > pulse.missing, sent / 2, grown))


def _per_polarity(values: Tensor, shared: bool) -> tuple[Tensor, Tensor]:
    return values, values if shared else values.clone()
