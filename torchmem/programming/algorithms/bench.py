"""Turning measured currents into memductances."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmem import _checks
from torchmem.chip.paths import Paths
from torchmem.chip.terminals import ArrayTerminals, Block, Relay, Terminals
from torchmem.programming.datasheet import Datasheet


@dataclass(frozen=True)
class Measurement:
    """The voltage on each column of a path, and its cell's memductance: both (paths, depth)."""

    voltages: Tensor
    memductances: Tensor

    def __getitem__(self, which: Tensor) -> Measurement:
        return Measurement(self.voltages[which], self.memductances[which])


class Bench:
    """A chip's terminals, with the neurons set and known.

    W = J^ℓ / σ(J^(ℓ−1)), as in Algorithms 1 and 3. Where a source drives the column, in the first
    layer and for a bias, the divisor is the source voltage.
    """

    may_be_cut = False  # whether a memristor may not conduct at all, and so cut a path

    def __init__(self, terminals: Terminals, datasheet: Datasheet, relays: Sequence[Relay]) -> None:
        self.terminals, self.datasheet, self.relays = terminals, datasheet, list(relays)
        terminals.set_relays(self.relays)

    @property
    def energy(self) -> float:
        """The terminals' energy meter, or NaN if they have none."""
        return float(getattr(self.terminals, "energy", math.nan))

    def path_gain(self, layers: range) -> float:
        """The most that a path amplifies its source voltage: Π gain·η·W_max (Lemma 2)."""
        return math.prod(
            self.relays[layer].slope * self.datasheet.layers[layer].memristor.bounds[1]
            for layer in layers[:-1]
        )

    def tau(self, repeats: int, brief: bool) -> float:
        """The phase length of a read.

        A ``brief`` read is so short that all its repeats together hardly move a flux, even where
        timing skew keeps it from returning.
        """
        brief = brief or bool(self.datasheet.layers[0].flaws.timing_skew)
        return self.datasheet.tau / (1000 + 10 * repeats if brief else 1)

    def signal(self, layers: range, repeats: int, brief: bool) -> Block:
        """A block signal that brings about the read voltage to the last of these layers."""
        specs = self.datasheet.layers
        transfer = math.prod(self.relays[at].slope * specs[at].middle for at in layers[:-1])
        amplitude = specs[layers[0]].read_voltage / max(1.0, transfer)
        return Block(amplitude, self.tau(repeats, brief), repeats)

    def pulse(self, paths: Paths, voltages: Tensor, duration: float) -> Measurement:
        """Apply a constant voltage to each path, and measure at its end."""
        return self.measurement(paths, voltages, self.terminals.pulse(paths, voltages, duration))

    def block_columns(self, paths: Paths, signal: Block) -> list[Tensor]:
        """Algorithm 1 on whole columns: (paths, rows) memductances for each layer on the path."""
        currents = self.terminals.block_columns(paths, signal)
        on_path = [
            rows.gather(1, paths.rows(layer)[:, None])
            for layer, rows in zip(paths.layers, currents, strict=True)
        ]
        source = currents[0].new_full((len(paths),), signal.amplitude)
        voltages = self._voltages(paths, source, torch.cat(on_path, 1))
        found = zip(paths.layers, currents, voltages.T, strict=True)
        return [self._memductances(at, rows / volts[:, None]) for at, rows, volts in found]

    def block_array(self, paths: Paths, switches: Tensor, signal: Block) -> Tensor:
        """The effective conductances from each path's last column to all rows, (paths, rows)."""
        if not isinstance(self.terminals, ArrayTerminals):
            raise TypeError("compensating for wires needs terminals with a method block_array")
        before, rows = self.terminals.block_array(paths, switches, signal)
        source = rows.new_full((len(paths),), signal.amplitude)
        return rows / self._voltages(paths, source, before)[:, -1:]

    def routed(self, paths: Paths, *, detours: bool = True, strict: bool = False) -> Paths:
        """Paths to the same cells that carry a current. With Assumption 2, all do.

        Args:
            detours: Whether other ways than the given ones may be tried.
            strict: Whether to raise ValueError if a cell has no such path.
        """
        return paths

    def shown(self, layer: int, memductances: Tensor) -> Tensor:
        """What a read returns. Noise can turn a current round, but no memductance is 0 or less."""
        return memductances.clamp(min=torch.finfo(memductances.dtype).tiny)

    def _memductances(self, layer: int, chords: Tensor) -> Tensor:
        """From I/V, which in an ohmic device is the same."""
        return chords

    def _voltages(self, paths: Paths, source: Tensor, currents: Tensor) -> Tensor:
        relayed = (self.relays[at](currents[:, at - paths.first]) for at in paths.layers[:-1])
        return torch.stack([source, *relayed], 1)

    def measurement(self, paths: Paths, source: Tensor, currents: Tensor) -> Measurement:
        """What the ``currents`` along these paths say of their memristors."""
        voltages = self._voltages(paths, source, currents)
        memductances = currents / voltages
        for at, layer in enumerate(paths.layers):
            if (found := self._memductances(layer, chords := memductances[:, at])) is not chords:
                chords.copy_(found)
        name = self.datasheet.layers[paths.layers[-1]].name
        _checks.finite(f"the memductances measured on paths to {_checks.label(name)}", memductances)
        return Measurement(voltages, memductances)
