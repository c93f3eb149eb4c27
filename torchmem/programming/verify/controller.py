"""Choosing each cell's next pulse, and learning its threshold from what the last one did."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmem.memristors.switching import scatters
from torchmem.programming.verify.doses import Polarity
from torchmem.programming.verify.settings import VerifySettings

_RATIO = 4.0  # between one width and the next
_MOST_WIDTHS = 24
_SURPRISE = 8.0  # the most that one response may count as above or below the expected one
_SILENT = 0.2  # of the way that a pulse should have gone
_CIRCLING = 6  # pulses, after which a cell on a finite instrument is taken to circle
_STALLED = 3  # silent pulses in a row, after which the dose of such a cell may double
_FINE_RATIO = 1.1  # between widths, where the amplitude cannot make up the rest
_LEVELS = 0.04  # between the amplitudes that neurons are set to


class Verifier:
    """For one batch of cells.

    Each cell is taken for the nominal device at its voltage divided by a factor of its own: its
    thresholds over the nominal ones. Other differences between cells show as a change of that
    factor too. A pulse gets the shortest width, of a ladder for its polarity, at which the usual
    amplitude is enough, and then the amplitude that makes its dose the missing distance. Where the
    speed saturates, every pulse has the largest amplitude, and the factor is one on its width.

    Attributes:
        wasted: The dose of the last pulses in a row that hardly moved each cell.
    """

    def __init__(self, settings: VerifySettings, targets: Tensor, behind_neurons: bool) -> None:
        self._settings, self._targets, self._behind_neurons = settings, targets, behind_neurons
        # Each cell's factor and largest dose, for falling and for rising pulses.
        self._factors = targets.new_ones(2, len(targets))
        self._most = targets.new_full((2, len(targets)), math.inf)
        self._silent, self.wasted = torch.zeros_like(targets), torch.zeros_like(targets)
        self._count = torch.zeros_like(targets)
        noisy = settings.spec.flaws.write_noise or scatters(settings.spec.memristor)
        self._trust = 0.7 if noisy else 1.0

    def pulses(self, side: Polarity, cells: Tensor, measured: Tensor) -> tuple[Tensor, Tensor]:
        """The amplitudes and widths for these ``cells`` of the batch, which need this side."""
        settings, way = self._settings, int(side.sign > 0)
        factors = self._factors[way][cells]
        dose = side.position(self._targets[cells]) - side.position(measured)
        dose *= _RATIO ** (self._silent[cells] - 1).clamp_(0, _MOST_WIDTHS)
        if side.saturates:
            voltages = torch.full_like(dose, settings.max_voltage)
            rungs = (side.strongest / (dose * factors)).log_().div_(math.log(_FINE_RATIO)).round_()
            widths = side.longest * _FINE_RATIO ** -rungs.nan_to_num_(0).clamp_(min=0)
            widths.clamp_(min=settings.shortest)
        else:
            voltages, widths = self._by_amplitude(side, dose, factors)
        if (most := self._most[way][cells]).isfinite().any():
            widths = widths.minimum(most / side.speed(voltages)).clamp_(min=settings.shortest)
        return voltages, widths

    def _by_amplitude(self, side: Polarity, dose: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
        settings = self._settings
        usual = side.speed((settings.max_voltage / factors).clamp_(max=side.usual))
        rungs = (usual * side.longest / dose).log_().div_(math.log(_RATIO)).floor_()
        widths = side.longest * _RATIO ** -rungs.nan_to_num_(0).clamp_(0, _MOST_WIDTHS)
        pinned = widths <= settings.shortest
        widths.clamp_(min=settings.shortest)
        voltages = factors * side.voltage(dose / widths)
        if self._behind_neurons:
            # Few amplitudes make few calls. Only with no shorter pulse left must they be exact.
            levels = (voltages.log() / _LEVELS).round_().mul_(_LEVELS).exp_()
            voltages = voltages.where(pinned, levels)
        return settings.meter.on_grid(voltages, settings.max_voltage), widths

    def learn(
        self,
        side: Polarity,
        cells: Tensor,
        pulse: tuple[Tensor, Tensor],
        before: Tensor,
        after: Tensor,
    ) -> None:
        settings, (voltages, widths), way = self._settings, pulse, int(side.sign > 0)
        factors, targets = self._factors[way][cells], self._targets[cells]
        start = side.position(before)
        got, missing = side.position(after) - start, side.position(targets) - start
        felt = voltages / factors
        speed = side.fastest / factors if side.saturates else side.speed(felt)
        expected = speed * widths
        noise = settings.spread(before) * missing / (targets - before).abs()
        trust = self._trust / (1 + (3 * noise / expected).square_())
        surprise = (got / expected).clamp_(1 / _SURPRISE, _SURPRISE)
        if side.saturates:
            factors, most = factors * surprise**-trust, _SURPRISE
        else:
            factors *= (felt / side.voltage(speed * surprise)) ** trust
            most = settings.max_voltage / (1.1 * side.threshold) if side.threshold else _SURPRISE
        self._factors[way][cells] = factors.clamp_(1 / _SURPRISE, max(1.0, most))

        silent = got < _SILENT * missing.clamp(max=side.strongest)
        self._silent[cells] = (self._silent[cells] + 1) * silent
        sent = side.speed(voltages) * widths
        self.wasted[cells] = (self.wasted[cells] + sent) * silent
        if settings.datasheet.instrument is not None:
            self._count[cells] += 1
            if (circles := self._count[cells] >= _CIRCLING).any():
                beyond = side.sign * (after - targets) > 0
                self._close_in(way, cells[circles], sent[circles], beyond[circles])
                cells, factors = cells[~circles], factors[~circles]
        if not any(each.saturates for each in settings.sides):
            self._factors[1 - way][cells] = factors

    def _close_in(self, way: int, cells: Tensor, sent: Tensor, beyond: Tensor) -> None:
        """Bisect, for cells that are far from nominal or beyond the meter, and teach wrong factors.

        A target lies within the pulse that overshot it, so the next gets half of that at most. With
        thresholds that says nothing of the other polarity, but a flux moves alike in both.
        """
        growth = torch.where(self._silent[cells] >= _STALLED, 2.2, 1.2)
        most = torch.where(beyond, sent / 2, self._most[way][cells] * growth)
        for each in (way,) if self._settings.datasheet.kind.holds else (0, 1):
            self._most[each][cells] = most
