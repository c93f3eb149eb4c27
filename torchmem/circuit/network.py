"""Crossbars joined by neurons, and the closed form of their inference (Theorem 1).

Signals are carried in the model's own units and with the block signal's sign taken out: a column
with signal u is at the voltage P = Q·u·volts. A neuron between polarity switches gives
P = Q·σ(Q·J), which in these terms is plain σ. A neuron's *drive* is the argument of σ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor
from torch.nn import functional

from torchmem._tensors import is_finite, largest
from torchmem.circuit import nonlinear
from torchmem.circuit.crossbar import Crossbar
from torchmem.circuit.periphery import Periphery
from torchmem.circuit.signal import BlockSignal
from torchmem.circuit.solver import Solver
from torchmem.memristors.switching import switches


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

    def product(self, signal: Tensor, sign: float = 1.0, bias: float = 1.0) -> Tensor:
        """The neurons' drive with every memristor at rest, while Q = ``sign``."""
        if not self.crossbar.is_ohmic:
            return nonlinear.drive(self.crossbar, signal, sign * self.volts, bias)
        weight, column = self.crossbar.at_rest(signal.dtype)
        return functional.linear(signal, weight, column if bias else None)

    def add_read_noise(self, drive: Tensor, signal: Tensor) -> Tensor:
        """Independent noise on every cell's current, drawn as one number per neuron."""
        periphery = self.periphery
        if not periphery.read_noise or periphery.noise is None:
            return drive
        spread = functional.linear(signal * signal, *self.crossbar.squared(signal.dtype)).sqrt_()
        return drive.addcmul_(spread, periphery.noise.normal(drive), value=periphery.read_noise)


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
    def switches(self) -> bool:
        """Whether its devices have thresholds. Lemma 1 is not for them: they hold, or they move."""
        return switches(self.stages[0].crossbar.memristor)

    @property
    def retraces(self) -> bool:
        """Whether Lemma 1 holds."""
        return not (self.why_flux_stays or self.switches)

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

    def exact(self) -> Circuit:
        """The circuit without converters and read noise."""
        return self.with_periphery(read_noise=0.0, dac=None, adc=None)

    def stroke(self, index: int) -> float:
        """How many flux scales a signal of 1 moves a memristor of this stage in the time τ."""
        stage = self.stages[index]
        return stage.volts * self.signal.tau / stage.crossbar.flux_scale

    def enter(self, x: Tensor) -> Tensor:
        """The sources' amplitudes for the input ``x``."""
        dac = self.stages[0].periphery.dac
        return x if dac is None else dac(x)

    def leave(self, drive: Tensor) -> Tensor:
        """The last neurons' drive as it is read out."""
        adc = self.stages[-1].periphery.adc
        return self.stages[-1].biased(drive if adc is None else adc(drive))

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
    suspect: Callable[[], object] | None = None,
    inspect: Callable[[Stage, Tensor], object] | None = None,
) -> list[Tensor]:
    """The neurons' drive at T/2, where Theorem 1 has every flux back at its start.

    Returns the drive of the last stage, or of every stage. ``suspect`` is called if ``x`` may not
    be finite: that shows in the first drive, which is smaller and already in the cache. ``inspect``
    is shown each stage's signal.
    """
    drives, signal = [], circuit.enter(x)
    for index, stage in enumerate(circuit.stages):
        drive = stage.product(signal)
        # A converter would clip an infinity away.
        if index == 0 and suspect and not is_finite(drive if signal is x else x):
            suspect()
        if inspect is not None:
            inspect(stage, signal)
        if stage.periphery.offset:
            drive += stage.periphery.offset
        drive = stage.add_read_noise(drive, signal)
        if index < len(circuit.stages) - 1:
            drive = stage.biased(drive)
            if every_stage:
                drives.append(drive.clone())
            signal = stage.activation(drive)
    return [*drives, circuit.leave(drive)]
