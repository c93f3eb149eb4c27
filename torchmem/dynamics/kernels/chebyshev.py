"""Interpolation at the Chebyshev points cos(πk/n), k = 0…n, in float64."""

from __future__ import annotations

import functools

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor


def nodes(degree: int) -> list[float]:
    """The points from 1 down to −1. Those of degree n are every second one of degree 2n."""
    # The sine form is exactly symmetric, and exactly zero in the middle.
    return np.sin(np.pi * (degree - 2 * np.arange(degree + 1)) / (2 * degree)).tolist()


@functools.cache
def _analysis(degree: int) -> np.ndarray:
    return np.linalg.inv(chebyshev.chebvander(nodes(degree), degree))


def analysis(degree: int, like: Tensor) -> Tensor:
    """The matrix that turns values at ``nodes(degree)`` into Chebyshev coefficients."""
    return like.new_tensor(_analysis(degree))


def cardinal(degree: int, x: float, like: Tensor) -> Tensor:
    """The weights of the values at ``nodes(degree)`` in the interpolant at ``x``."""
    return like.new_tensor(np.cos(np.arange(degree + 1) * np.arccos(x)) @ _analysis(degree))


def to_powers(degree: int, like: Tensor) -> Tensor:
    """The matrix that turns Chebyshev coefficients into those of 1, x, x², …"""
    matrix = np.zeros((degree + 1, degree + 1))
    for order, unit in enumerate(np.eye(degree + 1)):
        matrix[: order + 1, order] = chebyshev.cheb2poly(unit)
    return like.new_tensor(matrix)


def sufficient_degree(coefficients: Tensor, allowed: float) -> int:
    """The lowest degree whose dropped coefficients add up to at most ``allowed``.

    |T_m| ≤ 1, so that sum bounds the error of the shortened series. ``coefficients`` is
    (degree + 1, functions), and the worst function counts.
    """
    sizes = torch.stack([row.abs().max() for row in coefficients])
    tails = sizes.flip(0).cumsum(0).flip(0)
    return int((~(tails[1:] <= allowed)).sum())
