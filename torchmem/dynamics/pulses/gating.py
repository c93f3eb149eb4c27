"""How far a crossbar moves when each row is closed for a part of the block signal.

Let s = ∫Q. A row whose flux is to rise is closed for a time t around T/2, while Q = +1. One where
it is to fall is closed for the first and the last t/2, while Q = −1. Either way s runs from −t/2 to
t/2. Where Lemma 1 holds, a column's voltage is Q·h(s), so the cell moves by ±∫h(s) ds in that span.
Under a source h is constant, and a batch adds up to one matrix product. Behind neurons h is a
Chebyshev series, with a matrix product for each of its even terms.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from torchmem._tensors import largest
from torchmem.circuit.network import Circuit
from torchmem.circuit.signal import BlockSignal
from torchmem.dynamics.waveforms import record
from torchmem.errors import SolverError

_DEGREES = (4, 8, 16, 32, 64, 128)
_RELATIVE = 1e-4  # of the largest move; a ReLU's kink keeps a series from doing much better


def through_neurons(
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
