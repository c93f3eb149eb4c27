"""The transient of a circuit under the block signal: the ODE engine.

The state is what the memristors have moved since the signal began, per sample and in units of the
flux scale. All four phases are integrated; that the state returns to zero is a result.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torchmem._tensors import largest
from torchmem.circuit.network import Circuit
from torchmem.circuit.signal import Phase
from torchmem.dynamics.integrate import integrate

Start = Sequence[Tensor] | None
"""Flux that each stage has gained beyond its crossbar's, (1, rows or 1, columns), or None."""


@dataclass(frozen=True)
class Instant:
    """The circuit at one moment: the phase, ∫Q so far in units of τ, and the state."""

    phase: Phase
    integral: float
    state: Tensor


class Transient(ABC):
    """One batch of inputs ``x``, (batch, inputs), on its way through the block signal."""

    width: int
    """The size of a sample's state."""

    def __init__(self, circuit: Circuit, x: Tensor, start: Start) -> None:
        self.circuit, self.x, self.start = circuit, circuit.enter(x), start
        self.strokes = [circuit.stroke(index) for index in range(len(circuit.stages))]

    def run(self, stops: Sequence[Sequence[float]] = ((), (), (), ())) -> list[list[Instant]]:
        """For each phase, the circuit at its start, at its inner ``stops`` and at its end."""
        state = self.x.new_zeros(len(self.x), self.width)
        stroke = max([self.strokes[0] * largest(self.x), *self.strokes[1:]])
        instants = []
        for phase, inner in zip(self.circuit.signal.phases, stops, strict=True):
            if state.numel():
                slope = partial(self.slope, phase)
                states = integrate(slope, state, self.circuit.solver, stroke, inner).unbind()
            else:  # only sources drive the columns
                states = (state,) * (len(inner) + 2)
            moments = zip((0.0, *inner, 1.0), states, strict=True)
            instants.append([Instant(phase, phase.integral(at), y) for at, y in moments])
            state = states[-1]
        return instants

    def observe(self, instant: Instant, noisy: bool = False) -> tuple[list[Tensor], list[Tensor]]:
        """The signals on the columns of every stage, and the drives of its neurons."""
        signals, drives = [self.x], []
        for index, stage in enumerate(self.circuit.stages):
            drive = self.drive(index, instant, signals[-1])
            drives.append(stage.add_read_noise(drive, signals[-1]) if noisy else drive)
            if index < len(self.circuit.stages) - 1:
                signals.append(self.circuit.fire(index, drives[-1].clone(), instant.phase.sign))
        return signals, drives

    def with_offset(self, index: int, drive: Tensor, phase: Phase) -> Tensor:
        """An offset does not follow Q, so with Q taken out of the signals, it alternates."""
        offset = self.circuit.stages[index].periphery.offset
        return drive.add_(phase.sign * offset) if offset else drive

    @abstractmethod
    def drive(self, index: int, instant: Instant, signal: Tensor) -> Tensor:
        """What the neurons of a stage receive when its columns carry ``signal``."""

    @abstractmethod
    def slope(self, phase: Phase, progress: float, state: Tensor) -> Tensor:
        """dφ/dt = V, in flux scales per phase."""

    @abstractmethod
    def excursions(self, instant: Instant) -> list[Tensor]:
        """The flux that each stage's closed memristors have gained, (batch, rows or 1, columns)."""
