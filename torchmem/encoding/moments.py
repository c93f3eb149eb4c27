"""What is remembered of a layer's signals: a mean and a variance for each, and a few samples."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

_USUAL = 3.0  # median lengths, up to which a vector counts in full
_POWER = 4
_KEPT = 128  # vectors
_ROUNDING = 1e-5  # of a mean, in float32


def importance(x: Tensor) -> Tensor:
    """How much each of these vectors counts. Beyond the usual length, its squares count ever less.

    A transformer's first token is often a hundred times as long as the others.
    """
    lengths = torch.linalg.vector_norm(x, dim=1)
    usual = lengths.masked_fill(lengths == 0, torch.nan).nanmedian()
    return (_USUAL * usual / lengths).nan_to_num_(1, 1).clamp_(max=1).pow_(_POWER)


@dataclass(frozen=True)
class Moments:
    """Of each element of some vectors, which count by their ``importance``. In float64."""

    count: float
    mean: Tensor
    variance: Tensor

    @classmethod
    def of(cls, x: Tensor) -> Moments:
        weights = importance(x)
        count = float(weights.sum())
        mean = weights @ x / count
        return cls(count, mean.double(), (weights @ (x - mean).square_() / count).double())

    @property
    def varies(self) -> bool:
        """Whether the vectors differ by more than rounding."""
        return bool(self.variance.sum() > _ROUNDING**2 * self.mean.square().sum())

    def joined(self, other: Moments | None) -> Moments:
        if other is None:
            return self
        share = other.count / (count := self.count + other.count)
        between = share * (1 - share) * (other.mean - self.mean).square()
        variance = self.variance.lerp(other.variance, share) + between
        return Moments(count, self.mean.lerp(other.mean, share), variance)


class Inputs:
    """The moments of all vectors that it is shown, and a few of them drawn at random."""

    def __init__(self) -> None:
        self.moments: Moments | None = None
        self.samples, self._lots = torch.empty(0), torch.empty(0, device="cpu")
        self._generator = torch.Generator().manual_seed(0)

    def take(self, x: Tensor) -> None:
        if not len(x):
            return
        lots = torch.rand(len(x), generator=self._generator, device="cpu")
        lots, rows = lots.topk(min(_KEPT, len(x)))
        samples = x[rows.to(x.device)]
        if self.moments is not None:
            lots, samples = torch.cat([self._lots, lots]), torch.cat([self.samples, samples])
        self._lots, rows = lots.topk(min(_KEPT, len(lots)))
        self.samples, self.moments = samples[rows.to(x.device)], Moments.of(x).joined(self.moments)


def assumed_inputs(width: int, like: Tensor) -> Inputs:
    """What stands for inputs that nobody has seen: all alike, and around zero."""
    inputs, generator = Inputs(), torch.Generator().manual_seed(0)
    inputs.samples = torch.randn(_KEPT, width, generator=generator, device="cpu").to(like)
    zeros = like.new_zeros(width, dtype=torch.float64)
    inputs.moments = Moments(0.0, zeros, zeros + 1)
    return inputs
