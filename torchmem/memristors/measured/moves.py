"""How far one pulse moves a conductance, fitted to the trains of one branch.

The move is a polynomial in the conductance, in Bernstein's form with positive coefficients. So it
is smooth and never turns round, and degree 1 is already the usual saturating exponential. What is
fitted is the curve that this move integrates to, since single steps may be lost in read noise.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from torch import Tensor

from torchmem.memristors.measured.branches import levels
from torchmem.memristors.measured.runs import Array, Run

Values = TypeVar("Values", Array, Tensor)

_DEGREES = (0, 1, 2, 3, 4, 6, 8)
_SLOWEST = 0.01  # of the mean move: a cell that stood still could never be written
_FASTEST = 1e4
_GOOD_ENOUGH = 1e-3  # of the range: a residual below which a higher degree is not worth its cost
_SMOOTHING = 1e-4  # decides between coefficients that the points cannot tell apart
_MOST_STEPS = 40
_SLOW = 0.2  # of the mean move: where a train has levelled off, it says nothing of the moves
_STANDARD_ERRORS = 2
_GRID = (1 - np.cos(np.linspace(0, np.pi, 1025))) / 2  # dense at the ends, where moves are least
_WIDTHS = np.diff(_GRID)


@dataclass(frozen=True)
class Branch:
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
            f"Branch({len(self.trains)} train{'s' * (len(self.trains) > 1)}, {first:.3g} to "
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


@functools.cache
def _basis(size: int) -> Array:
    return np.array([bernstein(unit, _GRID[1:] - _WIDTHS / 2) for unit in np.eye(size).tolist()])


def _clock(moves: Array) -> Array:
    """The pulses that it takes to reach each point of the grid."""
    return np.append(0, (_WIDTHS / (moves @ _basis(len(moves)))).cumsum())


@dataclass(frozen=True)
class _Points:
    """``progress`` runs from 0 to 1 along the branch, and ``train`` numbers each point's train.

    A *shape* holds the logarithms of the moves, and last the progress at which they stop.
    """

    pulses: Array
    progress: Array
    train: np.ndarray

    def means(self, weighted: Array, weights: Array) -> Array:
        return np.bincount(self.train, weighted) / (np.bincount(self.train, weights) + 1e-18)

    def placed(self, shape: Array) -> tuple[Array, Array]:
        """The curve at each point, with each train as many pulses ahead as suits it; and those."""
        clock, grid = _clock(np.exp(shape[:-1]) / shape[-1]), shape[-1] * _GRID
        speeds = np.append(np.diff(grid) / np.diff(clock), 0)
        weights = np.interp(self.progress, grid, speeds) ** 2
        ahead = self.means(weights * (np.interp(self.progress, grid, clock) - self.pulses), weights)
        # One step of Gauss and Newton takes the noise's bias out of that guess.
        at = self.pulses + ahead.clip(0)[self.train]
        speed, miss = np.interp(at, clock, speeds), self.progress - np.interp(at, clock, grid)
        ahead = (ahead.clip(0) + self.means(speed * miss, speed**2)).clip(0)
        return np.interp(self.pulses + ahead[self.train], clock, grid), ahead

    def misses(self, shape: Array) -> Array:
        return self.progress - self.placed(shape)[0]

    def slopes(self, shape: Array) -> Array:
        """The derivatives of that curve, without what the trains' places take up."""
        (curve, ahead), end = self.placed(shape), shape[-1]
        terms = np.exp(shape[:-1, None]) * _basis(len(shape) - 1)
        speed = np.interp(curve / end, _GRID[1:], terms.sum(0)) * (curve < end)
        gained = (end * _WIDTHS * terms / terms.sum(0) ** 2).cumsum(1)  # pulses, by each move
        columns = [speed * np.interp(curve / end, _GRID[1:], pulses) for pulses in gained]
        columns.append((curve - speed * (self.pulses + ahead[self.train])) / end)
        free = speed * (ahead > 0)[self.train]
        return np.array([c - free * self.means(free * c, free**2)[self.train] for c in columns]).T

    def guess(self, degree: int) -> Array:
        """From the pulses that the sorted points take to cross each part of the range."""
        edges = np.linspace(0, 1, degree + 2)
        taken = np.diff(np.interp(edges, np.sort(self.progress), np.sort(self.pulses)))
        return np.append(np.log(edges[1] / np.maximum(taken, self.pulses.max() / _FASTEST)), 1.0)

    def improved(self, shape: Array) -> Array:
        from scipy.optimize import least_squares

        limits = np.log(np.array([[_SLOWEST], [_FASTEST]]) / self.pulses.max())
        bounds = np.hstack([limits.repeat(len(shape) - 1, axis=1), [[0.5], [1.0]]])
        bends = _SMOOTHING * np.diff(np.eye(len(shape))[:-1], axis=0)
        return least_squares(
            lambda x: np.append(self.misses(x), bends @ x),
            shape.clip(*bounds),
            lambda x: np.vstack([-self.slopes(x), bends]),
            bounds=bounds,
            ftol=1e-5,
            xtol=1e-5,
            max_nfev=_MOST_STEPS,
        ).x


def fit_branch(trains: list[Run]) -> Branch:
    """The fit, to trains of one direction, whose degree the information criterion prefers."""
    series = [(axis - axis[0], values) for axis, values in map(levels, trains)]
    pulses, values = (np.concatenate(parts) for parts in zip(*series, strict=True))
    start, far = (values.min(), values.max())[:: trains[0].direction]
    numbers = np.repeat(np.arange(len(series)), [len(axis) for axis, _ in series])
    points = _Points(pulses, (values - start) / (far - start), numbers)

    shapes = [points.guess(0)]
    for degree in (degree for degree in _DEGREES if degree <= len(pulses) - len(series) - 2):
        # A low degree may fit a sharp bend by stopping early, which no higher one then undoes.
        fits = map(points.improved, (_of_degree(shapes[-1], degree), points.guess(degree)))
        shapes.append(min(fits, key=lambda shape: np.sum(points.misses(shape) ** 2)))
    shape = _preferred(shapes[1:], points)

    (curve, offsets), moves = points.placed(shape), np.exp(shape[:-1])
    fitted, speeds = start + (far - start) * curve, bernstein(moves.tolist(), curve / shape[-1])
    return Branch(
        start=float(start),
        end=float(start + (far - start) * shape[-1]),
        moves=tuple((abs(far - start) * moves).tolist()),
        span=(float(fitted.min()), float(fitted.max())),
        scatter=_scatter(pulses, points.progress - curve, speeds, numbers),
        residual=float(np.sqrt(np.mean((fitted - values) ** 2))),
        trains=tuple((axis + by, part) for (axis, part), by in zip(series, offsets, strict=True)),
    )


def _of_degree(shape: Array, degree: int) -> Array:
    """The same curve with more coefficients."""
    moves = np.exp(shape[:-1])
    while len(moves) <= degree:
        shares = np.arange(len(moves) + 1) / len(moves)
        moves = shares * np.append(0, moves) + (1 - shares) * np.append(moves, 0)
    return np.append(np.log(moves), shape[-1])


def _preferred(shapes: list[Array], points: _Points) -> Array:
    # Neighbouring points share their noise, and so count for fewer.
    last, total = points.misses(shapes[-1]), len(points.pulses)
    alike = max(0.0, float(last[1:] @ last[:-1] / (last @ last + 1e-30)))
    count = max(total * (1 - alike) / (1 + alike), min(total, 20 * (points.train[-1] + 1)))

    def score(shape: Array) -> float:
        miss = np.mean(points.misses(shape) ** 2) + _GOOD_ENOUGH**2
        return count * math.log(miss) + len(shape) * math.log(count)

    return min(shapes, key=score)


def _scatter(pulses: Array, misses: Array, moves: Array, train: np.ndarray) -> float:
    """The relative standard deviation of a move, or 0 if it cannot be told from the read noise.

    A move's error stays in the device, so over k pulses its variance grows k-fold. A reading's
    error is gone at the next one, and adds the same whatever k is. Two values of k separate them.

    The points come train by train. ``misses`` are their distances from the fitted curve, and
    ``moves`` that curve's slope at each.
    """
    lengths = np.bincount(train)
    place = np.arange(len(train)) - (lengths.cumsum() - lengths)[train]
    moving = moves > _SLOW * moves.mean()
    # Over more pulses than this, the fit has followed the scatter and hides it.
    far = max(2, round(moving.sum() / len(lengths) / (10 if len(lengths) > 2 else 20)))
    near = max(1, far // 4)
    at = np.flatnonzero(place + far < lengths[train])
    at = at[moving[at] & moving[at + far]]
    sharing = np.bincount(place[at])[place[at]]
    if len(lengths) > 1:
        at, sharing = at[sharing > 1], sharing[sharing > 1]

    def over(lag: int) -> tuple[Array, Array]:
        """The squared error of each stretch, and what a scatter of 1 would make it.

        Both are in units of what the two readings add.
        """
        ratio = moves[at + lag] / moves[at]
        errors = misses[at + lag] - ratio * misses[at]
        squares = errors**2
        if len(lengths) > 1:  # what all trains share is the fit's fault, and no scatter
            shared = np.bincount(place[at], errors)[place[at]] / sharing
            squares = (errors - shared) ** 2 * sharing / (sharing - 1)
        expected = (pulses[at + lag] - pulses[at]) * moves[at + lag] ** 2
        return squares / (1 + ratio**2), expected / (1 + ratio**2)

    # Stretches overlap, so only blocks of them are independent.
    blocks = np.arange(len(at)) // far
    if len(at) < 3 * far:
        return 0.0
    growth, expected = (long - short for long, short in zip(over(far), over(near), strict=True))
    variance = growth.sum() / expected.sum()
    doubt = np.linalg.norm(np.bincount(blocks, growth - variance * expected)) / expected.sum()
    return float(variance**0.5) if variance > _STANDARD_ERRORS * abs(doubt) else 0.0
