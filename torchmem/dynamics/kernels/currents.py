"""Current kernels: Σ_j w_kj(s_j)·p_j for all rows k, where w is the weight after an excursion s.

Evaluated directly, that costs one call of the law per memristor, sample and solver stage. The two
tuned kernels separate w_kj(s) into Σ_m A^m_kj·f_m(s), which makes the sum a few matrix products.
Excursions are in units of the flux scale. The bias column is not part of a kernel.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmem._tensors import indices, largest
from torchmem.circuit import pairs
from torchmem.circuit.crossbar import Crossbar
from torchmem.circuit.solver import Solver, kernel_tolerance
from torchmem.dynamics.kernels import chebyshev
from torchmem.memristors.base import surveyed_fluxes

_RUNG = 0.0512  # just above the excursion of a signal of 1 at the default τ
_OUTLIER_DEGREE = 10  # weights that need a longer series are evaluated directly...
_MOST_OUTLIERS = 0.02  # ...if they are no more than this share


@dataclass(frozen=True)
class DirectKernel:
    """The reference, and the fallback where no expansion meets the tolerance."""

    crossbar: Crossbar

    def __call__(self, excursion: Tensor, signal: Tensor) -> Tensor:
        currents = self.crossbar.row_currents(excursion[:, None] * self.crossbar.flux_scale, signal)
        return self.crossbar.row_difference(currents, -1)


class Outliers:
    """The few weights that no short series fits, such as those at a kink: evaluated directly."""

    def __init__(self, crossbar: Crossbar, weights: Tensor, dtype: torch.dtype) -> None:
        cells = indices((pairs.on_each_side(weights, crossbar.sides) & crossbar.switches).flatten())
        rows, self._columns = cells // crossbar.inputs, cells % crossbar.inputs
        self._outputs = rows % crossbar.outputs
        self._factors = crossbar.gain * (1 - 2 * (rows >= crossbar.outputs).to(dtype))
        self._flux, self._flux_scale = crossbar.flux.take(cells).to(dtype), crossbar.flux_scale
        self._memductance = crossbar.memductance_of(cells)

    def add_to(self, total: Tensor, excursion: Tensor, signal: Tensor) -> Tensor:
        flux = self._flux + excursion[:, self._columns] * self._flux_scale
        currents = self._memductance(flux) * self._factors * signal[:, self._columns]
        if total.shape[1] == 1:
            return total.add_(currents.sum(1, keepdim=True))
        return total.index_add_(1, self._outputs, currents)


@dataclass(frozen=True)
class ExcursionKernel:
    """A polynomial in s, for short pulses: w(s) = Σ_m A_m·s^m, with A_0 exactly w(0)."""

    powers: tuple[int, ...]
    matrices: Tensor  # (terms, columns, outputs)
    outliers: Outliers | None

    def features(self, excursion: Tensor, signal: Tensor) -> Iterator[Tensor]:
        """p·s^m for each power m. Each is valid until the next is drawn."""
        yield signal
        feature, reached = signal, 0
        for power in self.powers[1:]:
            for step in range(reached, power):
                feature = feature.mul_(excursion) if step else feature * excursion
            reached = power
            yield feature

    def __call__(self, excursion: Tensor, signal: Tensor) -> Tensor:
        total = _sum_of_products(self.features(excursion, signal), self.matrices)
        return total if self.outliers is None else self.outliers.add_to(total, excursion, signal)


@dataclass(frozen=True)
class FluxKernel:
    """Interpolation in φ, for long pulses: W(φ + s) = Σ_n L_n(φ)·W(φ_n + s).

    The stored fluxes span a narrow range however far the pulse carries them, so the number of
    nodes does not grow with the pulse.
    """

    crossbar: Crossbar
    nodes: tuple[float, ...]
    matrices: Tensor  # (nodes, columns, outputs)
    stuck: Tensor | None  # (columns, outputs): the weights of the memristors that never move

    def __call__(self, excursion: Tensor, signal: Tensor) -> Tensor:
        law, moved = self.crossbar.memristor.memductance, excursion * self.crossbar.flux_scale
        total = _sum_of_products((law(moved + node) * signal for node in self.nodes), self.matrices)
        return total if self.stuck is None else total.addmm_(signal, self.stuck)


Kernel = DirectKernel | ExcursionKernel | FluxKernel


def _sum_of_products(features: Iterator[Tensor], matrices: Tensor) -> Tensor:
    total = next(features) @ matrices[0]
    for feature, matrix in zip(features, matrices[1:], strict=True):
        total.addmm_(feature, matrix)
    return total


def choose_kernel(
    crossbar: Crossbar, excursion: float, solver: Solver, dtype: torch.dtype
) -> tuple[Kernel, float]:
    """A kernel that meets the tolerance for all |s| ≤ ``excursion``, and how far it holds."""
    crossbar = crossbar.signal_columns
    # A tile may hold the bias column alone.
    if solver.kernel == "direct" or not crossbar.inputs or not excursion < 1e30:
        return DirectKernel(crossbar), math.inf
    # Rounding up to a ladder of doublings lets similar batches share their coefficients.
    reach = _RUNG * 2.0 ** math.ceil(math.log2(max(excursion / _RUNG, 2**-6)))
    tolerance = kernel_tolerance(solver, dtype)

    def build() -> Kernel:
        # A layer of zeros has no scale of its own; there, float64 rounding is the limit.
        rounding = 1e-14 * abs(crossbar.gain) * crossbar.memristor.bounds[1]
        allowed = max(tolerance * largest(crossbar.weights()), rounding)
        return (
            expand_in_excursion(crossbar, reach, allowed, dtype)
            or interpolate_in_flux(crossbar, reach, allowed, dtype)
            or DirectKernel(crossbar)
        )

    return crossbar.derive(("kernel", reach, tolerance, dtype), build), reach


def total_kernel(
    crossbar: Crossbar, excursion: float, solver: Solver, dtype: torch.dtype
) -> Kernel:
    """A kernel whose outputs add up to Σ_kj W_kj(s_j)·p_j. With squared signals, that is the power.

    It is that of the rows taken singly, with its matrices summed over the rows beforehand.
    """
    rows = crossbar.undivided
    kernel, reach = choose_kernel(rows, excursion, solver, dtype)
    if isinstance(kernel, DirectKernel):
        return kernel

    def build() -> Kernel:
        matrices = kernel.matrices.double().sum(-1, keepdim=True).to(dtype)
        if isinstance(kernel, ExcursionKernel):
            return replace(kernel, matrices=matrices)
        stuck = None if kernel.stuck is None else kernel.stuck.sum(-1, keepdim=True)
        return replace(kernel, matrices=matrices, stuck=stuck)

    return rows.derive(("total", reach, kernel_tolerance(solver, dtype), dtype), build)


def expand_in_excursion(
    crossbar: Crossbar, reach: float, allowed: float, dtype: torch.dtype
) -> ExcursionKernel | None:
    """Expand every weight in Chebyshev polynomials of s, and keep the terms that matter.

    The error budget: a third for the dropped Chebyshev tail, as much again for making the series
    exact at s = 0, and a third for small powers. A centred pair of a symmetric law is even in s,
    so all its odd powers go.
    """
    rest, outliers = crossbar.weights(), None
    for probed in (8, 16):
        values = rest.new_empty(probed + 1, rest.numel())
        for row, node in zip(values, chebyshev.nodes(probed), strict=True):
            row.copy_(crossbar.weights(node * reach * crossbar.flux_scale).flatten())
        coefficients = _transform(chebyshev.analysis(probed, values), values)
        degree = chebyshev.sufficient_degree(coefficients, allowed / 3)
        if degree <= probed - 3:  # a tail of three small terms shows that the series has converged
            break
    else:
        unfit = (coefficients[_OUTLIER_DEGREE + 1 :].abs().sum(0) > allowed / 3).view_as(rest)
        if unfit.count_nonzero() > _MOST_OUTLIERS * unfit.numel():
            return None
        outliers, degree = Outliers(crossbar, unfit, dtype), _OUTLIER_DEGREE
        rest, coefficients = rest * ~unfit, coefficients.mul_(~unfit.flatten())
    series = _transform(chebyshev.to_powers(degree, rest), coefficients[: degree + 1])
    series[0] = rest.flatten()
    sizes = [largest(term) for term in series]
    if sum(sizes) * torch.finfo(dtype).eps > max(allowed, 4 * sizes[0] * torch.finfo(dtype).eps):
        return None  # large powers of alternating sign would cancel each other's digits
    powers, budget = [0], allowed / 3
    for power in sorted(range(1, degree + 1), key=sizes.__getitem__):
        budget -= sizes[power]
        if budget < 0:
            powers.append(power)
    powers.sort()
    matrices = [(series[power] / reach**power).view_as(rest).T.to(dtype) for power in powers]
    return ExcursionKernel(tuple(powers), torch.stack(matrices), outliers)


def _transform(matrix: Tensor, rows: Tensor) -> Tensor:
    """``matrix @ rows`` in place, as ``rows`` are many times the size of the layer."""
    for block in rows.split(1 << 16, dim=1):
        block.copy_(matrix @ block)
    return rows


def interpolate_in_flux(
    crossbar: Crossbar, reach: float, allowed: float, dtype: torch.dtype
) -> FluxKernel | None:
    """Interpolate the law between Chebyshev nodes that span the closed memristors' fluxes."""
    flux, law = crossbar.flux.double(), crossbar.memristor
    moving, stuck = crossbar.switches.double(), None
    if crossbar.defects is not None:
        moving = moving * crossbar.defects.scale
        stuck = crossbar.row_difference(crossbar.defects.fixed * crossbar.switches, 0).T.to(dtype)
    stored = flux[moving > 0]
    low, high = (float(stored.min()), float(stored.max())) if len(stored) else (0.0, 0.0)
    centre, radius = (low + high) / 2, max((high - low) / 2, 1e-3 * crossbar.flux_scale)

    # Slide the window of stored fluxes over all that a pulse can reach: evenly, and along the
    # law's own grid, which is dense where the law bends.
    limit = reach * crossbar.flux_scale
    along_law = surveyed_fluxes(law)[::8].to(flux.device) - centre
    evenly = torch.linspace(-limit, limit, 257, dtype=flux.dtype, device=flux.device)
    shifts = torch.cat([evenly, along_law[along_law.abs() < limit]])
    window = centre + radius * flux.new_tensor(chebyshev.nodes(96))
    coefficients = chebyshev.analysis(96, flux) @ law.memductance(window[:, None] + shifts)
    # Interpolation errs by at most twice the dropped tail, in each memristor of a pair.
    spread = 2 * crossbar.sides * max(abs(crossbar.gain) * largest(moving), 1e-300)
    degree = max(1, chebyshev.sufficient_degree(coefficients, allowed / spread))
    if degree > min(64, 4 * len(flux)):  # a kink, or so few rows that direct evaluation is cheaper
        return None

    angle = ((flux - centre) / radius).clamp(-1, 1).acos()
    moments = flux.new_empty(degree + 1, crossbar.inputs, crossbar.outputs)
    for order, moment in enumerate(moments):
        moment.copy_(crossbar.row_difference((order * angle).cos() * moving, 0).T)
    matrices = torch.tensordot(chebyshev.analysis(degree, flux).T, moments, 1)
    nodes = tuple(centre + radius * node for node in chebyshev.nodes(degree))
    return FluxKernel(crossbar, nodes, matrices.to(dtype), stuck)
