"""Algorithms 3 and 4, as write-verify has them."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from torchmem._tensors import indices
from torchmem.programming.algorithms.listings import LayerToWrite, read_cells
from torchmem.programming.algorithms.record import WriteRecord
from torchmem.programming.faults import FaultFinder, WritingBench
from torchmem.programming.settings import LayerSettings
from torchmem.programming.verify.bench import SaturatedBench
from torchmem.programming.verify.controller import Verifier
from torchmem.programming.verify.doses import SILENT
from torchmem.programming.verify.settings import VerifySettings
from torchmem.programming.verify.stalls import StallFinder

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
    epsilon, cells = settings.tolerances(targets), torch.arange(len(paths), device=targets.device)
    found, none = read_cells(bench, paths, signal)[:, -1], torch.zeros_like(targets)
    cells = cells[record.enter(cells, none, none, found, (targets - found).abs() > epsilon)]
    silent = torch.zeros_like(targets)
    for number in range(1, settings.max_pulses + 1):
        left = []
        rising = targets[cells] > record.measured[cells]
        for side, due in zip(settings.sides, (cells[~rising], cells[rising]), strict=True):
            if not len(due):
                continue
            before, along, wanted = record.measured[due], paths[due], targets[due]
            pulse, way = controller.pulse(side, due, wanted, before), (wanted - before).abs_()
            bench.send(along, side.sign, pulse.voltages, pulse.widths)
            after = read_cells(bench, along, signal)[:, -1]
            off = (wanted - after).abs() > epsilon[due]
            stalled = controller.learn(pulse, after, settings.spread(before) / way, number)
            if hasty:  # far from its target, a cell may rightly need many pulses of a few ε each
                enough = (SILENT * way).clamp_(max=2 * settings.epsilon)
                silent[due] = (silent[due] + 1) * ((after - before).abs() < enough)
                stalled = indices(silent[due] >= _HASTY)
            stalled = torch.zeros_like(off).index_fill_(0, stalled, True)
            voltages = side.sign * pulse.voltages
            left.append(due[record.enter(due, voltages, pulse.widths, after, off, stalled)])
        if not left:
            return
        cells = torch.cat(left)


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
