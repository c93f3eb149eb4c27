"""Finding, from currents alone, the cells that cannot reach their targets."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmem.chip.paths import Paths
from torchmem.chip.terminals import Relay, Terminals
from torchmem.nn.state.hardware import OUT_OF_RANGE, STUCK
from torchmem.programming.algorithms.bench import Bench, Measurement
from torchmem.programming.algorithms.controllers import source_for
from torchmem.programming.algorithms.listings import read_cells
from torchmem.programming.algorithms.record import WriteRecord
from torchmem.programming.datasheet import Datasheet
from torchmem.programming.settings import LayerSettings


class TallyingBench(Bench):
    """A bench that adds up the flux that it sends to each cell, from the measured voltages."""

    def __init__(self, terminals: Terminals, datasheet: Datasheet, relays: Sequence[Relay]) -> None:
        super().__init__(terminals, datasheet, relays)
        self._sent = [datasheet.zeros(layer) for layer in range(len(datasheet.layers))]

    def pulse(self, paths: Paths, voltages: Tensor, duration: float) -> Measurement:
        seen = super().pulse(paths, voltages, duration)
        for layer, across in zip(paths.layers, seen.voltages.T, strict=True):
            sent = self._sent[layer]
            sent.view(-1).index_add_(0, paths.cells(layer, sent.shape[1]), across, alpha=duration)
        return seen

    def sent_to(self, paths: Paths) -> Tensor:
        """The tally of the cells that these paths lead to."""
        layer = paths.layers[-1]
        return self._sent[layer].take(paths.cells(layer, self._sent[layer].shape[1]))


class FaultFinder(ABC):
    """What is known of the cells of a layer that were given up.

    Attributes:
        low, high: What each cell is believed to reach.
        ends: What each measured last.
    """

    _BACK_OFF = 0.7  # of the way to where a cell stopped responding: that end is unreachable
    counts_reads = False

    def __init__(self, bench: Bench, settings: LayerSettings) -> None:
        self.bench, self.settings = bench, settings
        self.ends = settings.datasheet.zeros(settings.layer)
        self.low, self.high = (torch.full_like(self.ends, end) for end in settings.usable)

    def hopeless(
        self, record: WriteRecord, places: Tensor, stalled: Tensor | None
    ) -> Tensor | None:
        """Which cells to give up, if they are still off. ``stalled`` is the controller's view."""
        return stalled

    @abstractmethod
    def take_back(self, paths: Paths, cells: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
        """Drive these cells back. Returns each one's pulses, their time, and what it measures."""

    def diagnose(self, cells: Tensor, rest: Tensor, targets: Tensor) -> Tensor:
        """STUCK for a cell that measures the same at ``rest`` as it did, else OUT_OF_RANGE."""
        end = self.ends.take(cells)
        stuck = (end - rest).abs() <= self.settings.noise_margin(rest)
        reach = (rest + self._BACK_OFF * (end - rest)).where(~stuck, (rest + end) / 2)
        upward = targets > end
        low, high = self.low.take(cells), self.high.take(cells)
        self.low.put_(cells, reach.where(stuck | ~upward, low.minimum(reach)))
        self.high.put_(cells, reach.where(stuck | upward, high.maximum(reach)))
        return torch.where(stuck, STUCK, OUT_OF_RANGE).to(torch.int8)

    def pin(self, cells: Tensor) -> None:
        """Take these cells as they are."""
        for ends in (self.low, self.high):
            ends.put_(cells, self.ends.take(cells))


class TallyFinder(FaultFinder):
    """Gives up the cells that take more flux than their whole range needs."""

    bench: TallyingBench

    def hopeless(
        self, record: WriteRecord, places: Tensor, stalled: Tensor | None
    ) -> Tensor | None:
        errors = record.targets[places] - record.measured[places]
        return errors.sign() * self.bench.sent_to(record.paths[places]) > self.settings.patience

    def take_back(self, paths: Paths, cells: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
        """Withdraw the flux that was spent in vain on these cells, and so on their paths."""
        bench, settings = self.bench, self.settings
        pulses = torch.ones(len(paths), dtype=torch.long, device=paths.nodes.device)
        active = pulses.nonzero().squeeze(1)
        probe = pulses.double() * settings.first_voltage(bench, paths.layers)
        seen = bench.pulse(paths, probe, settings.period)
        for _ in range(settings.max_pulses):
            surplus = bench.sent_to(paths[active])
            pending = surplus.abs() > settings.patience / 100
            if not pending.any():
                break
            active = active[pending]
            wanted = -surplus[pending] / settings.period
            voltages = source_for(bench, paths.layers, wanted, seen[pending], settings.max_voltage)
            seen = bench.pulse(paths[active], voltages, settings.period)
            pulses[active] += 1
        signal = bench.signal(paths.layers, settings.repeats or 1, brief=True)
        return pulses, pulses.double() * settings.period, read_cells(bench, paths, signal)[:, -1]
