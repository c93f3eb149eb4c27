"""The transient of a circuit under the block signal: the ODE engine.

The state is what the memristors have moved since the signal began, per sample and in units of the
flux scale. All four phases are integrated; that the state returns to zero is a result.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

from torch import Tensor

from torchmem import _progress
from torchmem._tensors import largest
from torchmem.circuit import nonlinear
from torchmem.circuit.network import Circuit
from torchmem.circuit.signal import Phase
from torchmem.circuit.solver import Solver
from torchmem.dynamics.integrate import SHORT_STROKE, integrate, one_checked_step

Start = Sequence[Tensor] | None
"""How far each stage has moved beyond its crossbar's flux, (1, rows or 1, columns), or None."""


@dataclass(frozen=True)
class Instant:
    """The circuit at one moment: the phase, ∫Q so far in units of τ, and the state."""

    phase: Phase
    integral: float
    state: Tensor


class Transient:
    """One batch of inputs ``x``, (batch, inputs), on its way through the block signal.

    Here no cell moves. Subclasses replace ``product``, ``slope`` and ``excursions``.
    """

    width = 0
    """The size of a sample's state."""

    smooth_stroke, refinement = SHORT_STROKE, 2
    """On how short a way no cell meets a kink; and how much finer a second look must be beyond."""

    rests = True
    """Whether no memristor moves at all."""

    def __init__(self, circuit: Circuit, x: Tensor, start: Start) -> None:
        self.circuit, self.x, self.start = circuit, circuit.enter(x), start
        self.strokes = [circuit.stroke(index) for index in range(len(circuit.stages))]
        self._last: tuple[Phase, Tensor, Tensor] | None = None

    def run(
        self, stops: Sequence[Sequence[float]] | None = None, one_step: bool = False
    ) -> list[list[Instant]]:
        """For each phase, the circuit at its start, at its inner ``stops`` and at its end.

        With fewer lists of stops than phases, the later phases are left out. With ``one_step``, the
        result is empty if a phase needs more than one step.
        """
        state, solver = self.x.new_zeros(len(self.x), self.width), self.solver
        instants, self._last = [], None
        stops = [()] * len(self.circuit.signal.phases) if stops is None else stops
        for at, (phase, inner) in enumerate(zip(self.circuit.signal.phases, stops, strict=False)):
            slope = partial(self._slope_once, phase)
            with _progress.part(at, len(stops)):
                if not state.numel():  # only sources drive the columns
                    states: Tensor | None = state.expand(len(inner) + 2, -1, -1)
                elif one_step:
                    states = one_checked_step(slope, state, solver, inner)
                else:
                    states = integrate(slope, state, solver, self.stroke, inner)
            if states is None:
                return []
            moments = zip((0.0, *inner, 1.0), states, strict=True)
            instants.append([Instant(phase, phase.integral(at), y) for at, y in moments])
            state = self.settled(states[-1])
        return instants

    @property
    def solver(self) -> Solver:
        return self.circuit.solver

    @cached_property
    def stroke(self) -> float:
        """About how many flux scales a phase moves a memristor, if no neuron gives more than 1."""
        return max([self.strokes[0] * largest(self.x), *self.strokes[1:]])

    def _slope_once(self, phase: Phase, progress: float, state: Tensor) -> Tensor:
        """``slope``. A phase starts with the signals that the last ended with, but for Q."""
        _progress.at(progress)
        if progress == 0 and self._last is not None:
            ended, last_state, last_slope = self._last
            circuit = self.circuit
            mirrored = circuit.polarity_switches and circuit.is_balanced and circuit.retraces
            if (
                (mirrored or ended.sign == phase.sign)
                and ended != phase
                and state.equal(last_state)
            ):
                return last_slope * (phase.sign * phase.length / (ended.sign * ended.length))
        slope = self.slope(phase, progress, state)
        if progress == 1:
            self._last = phase, state, slope
        return slope

    def settled(self, state: Tensor) -> Tensor:
        """The state that a phase starts from, when the last ended in ``state``."""
        return state

    def observe(self, instant: Instant) -> tuple[list[Tensor], list[Tensor]]:
        """The signals on the columns of every stage, and the drives of its neurons."""
        signals, drives = [self.x], []
        for index in range(len(self.circuit.stages)):
            drives.append(self.drive(index, instant, signals[-1]))
            if index < len(self.circuit.stages) - 1:
                signals.append(self.circuit.fire(index, drives[-1].clone(), instant.phase.sign))
        return signals, drives

    def drive(self, index: int, instant: Instant, signal: Tensor) -> Tensor:
        """What the neurons of a stage receive when its columns carry ``signal``."""
        return self.received(index, self.product(index, instant, signal), instant.phase)

    def received(self, index: int, product: Tensor, phase: Phase) -> Tensor:
        """An offset does not follow Q, so with Q taken out of the signals, it alternates.

        A hidden stage's digital bias comes in here too; the last one's, after the ADC.
        """
        stage = self.circuit.stages[index]
        offset = stage.periphery.offset
        drive = product if stage is self.circuit.stages[-1] else stage.biased(product)
        return drive.add_(phase.sign * offset) if offset else drive

    def power(self, index: int, excursion: Tensor, signal: Tensor, sign: float) -> Tensor:
        """(2, samples): the power in a stage's memristors, and that in its wires."""
        stage = self.circuit.stages[index]
        crossbar, voltage = stage.crossbar, stage.voltages(signal.double(), sign)
        if not excursion.any():
            return nonlinear.power(crossbar, voltage)
        return nonlinear.cell_power(crossbar, crossbar.flux.double() + excursion, voltage)

    def product(self, index: int, instant: Instant, signal: Tensor) -> Tensor:
        """gain·(J⁺ − J⁻) of a stage, when its columns carry ``signal``."""
        return self.circuit.stages[index].product(signal)

    def slope(self, phase: Phase, progress: float, state: Tensor) -> Tensor:
        """dφ/dt = V, in flux scales per phase."""
        return state

    def excursions(self, instant: Instant) -> list[Tensor]:
        """How far each stage's closed memristors have moved, (batch, rows or 1, columns)."""
        fluxes = (stage.crossbar.flux for stage in self.circuit.stages)
        return [self.x.new_zeros(len(self.x), 1, flux.shape[1]) for flux in fluxes]
