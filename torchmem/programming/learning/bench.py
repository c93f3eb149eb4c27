"""Reading, pulsing and writing chosen cells of a circuit, with all of it entered in the ledgers."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchmem._tensors import picked
from torchmem.chip.paths import Paths
from torchmem.chip.terminals import Terminals
from torchmem.programming.algorithms.listings import read_cells
from torchmem.programming.algorithms.record import WriteRecord
from torchmem.programming.algorithms.schedules import BATCH, schedule_of
from torchmem.programming.learning.ledger import Ledger
from torchmem.programming.verify.bench import SaturatedBench
from torchmem.programming.verify.loop import write_verify
from torchmem.programming.verify.whole_pulses import write_whole

Places = Tensor | slice
_ALL = slice(None)


class LedgerBench(SaturatedBench):
    """The bench of one step. Cells are given by their flat indices, in ascending order."""

    def __init__(self, terminals: Terminals, ledgers: Sequence[Ledger]) -> None:
        super().__init__(terminals, ledgers[0].settings.verify.datasheet)
        self.ledgers = ledgers

    def read(self, layer: int, cells: Tensor) -> None:
        """Learn where these cells are. Nothing is corrected: the wanted weights follow."""
        ledger, measured = self.ledgers[layer], torch.zeros_like(cells, dtype=torch.float64)
        repeats = ledger.settings.verify.repeats

        def read_batch(paths: Paths, places: Places) -> Tensor:
            signal = self.signal(paths.layers, repeats, brief=True)
            measured[places] = found = read_cells(self, paths, signal)[:, -1]
            return torch.full_like(found, 4 * repeats * signal.tau)

        self._visit(layer, cells, read_batch, disjoint=False)
        ledger.reads += repeats * len(cells)
        ledger.enter_reads(cells, measured, keep_unsent=True)

    def nudge(self, layer: int, cells: Tensor, before: Tensor, moves: Tensor) -> None:
        """One pulse for each cell, sized for the nominal device. ``moves`` count as sent."""
        ledger, signs = self.ledgers[layer], moves.sign()
        voltages, widths, shares = ledger.settings.pulses(before, moves)

        def pulse_batch(paths: Paths, places: Places) -> Tensor:
            pulses = [v if places is _ALL else v[places] for v in (signs, voltages, widths)]
            self.send(paths, *pulses)
            return pulses[-1]

        self._visit(layer, cells, pulse_batch, disjoint=True)
        ledger.blind.view(-1).scatter_add_(0, cells, torch.ones_like(moves))
        ledger.believe(cells, before.addcmul_(moves, shares), keep_unsent=False)
        if shares.sub_(1).count_nonzero():
            pairs = cells % len(ledger.held)
            surplus = ledger.gain * shares * moves.where(pairs == cells, -moves)
            ledger.wanted.index_add_(0, pairs, surplus.to(ledger.wanted.dtype))

    def write(self, layer: int, cells: Tensor, targets: Tensor) -> Tensor:
        """Write-verify. Returns which of the cells did not arrive."""
        ledger, measured = self.ledgers[layer], torch.zeros_like(targets)
        missed = torch.zeros_like(cells, dtype=torch.bool)

        def write_batch(paths: Paths, places: Places) -> Tensor:
            record = WriteRecord(self, ledger.settings.verify, paths, targets[places])
            (write_whole if ledger.settings.whole else write_verify)(self, record, hasty=True)
            measured[places], missed[places] = record.measured, record.off
            ledger.reads += record.reads
            return record.seconds

        self._visit(layer, cells, write_batch, disjoint=True, size=ledger.settings.verify.batch)
        ledger.enter_reads(cells, measured, keep_unsent=False)
        return missed

    def send(self, paths: Paths, sign: float | Tensor, voltages: Tensor, widths: Tensor) -> None:
        """What a pulse moves upstream is known, and becomes a step that those cells still need."""
        super().send(paths, sign, voltages, widths)
        for layer in paths.layers:
            ledger = self.ledgers[layer]
            cells = paths.cells(layer, ledger.settings.spec.columns)
            if layer == paths.layers[-1]:
                ledger.pulses.view(-1).scatter_add_(0, cells, torch.ones_like(cells))
            elif not self.datasheet.kind.holds:
                moves = sign * self._feeding[layer] * widths * picked(ledger.slopes, cells)
                ledger.blind.view(-1).scatter_add_(0, cells, moves.abs() / ledger.settings.epsilon)
                ledger.believe(cells, picked(ledger.cells, cells) + moves, keep_unsent=False)

    def _visit(
        self,
        layer: int,
        cells: Tensor,
        work: Callable[[Paths, Places], Tensor],
        disjoint: bool,
        size: int = BATCH,
    ) -> None:
        """``work`` gets paths and their places in ``cells``, and returns each one's time."""
        if not (count := cells.numel()):
            return
        ledger, before = self.ledgers[layer], self.energy
        schedule = schedule_of(self.datasheet, layer, cells)
        if layer == 0 and count <= size:  # one batch, in the order of ``cells``
            rounds, seconds = schedule.rounds[0], work(schedule.groups[0], _ALL)
        else:
            schedule, columns = schedule.routed(self.routed), ledger.settings.spec.columns
            batches = schedule.disjoint_batches(self.datasheet, size)
            timed = [
                (rounds, work(paths, torch.searchsorted(cells, paths.cells(layer, columns))))
                for paths, rounds in (batches if disjoint else schedule.timed_batches())
                if len(paths)
            ]
            rounds, seconds = map(torch.cat, zip(*timed, strict=True))
        slowest = seconds.new_zeros(int(rounds.max()) + 1)
        ledger.chip_time += float(slowest.scatter_reduce_(0, rounds, seconds, "amax").sum())
        ledger.energy += self.energy - before
