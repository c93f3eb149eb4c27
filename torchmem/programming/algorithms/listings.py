"""The paper's Algorithms 1 to 4. The comments quote the lines of their listings.

Where the paper handles one memristor, these handle a batch, with the result of taking them in turn.
Giving the terminals a path sets the switches as in Definition 2.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor

from torchmem.chip.paths import Paths
from torchmem.chip.terminals import Block
from torchmem.programming.algorithms.bench import Bench
from torchmem.programming.algorithms.record import WriteRecord
from torchmem.programming.algorithms.schedules import Schedule
from torchmem.programming.reports import Readout

Progress = Callable[[int], object]
Write = Callable[[Any, WriteRecord], None]
"""Algorithm 3, or what takes its place on another kind of bench."""


class LayerToWrite(Protocol):
    """What Algorithm 4 asks of each layer. A faulty chip may have a cell written more than once."""

    def batches(self, bench: Bench) -> Iterator[WriteRecord]: ...


def read_cells(bench: Bench, paths: Paths, signal: Block) -> Tensor:
    """Algorithm 1: the memductances along each path, (paths, depth). The cell's own is last."""
    currents = bench.terminals.block(paths, signal)  # apply Q(t − T/2), and measure J(T/2)
    source = currents.new_full((len(paths),), signal.amplitude)
    return bench.measurement(paths, source, currents).memductances  # W = J^ℓ / σ(J^(ℓ−1))


def read_circuit(
    bench: Bench, schedules: Sequence[Schedule], repeats: int, brief: bool, progress: Progress
) -> Readout:
    """Algorithm 2: a matrix for each schedule, with 0 for the cells that it leaves out."""
    readout = Readout()
    for schedule in schedules:  # for ℓ = 1, …, L
        layer, found = schedule.layer, bench.datasheet.zeros(schedule.layer)
        for paths, _ in schedule.timed_batches():  # for each j and k, fix a path γ
            along = read_cells(bench, paths, bench.signal(paths.layers, repeats, brief))
            found[paths.rows(layer), paths.columns(layer)] = along[:, -1]
            progress(len(paths))
        readout.append(found)
        readout.block_signals += repeats * len(torch.cat(schedule.rounds).unique())
    readout.chip_time = readout.block_signals * 4 * bench.tau(repeats, brief)  # Corollary 1
    return readout


def write_cells(bench: Bench, record: WriteRecord) -> None:
    """Algorithm 3, on paths that share no memristor."""
    settings, paths, targets = record.settings, record.paths, record.targets
    places = torch.arange(len(paths), device=targets.device)
    controller, epsilon = settings.new_controller(bench, paths.layers), settings.tolerances(targets)
    voltages = torch.full_like(targets, settings.first_voltage(bench, paths.layers))  # any x ≠ 0
    for _ in range(settings.max_pulses):
        seen = bench.pulse(paths, voltages, settings.period)  # apply P⁰ for a time T, measure J
        if settings.repeats:  # beyond the paper: under read noise, averaged reads verify
            signal = bench.signal(paths.layers, settings.repeats, brief=True)
            seen = replace(seen, memductances=read_cells(bench, paths, signal))
        measured, widths = seen.memductances[:, -1], torch.full_like(voltages, settings.period)
        off = record.enter(places, voltages, widths, measured, (targets - measured).abs() > epsilon)
        if not off.any():  # while |Ŵ − W| > ε
            return
        if not off.all():
            left = off.nonzero().squeeze(1)
            paths, targets, epsilon, seen = paths[left], targets[left], epsilon[left], seen[left]
            places = places[left]
            controller.keep(left)
        voltages = controller.voltages(targets, seen)  # P⁰ = α·(Ŵ − W)


def write_circuit(bench: Bench, layers: Sequence[LayerToWrite], write: Write = write_cells) -> None:
    """Algorithm 4. The last layer comes first, because a write moves all that is on its path."""
    for layer in reversed(layers):  # for ℓ = L, …, 1
        for batch in layer.batches(bench):  # for each j and k, fix a path γ
            write(bench, batch)
