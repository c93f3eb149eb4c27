"""The books that are kept while one layer is written: pulses, errors, faults, time and energy."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

from torchmem import _checks
from torchmem._tensors import indices, picked
from torchmem.chip.paths import Paths
from torchmem.circuit.mapping import Layout
from torchmem.errors import WriteError
from torchmem.nn.state.hardware import MISSED
from torchmem.programming.algorithms.bench import Bench
from torchmem.programming.algorithms.listings import Progress
from torchmem.programming.algorithms.record import WriteRecord
from torchmem.programming.algorithms.schedules import Schedule, schedule_for, schedule_of
from torchmem.programming.faults import FaultFinder
from torchmem.programming.reports import CellHistory, LayerReport
from torchmem.programming.settings import LayerSettings

Task = Callable[[Bench, "LayerWriter"], Iterator[WriteRecord]]

_FEW_MISSES = 0.05  # of a layer's cells; more than that is no chip to make up for, but a failure


class LayerWriter:
    """Hands Algorithm 4 the paths of one layer, and records what comes of them.

    Attributes:
        task: A function of ``tasks``, which says what cells are due; None for a layer left alone.
        layout: What the layer should hold.
        targets, switches, gain: The same, once faults and wires have been made up for.
        faults: 0, STUCK, OUT_OF_RANGE or MISSED for each cell, as found from its currents.
        blocked: Cells that were given up at their present target.
        missed: Cells that used up their pulses.
        finder: None where no cell is ever given up.
        carried_far: Whether the fluxes may be far beyond their range. Such a flux looks stuck on
            its long way back, so it is not given up.
        far_off: Whether cells were given up that should not have been, and the weights show it.
        totals_only: Whether the report of a large layer may leave out its cells, unless it fails.
        progress: Is told of the cells of the first pass.
    """

    def __init__(
        self, settings: LayerSettings, layout: Layout, task: Task | None, history: bool
    ) -> None:
        self.settings, self.layout, self.task = settings, layout, task
        self.targets = targets = layout.memductance
        self.switches, self.gain = layout.switches, layout.gain
        self.pulses = targets.new_zeros(targets.shape, dtype=torch.int32)
        self.errors = targets.new_zeros(targets.shape, dtype=settings.spec.dtype)
        self.faults = targets.new_zeros(targets.shape, dtype=torch.int8)
        self.missed, self.blocked = self.faults.bool(), self.faults.bool()
        self.reads, self.chip_time, self.energy = 0, 0.0, 0.0
        self.weight_error: float | None = None
        self.finder: FaultFinder | None = None
        self.progress: Progress = int
        self.totals_only = False
        self.carried_far, self.far_off, self._counting = False, False, True
        self._histories: dict[tuple[int, int], CellHistory] | None = {} if history else None

    def batches(self, bench: Bench) -> Iterator[WriteRecord]:
        """Batches of cells. Algorithm 3 is run on each before the next is asked for."""
        return iter(()) if self.task is None else self.task(bench, self)

    def schedule(self, wanted: Tensor | None = None) -> Schedule:
        settings = self.settings
        if settings.datasheet.kind.holds and settings.schedule == "parallel" and wanted is not None:
            # No write moves another cell, so the simulator may take them as they lie in memory.
            return schedule_of(settings.datasheet, settings.layer, indices(wanted.flatten()))
        return schedule_for(settings.datasheet, settings.layer, settings.schedule, wanted)

    def one_pass(self, bench: Bench, schedule: Schedule) -> Iterator[WriteRecord]:
        """The schedule's cells. Raises WriteError once a cell has used up its pulses."""
        last = max((int(rounds.max()) for rounds in schedule.rounds if len(rounds)), default=0)
        slowest = self.targets.new_zeros(last + 1)
        with self.metered(bench):
            for paths, rounds in schedule.routed(bench.routed).disjoint_batches(
                bench.datasheet, self.settings.batch
            ):
                cells = paths.cells(self.settings.layer, self.targets.shape[1])
                yield (record := self._open(bench, paths, cells))
                self._close(record, cells)
                slowest.scatter_reduce_(0, rounds, record.seconds, "amax")
                self.progress(len(paths) * self._counting)
                if picked(self.missed, cells).count_nonzero():
                    break
        self.chip_time += float(slowest.sum())
        self._counting = False
        if self.missed.any():
            raise WriteError(f"{_checks.label(self.settings.spec.name)}: {self._failure()}")

    @contextmanager
    def metered(self, bench: Bench) -> Iterator[None]:
        before = bench.energy
        yield
        self.energy += bench.energy - before

    def _open(self, bench: Bench, paths: Paths, cells: Tensor) -> WriteRecord:
        history = self._histories is not None
        record = WriteRecord(bench, self.settings, paths, picked(self.targets, cells), history)
        record.tick = partial(self.progress, 0)
        if self.carried_far and not bench.datasheet.kind.holds:
            record.hopeless = lambda places, stalled: None
        elif self.finder is not None:
            record.hopeless = partial(self.finder.hopeless, record)
        return record

    def _close(self, record: WriteRecord, cells: Tensor) -> None:
        """Enter a batch in the layer's books. A cell written again keeps only its last history."""
        if self._histories is not None:
            places = (divmod(cell, self.targets.shape[1]) for cell in cells.tolist())
            self._histories.update(zip(places, record.histories(), strict=True))
        _put(self.blocked, cells, record.given_up)
        _put(self.missed, cells, record.off & ~record.given_up)
        if self.finder is not None:
            _put(self.finder.ends, cells, record.measured)
            if record.off.count_nonzero():
                self._see_to_faults(self.finder, record, cells)
        self.pulses.view(-1).scatter_add_(0, cells, record.pulses)
        _put(self.errors, cells, record.targets - record.measured)
        self.reads += record.reads

    def _see_to_faults(self, finder: FaultFinder, record: WriteRecord, cells: Tensor) -> None:
        """The cells that were given up, and those that used up their pulses."""
        if len(lost := indices(record.given_up)):
            given_up, targets = cells[lost], record.targets[lost]
            pulses, seconds, rest = finder.take_back(record.paths[lost], given_up, targets)
            self.faults.put_(given_up, finder.diagnose(given_up, rest, targets))
            record.measured[lost] = rest
            record.pulses[lost] += pulses
            record.seconds[lost] += seconds + record.read_time
            record.reads += self.settings.repeats * len(given_up) * finder.counts_reads
        late = cells[indices(record.off & ~record.given_up & self.settings.tolerates_misses)]
        if (
            len(late)
            and len(late) + int((self.faults == MISSED).sum())
            <= 2 + _FEW_MISSES * self.faults.numel()
        ):
            finder.pin(late)
            for marks, value in ((self.faults, MISSED), (self.blocked, True), (self.missed, False)):
                marks.view(-1).index_fill_(0, late, value)

    def attainable_targets(self) -> Tensor:
        """The targets, but for a cell that was given up, what it measures."""
        return self.targets - self.errors * self.blocked if self.blocked.any() else self.targets

    def report(self) -> LayerReport:
        report = LayerReport(
            name=self.settings.spec.name,
            epsilon=self.settings.epsilon,
            chip_time=self.chip_time,
            energy=self.energy,
            reads=self.reads,
            converged=not (self.missed.any() or self.blocked.any() or self.far_off),
            weight_error=self.weight_error,
            pulses=self.pulses,
            errors=self.errors,
            _faults=self.faults
            if self.faults.any()
            else self.faults.new_zeros(()).expand_as(self.faults),
            resolution=self.settings.resolution,
            _histories=self._histories,
        )
        return report._totals() if self.totals_only and not self.missed.any() else report

    def _failure(self) -> str:
        """Which cell missed its target by most, and what may help."""
        worst = int(self.errors.abs().where(self.missed, -math.inf).argmax())
        cell = divmod(worst, self.errors.shape[1])
        settings, target = self.settings, float(self.targets[cell])
        remedies = "raise epsilon or max_pulses"
        if settings.controller == "proportional":
            remedies += ", or use controller='adaptive'"
        return (
            f"cell {cell} did not converge within {settings.max_pulses} pulses: it measures "
            f"{target - float(self.errors[cell]):.8g} against a target of {target:.8g}, with "
            f"epsilon {settings.epsilon:.3g}; {remedies}"
        )


def _put(matrix: Tensor, cells: Tensor, values: Tensor) -> None:
    matrix.view(-1).scatter_(0, cells, values.to(matrix.dtype))
