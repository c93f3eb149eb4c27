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
from torchmem.nn.state.hardware import MISSED
from torchmem.programming.algorithms.bench import Bench
from torchmem.programming.algorithms.listings import Progress
from torchmem.programming.algorithms.schedules import Schedule, schedule_for
from torchmem.programming.faults import FaultFinder, TallyFinder, TallyingBench
from torchmem.programming.reports import LayerReport, PulseLog
from torchmem.programming.settings import LayerSettings
from torchmem.programming.verify.bench import SaturatedBench
from torchmem.programming.verify.settings import VerifySettings
from torchmem.programming.verify.stalls import StallFinder

_FEW_MISSES = 0.05  # of a layer's cells; more than that is no chip to make up for, but a failure


class LayerWriter:
    """Hands Algorithm 4 the paths of one layer, and records what comes of them.

    This class itself writes nothing. Its subclasses in ``tasks`` say which cells are due.

    Attributes:
        targets, switches, gain: What the layer should hold. Making up for faults changes them.
        faults: 0, STUCK, OUT_OF_RANGE or MISSED for each cell, as found from its currents.
        blocked: Cells that were given up at their present target.
        missed: Cells that used up their pulses.
        finder: None where no cell is ever given up.
        progress: Is told of the cells of the first pass.
    """

    def __init__(self, settings: LayerSettings, targets: Tensor, history: bool) -> None:
        self.settings, self.targets = settings, targets
        self.switches: Tensor | None = None
        self.gain: float | None = None
        self.digital_bias: Tensor | None = None
        self.pulses = targets.new_zeros(targets.shape, dtype=torch.int32)
        self.errors = targets.new_zeros(targets.shape, dtype=settings.spec.dtype)
        self.faults = targets.new_zeros(targets.shape, dtype=torch.int8)
        self.missed, self.blocked = self.faults.bool(), self.faults.bool()
        self.reads, self.chip_time, self.energy = 0, 0.0, 0.0
        self.weight_error: float | None = None
        self.finder: FaultFinder | None = None
        self.progress: Progress = int
        self._counting, self._gives_up = True, False
        self._seconds, self._verifying = targets.new_zeros(()), 0.0  # of the present pass
        self._log = PulseLog(settings.epsilon) if history else None

    def paths(self, bench: Bench) -> Iterator[Paths]:
        """Batches of paths. Algorithm 3 is run on each before the next is asked for."""
        yield from ()

    def targets_of(self, paths: Paths) -> Tensor:
        return self.targets.take(self._cells(paths))

    def watch(
        self,
        paths: Paths,
        voltages: Tensor,
        measured: Tensor,
        off: Tensor,
        widths: Tensor | None = None,
        stalled: Tensor | None = None,
    ) -> Tensor:
        """Record a pulse, and take the cells that are given up out of those that are ``off``.

        A voltage of 0 is a read alone. Without ``widths``, every pulse has the settings' period.
        """
        cells = self._cells(paths)
        errors = self.targets.take(cells) - measured
        widths = torch.full_like(errors, self.settings.period) if widths is None else widths
        self.pulses.put_(cells, self.pulses.take(cells) + (voltages != 0))
        self.errors.put_(cells, errors.to(self.errors.dtype))
        self._seconds.put_(cells, widths + self._verifying, accumulate=True)
        self.reads += self.settings.repeats * len(paths)
        if self._log is not None:
            self._log.add(cells, voltages, widths, measured)
        if self.finder is not None:
            self.finder.ends.put_(cells, measured)
        if self.finder is not None and self._gives_up:
            hopeless = off & self.finder.hopeless(paths, errors, stalled)
            self.blocked.put_(cells, hopeless)
            off = off & ~hopeless
        self.missed.put_(cells, off)
        self.progress(0)
        return off

    def look_for_faults(self, bench: Bench, carried_far: bool = False) -> None:
        """Get ready to give cells up, if this is a chip that may have faulty ones.

        A flux that may have been ``carried_far`` looks stuck on its long way back, so is let be.
        """
        self._gives_up = not carried_far or bench.datasheet.has_thresholds
        if isinstance(bench, SaturatedBench) and isinstance(self.settings, VerifySettings):
            self.finder = StallFinder(bench, self.settings)
        elif isinstance(bench, TallyingBench) and self._gives_up:
            self.finder = TallyFinder(bench, self.settings)

    def schedule(self, wanted: Tensor | None = None) -> Schedule:
        settings = self.settings
        return schedule_for(settings.datasheet, settings.layer, settings.schedule, wanted)

    def one_pass(self, bench: Bench, schedule: Schedule) -> Iterator[Paths]:
        """The schedule's paths. Raises WriteError once a cell has used up its pulses."""
        last = max((int(rounds.max()) for rounds in schedule.rounds if len(rounds)), default=0)
        slowest, repeats = self.targets.new_zeros(last + 1), self.settings.repeats
        self._seconds = self.targets.new_zeros(self.targets.shape)
        self._verifying = 4 * repeats * bench.tau(repeats, brief=True)
        with self.metered(bench):
            for paths, rounds in schedule.routed(bench.routed).disjoint_batches(bench.datasheet):
                yield paths
                self._close_batch(paths, cells := self._cells(paths))
                slowest.scatter_reduce_(0, rounds, self._seconds.take(cells), "amax")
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

    def _close_batch(self, paths: Paths, cells: Tensor) -> None:
        """See to the cells that were given up, and to those that used up their pulses."""
        if self._log is not None:
            self._log.close_batch(self.targets)
        if (finder := self.finder) is None:
            return
        if (lost := self.blocked.take(cells)).any():
            given_up = cells[lost]
            targets = self.targets.take(given_up)
            pulses, seconds, rest = finder.take_back(paths[lost], given_up, targets)
            self.faults.put_(given_up, finder.diagnose(given_up, rest, targets))
            self.pulses.put_(given_up, self.pulses.take(given_up) + pulses.int())
            self.errors.put_(given_up, (targets - rest).to(self.errors.dtype))
            self._seconds.put_(given_up, seconds + self._verifying, accumulate=True)
            self.reads += self.settings.repeats * len(given_up) * finder.counts_reads
        late = cells[self.missed.take(cells)] if self.settings.tolerates_misses else cells[:0]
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
            resolution=self.settings.resolution,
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
