"""What a chip's cells are expected to hold, without making the chip or sending it a pulse."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmem.circuit import pairs
from torchmem.circuit.imperfections import Imperfections
from torchmem.circuit.mapping import lay_out
from torchmem.circuit.statistics import Statistics, drawn
from torchmem.memristors import Memristor

_SIZES, _DRAWS = 32, 256  # of the weights that a variance is fitted to


@dataclass
class ExpectedCells:
    """The arguments are those of ``noise_aware``; ``epsilon`` is 0 where nothing is left of it."""

    imperfections: Imperfections
    memristor: Memristor
    write: bool
    mapping: str
    generator: torch.Generator | None
    statistics: Statistics | None = None
    age: float = 0.0
    epsilon: float = 0.0

    @property
    def top(self) -> float:
        """A cell at its top conductance, in units of the largest weight."""
        low, high = self.memristor.working_range
        return high / (high - low)

    def cells(self, weight: Tensor, bias: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The memductances times the gain: on an ideal chip, and on one drawn at random."""

        def laid_out(levels: int | None) -> tuple[Tensor, float]:
            found = lay_out(
                weight, bias, self.memristor, True, None, "a layer", self.mapping, levels
            )
            return (found.gain * found.memductance * found.switches).to(weight.dtype), found.gain

        (ideal, gain), levels = laid_out(None), self.imperfections.levels
        return ideal, self._flawed(laid_out(levels)[0] if levels else ideal, gain)

    def variance(self, copies: int = 1, slices: int = 1) -> tuple[float, ...]:
        """(a, b, c): with 1 as the largest, a weight w errs by √(a + b·|w| + c·w²) in a product."""
        flaws, sizes = self.imperfections, np.linspace(1 / _SIZES, 1, _SIZES) ** 2
        smooth = replace(flaws, levels=None)
        model = replace(self, imperfections=smooth, generator=torch.Generator().manual_seed(0))
        ideal, real = model.cells(torch.from_numpy(sizes).repeat(_DRAWS, 1))
        squares = pairs.difference(real - ideal, 2).square()
        squares += flaws.read_noise**2 * pairs.total(real.square(), 2)
        variances = squares.mean(0).numpy() / copies
        # Most weights are small, and so are their errors, so it is the relative miss that counts.
        relative = 1 / (variances + 1e-3 * variances.max() + 1e-30)
        fit = np.polynomial.polynomial.polyfit(sizes, variances, 2, w=relative)
        fit[0] += 1 / (flaws.levels**slices - 1) ** 2 / 12 if flaws.levels else 0.0
        return tuple(fit.tolist())

    def normal(self, like: Tensor) -> Tensor:
        return self._sample(torch.randn, like)

    def _flawed(self, ideal: Tensor, gain: float) -> Tensor:
        """The cells' memductances times the gain, on a chip drawn at random."""
        flaws, real = self.imperfections, ideal
        if self.statistics is not None:
            cells = drawn(
                self.statistics, ideal.double() / gain, self.age, lambda _: self.normal(ideal)
            )
            real = (gain * cells * (ideal > 0)).to(ideal.dtype)
            if self.age:  # as compensate_drift does
                before, now = (pairs.difference(part, 2).abs().sum() for part in (ideal, real))
                real = real * (before / now).nan_to_num(1, 1)
        if self.epsilon:  # the other half of ε is the programmer's room for its meter
            real = real + gain * self.epsilon * (self._sample(torch.rand, ideal) - 0.5) * (
                ideal > 0
            )
        if flaws.stuck_on or flaws.stuck_off:
            chance = self._sample(torch.rand, ideal)
            on, off = chance < flaws.stuck_on, chance >= 1 - flaws.stuck_off
            if self.write:
                real = real * ~pairs.whole_pairs(on | off, 2)
            else:
                low, high = self.memristor.reachable
                real = real.masked_fill(on, gain * high).masked_fill(off, gain * low) * (ideal > 0)
        if flaws.variation and not self.write:
            real = real * (flaws.variation * self.normal(ideal)).exp()
        return real

    def _sample(self, sampler: Any, like: Tensor) -> Tensor:
        numbers: Tensor = sampler(
            like.shape, dtype=like.dtype, device=like.device, generator=self.generator
        )
        return numbers
