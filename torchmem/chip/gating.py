"""Block signals during which the rows of one layer are closed for times of their own."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from torchmem._tensors import largest
from torchmem.chip.simulator import SimulatedChip
from torchmem.circuit.network import signals_at_rest
from torchmem.dynamics.pulses.gating import through_neurons
from torchmem.nn.circuits.wiring import Wiring

_TOLERANCE = 1e-6  # flux scales


@dataclass(frozen=True)
class Gating:
    """A block signal for each sample, with τ = half the longest of all ``times``.

    Attributes:
        wiring: The layers that the signal passes, with their own switches and gains. The last is
            the one that is gated, and of a convolution its ``group``.
        sources: The voltages on the first layer's signal columns, (samples, inputs).
        bias: The voltage on the last layer's bias column.
        times: (samples, the group's rows): how long each row is closed, while Q has that sign.
        closed: The last layer's switches that take part, (rows, columns).
    """

    wiring: Wiring
    group: int
    sources: Tensor
    bias: float
    times: Tensor
    closed: Tensor

    @property
    def duration(self) -> float:
        return 2 * largest(self.times) * len(self.times)


def gate(chip: SimulatedChip, gating: Gating) -> None:
    """Apply the signals. The layers before the last must be as the network has them."""
    member, times = gating.wiring.members[-1], gating.times
    (array,) = (array for array in chip._arrays if array.layer is member.layer)
    if len(gating.wiring.members) == 1:
        voltages = gating.sources.double()
        moved = times.T @ voltages
    else:
        moved, voltages, power = _from_upstream(gating)
        chip.energy += power * 2 * largest(times)
    if member.has_bias:
        voltages = functional.pad(voltages, (0, 1), value=gating.bias)
        moved = torch.cat([moved, gating.bias * times.sum(0)[:, None]], 1)
    squares = voltages.square()
    if spread := array.flaws.write_noise:  # every closing has its own; their sum is normal
        moved.addcmul_(
            (times.square().T @ squares).sqrt_(), array.noise.normal(moved), value=spread
        )

    def own(values: Tensor) -> Tensor:
        return array.crossbar.group_rows(values, gating.group)

    flux, closed = own(array.flux), own(gating.closed)
    moved = moved.view(flux.shape).mul_(closed)
    halfway = member.layer.memristor.memductance(flux.add(moved, alpha=0.5))
    if (defects := array.crossbar.defects) is not None:
        halfway = defects.select(own)(halfway)
    chip.energy += float(
        (times.abs().T @ squares).view(flux.shape).mul_(closed).mul_(halfway).sum()
    )
    flux += moved
    array.moved = None
    if array.pulsed is not None:
        own(array.pulsed).logical_or_(moved != 0)


def _from_upstream(gating: Gating) -> tuple[Tensor, Tensor, float]:
    """The flux moved, the columns' voltages at T/2, and all samples' power in earlier layers."""
    circuit = gating.wiring.circuit(gating.sources.dtype, converters=False).exact()
    upstream, last = replace(circuit, stages=circuit.stages[:-1]), circuit.stages[-1]
    x = gating.sources / upstream.stages[0].volts
    tolerance = _TOLERANCE * last.crossbar.flux_scale / last.volts
    moved, signals = through_neurons(upstream, x, gating.times, tolerance)
    power = sum(
        float(stage.crossbar.power(stage.volts * stage.crossbar.with_bias_signal(signal))[0].sum())
        for stage, signal in zip(upstream.stages, signals_at_rest(upstream, x), strict=True)
    )
    return last.volts * moved, last.volts * signals, power
