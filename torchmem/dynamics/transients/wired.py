"""The transient with wire resistance: a flux per memristor, and a nodal solution per stage."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmem.circuit.network import Circuit, bends_on_wires
from torchmem.circuit.signal import Phase
from torchmem.dynamics.transients.base import Instant, Start, Transient

MOST_MEMRISTORS = 4096
MOST_STATES = 1 << 15
"""Memristors times samples, beyond which ``net(x)`` relies on Lemma 1 unless τ has been set."""


def check_size(circuit: Circuit) -> None:
    if circuit.memristors > MOST_MEMRISTORS:
        remedy = "net(x) and cost work at any size, by Lemma 1"
        if cause := circuit.why_flux_stays:
            remedy = f"At any size its outputs would follow from Lemma 1, but {cause}"
        if bends_on_wires(circuit):
            remedy = "Only a current that is all but ohmic can be solved with wires at any size"
        raise ValueError(
            f"the transient with wire_resistance needs a flux per memristor, and is limited to "
            f"{MOST_MEMRISTORS:,} of them; this circuit has {circuit.memristors:,}. {remedy}"
        )


class WiredTransient(Transient):
    """For small circuits only: every solver stage solves every tile anew, for every sample."""

    def __init__(self, circuit: Circuit, x: Tensor, start: Start = None) -> None:
        super().__init__(circuit, x, start)
        self._sizes = [stage.crossbar.flux.numel() for stage in circuit.stages]
        self.width, self.rests = sum(self._sizes), False
        check_size(circuit)

    def product(self, index: int, instant: Instant, signal: Tensor) -> Tensor:
        return self._solve(index, instant, signal)[0]

    def slope(self, phase: Phase, progress: float, state: Tensor) -> Tensor:
        instant = Instant(phase, phase.integral(progress), state)
        signal, slopes = self.x, []
        for index, stroke in enumerate(self.strokes):
            drive, across = self._solve(index, instant, signal)
            slopes.append(across.flatten(1) * (phase.sign * phase.length * stroke))
            signal = self.circuit.fire(index, self.received(index, drive, phase), phase.sign)
        return torch.cat(slopes, 1)

    def excursions(self, instant: Instant) -> list[Tensor]:
        parts = zip(self.circuit.stages, instant.state.split(self._sizes, 1), strict=True)
        return [
            part.unflatten(1, stage.crossbar.flux.shape) * stage.crossbar.flux_scale
            for stage, part in parts
        ]

    def _solve(self, index: int, instant: Instant, signal: Tensor) -> tuple[Tensor, Tensor]:
        """The stage's product, and the signal across every memristor."""
        crossbar = self.circuit.stages[index].crossbar
        flux = crossbar.flux.double() + self.excursions(instant)[index]
        if self.start is not None:
            flux = flux + self.start[index]
        across, currents = crossbar.conduct(flux, crossbar.with_bias_signal(signal).double())
        across = across * crossbar.switches
        drive = crossbar.row_difference(currents.sum(-1), -1).to(signal.dtype)
        return drive, across.to(signal.dtype)
