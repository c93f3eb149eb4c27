"""What training has cost a chip."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor

from torchmem._table import table


@dataclass(frozen=True)
class LayerTrainingCost:
    """One layer's part of a ``TrainingCost``.

    Attributes:
        pulses: (rows, columns): how many each memristor has had.
        growths: How often its gain was raised, and its cells rewritten.
    """

    name: str
    pulses: Tensor = field(repr=False)
    reads: int
    chip_time: float
    energy: float
    growths: int


@dataclass(frozen=True, repr=False)
class TrainingCost:
    """The pulses and reads of all steps so far. ``torchmem.cost`` gives that of a forward pass."""

    steps: int
    layers: tuple[LayerTrainingCost, ...]

    @property
    def pulses(self) -> int:
        return sum(int(layer.pulses.sum()) for layer in self.layers)

    @property
    def pulses_per_cell(self) -> float:
        """The mean over all memristors."""
        return self.pulses / sum(layer.pulses.numel() for layer in self.layers)

    @property
    def most_pulses(self) -> int:
        """Those of the memristor that wears out first."""
        return max(int(layer.pulses.max()) for layer in self.layers)

    @property
    def reads(self) -> int:
        """Block signals that measured a cell, counted once for each cell and repeat."""
        return sum(layer.reads for layer in self.layers)

    @property
    def chip_time(self) -> float:
        """In seconds, with the layers handled one after the other."""
        return sum(layer.chip_time for layer in self.layers)

    @property
    def energy(self) -> float:
        """In joules, in the memristors alone."""
        return sum(layer.energy for layer in self.layers)

    def __repr__(self) -> str:
        rows = [
            {
                "layer": layer.name or "(itself)",
                "pulses a cell": float(layer.pulses.double().mean()),
                "most": int(layer.pulses.max()),
                "reads a cell": layer.reads / layer.pulses.numel(),
                "growths": layer.growths,
                "time (s)": layer.chip_time,
                "energy (J)": layer.energy,
            }
            for layer in self.layers
        ]
        return (
            f"{table(rows)}\n{self.steps:,} steps: {self.pulses_per_cell:.3g} pulses a cell, "
            f"{self.chip_time:.3g} s on the chip, {self.energy:.3g} J"
        )
