"""The one interface between the programmer and a chip."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from torch import Tensor

from torchmem.chip.paths import Paths
from torchmem.circuit.neurons import Relay

__all__ = ["ArrayTerminals", "Block", "Relay", "Terminals"]


@dataclass(frozen=True)
class Block:
    """A block signal of ``amplitude`` volts and phase length ``tau``, given ``repeats`` times."""

    amplitude: float
    tau: float
    repeats: int = 1


@runtime_checkable
class Terminals(Protocol):
    """Close these switches, apply these source voltages for this long, get these row currents.

    A call with several paths means one path after the other, each with the switches of
    ``paths[i : i + 1].switches(shapes)``. Tensors are float64. ``SimulatedChip`` is one
    implementation; a laboratory instrument can be another. If it has an attribute ``energy``, the
    joules that its memristors have taken so far, write reports give their energy.
    """

    def set_relays(self, relays: Sequence[Relay]) -> None:
        """Set the neurons after each layer but the last, for the calls that follow."""

    def pulse(self, paths: Paths, voltages: Tensor, duration: float) -> Tensor:
        """Apply a constant voltage to each path. No two of the paths share a memristor.

        Returns the current in each row on the path at the end of the pulse, (paths, depth).
        """

    def block(self, paths: Paths, signal: Block) -> Tensor:
        """Apply the block signal to each path. Returns the mean currents at T/2, (paths, depth)."""

    def block_columns(self, paths: Paths, signal: Block) -> list[Tensor]:
        """As ``block``, but with every switch of each column on the path closed.

        The − partners of the path's own memristors stay open, except in the last layer. Returns,
        for each layer on the path, all its row currents at T/2, (paths, rows).
        """


@runtime_checkable
class ArrayTerminals(Terminals, Protocol):
    """What compensating for wires needs beyond ``Terminals``."""

    def block_array(self, paths: Paths, switches: Tensor, signal: Block) -> tuple[Tensor, Tensor]:
        """As ``block``, but with the last layer's switches set as in ``switches``.

        That layer's other columns are held at 0 V. Returns the currents on the path before that
        layer, (paths, depth − 1), and all its row currents, (paths, rows).
        """
