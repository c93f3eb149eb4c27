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
_CIRCLING = 12  # pulses, after which a cell on a finite instrument is taken to circle
_LEVELS, _FINE_LEVELS = 0.04, 0.002  # between the amplitudes that neurons are set to


class Verifier:
    """For one batch of cells.

    Each cell is taken for the nominal device at its voltage divided by a factor of its own: its
    thresholds over the nominal ones. Other differences between cells show as a change of that
    factor too. A pulse gets the shortest width, of a ladder for its polarity, at which the usual
    amplitude is enough, and then the amplitude that makes its dose the missing distance.

    Attributes:
        wasted: The dose of the last pulses in a row that hardly moved each cell.
    """

    def __init__(self, settings: VerifySettings, targets: Tensor, behind_neurons: bool) -> None:
        self._settings, self._targets, self._behind_neurons = settings, targets, behind_neurons
        self._factors = torch.ones_like(targets)
        self._silent, self.wasted = torch.zeros_like(targets), torch.zeros_like(targets)
        self._count, self._most = torch.zeros_like(targets), torch.full_like(targets, math.inf)
        noisy = settings.spec.flaws.write_noise or scatters(settings.spec.memristor)
        self._trust = 0.7 if noisy else 1.0

    def pulses(self, side: Polarity, cells: Tensor, measured: Tensor) -> tuple[Tensor, Tensor]:
        """The amplitudes and widths for these ``cells`` of the batch, which need this side."""
        settings, factors = self._settings, self._factors[cells]
        dose = side.position(self._targets[cells]) - side.position(measured)
        dose *= _RATIO ** (self._silent[cells] - 1).clamp_(0, _MOST_WIDTHS)
        usual = side.speed((settings.max_voltage / factors).clamp_(max=side.usual))
        rungs = (usual * side.longest / dose).log_().div_(math.log(_RATIO)).floor_()
        widths = side.longest * _RATIO ** -rungs.nan_to_num_(0).clamp_(0, _MOST_WIDTHS)
        pinned = widths <= settings.shortest
        widths.clamp_(min=settings.shortest)
        voltages = factors * side.voltage(dose / widths)
        if self._behind_neurons:
            # Few amplitudes make few calls. Only with no shorter pulse left must they be fine.
            step = torch.full_like(voltages, _LEVELS).masked_fill_(pinned, _FINE_LEVELS)
            voltages = (voltages.log_() / step).round_().mul_(step).exp_()
        voltages = settings.meter.on_grid(voltages, settings.max_voltage)
        if (most := self._most[cells]).isfinite().any():
            widths = widths.minimum(most / side.speed(voltages)).clamp_(min=settings.shortest)
        return voltages, widths

    def learn(
        self,
        side: Polarity,
        cells: Tensor,
        pulse: tuple[Tensor, Tensor],
        before: Tensor,
        after: Tensor,
    ) -> None:
        settings, (voltages, widths) = self._settings, pulse
        factors, targets, start = self._factors[cells], self._targets[cells], side.position(before)
        got, missing = side.position(after) - start, side.position(targets) - start
        felt = voltages / factors
        speed = side.speed(felt)
        expected = speed * widths
        noise = settings.spread(before) * missing / (targets - before).abs()
        trust = self._trust / (1 + (3 * noise / expected).square_())
        surprise = (got / expected).clamp_(1 / _SURPRISE, _SURPRISE)
        factors *= (felt / side.voltage(speed * surprise)) ** trust
        most = settings.max_voltage / (1.1 * side.threshold) if side.threshold else _SURPRISE
        self._factors[cells] = factors.clamp_(1 / _SURPRISE, max(1.0, most))

        silent = got < _SILENT * missing.clamp(max=side.strongest)
        self._silent[cells] = (self._silent[cells] + 1) * silent
        sent = side.speed(voltages) * widths
        self.wasted[cells] = (self.wasted[cells] + sent) * silent
        if settings.datasheet.instrument is not None:
            # A cell far from nominal, or beyond the meter, teaches the wrong factor. But its target
            # lies within the pulse that overshot it, so the next gets half of that at most.
            self._count[cells] += 1
            circles = (got > missing) & (self._count[cells] >= _CIRCLING)
            self._most[cells] = torch.where(circles, sent / 2, self._most[cells] * (1.2 + silent))
