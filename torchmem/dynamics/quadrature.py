"""Points and weights for the mean of a function over a pulse."""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial import chebyshev
from numpy.polynomial.legendre import leggauss
from torch import Tensor


@functools.cache
def gauss_legendre(panels: int, order: int) -> tuple[list[float], list[float]]:
    """A rule on (0, 1), with ``order`` points in each of its equal ``panels``."""
    points, weights = (values.tolist() for values in leggauss(order))
    return (
        [(panel + (point + 1) / 2) / panels for panel in range(panels) for point in points],
        [weight / 2 / panels for weight in weights] * panels,
    )


def clenshaw_curtis(like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A rule with nine points from 0 to 1: the points as a column, and two matrices.

    Of a function's values at the points, the first makes its integral up to each point. The
    second makes the whole integral, and two numbers whose sizes add up to an estimate of its error.
    """
    points, running, summary = (like.new_tensor(values) for values in _clenshaw_curtis(8))
    return points, running, summary


@functools.cache
def _clenshaw_curtis(degree: int) -> tuple[np.ndarray, ...]:
    x = -np.cos(np.pi * np.arange(degree + 1) / degree)
    to_series = np.linalg.inv(chebyshev.chebvander(x, degree))
    running = chebyshev.chebval(x, chebyshev.chebint(to_series, lbnd=-1)).T / 2
    return (x[:, None] + 1) / 2, running, np.vstack([running[-1], to_series[-2:] / 2])
