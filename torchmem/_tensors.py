"""Small tensor functions that every floor uses."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

_BINS, _FEW = 1 << 13, 1 << 10


def max_norm(values: Tensor) -> Tensor:
    low, high = torch.aminmax(values)
    return torch.maximum(-low, high)


def largest(values: Tensor) -> float:
    """max |values|, and 0 for an empty tensor."""
    return abs(float(max_norm(values))) if values.numel() else 0.0


def lengths(vectors: Tensor) -> Tensor:
    """Of (samples, values). torch's norm is slow where the values lie apart, as in patches."""
    if vectors.stride(1) == 1:
        return torch.linalg.vector_norm(vectors, dim=1)
    return vectors.square().sum(1).sqrt_()


def is_finite(values: Tensor) -> bool:
    """Many times faster than ``isfinite``. It may also say no to values whose sum overflows."""
    values = values.detach() if values.requires_grad else values
    return not values.is_floating_point() or math.isfinite(values.sum().item())


def uniform(value: float, like: Tensor, dtype: torch.dtype) -> Tensor:
    """One number in the shape of ``like``, which takes no memory and cannot be changed in place."""
    return like.new_full((), value, dtype=dtype).expand(like.shape)


def distinct(values: Tensor) -> Tensor:
    """``values``, or its one number if it is ``uniform``."""
    return values if any(values.stride()) or not values.numel() else values[(0,) * values.ndim]


def indices(mask: Tensor) -> Tensor:
    """Where a vector is true. On the CPU, NumPy finds that several times faster."""
    if mask.device.type == "cpu":
        return torch.from_numpy(mask.numpy().ravel().nonzero()[0])
    return mask.nonzero().squeeze(1)


def picked(values: Tensor, places: Tensor) -> Tensor:
    """``values.take(places)``, in a third of the time where they are many."""
    if places.numel() < _FEW and places.dtype == torch.long:
        return values.take(places)
    found = values.flatten().index_select(0, places.flatten())
    return found if places.ndim == 1 else found.view(places.shape)


def side_by_side(columns: Sequence[Tensor]) -> Tensor:
    """``torch.stack(columns, 1)``, but each stays contiguous, which is many times faster."""
    return columns[0][:, None] if len(columns) == 1 else torch.stack(list(columns)).T


class Interpolant:
    """A function that is linear between ascending ``knots``, and goes straight on beyond them.

    ``values`` within ``tolerance`` of a line, relative to the largest, are taken for that line.
    """

    def __init__(self, knots: Tensor, values: Tensor, tolerance: float = 1e-11) -> None:
        self.first, self.last = float(knots[0]), float(knots[-1])
        slopes, widths = values.diff() / knots.diff(), knots.diff()
        self._inner, self._columns = knots[1:-1].contiguous(), (knots, values, slopes)
        # Finding a cell is most of the work, and a line or an even grid needs no search.
        slope = float(values[-1] - values[0]) / (self.last - self.first)
        line = values[0] + slope * (knots - self.first)
        is_line = largest(line - values) <= tolerance * largest(values)
        self._line = (slope, float(values[0]) - slope * self.first) if is_line else None
        self._spacing = float(widths[0]) if widths.allclose(widths[0], 1e-9, 0) else None

    @property
    def knots(self) -> Tensor:
        return self._columns[0]

    @cached_property
    def _intercepts(self) -> Tensor:
        knots, values, slopes = self._columns
        return values[:-1] - slopes * knots[:-1]

    @cached_property
    def _offset(self) -> Tensor:
        """Of the line, or of the place on an even grid. As a tensor, it saves a pass."""
        value = self._line[1] if self._line else -self.first / (self._spacing or 1)
        return torch.tensor(value, dtype=torch.float64, device="cpu")

    @cached_property
    def _bins(self) -> tuple[Tensor, Tensor] | None:
        """For even bins that hold one knot at most: each one's first cell, and where that ends."""
        starts = torch.linspace(self.first, self.last, _BINS + 1, dtype=torch.float64).to(
            self._inner
        )
        cells = torch.searchsorted(self._inner, starts)
        ends = torch.cat([self._inner, self._inner.new_tensor([math.inf])])
        return (cells.int(), ends[cells]) if cells.diff().max() <= 1 else None

    def _cells_of(self, x: Tensor) -> Tensor:
        """Looking up a bin is several times faster than a search."""
        if len(x) < 8 * _BINS or self._bins is None:
            return torch.searchsorted(self._inner, x.contiguous())
        bins = (x - self.first).mul_(_BINS / (self.last - self.first)).nan_to_num_()
        bins = bins.clamp_(0, _BINS).int()
        cells, ends = (table.index_select(0, bins) for table in self._bins)
        return cells.add_(x > ends)

    def __call__(self, x: Tensor) -> Tensor:
        if x.ndim != 1:
            return self(x.reshape(-1)).view(x.shape)
        if self._line is not None:
            return self._offset.add(x, alpha=self._line[0])
        if self._spacing is None:
            cells = self._cells_of(x)
        else:
            places = self._offset.add(x, alpha=1 / self._spacing).nan_to_num_()
            cells = places.clamp_(0, self._inner.shape[0]).int()
        slopes = self._columns[2].index_select(0, cells)
        return self._intercepts.index_select(0, cells).addcmul_(x, slopes)
