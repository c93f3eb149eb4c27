"""The books that are kept while one layer is written: pulses, errors, faults, time and energy."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchmem import _checks
from torchmem.chip.paths import Paths
from torchmem.errors import WriteError
from torchmem.programming.algorithms.bench import Bench
from torchmem.programming.algorithms.listings import Progress
from torchmem.programming.algorithms.schedules import Schedule, schedule_for
from torchmem.programming.faults import FaultFinder, TallyingBench
from torchmem.programming.reports import LayerReport, PulseLog
from torchmem.programming.settings import LayerSettings


class LayerWriter:
    """Hands Algorithm 4 the paths of one layer, and records what comes of them.

    This class itself writes nothing. Its subclasses in ``tasks`` say which cells are due.

    Attributes:
        targets, switches, gain: What the layer should hold. Making up for faults changes them.
        faults: 0, STUCK or OUT_OF_RANGE for each cell, as found from its currents.
        blocked: Cells that were given up at their present target.
        missed: Cells that used up their pulses.
        finder: None where no cell is ever given up.
        progress: Is told of the cells of the first pass.
    """

    def __init__(self, settings: LayerSettings, targets: Tensor, history: bool) -> None:
        self.settings, self.targets = settings, targets
        self.switches: Tensor | None = None
        self.gain: float | None = None
        self.pulses = targets.new_zeros(targets.shape, dtype=torch.int32)
        self.errors = targets.new_zeros(targets.shape, dtype=settings.spec.dtype)
        self.faults = targets.new_zeros(targets.shape, dtype=torch.int8)
        self.missed, self.blocked = self.faults.bool(), self.faults.bool()
        self.reads, self.chip_time, self.energy = 0, 0.0, 0.0
        self.weight_error: float | None = None
        self.finder: FaultFinder | None = None
        self.progress: Progress = int
        self._counting = True
        self._log = PulseLog(settings.period, settings.epsilon) if history else None

    def paths(self, bench: Bench) -> Iterator[Paths]:
        """Batches of paths. Algorithm 3 is run on each before the next is asked for."""
        yield from ()

    def targets_of(self, paths: Paths) -> Tensor:
        return self.targets.take(self._cells(paths))

    def watch(self, paths: Paths, voltages: Tensor, measured: Tensor, off: Tensor) -> Tensor:
        """Record a pulse, and take the cells that are given up out of those that are ``off``."""
        cells = self._cells(paths)
        targets = self.targets.take(cells)
        self.pulses.put_(cells, self.pulses.take(cells) + 1)
        self.errors.put_(cells, (targets - measured).to(self.errors.dtype))
        if self._log is not None:
            self._log.add(cells, voltages, measured)
        if self.finder is not None:
            hopeless = off & self.finder.hopeless(paths, cells, measured, targets)
            self.blocked.put_(cells, hopeless)
            off = off & ~hopeless
        self.missed.put_(cells, off)
        self.progress(0)
        return off

    def look_for_faults(self, bench: Bench) -> None:
        """From now on, give cells up, if this is a chip that may have faulty ones."""
        if isinstance(bench, TallyingBench):
            self.finder = FaultFinder(bench, self.settings)

    def schedule(self, wanted: Tensor | None = None) -> Schedule:
        settings = self.settings
        return schedule_for(settings.datasheet, settings.layer, settings.schedule, wanted)

    def one_pass(self, bench: Bench, schedule: Schedule) -> Iterator[Paths]:
        """The schedule's paths. Raises WriteError once a cell has used up its pulses."""
        last = max((int(rounds.max()) for rounds in schedule.rounds if len(rounds)), default=0)
        slowest = self.targets.new_zeros(last + 1)
        with self.metered(bench):
            for paths, rounds in schedule.disjoint_batches(bench.datasheet):
                cells = self._cells(paths)
                before = self.pulses.take(cells)
                yield paths
                seconds = self._close_batch(bench, paths, cells, self.pulses.take(cells) - before)
                slowest.scatter_reduce_(0, rounds, seconds, "amax")
                self.progress(len(paths) * self._counting)
                if self.missed.take(cells).any():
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

    def _cells(self, paths: Paths) -> Tensor:
        return paths.cells(self.settings.layer, self.targets.shape[1])

    def _close_batch(self, bench: Bench, paths: Paths, cells: Tensor, pulses: Tensor) -> Tensor:
        """Count the reads, and see to the cells that were given up. Returns each path's time."""
        period, repeats = self.settings.period, self.settings.repeats
        verifying = 4 * repeats * bench.tau(repeats, brief=True)
        seconds = pulses.double() * (period + verifying)
        self.reads += repeats * int(pulses.sum())
        if self._log is not None:
            self._log.close_batch(self.targets)
        if self.finder is not None and (lost := self.blocked.take(cells)).any():
            cells, (more, rest) = cells[lost], self.finder.take_back(paths[lost])
            targets = self.targets.take(cells)
            self.faults.put_(cells, self.finder.diagnose(cells, rest, targets))
            self.pulses.put_(cells, self.pulses.take(cells) + more.int())
            self.errors.put_(cells, (targets - rest).to(self.errors.dtype))
            seconds[lost] += more * period + verifying
        return seconds

    def attainable_targets(self) -> Tensor:
        """The targets, but for a cell that was given up, what it measures."""
        return self.targets - self.errors * self.blocked if self.blocked.any() else self.targets

    def report(self) -> LayerReport:
        return LayerReport(
            name=self.settings.spec.name,
            epsilon=self.settings.epsilon,
            chip_time=self.chip_time,
            energy=self.energy,
            reads=self.reads,
            converged=not (self.missed.any() or self.blocked.any()),
            weight_error=self.weight_error,
            pulses=self.pulses,
            errors=self.errors,
            _faults=self.faults
            if self.faults.any()
            else self.faults.new_zeros(()).expand_as(self.faults),
            _histories=None if self._log is None else self._log.histories,
        )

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
