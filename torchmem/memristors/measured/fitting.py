"""A smooth, strictly increasing, bounded curve through measured points.

The curve is a constant plus logistic steps with heights of zero or more. It is therefore monotone
whatever the noise, satisfies Assumptions 2 and 3, and is analytic, which the tuned current kernels
need to be fast.
"""

from __future__ import annotations

import numpy as np

from torchmem.memristors.measured.runs import Array
from torchmem.memristors.step_sums import Steps

_STEP_COUNTS = (2, 3, 4, 6, 8, 12, 16, 24, 32)
_MOST_POINTS = 2000  # more are averaged in bins first
_GOOD_ENOUGH = 1e-4  # relative residual below which more steps are not worth their cost
_MARGIN = 0.1  # of the measured range: how far beyond it the bounds of a confined fit may lie
_STIFFNESS = 30  # the weight of the upper bound, against that of all the points together


def trusted_steps(flux: Array, conductance: Array) -> Steps:
    """The free fit to points sorted by flux, or a confined one where that goes wrong.

    Nothing in the points holds a free fit's bounds, so a curve that ends steeply may go on to
    several times what was measured. And a few points may bend more sharply than its steps can.
    """
    free = fit_steps(flux, conductance)
    fitted, least, most = free.at(flux), float(conductance.min()), float(conductance.max())
    low, high = min(least, fitted[0]), max(most, fitted[-1])
    runs_away = (
        free.ceiling > high * min(2, (high / low) ** 0.5) or free.floor < 1.5 * low - high / 2
    )
    # No rising curve need miss the points by more than their own sorted values do.
    miss, needed = (np.std(curve - conductance) for curve in (fitted, np.sort(conductance)))
    too_stiff = miss > max(0.05 * (most - least), 3 * needed)
    if too_stiff:
        closer = fit_steps(flux, conductance, confined=True)
        if np.std(closer.at(flux) - conductance) < miss / 2:
            return closer
    if not runs_away:
        return free
    # Among the points the free fit is right, so it is followed there to well within their noise.
    noise = float(np.std(conductance / fitted))
    return fit_steps(flux, fitted, confined=True, good_enough=max(_GOOD_ENOUGH, noise / 10))


def fit_steps(
    flux: Array, conductance: Array, *, confined: bool = False, good_enough: float = _GOOD_ENOUGH
) -> Steps:
    """The fit, to points sorted by flux, whose size the Bayesian information criterion prefers.

    A ``confined`` fit has its bounds close to the points. Checkpoints know a law by its values, so
    the free fit must never change.
    """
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
    if confined:
        floor = max(floor, trend[0] - _MARGIN * rise)
    rest = (conductance - floor - least * _sigmoid((x - 0.5) / 0.25)) / trend
    fits = []
    # Levelling off just beyond the last point takes narrower steps than the points alone need.
    most_steps = 4 * len(x) if confined else max(2, len(x))
    for count in (count for count in _STEP_COUNTS if count <= most_steps):
        knots = np.interp(np.linspace(0, length[-1], count), length, x)
        spacing = np.maximum(np.gradient(knots), 1e-4)
        knots = np.concatenate([[-spacing[0]], knots, [1 + spacing[-1]]])
        spacing = np.pad(spacing, 1, mode="edge")
        centres = np.concatenate([[0.5], *[knots] * 3])
        widths = np.concatenate([[0.25], 0.35 * spacing, 0.7 * spacing, 1.4 * spacing])
        basis = np.column_stack([np.ones_like(x), _sigmoid((x[:, None] - centres) / widths)])
        if confined:
            room = trend[-1] + _MARGIN * rise - floor - least
            heights = _with_sum_below(basis / trend[:, None], rest, room)
        else:
            heights = nonnegative_least_squares(basis / trend[:, None], rest)
        misfit = np.mean((basis @ heights / trend - rest) ** 2) + good_enough**2
        # The choice among the candidate steps is a freedom too, hence the count beside the heights.
        freedom = np.count_nonzero(heights) + np.log2(count)
        score = len(x) * np.log(misfit) + freedom * np.log(len(x))
        fits.append((score, heights, centres, widths))
    _, heights, centres, widths = min(fits, key=lambda fit: fit[0])
    heights[1] += least
    used = heights[1:] > 0
    return Steps(
        float(floor + heights[0]),
        tuple(heights[1:][used].tolist()),
        tuple((start + span * centres[used]).tolist()),
        tuple((span * widths[used]).tolist()),
    )


def _with_sum_below(matrix: Array, wanted: Array, most: float) -> Array:
    """One more equation, of great weight, asks that the heights and a slack add up to ``most``."""
    weight = _STIFFNESS * len(wanted) ** 0.5
    widened = np.pad(matrix, ((0, 1), (0, 1)))
    widened[-1] = weight / most
    return nonnegative_least_squares(widened, np.append(wanted, weight))[:-1]


def _sigmoid(x: Array) -> Array:
    return (1 + np.tanh(x / 2)) / 2


def nonnegative_least_squares(matrix: Array, wanted: Array) -> Array:
    """min |matrix·x − wanted| over x ≥ 0, by Lawson and Hanson's active-set method.

    Many sets of steps fit alike, and the path of this search decides which is the law. SciPy's
    ``nnls`` ends at another for a third of all curves, whose checkpoints would then not open.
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
