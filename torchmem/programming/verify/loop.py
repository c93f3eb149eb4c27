"""Algorithms 3 and 4, as write-verify has them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchmem.chip.paths import Paths
from torchmem.programming.algorithms.listings import read_cells
from torchmem.programming.layer_writer import LayerWriter
from torchmem.programming.settings import LayerSettings
from torchmem.programming.verify.bench import SaturatedBench
from torchmem.programming.verify.controller import Verifier
from torchmem.programming.verify.settings import VerifySettings
from torchmem.programming.verify.stalls import patience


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


def verify_circuit(bench: SaturatedBench, layers: Sequence[LayerWriter]) -> None:
    """The last layer first, as in the paper, unless there are thresholds.

    With those a write moves nothing upstream, and paths do better through cells that are written.
    """
    for layer in layers if bench.datasheet.has_thresholds else reversed(layers):
        for paths in layer.paths(bench):
            verify_cells(bench, paths, layer)
