"""Block signals during which the rows of one layer are closed for times of their own.

Let s = ∫Q. A row whose flux is to rise is closed for a time t around T/2, while Q = +1. One where
it is to fall is closed for the first and the last t/2, while Q = −1. Either way s runs from −t/2 to
t/2. Where Lemma 1 holds, a column's voltage is Q·h(s), so the cell moves by ±∫h(s) ds in that span.
Under a source h is constant, and a batch adds up to one matrix product. Behind neurons h is a
Chebyshev series, with a matrix product for each of its even terms.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor
from torch.nn import functional

from torchmem._tensors import largest
from torchmem.chip.simulator import SimulatedChip
from torchmem.circuit.network import Circuit
from torchmem.circuit.signal import BlockSignal
from torchmem.dynamics.power import power_at_rest
from torchmem.dynamics.waveforms import record
from torchmem.errors import SolverError
from torchmem.nn.circuits.wiring import Wiring

_TOLERANCE = 1e-6  # flux scales
_DEGREES = (4, 8, 16, 32, 64, 128)
_RELATIVE = 1e-4  # of the largest move; a ReLU's kink keeps a series from doing much better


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
    moved, signals = _through_neurons(upstream, x, gating.times, tolerance)
    power = float(power_at_rest(upstream, x)[:, 0].sum())
    return last.volts * moved, last.volts * signals, power


def _through_neurons(
    upstream: Circuit, x: Tensor, times: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """The outputs of ``upstream`` for ``x``, integrated over each row's signed ``times``.

    Returns their sum over the samples, (rows, outputs), and the outputs at T/2.
    """
    tau = largest(times) / 2
    circuit = replace(upstream, signal=BlockSignal(tau), default_tau=False)
    spans = (times / (2 * tau)).cpu().numpy()
    for degree in _DEGREES:
        nodes = np.sin(np.linspace(-np.pi / 2, np.pi / 2, degree + 1))
        phases, progress = 1 + (nodes > 0), np.where(nodes > 0, nodes, 1 + nodes)
        outputs = record(circuit, x, phases.tolist(), progress.tolist()).output.to(times.dtype)
        fit = np.linalg.inv(chebyshev.chebvander(nodes, degree))[::2]
        series = torch.tensordot(times.new_tensor(fit), outputs, 1)
        # The integral of an even polynomial from 0 is odd, which gives each row its sign.
        integrals = chebyshev.chebint(np.eye(degree + 1)[:, ::2])
        weights = times.new_tensor(2 * tau * chebyshev.chebvander(spans, degree + 1) @ integrals)
        terms = weights.permute(2, 1, 0) @ series
        total = terms.sum(0)
        if degree * largest(terms[-1]) <= tolerance + _RELATIVE * largest(total):
            return total, outputs[degree // 2]
    raise SolverError(
        f"the switches stay closed for up to {2 * tau:.3g} s, in which the layers before them "
        "move too far to be followed; lower the learning rate, or convert with coupled=False"
    )
