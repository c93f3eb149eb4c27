"""Which columns of a circuit carry a voltage that moves a memristor with thresholds."""

from __future__ import annotations

import math
from collections.abc import Collection

import torch
from torch import Tensor

from torchmem.circuit.crossbar import Crossbar
from torchmem.circuit.network import Circuit, Stage, signals_at_rest
from torchmem.memristors.switching import switches, switching_survey


def crossing(stage: Stage, signal: Tensor, signs: Collection[float]) -> Tensor | None:
    """The columns that a sample carries over a threshold while Q has these signs, or None."""
    crossbar, law = stage.crossbar, stage.crossbar.memristor
    assert switches(law)
    factors, least = _lowest_factors(crossbar)

    def beyond(low: Tensor, high: Tensor, factor: Tensor | float) -> Tensor:
        ends = torch.stack([sign * stage.volts * end for sign in signs for end in (low, high)])
        return ((ends < law.thresholds[0] * factor) | (ends > law.thresholds[1] * factor)).any(0)

    def extremes(dim: int | None) -> tuple[Tensor, Tensor]:
        low, high = torch.aminmax(signal.detach(), dim=dim)
        if dim is None:
            return low, high.clamp(min=float(crossbar.has_bias))
        return crossbar.with_bias_signal(low), crossbar.with_bias_signal(high)

    if not len(signal) or (signal.numel() and not beyond(*extremes(None), least)):
        return None
    columns = beyond(*extremes(0), factors)
    if not columns.any():
        return None
    return torch.ones_like(columns) if crossbar.wire_resistance else columns  # all are coupled


def _lowest_factors(crossbar: Crossbar) -> tuple[Tensor, float]:
    """Of the closed memristors: in each column, and in all."""

    def build() -> tuple[Tensor, float]:
        factors = crossbar.thresholds
        factors = torch.ones_like(crossbar.flux) if factors is None else factors
        lowest = factors.masked_fill(~crossbar.switches, math.inf).amin(0)
        return lowest, float(lowest.min())

    return crossbar.derive("lowest thresholds", build)


def holding_voltage(crossbar: Crossbar) -> float:
    """Up to which voltage, of either sign, none of its memristors moves."""
    assert switches(crossbar.memristor)
    low, high = crossbar.memristor.thresholds
    return min(-low, high) * _lowest_factors(crossbar)[1]


def signs_of(circuit: Circuit) -> set[float]:
    return {phase.sign for phase in circuit.signal.phases}


def is_mirrored(circuit: Circuit) -> bool:
    """Whether the signals at rest are the same in every phase, but for Q."""
    hidden = circuit.stages[:-1]
    laws = (stage.crossbar.memristor for stage in hidden)
    odd = all(switching_survey(law).is_odd for law in laws if switches(law))
    offsets = any(stage.periphery.offset for stage in hidden)
    return circuit.signal.plain or not hidden or (circuit.polarity_switches and odd and not offsets)


def crossing_at_rest(circuit: Circuit, x: Tensor) -> list[Tensor]:
    """For each stage, the columns that cross a threshold before anything has moved."""
    signs = signs_of(circuit)
    passes = [(1.0, signs)] if is_mirrored(circuit) else [(sign, {sign}) for sign in signs]
    found = [
        stage.crossbar.switches.new_zeros(stage.crossbar.flux.shape[1]) for stage in circuit.stages
    ]
    for sign, covered in passes:
        signals = signals_at_rest(circuit, x, sign)
        for columns, stage, signal in zip(found, circuit.stages, signals, strict=True):
            if (more := crossing(stage, signal, covered)) is not None:
                columns |= more
    return found
