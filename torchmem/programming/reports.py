"""What reading and writing return."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchmem import _checks
from torchmem._tensors import largest, max_norm
from torchmem.nn.state.hardware import MISSED, OUT_OF_RANGE, STUCK

_MANY_CELLS = 1 << 20


class Readout(list[Tensor]):
    """A list with each layer's memductances, (rows, columns).

    Attributes:
        block_signals: How many block signals the chip was given.
        chip_time: How long they took, in seconds.
    """

    def __init__(
        self, memductances: Iterable[Tensor] = (), block_signals: int = 0, chip_time: float = 0.0
    ) -> None:
        super().__init__(memductances)
        self.block_signals, self.chip_time = block_signals, chip_time


@dataclass(frozen=True)
class CellHistory:
    """One memristor's write, with an entry per pulse. The first pulse is the probe.

    Under write-verify the first entry is a read, with a voltage and width of 0.

    Attributes:
        times: The end of each pulse, in seconds from the start of the probe.
        voltages: The source voltage of each pulse; under write-verify, that of the cell's column.
        memductances: What was measured at its end.
    """

    times: Tensor
    voltages: Tensor
    memductances: Tensor
    target: float
    epsilon: float


@dataclass(frozen=True)
class LayerReport:
    """The write of one layer.

    Attributes:
        pulses: (rows, columns), probes included. 0 for a cell that was not written.
        errors: (rows, columns): the target less the last measured memductance. 0 if not written.
        chip_time: In seconds. Cells written at once take as long as the slowest of them.
        energy: In joules: ∫V·I in the cells and in the memristors on their paths, verifying reads
            included. NaN on terminals without an energy meter.
        reads: Block signals that verified a cell, counted once for each cell and repeat.
        weight_error: What faults or wires leave of the weights' error after compensation: its root
            mean square over that of the weights. None without faults, and with wires that were
            not compensated.
        resolution: The smallest error that a verifying read can tell from none; 0 with the ideal
            instrument.
    """

    name: str
    epsilon: float
    chip_time: float
    energy: float
    reads: int
    converged: bool
    weight_error: float | None
    pulses: Tensor = field(repr=False)
    errors: Tensor = field(repr=False)
    _faults: Tensor = field(repr=False)
    _histories: dict[tuple[int, int], CellHistory] | None = field(default=None, repr=False)
    resolution: float = 0.0
    _cells: int | None = field(default=None, repr=False)

    @property
    def max_error(self) -> float:
        """The largest measured error, but never less than the instrument can resolve."""
        return max(largest(self.errors), self.resolution)

    @property
    def stuck(self) -> Tensor:
        """(rows, columns): the cells that did not respond to pulses."""
        return self._faults == STUCK

    @property
    def out_of_range(self) -> Tensor:
        """(rows, columns): the cells that responded, but ended short of a target."""
        return self._faults == OUT_OF_RANGE

    @property
    def missed(self) -> Tensor:
        """(rows, columns): the cells that used up their pulses, and were taken as they were."""
        return self._faults == MISSED

    @property
    def cells(self) -> int:
        """How many cells were pulsed, or found to need no pulse."""
        return self._cells or int(((self.pulses != 0) | (self.errors != 0)).count_nonzero())

    def _totals(self) -> LayerReport:
        """For a large layer, a report with the same totals in next to no memory: it has one row."""
        if self.pulses.numel() < _MANY_CELLS:
            return self
        return replace(
            self,
            pulses=self.pulses.sum(dtype=torch.int64).view(1, 1),
            errors=max_norm(self.errors).view(1, 1),
            _faults=self._faults[self._faults != 0][None],
            _cells=self.cells,
        )


@dataclass(frozen=True, repr=False)
class WriteReport:
    """The outcome of a write, with a ``LayerReport`` for every layer of the network."""

    layers: tuple[LayerReport, ...]

    @property
    def converged(self) -> bool:
        """Whether every written cell measured within ε of its target."""
        return all(layer.converged for layer in self.layers)

    @property
    def pulses(self) -> int:
        """All pulses, probes included."""
        return sum(int(layer.pulses.sum(dtype=torch.int64)) for layer in self.layers)

    @property
    def max_error(self) -> float:
        """The largest distance of a measured memductance from its target."""
        return max(layer.max_error for layer in self.layers)

    @property
    def chip_time(self) -> float:
        """The time that the chip would take, in seconds."""
        return sum(layer.chip_time for layer in self.layers)

    @property
    def energy(self) -> float:
        """What the memristors dissipated, in joules."""
        return sum(layer.energy for layer in self.layers)

    @property
    def stuck(self) -> int:
        """How many cells were found stuck."""
        return sum(int(layer.stuck.count_nonzero()) for layer in self.layers)

    @property
    def out_of_range(self) -> int:
        """How many cells responded, but could not reach a target."""
        return sum(int(layer.out_of_range.count_nonzero()) for layer in self.layers)

    @property
    def missed(self) -> int:
        """How many cells used up their pulses."""
        return sum(int(layer.missed.count_nonzero()) for layer in self.layers)

    @property
    def reads(self) -> int:
        """All verifying reads."""
        return sum(layer.reads for layer in self.layers)

    @property
    def pulses_per_cell(self) -> float:
        """The mean over the cells that the write saw to."""
        return self.pulses / (sum(layer.cells for layer in self.layers) or 1)

    @property
    def reads_per_cell(self) -> float:
        return self.reads / (sum(layer.cells for layer in self.layers) or 1)

    def history(self, layer: int, row: int, column: int) -> CellHistory:
        """Every pulse of one cell. Needs ``history=True`` in the call that wrote it."""
        histories = self.layers[_checks.index("layer", layer, len(self.layers))]._histories
        if histories is None:
            raise ValueError("no history was kept; write with history=True")
        if (row, column) not in histories:
            raise ValueError(f"cell ({row}, {column}) of layer {layer} was not written")
        return histories[row, column]

    def __repr__(self) -> str:
        faults = f", stuck={self.stuck:_}, out_of_range={self.out_of_range:_}"
        faults = faults * bool(
            self.stuck or self.out_of_range
        ) + f", missed={self.missed:_}" * bool(self.missed)
        return (
            f"WriteReport(converged={self.converged}, pulses={self.pulses:_}, "
            f"pulses_per_cell={self.pulses_per_cell:.3g}, "
            f"reads_per_cell={round(self.reads_per_cell, 1):g}, "
            f"max_error={self.max_error:.3g}, chip_time={self.chip_time:.6g}, "
            f"energy={self.energy:.3g}{faults})"
        )
