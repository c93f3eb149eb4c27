"""Algorithms 3 and 4, as write-verify has them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from torchmem.chip.paths import Paths
from torchmem.programming.algorithms.listings import LayerToWrite, read_cells
from torchmem.programming.algorithms.record import WriteRecord
from torchmem.programming.faults import FaultFinder, WritingBench
from torchmem.programming.settings import LayerSettings
from torchmem.programming.verify.bench import SaturatedBench
from torchmem.programming.verify.controller import Verifier
from torchmem.programming.verify.settings import VerifySettings
from torchmem.programming.verify.stalls import StallFinder, patience

_SILENT, _HASTY = 0.2, 3  # so many pulses in a row that go so short a way


class Verified(Protocol):
    """Whoever wants cells written. ``LayerWriter`` describes the methods."""

    settings: LayerSettings

    def targets_of(self, paths: Paths) -> Tensor: ...

    def watch(
        self,
        paths: Paths,
        voltages: Tensor,
        measured: Tensor,
        off: Tensor,
        widths: Tensor,
        stalled: Tensor | None = None,
    ) -> Tensor: ...


def verify_cells(bench: SaturatedBench, paths: Paths, layer: Verified) -> None:
    """Read; then pulse and read again, for as long as a cell is more than ε off."""
    settings, targets = layer.settings, layer.targets_of(paths)
    assert isinstance(settings, VerifySettings)
    signal = bench.signal(paths.layers, settings.repeats, brief=True)
    controller = Verifier(settings, targets, behind_neurons=len(paths.layers) > 1)
    epsilon, cells = settings.tolerances(targets), torch.arange(len(paths), device=targets.device)
    measured, none = read_cells(bench, paths, signal)[:, -1].clone(), torch.zeros_like(targets)
    off = layer.watch(paths, none, measured, (targets - measured).abs() > epsilon, none)
    cells = cells[off]
    for _ in range(settings.max_pulses):
        left = []
        rising = targets[cells] > measured[cells]
        for side, due in zip(settings.sides, (cells[~rising], cells[rising]), strict=True):
            if not len(due):
                continue
            before, along = measured[due], paths[due]
            voltages, widths = controller.pulses(side, due, before)
            bench.send(along, side.sign, voltages, widths)
            after = measured[due] = read_cells(bench, along, signal)[:, -1]
            controller.learn(side, due, (voltages, widths), before, after)
            off = (targets[due] - after).abs() > epsilon[due]
            stalled = controller.wasted[due] > patience(settings, side)
            left.append(due[layer.watch(along, side.sign * voltages, after, off, widths, stalled)])
        if not left:
            return
        cells = torch.cat(left)


def verify_circuit(bench: Any, layers: Sequence[LayerToWrite]) -> None:
    bench.write(layers)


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
    measured, silent = record.measured, torch.zeros_like(targets)
    for _ in range(settings.max_pulses):
        left = []
        rising = targets[cells] > measured[cells]
        for side, due in zip(settings.sides, (cells[~rising], cells[rising]), strict=True):
            if not len(due):
                continue
            before, along = measured[due], paths[due]
            voltages, widths = controller.pulses(side, due, before)
            bench.send(along, side.sign, voltages, widths)
            after = read_cells(bench, along, signal)[:, -1]
            controller.learn(side, due, (voltages, widths), before, after)
            off = (targets[due] - after).abs() > epsilon[due]
            stalled = controller.wasted[due] > patience(settings, side)
            if hasty:  # far from its target, a cell may rightly need many pulses of a few ε each
                enough = (_SILENT * (targets[due] - before).abs()).clamp_(max=2 * settings.epsilon)
                silent[due] = (silent[due] + 1) * ((after - before).abs() < enough)
                stalled = silent[due] >= _HASTY
            left.append(due[record.enter(due, side.sign * voltages, widths, after, off, stalled)])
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
