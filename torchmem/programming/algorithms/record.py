"""A batch of cells to write, and what has come of that so far."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchmem.chip.paths import Paths
from torchmem.programming.algorithms.bench import Bench
from torchmem.programming.reports import CellHistory
from torchmem.programming.settings import LayerSettings


class WriteRecord:
    """The books of one batch of paths. Each tensor has an entry for each path, at its *place*.

    Attributes:
        measured: What the cell measured last.
        seconds: How long its pulses, and the reads that checked them, took.
        off: Whether it was then more than ε from its target.
        given_up: Whether it was let be although it was off.
        reads: The block signals of all those checks.
        hopeless: Says which places to give up, knowing which of them the controller finds stalled.
        tick: Is called at each entry.
    """

    def __init__(
        self,
        bench: Bench,
        settings: LayerSettings,
        paths: Paths,
        targets: Tensor,
        history: bool = False,
    ) -> None:
        self.settings, self.paths, self.targets = settings, paths, targets
        self.measured, self.seconds = torch.zeros_like(targets), torch.zeros_like(targets)
        self.pulses = torch.zeros_like(targets, dtype=torch.int32)
        self.off, self.given_up = self.pulses.bool(), self.pulses.bool()
        self.reads = 0
        self.read_time = 4 * settings.repeats * bench.tau(settings.repeats, brief=True)
        self.hopeless: Callable[[Tensor, Tensor | None], Tensor | None] = lambda _, stalled: stalled
        self.tick: Callable[[], object] = int
        self._log: list[tuple[Tensor, ...]] | None = [] if history else None

    def enter(
        self,
        places: Tensor,
        voltages: Tensor,
        widths: Tensor,
        measured: Tensor,
        off: Tensor,
        stalled: Tensor | None = None,
    ) -> Tensor:
        """Record a pulse, or with 0 V a read alone. Returns which of the cells are to go on."""
        self.measured.scatter_(0, places, measured)
        self.pulses.scatter_add_(0, places, voltages.sign().abs_().int())
        self.seconds.scatter_add_(0, places, widths + self.read_time)
        self.off.scatter_(0, places, off)
        self.reads += self.settings.repeats * places.numel()
        if self._log is not None:
            self._log.append((places, voltages, widths, measured.clone()))
        self.tick()
        if (hopeless := self.hopeless(places, stalled)) is None:
            return off
        self.given_up.scatter_(0, places, off & hopeless)
        return off & ~hopeless

    def histories(self) -> Iterator[CellHistory]:
        """One for each place, if they were kept."""
        if not self._log:
            return
        places, *columns = (torch.cat(part) for part in zip(*self._log, strict=True))
        order, sizes = places.argsort(stable=True), places.bincount().tolist()
        series = (column[order].split(sizes) for column in columns)
        for target, voltages, widths, seen in zip(self.targets.tolist(), *series, strict=True):
            yield CellHistory(widths.cumsum(0), voltages, seen, target, self.settings.epsilon)
