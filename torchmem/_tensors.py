"""Small tensor functions that every floor uses."""

import math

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
