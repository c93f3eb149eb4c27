"""Write controllers: what voltage the next pulse gets, given what the last one measured."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchmem.memristors import Memristor
from torchmem.memristors.base import flux_at
from torchmem.programming.algorithms.bench import Bench, Measurement

CONTROLLERS = ("proportional", "adaptive")


class Controller(Protocol):
    """Steers one batch of paths. Cells leave the batch as they arrive."""

    def voltages(self, targets: Tensor, seen: Measurement) -> Tensor:
        """The source voltage of each path's next pulse."""

    def keep(self, which: Tensor) -> None:
        """Forget all paths but these."""


@dataclass(frozen=True)
class Proportional:
    """The paper's controller: P⁰ = α·(Ŵ − W)."""

    alpha: float
    limit: float

    def voltages(self, targets: Tensor, seen: Measurement) -> Tensor:
        return (self.alpha * (targets - seen.memductances[:, -1])).clamp(-self.limit, self.limit)

    def keep(self, which: Tensor) -> None:
        pass


def largest_alpha_period(bench: Bench, layers: range) -> float:
    """Theorem 3's bound on αT for a path through these layers, with their gains included."""
    return 1 / (bench.datasheet.layers[layers[-1]].memristor.lipschitz * bench.path_gain(layers))


class Adaptive:
    """Sizes each pulse to carry the flux that is still missing.

    The nominal law turns the measured and the wanted memductance into fluxes, and the measured
    memductances upstream tell which source voltage delivers the difference. A real memristor is
    not the nominal one, so from the second pulse on the step is scaled by how far the last pulse
    really got: a secant method.

    Where the real curve bends sharply, a secant method can circle its target for ever. So once a
    cell has overshot many times, each further overshoot halves the longest step that it may take.
    """

    _OVERSHOOTS = 20

    _GROWTH = 4.0  # a step is at most this many times the last, or the nominal step if that is more

    def __init__(self, bench: Bench, layers: range, period: float, limit: float) -> None:
        self._bench, self._layers = bench, layers
        self._flux = NominalFlux(bench.datasheet.layers[layers[-1]].memristor)
        self._period, self._limit = period, limit
        self._last: Tensor | None = None  # (paths, 3): goal, flux before the pulse, its voltage

    def voltages(self, targets: Tensor, seen: Measurement) -> Tensor:
        flux = self._flux(seen.memductances[:, -1])
        goal = self._flux(targets) if self._last is None else self._last[:, 0]
        step = goal - flux
        if self._last is None:
            self._overshoots = torch.zeros_like(step, dtype=torch.int32)
            self._leash = torch.full_like(step, math.inf)
        else:
            # The cell's voltage drifts during a pulse, as the memristors upstream move.
            sent = self._period * (self._last[:, 2] + seen.voltages[:, -1]) / 2
            response = ((flux - self._last[:, 1]) / sent).clamp(min=1e-300)
            most = torch.where(
                step * sent > 0, step.abs().maximum(self._GROWTH * sent.abs()), 0.9 * sent.abs()
            )
            self._shorten_leash(step * sent < 0, sent.abs())
            step = step.sign() * (step.abs() / response).minimum(most.minimum(self._leash))
        source = source_for(self._bench, self._layers, step / self._period, seen, self._limit)
        self._last = torch.stack([goal, flux, self._across(source, seen)], 1)
        return source

    def keep(self, which: Tensor) -> None:
        if self._last is not None:
            self._last = self._last[which]
            self._overshoots, self._leash = self._overshoots[which], self._leash[which]

    def _shorten_leash(self, overshot: Tensor, sent: Tensor) -> None:
        self._overshoots += overshot
        circling = self._overshoots > self._OVERSHOOTS
        if circling.any():  # between overshoots it lengthens, in case noise has moved the cell
            self._leash = (sent / 2).where(overshot, 1.25 * self._leash).where(circling, math.inf)

    def _across(self, source: Tensor, seen: Measurement) -> Tensor:
        """The voltage that ``source`` puts across the cell."""
        for at, layer in enumerate(self._layers[:-1]):
            source = self._bench.relays[layer](source * seen.memductances[:, at].abs())
        return source


def source_for(
    bench: Bench, layers: range, voltage: Tensor, seen: Measurement, limit: float
) -> Tensor:
    """The source voltage that puts about ``voltage`` across the cell, within all limits."""
    for at, layer in reversed(list(enumerate(layers[:-1]))):
        voltage = bench.relays[layer].current_for(voltage) / seen.memductances[:, at].abs()
    return voltage.clamp(-limit, limit)


class NominalFlux:
    """The law's inverse, continued in a straight line beyond the ends of its range.

    A real memristor may measure outside the nominal range, and must still be steered back.
    """

    def __init__(self, law: Memristor) -> None:
        (floor, ceiling), (low, high) = law.reachable, law.working_range
        self._law, self._slope = law, law.flux_scale / (high - low)
        self._ends = floor + 0.02 * (low - floor), ceiling - 0.02 * (ceiling - high)

    def __call__(self, memductance: Tensor) -> Tensor:
        inside = memductance.clamp(*self._ends)
        return flux_at(self._law, inside) + (memductance - inside) * self._slope
