"""What is remembered of a layer's signals: a mean and a variance for each, and a few samples."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmem._tensors import lengths

_USUAL = 3.0  # median lengths, up to which a vector counts in full
_POWER = 4
_KEPT = 128  # vectors
_ROUNDING = 1e-5  # of a mean, in float32


def importance(x: Tensor) -> Tensor:
    """How much each of these vectors counts. Beyond the usual length, its squares count ever less.

    A transformer's first token is often a hundred times as long as the others.
    """
    sizes = lengths(x)
    usual = sizes.masked_fill(sizes == 0, torch.nan).nanmedian()
    return (_USUAL * usual / sizes).nan_to_num_(1, 1).clamp_(max=1).pow_(_POWER)


@dataclass(frozen=True)
class Moments:
    """Of each element of some vectors, which count by their ``importance``. In float64."""

    count: float
    mean: Tensor
    variance: Tensor

    @classmethod
    def of(cls, x: Tensor, weights: Tensor | None = None) -> Moments:
        weights = importance(x) if weights is None else weights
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


@dataclass(frozen=True)
class Halves:
    """The moments of two halves of some vectors. How they differ shows how sure an estimate is."""

    first: Moments
    second: Moments | None = None

    @classmethod
    def of(cls, x: Tensor) -> Halves:
        return cls(*map(Moments.of, x.chunk(2), importance(x).chunk(2)))

    @property
    def whole(self) -> Moments:
        return self.first.joined(self.second)

    def joined(self, earlier: Halves | None) -> Halves:
        """The halves change places, so that single vectors go to each in turn."""
        if earlier is None:
            return self
        return Halves(self.first.joined(earlier.second), earlier.first.joined(self.second))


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
