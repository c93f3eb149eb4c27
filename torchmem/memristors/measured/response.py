"""How far one pulse moves a conductance, fitted to the trains of one branch.

The move is a polynomial in the conductance, in Bernstein's form with positive coefficients. So it
is smooth and never turns round, and degree 1 is already the usual saturating exponential. What is
fitted is the curve that this move integrates to, since single steps may be lost in read noise.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from torch import Tensor

from torchmem.memristors.measured.branches import Train, levels
from torchmem.memristors.measured.runs import Array
from torchmem.memristors.measured.scatter import move_scatter

Values = TypeVar("Values", Array, Tensor)

_DEGREES = (0, 1, 2, 3, 4, 6, 8)
_SLOWEST = 0.01  # of the mean move: a cell that stood still could never be written
_FASTEST = 1e4
_GOOD_ENOUGH = 1e-3  # of the range: a residual below which a higher degree is not worth its cost
_SMOOTHING = 1e-4  # decides between coefficients that the points cannot tell apart
_MOST_ITERATIONS = 40
_GRID = (1 - np.cos(np.linspace(0, np.pi, 1025))) / 2  # dense at the ends, where moves are least


@dataclass(frozen=True)
class Response:
    """One branch. Beyond ``start`` and ``end``, a pulse moves as far as it does there.

    Attributes:
        start, end: The conductances, in S, from and to which the polynomial runs.
        moves: Its coefficients, in S per pulse.
        span: The least and the greatest conductance on the fitted trains, in S.
        scatter: The relative standard deviation of one pulse's move, without the read noise.
        residual: The root mean square of the fit's distance from the points, in S.
        trains: Each train's pulse numbers, counted from ``start``, and its conductances.
    """

    start: float
    end: float
    moves: tuple[float, ...]
    span: tuple[float, float]
    scatter: float
    residual: float
    trains: tuple[tuple[Array, Array], ...]

    def after(self, pulses: Array) -> Array:
        """The conductance after so many pulses from ``start``."""
        moves = np.array(self.moves) / abs(self.end - self.start)
        return self.start + (self.end - self.start) * np.interp(pulses, _clock(moves), _GRID)

    def __repr__(self) -> str:
        first, last = self.span if self.end > self.start else self.span[::-1]
        return (
            f"Response({len(self.trains)} train{'s' * (len(self.trains) > 1)}, {first:.3g} to "
            f"{last:.3g} S, scatter {self.scatter:.0%}, residual {self.residual:.2g} S)"
        )


def bernstein(coefficients: list[float], x: Values) -> Values:
    """Σ c_k·C(d, k)·x^k·(1 − x)^(d − k). No term is negative, so none cancels in float32."""
    degree, rest, power = len(coefficients) - 1, 1 - x, x
    total = 0 * x + coefficients[0]
    for k, coefficient in enumerate(coefficients[1:], 1):
        total = total * rest + power * (coefficient * math.comb(degree, k))
        power = power * x
    return total


def _clock(moves: Array) -> Array:
    """The pulses that it takes to reach each point of the grid."""
    slowness = 1 / bernstein(moves.tolist(), (_GRID[1:] + _GRID[:-1]) / 2)
    return np.concatenate([[0], (np.diff(_GRID) * slowness).cumsum()])


@dataclass(frozen=True)
class _Points:
    """``progress`` runs from 0 to 1 along the branch, and ``train`` numbers each point's train."""

    pulses: Array
    progress: Array
    train: np.ndarray

    def per_train(self, values: Array) -> Array:
        return np.bincount(self.train, values).astype(np.float64)


@dataclass(frozen=True)
class _Fit:
    """``shape`` holds the logarithms of the moves, and last the progress at which they stop."""

    shape: Array
    offsets: Array  # the pulses by which each train is ahead of the start

    def curve(self, points: _Points) -> Array:
        end, pulses = self.shape[-1], points.pulses + self.offsets[points.train]
        return end * np.interp(pulses, _clock(np.exp(self.shape[:-1]) / end), _GRID)

    def miss(self, points: _Points) -> float:
        return float(np.mean((self.curve(points) - points.progress) ** 2))

    def speed(self, curve: Array) -> Array:
        return bernstein(np.exp(self.shape[:-1]).tolist(), curve / self.shape[-1])


def fit_response(trains: list[Train]) -> Response:
    """The fit, to trains of one direction, whose degree the information criterion prefers."""
    series = [(axis - axis[0], values) for axis, values in (levels(t.run) for t in trains)]
    pulses, values = (np.concatenate(parts) for parts in zip(*series, strict=True))
    start, far = (values.min(), values.max())[:: trains[0].direction]
    numbers = np.repeat(np.arange(len(series)), [len(axis) for axis, _ in series])
    points = _Points(pulses, (values - start) / (far - start), numbers)

    fits = [_Fit(np.array([-math.log(pulses.max()), 1.0]), np.zeros(len(series)))]
    for degree in (degree for degree in _DEGREES if degree <= len(pulses) - len(series) - 2):
        # A low degree may fit a sharp bend by stopping early, which no higher one then undoes.
        guesses = _of_degree(fits[-1], degree), _from_slopes(points, degree)
        fits.append(min((_improved(g, points) for g in guesses), key=lambda f: f.miss(points)))
    fit = _preferred(fits[1:], points)

    curve = fit.curve(points)
    fitted = start + (far - start) * curve
    return Response(
        start=float(start),
        end=float(start + (far - start) * fit.shape[-1]),
        moves=tuple((abs(far - start) * np.exp(fit.shape[:-1])).tolist()),
        span=(float(fitted.min()), float(fitted.max())),
        scatter=move_scatter(pulses, points.progress - curve, fit.speed(curve), numbers),
        residual=float(np.sqrt(np.mean((fitted - values) ** 2))),
        trains=tuple(
            (axis + offset, part) for (axis, part), offset in zip(series, fit.offsets, strict=True)
        ),
    )


def _of_degree(fit: _Fit, degree: int) -> _Fit:
    """The same curve with more coefficients."""
    moves = np.exp(fit.shape[:-1])
    while len(moves) <= degree:
        shares = np.arange(len(moves) + 1) / len(moves)
        moves = shares * np.append(0, moves) + (1 - shares) * np.append(moves, 0)
    return _Fit(np.append(np.log(moves), fit.shape[-1]), fit.offsets)


def _from_slopes(points: _Points, degree: int) -> _Fit:
    """A guess from the pulses that the sorted points take to cross each part of the range."""
    edges = np.linspace(0, 1, degree + 2)
    taken = np.diff(np.interp(edges, np.sort(points.progress), np.sort(points.pulses)))
    moves = edges[1] / np.maximum(taken, points.pulses.max() / _FASTEST)
    return _Fit(np.append(np.log(moves), 1.0), np.zeros(points.train[-1] + 1))


def _improved(fit: _Fit, points: _Points) -> _Fit:
    """Levenberg and Marquardt's method, with each train's offset eliminated from the equations."""
    size, mean = len(fit.shape), 1 / points.pulses.max()
    low = np.append(np.full(size - 1, math.log(_SLOWEST * mean)), 0.5)
    high = np.append(np.full(size - 1, math.log(_FASTEST * mean)), 1.0)
    bends = _SMOOTHING * np.diff(np.eye(size)[:-1], axis=0)

    def cost(fit: _Fit) -> float:
        misses = np.append(fit.curve(points) - points.progress, bends @ fit.shape)
        return float(misses @ misses)

    damping, now = 1e-3, cost(fit)
    for _ in range(_MOST_ITERATIONS):
        curve = fit.curve(points)
        nudged = (_Fit(fit.shape + 1e-6 * unit, fit.offsets) for unit in np.eye(size))
        slopes = [(other.curve(points) - curve) / 1e-6 for other in nudged]
        columns = np.column_stack([*slopes, points.progress - curve])
        speed = fit.speed(curve) * (curve < fit.shape[-1])
        weights = points.per_train(speed**2) + 1e-9 * mean**2
        shifts = np.column_stack([points.per_train(speed * c) / weights for c in columns.T])
        columns = columns - speed[:, None] * shifts[points.train]
        matrix = np.vstack([columns[:, :-1], bends])
        gradient = matrix.T @ np.append(columns[:, -1], -bends @ fit.shape)
        free = ~(((fit.shape <= low) & (gradient < 0)) | ((fit.shape >= high) & (gradient > 0)))
        normal = (matrix.T @ matrix) * np.outer(free, free)
        while damping < 1e6:
            step = np.linalg.solve(normal + damping * np.eye(size), gradient * free)
            shape = np.clip(fit.shape + np.clip(step, -1, 1), low, high)
            moved = (shifts[:, -1] - shifts[:, :-1] @ (shape - fit.shape)) / (1 + damping)
            trial = _Fit(shape, np.maximum(fit.offsets + moved, 0))
            if (then := cost(trial)) < now:
                break
            damping *= 8
        else:
            break
        fit, damping, gain, now = trial, damping / 8, 1 - then / now, then
        if gain < 1e-5:
            break
    return fit


def _preferred(fits: list[_Fit], points: _Points) -> _Fit:
    # Neighbouring points share their noise, and so count for fewer.
    last, total = fits[-1].curve(points) - points.progress, len(points.pulses)
    alike = max(0.0, float(last[1:] @ last[:-1] / (last @ last + 1e-30)))
    count = max(total * (1 - alike) / (1 + alike), min(total, 20 * len(fits[0].offsets)))
    scores = [
        count * math.log(fit.miss(points) + _GOOD_ENOUGH**2) + len(fit.shape) * math.log(count)
        for fit in fits
    ]
    return fits[int(np.argmin(scores))]
