"""The paper's charge q = g(φ), whose slope is W, for any law."""

from __future__ import annotations

from typing import TypeGuard

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from torchmem.memristors.base import Memristor, derived, surveyed_fluxes
from torchmem.memristors.hp import HPMemristor


def has_closed_form(law: Memristor) -> TypeGuard[HPMemristor]:
    return isinstance(law, HPMemristor) and law._is_hp


def charge(law: Memristor, flux: Tensor) -> Tensor:
    """g(φ) in float64, up to a constant.

    Without a closed form, it is a cubic in each cell of the survey's grid, with the right values
    and slopes at both ends.
    """
    if has_closed_form(law):
        return law._charge(flux)
    knots, table = derived(law, ("charge", flux.device), lambda: _table(law, flux.device))
    cells = torch.searchsorted(knots, flux.contiguous()).flatten()
    start, value, slope, second, third = table.index_select(0, cells).T.unflatten(1, flux.shape)
    offset = flux - start
    return value.addcmul(offset, slope.addcmul(offset, second.addcmul(offset, third)))


def _table(law: Memristor, device: torch.device) -> tuple[Tensor, Tensor]:
    """The inner knots, and a row for each cell: where it starts, and its four coefficients."""
    knots = surveyed_fluxes(law).to(device)
    points, weights = (knots.new_tensor(values) for values in leggauss(4))
    widths, slopes = knots.diff(), law.memductance(knots)
    means = law.memductance(knots[:-1, None] + widths[:, None] * (points + 1) / 2) @ weights / 2
    # Summed outwards from the working range, so that the far tails cost it no digits.
    middle = int(torch.searchsorted(slopes, sum(law.working_range) / 2).clamp(max=len(means) - 1))
    below, above = (means * widths).tensor_split([middle])
    values = torch.cat([-below.flip(0).cumsum(0).flip(0), above.cumsum(0) - above])
    left, right = slopes[:-1] - means, slopes[1:] - means
    second, third = -(2 * left + right) / widths, (left + right) / widths**2
    return knots[1:-1].clone(), torch.stack([knots[:-1], values, slopes[:-1], second, third], 1)
