"""Crossbars joined by neurons, and the closed form of their inference (Theorem 1).

Signals are carried in the model's own units and with the block signal's sign taken out: a column
with signal u is at the voltage P = Q·u·volts. A neuron between polarity switches gives
P = Q·σ(Q·J), which in these terms is plain σ. A neuron's *drive* is the argument of σ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from torch import Tensor
from torch.nn import functional

from torchmem._tensors import largest
from torchmem.circuit import nonlinear
from torchmem.circuit.crossbar import Crossbar
from torchmem.circuit.periphery import Periphery
from torchmem.circuit.readout import Drive, Tile, part_of, read_out
from torchmem.circuit.signal import BlockSignal
from torchmem.circuit.solver import Solver
from torchmem.memristors.kinds import CellKind


@dataclass(frozen=True)
class Stage:
    """A crossbar and the neurons at the end of its rows.

    Attributes:
        activation: σ. It may overwrite its argument.
        volts: The column voltage that stands for a signal of 1.
        read_voltage: The same, before calibration scaled it.
        digital_bias: Is added to the drive exactly, after any ADC, and follows Q.
    """

    crossbar: Crossbar
    activation: Callable[[Tensor], Tensor]
    volts: float
    periphery: Periphery = field(default_factory=Periphery)
    name: str = ""
    read_voltage: float = 0.0
    digital_bias: Tensor | None = None

    def biased(self, drive: Tensor) -> Tensor:
        return drive if self.digital_bias is None else drive + self.digital_bias.to(drive.dtype)

    def voltages(self, signal: Tensor, sign: float = 1.0) -> Tensor:
        """On every column, while Q = ``sign``."""
        return sign * self.volts * self.crossbar.with_bias_signal(signal)

    def product(self, signal: Tensor, sign: float = 1.0, bias: float = 1.0) -> Tensor:
        """The neurons' drive with every memristor at rest, while Q = ``sign``."""
        if not self.crossbar.is_ohmic:
            return nonlinear.drive(self.crossbar, signal, sign * self.volts, bias)
        weight, column = self.crossbar.at_rest(signal.dtype)
        return functional.linear(signal, weight, column if bias else None)

    @property
    def tiles(self) -> list[Tile]:
        return self.crossbar.tiles(self.periphery.sums_digitally)

    def only(self, tile: Tile) -> Stage:
        """The stage, with one of its tiles for a crossbar."""
        assert isinstance(tile.cells, Crossbar)
        return self if tile.cells is self.crossbar else replace(self, crossbar=tile.cells)

    def carried(self, signal: Tensor, tile: Tile) -> Tensor:
        """What a tile gives at rest, of the signal on all the stage's columns."""
        if tile.cells is self.crossbar:
            return self.product(signal)
        return self.only(tile).product(part_of(signal, tile.columns))


@dataclass(frozen=True)
class Circuit:
    """Stages that drive one another, and how they are run.

    Attributes:
        why_flux_stays: What breaks Lemma 1, or None if an inference leaves no flux.
        default_tau: Whether the user has left τ open, so that only its result matters.
    """

    stages: tuple[Stage, ...]
    signal: BlockSignal
    solver: Solver
    polarity_switches: bool
    why_flux_stays: str | None = None
    default_tau: bool = False

    @property
    def memristors(self) -> int:
        return sum(stage.crossbar.flux.numel() for stage in self.stages)

    @property
    def widest(self) -> int:
        """The most rows or columns of any stage."""
        return max(max(stage.crossbar.flux.shape) for stage in self.stages)

    @property
    def kind(self) -> CellKind:
        """The first stage's kind of cell. All stages have the same."""
        return self.stages[0].crossbar.kind

    @property
    def retraces(self) -> bool:
        """Whether an inference is sure to leave every cell as it was, as by Lemma 1."""
        return self.kind.retraces and not self.why_flux_stays

    @property
    def has_wires(self) -> bool:
        return any(stage.crossbar.wires for stage in self.stages)

    @property
    def is_balanced(self) -> bool:
        """Whether the negative phases mirror the positive ones, as Lemma 1 needs."""
        lopsided = self.signal.skew or self.signal.plain
        return not (lopsided or any(stage.periphery.offset for stage in self.stages[:-1]))

    def with_periphery(self, **changes: Any) -> Circuit:
        stages = (replace(s, periphery=replace(s.periphery, **changes)) for s in self.stages)
        return replace(self, stages=tuple(stages))

    def without_wires(self) -> Circuit:
        stages = (replace(stage, crossbar=stage.crossbar.without_wires) for stage in self.stages)
        return replace(self, stages=tuple(stages))

    def noiseless(self) -> Circuit:
        return self.with_periphery(read_noise=0.0, output_noise=0.0)

    def exact(self) -> Circuit:
        """The circuit without converters and noise."""
        return self.noiseless().with_periphery(dac=None, adc=None)

    def stroke(self, index: int) -> float:
        """How many flux scales a signal of 1 moves a memristor of this stage in the time τ."""
        stage = self.stages[index]
        return stage.volts * self.signal.tau / stage.crossbar.flux_scale

    def enter(self, x: Tensor) -> Tensor:
        """The sources' amplitudes for the input ``x``."""
        return self.stages[0].periphery.enter(x)

    def fire(self, index: int, drive: Tensor, sign: float) -> Tensor:
        """The signal that the neurons of a stage pass on while Q = ``sign``."""
        activation = self.stages[index].activation
        if self.polarity_switches or sign > 0:
            return activation(drive)
        return -activation(-drive)


def bends_on_wires(circuit: Circuit) -> bool:
    """Whether its wires must be solved for every sample, even at rest."""
    crossbars = (stage.crossbar for stage in circuit.stages)
    return any(bar.wires and not nonlinear.has_terms(bar) for bar in crossbars)


def signals_at_rest(circuit: Circuit, x: Tensor, sign: float = 1.0) -> list[Tensor]:
    """What each stage's columns carry before any flux has moved, without noise."""
    signals = [circuit.enter(x)]
    for index, stage in enumerate(circuit.stages[:-1]):
        drive, offset = stage.biased(stage.product(signals[-1], sign)), stage.periphery.offset
        signals.append(circuit.fire(index, drive.add_(sign * offset) if offset else drive, sign))
    return signals


def peak_voltages(circuit: Circuit, x: Tensor) -> list[float]:
    """The largest voltage on each stage's columns, at rest."""
    return [
        stage.volts * max(largest(signal), stage.crossbar.has_bias)
        for stage, signal in zip(circuit.stages, signals_at_rest(circuit, x), strict=True)
    ]


def closed_form(
    circuit: Circuit,
    x: Tensor,
    every_stage: bool = False,
    drive_of: Callable[[int, Tensor, Tile], Tensor] | None = None,
) -> list[Tensor]:
    """The drive of the last stage's neurons at T/2, or that of every stage, as it is measured.

    By Theorem 1 every flux is then back at its start. Where that is not to be assumed, ``drive_of``
    says what a tile of the stage with a given number carries.
    """
    drives = []
    for index, stage in enumerate(circuit.stages):
        carried: Drive = stage.carried if drive_of is None else partial(drive_of, index)
        drive = stage.biased(read_out(x, stage.tiles, stage.periphery, drive_of=carried))
        if index < len(circuit.stages) - 1:
            drives += [drive.clone()] if every_stage else []
            x = stage.activation(drive)
    return [*drives, drive]
