"""Reading, pulsing and writing chosen cells of a circuit, with all of it entered in the ledgers."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchmem.chip.paths import Paths
from torchmem.chip.terminals import Terminals
from torchmem.programming.algorithms.listings import read_cells
from torchmem.programming.algorithms.schedules import schedule_of
from torchmem.programming.learning.ledger import Ledger
from torchmem.programming.settings import LayerSettings
from torchmem.programming.verify.bench import SaturatedBench
from torchmem.programming.verify.loop import verify_cells

Places = Tensor | slice

_SILENT, _PATIENCE = 0.2, 3  # a write gives up after so many pulses in a row that go so short a way


class LedgerBench(SaturatedBench):
    """The bench of one step. Cells are given by their flat indices, in ascending order."""

    def __init__(self, terminals: Terminals, ledgers: Sequence[Ledger]) -> None:
        super().__init__(terminals, ledgers[0].settings.verify.datasheet)
        self.ledgers = ledgers

    def read(self, layer: int, cells: Tensor) -> None:
        """Learn where these cells are. Nothing is corrected: the wanted weights follow."""
        ledger, measured = self.ledgers[layer], self._blanks(cells)
        repeats = ledger.settings.verify.repeats

        def read_batch(paths: Paths, places: Places) -> Tensor:
            signal = self.signal(paths.layers, repeats, brief=True)
            measured[places] = found = read_cells(self, paths, signal)[:, -1]
            return torch.full_like(found, 4 * repeats * signal.tau)

        self._visit(layer, cells, read_batch, disjoint=False)
        ledger.reads += repeats * len(cells)
        self._enter_reads(ledger, cells, measured, keep_unsent=True)

    def nudge(self, layer: int, cells: Tensor, moves: Tensor) -> None:
        """One pulse for each cell, sized for the nominal device. ``moves`` count as sent."""
        ledger = self.ledgers[layer]
        before, signs = ledger.cells.take(cells), moves.sign()
        voltages, widths, shares = ledger.settings.pulses(before, moves)

        def pulse_batch(paths: Paths, places: Places) -> Tensor:
            self.send(paths, signs[places], voltages[places], seconds := widths[places])
            return seconds

        self._visit(layer, cells, pulse_batch, disjoint=True)
        ledger.blind.put_(cells, ledger.blind.take(cells) + 1)
        ledger.believe(cells, before.addcmul_(moves, shares), keep_unsent=False)
        pairs = cells % len(ledger.held)
        surplus = ledger.gain * (shares - 1) * moves.where(pairs == cells, -moves)
        ledger.wanted.index_add_(0, pairs, surplus.to(ledger.wanted.dtype))

    def write(self, layer: int, cells: Tensor, targets: Tensor) -> Tensor:
        """Write-verify. Returns which of the cells did not arrive."""
        ledger = self.ledgers[layer]
        repeats = ledger.settings.verify.repeats
        watcher = _Watcher(ledger, cells, targets, 4 * repeats * self.tau(repeats, brief=True))

        def write_batch(paths: Paths, places: Places) -> Tensor:
            verify_cells(self, paths, watcher)
            return watcher.seconds[places]

        self._visit(layer, cells, write_batch, disjoint=True)
        self._enter_reads(ledger, cells, watcher.measured, keep_unsent=False)
        return watcher.missed

    def send(self, paths: Paths, sign: float | Tensor, voltages: Tensor, widths: Tensor) -> None:
        """What a pulse moves upstream is known, and becomes a step that those cells still need."""
        super().send(paths, sign, voltages, widths)
        for layer in paths.layers:
            ledger = self.ledgers[layer]
            cells = paths.cells(layer, ledger.settings.spec.columns)
            if layer == paths.layers[-1]:
                ledger.pulses.put_(cells, ledger.pulses.take(cells) + 1)
            elif not self.datasheet.has_thresholds:
                moves = sign * self._feeding[layer] * widths * ledger.slopes.take(cells)
                ledger.blind.put_(cells, moves.abs() / ledger.settings.epsilon, accumulate=True)
                ledger.believe(cells, ledger.cells.take(cells) + moves, keep_unsent=False)

    def _visit(
        self, layer: int, cells: Tensor, work: Callable[[Paths, Places], Tensor], disjoint: bool
    ) -> None:
        """``work`` gets paths and their places in ``cells``, and returns each one's time."""
        if not len(cells):
            return
        ledger, before = self.ledgers[layer], self.energy
        schedule = schedule_of(self.datasheet, layer, cells).routed(self.routed)
        batches = (
            schedule.disjoint_batches(self.datasheet) if disjoint else schedule.timed_batches()
        )

        def places(paths: Paths) -> Places:
            return slice(None) if len(paths) == len(cells) else _places(ledger, cells, paths)

        found = [(rounds, work(paths, places(paths))) for paths, rounds in batches if len(paths)]
        rounds, seconds = map(torch.cat, zip(*found, strict=True))
        slowest = seconds.new_zeros(int(rounds.max()) + 1)
        ledger.chip_time += float(slowest.scatter_reduce_(0, rounds, seconds, "amax").sum())
        ledger.energy += self.energy - before

    def _enter_reads(
        self, ledger: Ledger, cells: Tensor, measured: Tensor, keep_unsent: bool
    ) -> None:
        ledger.blind.put_(cells, torch.zeros_like(measured))
        if not self.datasheet.has_thresholds:
            ledger.slopes.put_(cells, ledger.settings.slopes(measured))
        ledger.believe(cells, measured, keep_unsent)

    @staticmethod
    def _blanks(cells: Tensor) -> Tensor:
        return torch.zeros_like(cells, dtype=torch.float64)


def _places(ledger: Ledger, cells: Tensor, paths: Paths) -> Tensor:
    return torch.searchsorted(cells, paths.cells(paths.layers[-1], ledger.settings.spec.columns))


class _Watcher:
    """Follows a write-verify. A cell is visited again and again, so it is given up soon."""

    def __init__(self, ledger: Ledger, cells: Tensor, targets: Tensor, read_time: float) -> None:
        self.settings: LayerSettings = ledger.settings.verify
        self._ledger, self._cells, self._targets = ledger, cells, targets
        self._read_time, self._silent = read_time, torch.zeros_like(cells)
        self.measured, self.seconds = torch.zeros_like(targets), torch.zeros_like(targets)
        self.missed = torch.zeros_like(cells, dtype=torch.bool)

    def targets_of(self, paths: Paths) -> Tensor:
        return self._targets[_places(self._ledger, self._cells, paths)]

    def watch(
        self,
        paths: Paths,
        voltages: Tensor,
        measured: Tensor,
        off: Tensor,
        widths: Tensor,
        stalled: Tensor | None = None,
    ) -> Tensor:
        places = _places(self._ledger, self._cells, paths)
        before, targets = self.measured[places], self._targets[places]
        # Far from its target, a cell may rightly need many pulses that each move it a few ε.
        enough = (_SILENT * (targets - before).abs()).clamp_(max=2 * self.settings.epsilon)
        silent = (voltages != 0) & ((measured - before).abs() < enough)
        self._silent[places] = count = (self._silent[places] + 1) * silent
        self.measured[places], self.missed[places] = measured, off
        self.seconds[places] += widths + self._read_time
        self._ledger.reads += self.settings.repeats * len(places)
        return off & (count < _PATIENCE)
