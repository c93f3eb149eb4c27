"""Points and weights for the mean of a function over a pulse."""

from __future__ import annotations

import functools
import math

from numpy.polynomial.legendre import leggauss

MOST_PANELS = 256


def gauss_legendre(stroke: float) -> tuple[list[float], list[float]]:
    """A rule on (0, 1) with three points for each flux scale that the pulse moves a memristor."""
    return _rule(min(MOST_PANELS, max(1, math.ceil(stroke))), 3 if stroke > 0.1 else 2)


@functools.cache
def _rule(panels: int, order: int) -> tuple[list[float], list[float]]:
    points, weights = (values.tolist() for values in leggauss(order))
    return (
        [(panel + (point + 1) / 2) / panels for panel in range(panels) for point in points],
        [weight / 2 / panels for weight in weights] * panels,
    )
