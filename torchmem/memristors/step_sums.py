"""A sum of logistic steps. A curve without noise is fitted with dozens of them."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmem.memristors.measured.runs import Array

_FEW_STEPS, _MANY_STEPS = 4, 12
_BLOCK = 1 << 16  # values that stay in the cache
_MANY_VALUES = 1 << 12
_PER_WIDTH = 64  # cells across the narrowest step; a cubic then errs by 2e-11 of that step's height
_MOST_CELLS = 1 << 18


@dataclass(frozen=True)
class Steps:
    """floor + Σ height·sigmoid((φ − centre) / width)."""

    floor: float
    heights: tuple[float, ...]
    centres: tuple[float, ...]
    widths: tuple[float, ...]

    @property
    def ceiling(self) -> float:
        return self.floor + math.fsum(self.heights)

    def each(self) -> Iterator[tuple[float, float, float]]:
        return zip(self.heights, self.centres, self.widths, strict=True)

    def at(self, flux: Array) -> Array:
        return _all_at_once(self, torch.from_numpy(flux)).numpy()

    def __call__(self, flux: Tensor) -> Tensor:
        if len(self.heights) > _FEW_STEPS and flux.numel() and not flux.requires_grad:
            worth_it = len(self.heights) >= _MANY_STEPS and flux.numel() >= _MANY_VALUES
            if worth_it and flux.dtype == torch.float64 and (cubics := _cubics(self, flux.device)):
                return cubics(flux)
            return _all_at_once(self, flux)
        total = torch.full_like(flux, self.floor)
        for height, centre, width in self.each():
            total.add_((flux - centre).div_(width).sigmoid_(), alpha=height)
        return total


def _all_at_once(steps: Steps, flux: Tensor) -> Tensor:
    heights, centres, widths = flux.new_tensor([steps.heights, steps.centres, steps.widths])
    centres, slopes = centres[:, None], 1 / widths[:, None]
    blocks = flux.flatten().split(_BLOCK // len(heights))
    sums = [heights @ (block - centres).mul_(slopes).sigmoid_() for block in blocks]
    return torch.cat(sums).add_(steps.floor).view(flux.shape)


class _Cubics:
    """Hermite interpolation on an even grid, whose cost does not grow with the steps."""

    def __init__(self, steps: Steps, grid: Tensor) -> None:
        self._steps, self._cells = steps, len(grid) - 1
        self._first, self._spacing = float(grid[0]), float(grid[-1] - grid[0]) / self._cells
        values, slopes = _all_at_once(steps, grid), torch.zeros_like(grid)
        for height, centre, width in steps.each():
            share = ((grid - centre) / width).sigmoid()
            slopes.addcmul_(share, 1 - share, value=height * self._spacing / width)
        rise, left, right = values.diff(), slopes[:-1], slopes[1:]
        self._powers = left + right - 2 * rise, 3 * rise - 2 * left - right, left, values[:-1]

    def __call__(self, flux: Tensor) -> Tensor:
        blocks = [self._block(part) for part in flux.flatten().split(_BLOCK)]
        return torch.cat(blocks).view(flux.shape)

    def _block(self, flux: Tensor) -> Tensor:
        place = (flux - self._first).div_(self._spacing)
        cells = place.nan_to_num().clamp_(0, self._cells - 1).long()
        place -= cells
        highest, *others = (power.index_select(0, cells) for power in self._powers)
        for lower in others:
            highest = lower.addcmul_(highest, place)
        low, high = place.aminmax()
        if not 0 <= low <= high <= 1:
            beyond = ((place < 0) | (place > 1)).nonzero().squeeze(1)
            highest[beyond] = _all_at_once(self._steps, flux[beyond])
        return highest


@functools.lru_cache(maxsize=4)
def _cubics(steps: Steps, device: torch.device) -> _Cubics | None:
    """Over the steps' centres and as far again on each side. None if a step is too narrow."""
    low, high = min(steps.centres), max(steps.centres)
    cells = math.ceil(3 * (high - low) * _PER_WIDTH / min(steps.widths))
    if not 0 < cells <= _MOST_CELLS:
        return None
    ends = 2 * low - high, 2 * high - low
    with torch.inference_mode(False):
        return _Cubics(steps, torch.linspace(*ends, cells + 1, dtype=torch.float64, device=device))
