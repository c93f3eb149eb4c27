"""What the programmer knows of a circuit: its shape, nominal laws, gains and σ. Never a flux."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchmem.circuit.imperfections import IDEAL, Imperfections, may_miss_targets
from torchmem.circuit.instrument import IDEAL_INSTRUMENT, Instrument
from torchmem.circuit.neurons import Relay, RelayCurve
from torchmem.circuit.wires import longest_way
from torchmem.memristors import Memristor
from torchmem.memristors.kinds import CellKind, kind_of
from torchmem.nn.circuits.wiring import Wiring


@dataclass(frozen=True)
class LayerSheet:
    """One layer's part of a ``Datasheet``."""

    name: str
    rows: int
    columns: int
    inputs: int
    outputs: int
    memristor: Memristor
    gain: float
    volts: float  # what stands for a signal of 1 at inference
    read_voltage: float  # the same, before calibration scaled it
    dtype: torch.dtype
    longest_wire: float  # the most resistance in series with a cell on a path
    flaws: Imperfections  # how large they are, never where

    @property
    def sides(self) -> int:
        """Memristors per weight."""
        return self.rows // self.outputs

    @property
    def middle(self) -> float:
        return sum(self.memristor.working_range) / 2


@dataclass(frozen=True)
class Datasheet:
    """A circuit's layers, and the curve of the neurons after each but the last."""

    layers: tuple[LayerSheet, ...]
    curves: tuple[RelayCurve, ...]
    tau: float
    device: torch.device
    instrument: Instrument | None  # None for the ideal one

    @classmethod
    def of(cls, wiring: Wiring, instrument: Instrument | None = None) -> Datasheet:
        """``instrument`` takes the place of the one that the chip was made with."""
        layers = []
        for member in wiring.members:
            layer = member.layer
            rows, columns = member.shape
            layers.append(
                LayerSheet(
                    name=member.name,
                    rows=rows,
                    columns=columns,
                    inputs=columns - member.has_bias,
                    outputs=member.tiling.outputs,
                    memristor=layer.memristor,
                    gain=float(layer.gain),
                    volts=member.volts(wiring.settings),
                    read_voltage=member.read_voltage(wiring.settings),
                    flaws=member.flaws,
                    longest_wire=longest_way(member.flaws.wires, member.tiling),
                    dtype=member.dtype,
                )
            )
        switched = wiring.settings.polarity_switches
        curves = tuple(RelayCurve.of(member.neuron, switched) for member in wiring.members[:-1])
        first = wiring.members[0]
        instrument = instrument or first.hardware.instrument
        finite = None if instrument == IDEAL_INSTRUMENT else instrument
        return cls(tuple(layers), curves, wiring.tau, first.device, finite)

    @cached_property
    def is_ideal(self) -> bool:
        return all(layer.flaws == IDEAL for layer in self.layers)

    @cached_property
    def write_voltage(self) -> float:
        """The most that every layer can take."""
        return min(layer.memristor.write_voltage for layer in self.layers)

    @property
    def may_have_faults(self) -> bool:
        return any(may_miss_targets(layer.flaws) for layer in self.layers)

    @cached_property
    def is_built_in(self) -> bool:
        """Whether no law and no neuron has code of the user's."""
        laws = [spec.memristor for spec in self.layers]
        neurons = [curve.activation for curve in self.curves if curve.activation is not None]
        return all(
            type(part).__module__.startswith(("torch.nn.", "torchmem."))
            and not any(callable(getattr(type(part), name, None)) for name in vars(part))
            for part in (*laws, *(module for neuron in neurons for module in neuron.modules()))
        )

    @property
    def kind(self) -> CellKind:
        """The first layer's kind of cell. All layers have the same."""
        return kind_of(self.layers[0].memristor)

    @property
    def needs_verifying(self) -> bool:
        """Whether a write pulse tells nothing, so that each must be followed by a read."""
        return self.kind.holds or self.instrument is not None

    @property
    def whole_pulses(self) -> bool:
        return self.instrument is not None and self.instrument.whole_pulses

    def zeros(self, layer: int) -> Tensor:
        """A float64 zero for each memristor of a layer."""
        spec = self.layers[layer]
        return torch.zeros(spec.rows, spec.columns, dtype=torch.float64, device=self.device)

    def relays(self, transfer: float | None, limit: float = math.inf) -> list[Relay]:
        """The neurons between the layers, with their outputs held within ±``limit``.

        With ``transfer=None`` they have the network's own gains. Those suit its weights but not a
        path: six layers at a gain of 0.1 pass on a hundred-thousandth of the source voltage.
        Otherwise a mid-range memristor and its neuron multiply a small voltage by ``transfer``.
        """
        relays = []
        for layer, curve, after in zip(self.layers, self.curves, self.layers[1:], strict=False):
            if transfer is None:
                gain, volts = layer.gain / layer.volts, after.volts
            else:
                volts = after.read_voltage
                gain = transfer / (layer.middle * volts * curve.initial_slope)
            relays.append(Relay(curve, gain, volts, limit, self.device))
        return relays
