"""Small tensor functions that every floor uses."""

import math

import numpy as np
import torch
from torch import Tensor


def max_norm(values: Tensor) -> Tensor:
    low, high = torch.aminmax(values)
    return torch.maximum(-low, high)


def largest(values: Tensor) -> float:
    """max |values|, and 0 for an empty tensor."""
    return abs(float(max_norm(values))) if values.numel() else 0.0


def is_finite(values: Tensor) -> bool:
    """Many times faster than ``isfinite``. It may also say no to values whose sum overflows."""
    return math.isfinite(values.detach().sum().item())


def indices(mask: Tensor) -> Tensor:
    """Where a vector is true. On the CPU, NumPy finds that several times faster."""
    if mask.device.type == "cpu":
        return torch.from_numpy(np.flatnonzero(mask.numpy()))
    return mask.nonzero().squeeze(1)


class Interpolant:
    """A function that is linear between ascending ``knots``, and goes straight on beyond them."""

    def __init__(self, knots: Tensor, values: Tensor) -> None:
        self.first, self.last = float(knots[0]), float(knots[-1])
        slopes, widths = values.diff() / knots.diff(), knots.diff()
        self._inner, self._columns = knots[1:-1].contiguous(), (knots, values, slopes)
        # Finding a cell is most of the work, and a line or an even grid needs no search.
        slope = float(values[-1] - values[0]) / (self.last - self.first)
        line = values[0] + slope * (knots - self.first)
        is_line = largest(line - values) <= 1e-11 * largest(values)
        self._line = (slope, float(values[0]) - slope * self.first) if is_line else None
        self._spacing = float(widths[0]) if widths.allclose(widths[0], 1e-9, 0) else None

    def __call__(self, x: Tensor) -> Tensor:
        if self._line is not None:
            return (x * self._line[0]).add_(self._line[1])
        if self._spacing is None:
            cells = torch.searchsorted(self._inner, x.contiguous())
        else:
            cells = (
                (x - self.first)
                .div_(self._spacing)
                .nan_to_num_()
                .clamp_(0, len(self._inner))
                .long()
            )
        knots, values, slopes = (
            c.index_select(0, cells.flatten()).view_as(x) for c in self._columns
        )
        return values.addcmul_(x - knots, slopes)
