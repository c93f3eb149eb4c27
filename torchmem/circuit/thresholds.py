"""Which columns of a circuit carry a voltage that moves a memristor with thresholds."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from torchmem.circuit.crossbar import Crossbar
from torchmem.circuit.network import Circuit, Stage, signals_at_rest


def crossing(stage: Stage, signal: Tensor, signs: Collection[float]) -> Tensor | None:
    """The columns that a sample carries over a threshold while Q has these signs, or None."""
    crossbar = stage.crossbar
    factors, least = _lowest_factors(crossbar)

    if not len(signal):
        return None
    negative, positive = crossbar.kind.thresholds

    def beyond(low: Any, high: Any, factor: Any) -> Any:
        ends = [sign * stage.volts * end for sign in signs for end in (low, high)]
        return sum((end < negative * factor) | (end > positive * factor) for end in ends) > 0

    signal = signal.detach()
    if signal.numel():  # all columns at once, which is faster and as a rule enough
        low, high = (end.item() for end in torch.aminmax(signal))
        if not beyond(low, max(high, crossbar.has_bias), least):
            return None
    lowest, highest = map(crossbar.with_bias_signal, torch.aminmax(signal, dim=0))
    columns: Tensor = beyond(lowest, highest, factors)
    if not columns.any():
        return None
    return torch.ones_like(columns) if crossbar.wires else columns  # all are coupled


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
    return crossbar.kind.holding_voltage * _lowest_factors(crossbar)[1]


def signs_of(circuit: Circuit) -> set[float]:
    return {phase.sign for phase in circuit.signal.phases}


def is_mirrored(circuit: Circuit) -> bool:
    """Whether the signals at rest are the same in every phase, but for Q."""
    hidden = circuit.stages[:-1]
    odd = all(bend.is_odd for stage in hidden if (bend := stage.crossbar.kind.bend))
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
