"""What ``cost`` reports of the crossbars themselves."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torchmem._table import table
from torchmem.dynamics.power import TOLERANCE


@dataclass(frozen=True)
class LayerCost:
    """One crossbar. Energies are in joules per inference, as the mean over the samples.

    Attributes:
        energy: ∫V·I in the memristors.
        wire_energy: The same in the wires.
        peripheral_energy: Neurons and converters, at the rates that were given.
        peak_power: Of the memristors, in watts: the largest of any sample and moment.
        latency: In seconds: its block signals per inference, one after the other.
        max_excursion: The furthest that a memristor's flux moved on the way, in V·s; on a device
            with thresholds, the largest change of a state.
    """

    name: str
    energy: float
    wire_energy: float
    peripheral_energy: float
    peak_power: float
    latency: float
    memristors: int
    tiles: int
    max_excursion: float


@dataclass(frozen=True, repr=False)
class Cost:
    """Prints as a table. The totals have the meanings of ``LayerCost``.

    The layers of a circuit work at the same time, and circuits one after the other. So
    ``peak_power`` and ``latency`` are not the sums over the layers.

    Attributes:
        left_out: What none of the figures include.
        energy_error: The estimated relative error of the energies. It is larger than 1e-4 where
            wires on many memristors are solved at rest, and not integrated.
        inferences: How many the figures are the mean of.
    """

    layers: tuple[LayerCost, ...]
    peak_power: float
    latency: float
    left_out: tuple[str, ...]
    energy_error: float = TOLERANCE
    inferences: int | None = None

    def _sum(self, name: str) -> float:
        return math.fsum(getattr(layer, name) for layer in self.layers)

    @property
    def energy(self) -> float:
        return self._sum("energy")

    @property
    def wire_energy(self) -> float:
        return self._sum("wire_energy")

    @property
    def peripheral_energy(self) -> float:
        return self._sum("peripheral_energy")

    @property
    def total_energy(self) -> float:
        """Memristors, wires and periphery."""
        return self.energy + self.wire_energy + self.peripheral_energy

    @property
    def memristors(self) -> int:
        return sum(layer.memristors for layer in self.layers)

    @property
    def tiles(self) -> int:
        return sum(layer.tiles for layer in self.layers)

    @property
    def max_excursion(self) -> float:
        return max(layer.max_excursion for layer in self.layers)

    def __repr__(self) -> str:
        columns = {
            "memristors": "memristors",
            "tiles": "tiles",
            "energy (J)": "energy",
            "in wires (J)": "wire_energy",
            "periphery (J)": "peripheral_energy",
            "peak power (W)": "peak_power",
            "latency (s)": "latency",
            "excursion (V·s)": "max_excursion",
        }
        parts = [*((layer.name or "(model)", layer) for layer in self.layers), ("total", self)]
        rows = [
            {"layer": name}
            | {head: getattr(part, key) for head, key in columns.items() if getattr(self, key)}
            for name, part in parts
        ]
        note = ""
        if self.energy_error > TOLERANCE:
            note = f" Wires are solved at rest; energies are within about {self.energy_error:.2%}."
        count = f", of {self.inferences:,} counted" if self.inferences else ""
        return f"{table(rows)}\nPer inference{count}.{note} Left out: {'; '.join(self.left_out)}."
