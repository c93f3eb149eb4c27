"""What each kind of cell does under the block signal, and when that has to be integrated."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from torch import Tensor

from torchmem._tensors import is_finite, largest
from torchmem.circuit.network import Circuit, Stage, peak_voltages
from torchmem.circuit.signal import DEFAULT_STROKE
from torchmem.circuit.thresholds import crossing, crossing_at_rest, is_mirrored, signs_of
from torchmem.dynamics.integrate import SHORT_STROKE
from torchmem.dynamics.transients import thresholds
from torchmem.dynamics.transients.base import Instant, Start, Transient
from torchmem.dynamics.transients.columns import ColumnTransient
from torchmem.dynamics.transients.wired import MOST_MEMRISTORS, MOST_STATES, WiredTransient
from torchmem.memristors.kinds import CellKind, DrawnKind, ThresholdKind

# Values per chunk, chosen by measurement: the solver's working set should stay in the cache.
_ODE_CHUNK = 1 << 19
_RETRIES = 2

Guard = Callable[[Stage, Tensor], None]


class Crossing(Exception):
    """A signal is beyond a threshold, so the circuit is not at rest."""


class Motion:
    """That of cells without dynamics, which is none."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit

    def guard(self) -> Guard | None:
        """A cheaper ``moves``: it is shown the closed form's signals, and raises ``Crossing``."""
        return None

    def moves(self, x: Tensor, engine: str) -> bool:
        """Whether the outputs for ``x`` are to be integrated."""
        return False

    def transient(self, x: Tensor, start: Start = None) -> Transient:
        return Transient(self.circuit, x, None)

    def resumed(self, moved: Sequence[Tensor]) -> tuple[Circuit, Start]:
        """The circuit, and its transient's start, once earlier inferences have ``moved`` cells."""
        return self.circuit, None

    def chunks(self, x: Tensor, ranged: bool) -> tuple[int, str]:
        """How many samples a transient should take at once, and what a bar calls the work."""
        return 8 * _ODE_CHUNK // self.circuit.widest, "reading the crossbars"


class _FluxMotion(Motion):
    def moves(self, x: Tensor, engine: str) -> bool:
        circuit = self.circuit
        if engine != "ode" or not len(x):
            return False
        if not circuit.has_wires:
            # Where sources alone set every memristor's voltage there is nothing to integrate: their
            # own integral is zero at T/2, which leaves the matrix product.
            return len(circuit.stages) > 1 or not circuit.is_balanced
        # Each memristor and sample needs a state. Where those are too many, Lemma 1 is relied on.
        count = circuit.memristors
        many = count > MOST_MEMRISTORS or (circuit.default_tau and count * len(x) > MOST_STATES)
        return not (many and circuit.retraces)

    def transient(self, x: Tensor, start: Start = None) -> Transient:
        kind = WiredTransient if self.circuit.has_wires else ColumnTransient
        return kind(self.circuit, x, start)

    def resumed(self, moved: Sequence[Tensor]) -> tuple[Circuit, Start]:
        return self.circuit, moved

    def chunks(self, x: Tensor, ranged: bool) -> tuple[int, str]:
        circuit = self.circuit
        if circuit.has_wires:
            return 32, "integrating the wires (for outputs alone, engine='closed_form' is faster)"
        values = sum(stage.crossbar.outputs for stage in circuit.stages) + x.shape[1] // 8
        # A long pulse needs a table of the first stage's currents, of a hundred entries or more.
        short = ranged and _may_range(circuit)
        if not short and circuit.stroke(0) * largest(x.detach()) > SHORT_STROKE:
            values *= 4
        return _ODE_CHUNK // values, "integrating (calibration=x or a shorter tau is faster)"


class _ThresholdMotion(Motion):
    def guard(self) -> Guard | None:
        signs = signs_of(self.circuit)

        def inspect(stage: Stage, signal: Tensor) -> None:
            if crossing(stage, signal, signs) is not None:
                raise Crossing

        return inspect if is_mirrored(self.circuit) else None

    def moves(self, x: Tensor, engine: str) -> bool:
        """Read noise alone may have seemed to cross a threshold, and it moves nothing."""
        columns = crossing_at_rest(self.circuit, x.detach()) if is_finite(x) else []
        crosses = any(mask.any() for mask in columns)
        if crosses and engine == "closed_form":
            raise ValueError(
                "the closed form holds only between the thresholds, and engine='ode' is needed "
                f"beyond them: {thresholds.describe_crossing(self.circuit, columns)}"
            )
        return crosses

    def transient(self, x: Tensor, start: Start = None) -> Transient:
        return thresholds.SwitchingTransient(self.circuit, x)

    def resumed(self, moved: Sequence[Tensor]) -> tuple[Circuit, Start]:
        return thresholds.moved(self.circuit, moved), None

    def chunks(self, x: Tensor, ranged: bool) -> tuple[int, str]:
        circuit = self.circuit
        if not (states := thresholds.count_states(circuit, crossing_at_rest(circuit, x.detach()))):
            return super().chunks(x, ranged)
        size = 32 if circuit.has_wires else _ODE_CHUNK // 4 // max(states, circuit.widest)
        return size, "integrating the memristors that move"


_MOTIONS = {CellKind: _FluxMotion, ThresholdKind: _ThresholdMotion, DrawnKind: Motion}


def motion_of(circuit: Circuit) -> Motion:
    return _MOTIONS[type(circuit.kind)](circuit)


def transient_of(circuit: Circuit, x: Tensor, start: Start = None) -> Transient:
    return motion_of(circuit).transient(x, start)


def _may_range(circuit: Circuit) -> bool:
    return circuit.default_tau and circuit.retraces


class Ranging:
    """Chooses τ for the chunks of one call, as an instrument that ranges itself would.

    Where Theorem 1 holds, the output does not depend on τ, but the solver's work does: a large
    signal carries the flux across the whole law. So if the user has left τ open, ``net(x)``
    shortens it. It only ever halves, so that the chunks can share their kernels.
    """

    _retries = 0

    def run(self, circuit: Circuit, x: Tensor) -> tuple[Transient, list[list[Instant]]]:
        """All four phases, with the largest signal moving a flux no further than 1 does.

        If even then a kink, as a ReLU's, keeps a phase from being one step, τ is quartered.
        """
        if not _may_range(circuit):
            return (transient := transient_of(circuit, x)), transient.run()
        peaks = zip(peak_voltages(circuit, x), circuit.stages, strict=True)
        speed = max(volts / stage.crossbar.flux_scale for volts, stage in peaks)
        excess = circuit.signal.tau * speed / DEFAULT_STROKE
        halvings = math.ceil(math.log2(excess)) if 1.02 < excess < math.inf else 0
        while True:
            tau = circuit.signal.tau / 2 ** (halvings + 2 * self._retries)
            transient = transient_of(replace(circuit, signal=replace(circuit.signal, tau=tau)), x)
            hurried = circuit.solver.method == "auto" and self._retries < _RETRIES
            if instants := transient.run(one_step=hurried):
                return transient, instants
            self._retries += 1
