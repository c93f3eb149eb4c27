"""Algorithm 3 as write-verify has it, and why a cell may have stopped following its pulses."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmem._tensors import indices, picked
from torchmem.chip.paths import Paths
from torchmem.programming.algorithms.listings import read_cells
from torchmem.programming.algorithms.record import WriteRecord
from torchmem.programming.faults import FaultFinder
from torchmem.programming.verify.bench import SaturatedBench
from torchmem.programming.verify.controller import Verifier
from torchmem.programming.verify.doses import SILENT, Polarity
from torchmem.programming.verify.settings import VerifySettings

_AT_ONCE = 1 << 16  # cells in one call: enough to amortise it, few enough for the cache
_HASTY = 3  # silent pulses in a row


def write_verify(bench: SaturatedBench, record: WriteRecord, hasty: bool = False) -> None:
    """Read; then pulse and read again, for as long as a cell is more than ε off.

    ``hasty`` gives a cell up after a few pulses that hardly move it. That suits one that will be
    visited again.
    """
    settings, paths, targets = record.settings, record.paths, record.targets
    assert isinstance(settings, VerifySettings)
    signal = bench.signal(paths.layers, settings.repeats, brief=True)
    controller = Verifier(settings, targets, behind_neurons=len(paths.layers) > 1)
    epsilon, silent = settings.tolerances(targets), torch.zeros_like(targets)
    to_lower, to_raise = torch.zeros_like(record.off), torch.zeros_like(record.off)

    def visit(cells: Tensor, side: Polarity | None, turn: int) -> None:
        """Pulse these cells on this side, if any, and read them."""
        along, wanted, stalled = paths[cells], picked(targets, cells), None
        if side is None:
            voltages = widths = torch.zeros_like(wanted)
            after = read_cells(bench, along, signal)[:, -1]
        else:
            pulse = controller.pulse(side, cells, before := picked(record.measured, cells))
            bench.send(along, side.sign, pulse.voltages, widths := pulse.widths)
            after, way = read_cells(bench, along, signal)[:, -1], wanted - before
            voltages, doubt = side.sign * pulse.voltages, settings.variance(before) / way.square()
            stalled = controller.learn(pulse, after, doubt, turn)
            if hasty:  # far from its target, a cell may rightly need many pulses of a few ε each
                enough = (SILENT * way.abs()).clamp_(max=2 * settings.epsilon)
                silent[cells] = (silent[cells] + 1) * ((after - before).abs() < enough)
                stalled = silent[cells] >= _HASTY
        errors = wanted - after
        above, off = errors.signbit(), errors.abs_() > picked(epsilon, cells)
        off = record.enter(cells, voltages, widths, after, off, stalled)
        if turn >= settings.max_pulses:
            off = off & (picked(record.pulses, cells) < settings.max_pulses)
        to_lower.scatter_(0, cells, above := off & above)
        to_raise.scatter_(0, cells, off ^ above)

    def visit_all(marks: Tensor, side: Polarity | None, turn: int) -> None:
        cells = indices(marks)
        for part in cells.tensor_split(1 + cells.numel() // _AT_ONCE) if cells.numel() else ():
            visit(part, side, turn)

    visit_all(~to_raise, None, 0)
    # The sides take turns, so a cell that overshoots is due again at once.
    for turn in range(1, 2 * settings.max_pulses + 1):
        if not (to_lower.count_nonzero() or to_raise.count_nonzero()):
            return
        visit_all((to_lower, to_raise)[turn % 2], settings.sides[turn % 2], turn)


class StallFinder(FaultFinder):
    """Pulses a stalled cell the other way. If that moves nothing either, it is stuck."""

    bench: SaturatedBench
    settings: VerifySettings
    _BACK_OFF = 0.95
    counts_reads = True

    def take_back(self, paths: Paths, cells: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
        settings, bench = self.settings, self.bench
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
        kinds, meter = super().diagnose(cells, rest, targets), self.settings.meter
        if meter.meter_step:  # what clips the meter may be any size, so no weight can rest on it
            clipped = cells[self.low.take(cells) > meter.clips_at - meter.meter_step]
            for ends in (self.low, self.high):
                ends.view(-1).index_fill_(0, clipped, 1e6 * meter.clips_at)
        return kinds
