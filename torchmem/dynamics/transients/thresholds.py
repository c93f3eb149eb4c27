"""The transient of devices with thresholds.

Each memristor of a column that crosses a threshold has a state. The other columns stay at rest, and
are one matrix product.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchmem import _checks
from torchmem._tensors import largest
from torchmem.circuit.network import Circuit
from torchmem.circuit.signal import Phase
from torchmem.circuit.solver import Solver, step_tolerances
from torchmem.circuit.thresholds import crossing, crossing_at_rest
from torchmem.dynamics.transients.base import Instant, Transient
from torchmem.dynamics.transients.wired import check_size
from torchmem.errors import AccuracyWarning

MOST_MOVING = 1 << 16
"""Memristors of one circuit that may need a state."""

_PAST_AN_END = 1e-6
_KINK_MARGIN = 30


class _StartAgain(Exception):
    """The transient has changed how it holds its state."""


def count_states(circuit: Circuit, columns: Sequence[Tensor]) -> int:
    """The memristors in these columns of each stage. Raises ValueError if they are too many."""
    counts = [
        len(s.crossbar.flux) * int(c.sum()) for s, c in zip(circuit.stages, columns, strict=True)
    ]
    if sum(counts) > MOST_MOVING:
        raise ValueError(
            f"{describe_crossing(circuit, columns)}. Each memristor in such a column needs a state "
            f"of its own. A circuit is limited to {MOST_MOVING:,}, and these are {sum(counts):,}"
        )
    if any(counts) and circuit.has_wires:
        check_size(replace(circuit, why_flux_stays=describe_crossing(circuit, columns)))
    return sum(counts)


def describe_crossing(circuit: Circuit, columns: Sequence[Tensor]) -> str:
    stage = next(stage for stage, mask in zip(circuit.stages, columns, strict=True) if mask.any())
    low, high = stage.crossbar.kind.thresholds
    where = f"a signal on {_checks.label(stage.name)} crosses a threshold ({low:g} V, {high:g} V)"
    if stage.read_voltage > min(-low, high):
        return f"{where}, as its read_voltage of {stage.read_voltage:g} V does"
    return (
        f"{where}, although its read_voltage is {stage.read_voltage:g} V. Scale the signals with "
        "to_memristive(..., calibration=x) or calibrate(net, x), or lower the read_voltage"
    )


def moved(circuit: Circuit, moves: Sequence[Tensor]) -> Circuit:
    """The circuit with these moves of state, (1, rows, columns), in its closed memristors."""
    stages = []
    for stage, move in zip(circuit.stages, moves, strict=True):
        crossbar = stage.crossbar
        if move.any():
            free = crossbar.switches
            if crossbar.thresholds is not None:
                free = free & crossbar.thresholds.isfinite()
            state = (crossbar.flux + move[0] * free).clamp(0, 1)
            stage = replace(stage, crossbar=replace(crossbar, flux=state))
        stages.append(stage)
    return replace(circuit, stages=tuple(stages))


class SwitchingTransient(Transient):
    """The state is how far each of those memristors has moved.

    A rate that drops to zero at an end would cost many steps for each memristor that gets there.
    So a state runs on past its end, where it conducts as at the end, and is set back when the
    phase is over. That is exact unless its voltage turns round within the phase. If one does, or
    if another column comes to cross a threshold, the transient starts again.
    """

    smooth_stroke, refinement = 1e-3, 4  # a state may meet its end on any longer way

    def __init__(self, circuit: Circuit, x: Tensor) -> None:
        super().__init__(circuit, x, None)
        self._stops_at_ends = False
        self._choose(crossing_at_rest(self.circuit, x))
        for stage, mask in zip(self.circuit.stages, self.masks, strict=True):
            if mask.any():
                if stage.read_voltage <= stage.crossbar.kind.holding_voltage:
                    cause = describe_crossing(self.circuit, self.masks)
                    _checks.warn(f"reading moves memristors: {cause}", AccuracyWarning)
                break

    def _choose(self, masks: list[Tensor]) -> None:
        self.masks, self.width = masks, count_states(self.circuit, masks)
        self.rests = not self.width
        self._columns = [mask.nonzero().squeeze(1) for mask in masks]
        self._parts = [
            stage.crossbar.some_columns(columns) if len(columns) else None
            for stage, columns in zip(self.circuit.stages, self._columns, strict=True)
        ]
        fluxes = [self.x.new_zeros(0) if p is None else p.flux.flatten() for p in self._parts]
        self._sizes, self._rest = [len(flux) for flux in fluxes], torch.cat(fluxes).to(self.x.dtype)

    def run(
        self, stops: Sequence[Sequence[float]] | None = None, one_step: bool = False
    ) -> list[list[Instant]]:
        while True:
            try:
                return super().run(stops, one_step)
            except _StartAgain:
                continue

    @property
    def solver(self) -> Solver:
        """Thresholds and ends are kinks, at which a step's estimate of its error is too low."""
        rtol, atol = step_tolerances(self.circuit.solver, self.x.dtype)
        return replace(self.circuit.solver, rtol=rtol / _KINK_MARGIN, atol=atol / _KINK_MARGIN)

    @cached_property
    def stroke(self) -> float:
        state = self.x.new_zeros(len(self.x), self.width)
        phases = self.circuit.signal.phases[:2] if self.width else []
        return max((largest(self.slope(phase, 0.0, state)) for phase in phases), default=0.0)

    def settled(self, state: Tensor) -> Tensor:
        return state.clamp(-self._rest, 1 - self._rest)

    def product(self, index: int, instant: Instant, signal: Tensor) -> Tensor:
        return self._solve(index, instant, signal)[0]

    def slope(self, phase: Phase, progress: float, state: Tensor) -> Tensor:
        instant, signal = Instant(phase, phase.integral(progress), state), self.x
        rates = []
        for index, part in enumerate(self._parts):
            if index and any(self._sizes[:index]):
                self._check_columns(index, signal, phase)
            drive, across = self._solve(index, instant, signal)
            if part is not None and across is not None:
                felt = across if part.thresholds is None else across / part.thresholds
                rate = part.kind.rate(self._states(index, state), felt.to(state.dtype))
                rates.append((rate * part.switches).flatten(1))
            signal = self.circuit.fire(index, self.received(index, drive, phase), phase.sign)
        slope = torch.cat(rates, 1).mul_(phase.length * self.circuit.signal.tau)
        past = (state + self._rest - 0.5) * slope.sign()  # above 0.5 beyond the end that is ahead
        if self._stops_at_ends:
            return slope.masked_fill_(past >= 0.5, 0)
        if past.min() < -0.5 - _PAST_AN_END:
            self._stops_at_ends = True
            raise _StartAgain
        return slope

    def excursions(self, instant: Instant) -> list[Tensor]:
        moves = self.settled(instant.state).split(self._sizes, 1)
        found = []
        for stage, columns, move in zip(self.circuit.stages, self._columns, moves, strict=True):
            rows, width = stage.crossbar.flux.shape
            found.append(move.new_zeros(len(move), rows if len(columns) else 1, width))
            if len(columns):
                found[-1].index_copy_(2, columns, move.unflatten(1, (rows, -1)))
        return found

    def _states(self, index: int, state: Tensor) -> Tensor:
        start, size = sum(self._sizes[:index]), self._sizes[index]
        states = (state[:, start : start + size] + self._rest[start : start + size]).clamp_(0, 1)
        return states.unflatten(1, (-1, len(self._columns[index])))

    def _solve(self, index: int, instant: Instant, signal: Tensor) -> tuple[Tensor, Tensor | None]:
        """The stage's product, and the voltage across the memristors that have a state."""
        stage, part, sign = self.circuit.stages[index], self._parts[index], instant.phase.sign
        if part is None:
            return stage.product(signal, sign), None
        crossbar, mask, volts = stage.crossbar, self.masks[index], sign * stage.volts
        voltage = volts * crossbar.with_bias_signal(signal).index_select(1, self._columns[index])
        states = self._states(index, instant.state)
        if crossbar.wires:
            states, voltage = states.double(), voltage.double()
        across, currents = part.conduct(states, voltage)
        drive = (part.row_difference(currents.sum(-1), -1) / volts).to(signal.dtype)
        if len(self._columns[index]) < len(mask):
            resting = signal.masked_fill(mask[: crossbar.inputs], 0)
            drive += stage.product(resting, sign, bias=float(not mask[-1]))
        return drive, across

    def _check_columns(self, index: int, signal: Tensor, phase: Phase) -> None:
        if len(self._columns[index]) == len(self.masks[index]):
            return
        more = crossing(self.circuit.stages[index], signal, [phase.sign])
        if more is None or not (more & ~self.masks[index]).any():
            return
        masks = list(self.masks)
        whole = self.circuit.stages[index].crossbar.flux.numel()  # spares further new starts
        masks[index] = (
            masks[index] | more | (self.width + whole <= min(MOST_MOVING, 2 * self.width + 4096))
        )
        self._choose(masks)
        raise _StartAgain
