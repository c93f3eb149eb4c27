"""Telling why a cell has stopped following its pulses."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmem.chip.paths import Paths
from torchmem.programming.algorithms.listings import read_cells
from torchmem.programming.faults import FaultFinder
from torchmem.programming.verify.bench import SaturatedBench
from torchmem.programming.verify.settings import VerifySettings


class StallFinder(FaultFinder):
    """Pulses a stalled cell the other way. If that moves nothing either, it is stuck."""

    _BACK_OFF = 0.95
    counts_reads = True

    def __init__(self, bench: SaturatedBench, settings: VerifySettings) -> None:
        super().__init__(settings)
        self._bench, self._verify = bench, settings

    def take_back(self, paths: Paths, cells: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
        settings, bench = self._verify, self._bench
        pulses, seconds = torch.zeros_like(cells), torch.zeros_like(targets)
        fell_short = targets > self.ends.take(cells)
        for side, due in zip(settings.sides, (fell_short, ~fell_short), strict=True):
            count = math.ceil(side.tries / 3)  # scatter may turn one round, but hardly all
            if not settings.datasheet.kind.holds:  # all that was sent in vain, and one more
                count = 2 + math.ceil(settings.patience / side.strongest)
            one = torch.ones_like(targets[due])
            for _ in range(count if len(one) else 0):
                bench.send(paths[due], side.sign, one * settings.max_voltage, one * side.longest)
            pulses[due], seconds[due] = count, count * side.longest
        signal = bench.signal(paths.layers, settings.repeats, brief=True)
        return pulses, seconds, read_cells(bench, paths, signal)[:, -1]

    def diagnose(self, cells: Tensor, rest: Tensor, targets: Tensor) -> Tensor:
        kinds, meter = super().diagnose(cells, rest, targets), self._verify.meter
        if meter.meter_step:  # what clips the meter may be any size, so no weight can rest on it
            clipped = cells[self.low.take(cells) > meter.clips_at - meter.meter_step]
            for ends in (self.low, self.high):
                ends.view(-1).index_fill_(0, clipped, 1e6 * meter.clips_at)
        return kinds
