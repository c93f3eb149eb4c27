"""Algorithms 3 and 4, as write-verify has them."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmem._tensors import indices, picked
from torchmem.programming.algorithms.listings import LayerToWrite, read_cells
from torchmem.programming.algorithms.record import WriteRecord
from torchmem.programming.faults import FaultFinder, WritingBench
from torchmem.programming.settings import LayerSettings
from torchmem.programming.verify.bench import SaturatedBench
from torchmem.programming.verify.controller import Verifier
from torchmem.programming.verify.doses import SILENT, Polarity
from torchmem.programming.verify.settings import VerifySettings
from torchmem.programming.verify.stalls import StallFinder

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


class VerifyingBench(SaturatedBench, WritingBench):
    """A bench that writes by write-verify."""

    def write(self, layers: Sequence[LayerToWrite]) -> None:
        """The last layer first, as in the paper, unless there are thresholds.

        With those a write moves nothing upstream, and paths do better through written cells.
        """
        for layer in layers if self.datasheet.kind.holds else reversed(layers):
            for batch in layer.batches(self):
                write_verify(self, batch)

    def fault_finder(self, settings: LayerSettings) -> FaultFinder:
        assert isinstance(settings, VerifySettings)
        return StallFinder(self, settings)
