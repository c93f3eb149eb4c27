"""A smooth, strictly increasing, bounded curve through measured points.

The curve is a constant plus logistic steps with heights of zero or more. It is therefore monotone
whatever the noise, satisfies Assumptions 2 and 3, and is analytic, which the tuned current kernels
need to be fast.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_STEP_COUNTS = (2, 3, 4, 6, 8, 12, 16, 24, 32)
_MOST_POINTS = 2000  # more are averaged in bins first
_GOOD_ENOUGH = 1e-4  # relative residual below which more steps are not worth their cost


@dataclass(frozen=True)
class Steps:
    """floor + Σ height·sigmoid((φ − centre) / width)."""

    floor: float
    heights: tuple[float, ...]
    centres: tuple[float, ...]
    widths: tuple[float, ...]


def fit_steps(flux: Array, conductance: Array) -> Steps:
    """The fit, to points sorted by flux, whose size the Bayesian information criterion prefers."""
    if len(flux) > _MOST_POINTS:
        flux, conductance = (
            np.array([part.mean() for part in np.array_split(values, _MOST_POINTS)])
            for values in (flux, conductance)
        )
    start, span = flux[0], flux[-1] - flux[0]
    x, trend = (flux - start) / span, np.sort(conductance)
    rise = trend[-1] - trend[0]
    # Steps are spaced evenly along the curve's length, so that steep parts get their share.
    height = np.log(trend / trend[0]) / np.log(trend[-1] / trend[0])
    length = np.concatenate([[0], np.hypot(np.diff(x), np.diff(height)).cumsum()])

    # The floor stays positive, and one broad step of a least height leaves no stretch flat.
    floor, least = trend[0] / 2, 1e-3 * min(rise, trend[0])
    rest = (conductance - floor - least * _sigmoid((x - 0.5) / 0.25)) / trend
    best: tuple[float, Array, Array, Array] | None = None
    for count in (count for count in _STEP_COUNTS if count <= max(2, len(x))):
        knots = np.interp(np.linspace(0, length[-1], count), length, x)
        spacing = np.maximum(np.gradient(knots), 1e-4)
        knots = np.concatenate([[-spacing[0]], knots, [1 + spacing[-1]]])
        spacing = np.pad(spacing, 1, mode="edge")
        centres = np.concatenate([[0.5], *[knots] * 3])
        widths = np.concatenate([[0.25], 0.35 * spacing, 0.7 * spacing, 1.4 * spacing])
        basis = np.column_stack([np.ones_like(x), _sigmoid((x[:, None] - centres) / widths)])
        heights = nonnegative_least_squares(basis / trend[:, None], rest)
        misfit = np.mean((basis @ heights / trend - rest) ** 2) + _GOOD_ENOUGH**2
        # The choice among the candidate steps is a freedom too, hence the count beside the heights.
        freedom = np.count_nonzero(heights) + np.log2(count)
        score = len(x) * np.log(misfit) + freedom * np.log(len(x))
        if best is None or score < best[0]:
            best = score, heights, centres, widths
    assert best is not None
    _, heights, centres, widths = best
    heights[1] += least
    used = heights[1:] > 0
    return Steps(
        float(floor + heights[0]),
        tuple(heights[1:][used].tolist()),
        tuple((start + span * centres[used]).tolist()),
        tuple((span * widths[used]).tolist()),
    )


def _sigmoid(x: Array) -> Array:
    return (1 + np.tanh(x / 2)) / 2


def nonnegative_least_squares(matrix: Array, wanted: Array) -> Array:
    """min |matrix·x − wanted| over x ≥ 0, by Lawson and Hanson's active-set method.

    SciPy has this too, but is not among the core dependencies.
    """
    norms = np.linalg.norm(matrix, axis=0)
    matrix = matrix / norms
    x, free = np.zeros(len(norms)), np.zeros(len(norms), dtype=bool)
    for _ in range(5 * len(x)):
        gradient = np.where(free, 0, matrix.T @ (wanted - matrix @ x))
        if gradient.max() <= 1e-10 * np.linalg.norm(wanted):
            break
        free[gradient.argmax()] = True
        while free.any():
            trial = np.zeros_like(x)
            trial[free] = np.linalg.lstsq(matrix[:, free], wanted, rcond=None)[0]
            if (trial[free] > 0).all():
                x = trial
                break
            # Go towards the trial as far as the first height that reaches zero, and fix that one.
            blocking = np.flatnonzero(free & (trial <= 0))
            shares = x[blocking] / np.maximum(x[blocking] - trial[blocking], 1e-300)
            x = x + shares.min() * (trial - x)
            x[blocking[shares.argmin()]] = 0
            free &= x > 0
    return x / norms
