"""The first crossbar of a circuit, whose columns are driven by sources.

A source's excursion is its amplitude times ∫Q, known without a solver. The row currents of a sample
are therefore a function of that one number, and the matrix products, by far the largest of the
circuit, are done once and not at every solver stage.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchmem._tensors import largest
from torchmem.circuit.crossbar import Crossbar
from torchmem.circuit.solver import Solver, kernel_tolerance
from torchmem.dynamics.kernels import chebyshev
from torchmem.dynamics.kernels.currents import ExcursionKernel, choose_kernel

DriveAt = Callable[[float], Tensor]

_MOST_NODES = 256  # about as many as the solver stages that the table would replace


def source_response(crossbar: Crossbar, x: Tensor, stroke: float, solver: Solver) -> DriveAt:
    """The function z ↦ Σ_j w_kj(z·stroke·x_j)·x_j on −1 ≤ z ≤ 1. Its results are new tensors."""
    peak = stroke * x
    kernel, _ = choose_kernel(crossbar, largest(peak), solver, x.dtype)

    def evaluate(z: float) -> Tensor:
        return kernel(z * peak, x)

    if isinstance(kernel, ExcursionKernel) and kernel.outliers is None:
        terms = x.new_empty(len(kernel.powers), len(x), crossbar.outputs)
        for term, feature, matrix in zip(
            terms, kernel.features(peak, x), kernel.matrices, strict=True
        ):
            torch.mm(feature, matrix, out=term)
        powers = kernel.powers
        return lambda z: _combine(x.new_tensor([z**power for power in powers]), terms)
    if solver.kernel == "direct":
        return evaluate
    # What the kernel may miss in each weight, it may miss in a sample's sum over its inputs.
    weight = largest(crossbar.at_rest(x.dtype)[0])
    allowed = kernel_tolerance(solver, x.dtype) * weight * x.abs().sum(1, keepdim=True)
    return _tabulate(evaluate, allowed) or evaluate


def _combine(weights: Tensor, terms: Tensor) -> Tensor:
    return (weights @ terms.flatten(1)).view_as(terms[0])


def _tabulate(evaluate: DriveAt, allowed: Tensor) -> DriveAt | None:
    """Interpolate at Chebyshev nodes, doubling them until the last coefficients are negligible."""
    degree = 16
    values = torch.stack([evaluate(z) for z in chebyshev.nodes(degree)])
    while True:
        last = torch.tensordot(chebyshev.analysis(degree, values)[-(degree // 8 + 2) :], values, 1)
        if (last.abs().sum(0) <= allowed).all():
            break
        if degree == _MOST_NODES:
            return None
        degree *= 2
        coarse, values = values, values.new_empty(degree + 1, *values.shape[1:])
        values[::2] = coarse
        for row, z in zip(values[1::2], chebyshev.nodes(degree)[1::2], strict=True):
            row.copy_(evaluate(z))
    return lambda z: _combine(chebyshev.cardinal(degree, max(-1, min(1, z)), values), values)
