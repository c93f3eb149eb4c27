"""Where a noisy series of conductances turns round, and where it merely has a stray point."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from torchmem.memristors.measured.runs import FEWEST_POINTS, Array

LEAST_SWING = 0.15  # of the range: less, against the trend, is a wobble and no branch

_LEAST_FALL = 1 / 3  # of the conductance itself, which is what counts low in a wide range
_LEAST_JUMP = 0.5  # of the range, for a move that takes too few points to be a branch
_SIGMAS = 10  # so many, since the noise of real devices is correlated and has long tails
_BINS = 20


def without_spikes(values: Array) -> Array:
    """Each value as the median of itself and its neighbours. A monotone series stays as it is."""
    padded = np.pad(values, 1, mode="edge")
    return np.median([padded[:-2], values, padded[2:]], axis=0)


def _deviation(values: Array) -> float:
    """The noise on a smooth curve, from third differences, in which little of the curve is left."""
    if len(values) < FEWEST_POINTS:
        return 0.0
    return float(np.median(np.abs(np.diff(values, 3)))) / (0.6745 * 20**0.5)


def _noise(values: Array) -> Callable[[float], float]:
    """The noise at a conductance, whether it is absolute, relative, or a meter's last digit."""
    absolute, relative, steps = _deviation(values), _deviation(np.log(values)), np.diff(values)
    if steps.any() and not steps.all():
        absolute = max(absolute, float(np.diff(np.unique(values)).min()) / 12**0.5)
    return lambda level: max(absolute, relative * level)


def turning_points(values: Array, whole: float) -> list[int]:
    """The indices at which one train ends and the next starts. ``whole`` is the device's range."""
    noise = _noise(values)

    def least(level: float) -> float:
        return max(min(LEAST_SWING * whole, _LEAST_FALL * level), _SIGMAS * noise(level))

    smooth = without_spikes(values)
    if turns := _turns(smooth, least, whole):
        return _sharpened(values, smooth, turns, [(turn - 1, turn + 2) for turn in turns])
    if len(values) < 3 * _BINS:
        return []

    # A long branch can hide in noise that no short one could be told from.
    bins = np.array_split(np.arange(len(values)), _BINS)
    coarse, gain = np.array([np.median(values[part]) for part in bins]), len(bins[-1]) ** 0.5
    turns = _turns(
        coarse, lambda level: max(LEAST_SWING * whole, _SIGMAS * noise(level) / gain), whole
    )
    windows = [(int(bins[turn - 1][0]), int(bins[turn + 1][-1]) + 1) for turn in turns]
    return _sharpened(smooth, coarse, turns, windows)


def _sharpened(
    values: Array, smooth: Array, turns: list[int], windows: list[tuple[int, int]]
) -> list[int]:
    """The turns of a smoothed series, each moved to the extreme of the values in its window."""
    found = set()
    for before, turn, (first, last) in zip([0, *turns], turns, windows, strict=False):
        sign = 1 if smooth[turn] > smooth[before] else -1
        found.add(first + int((sign * values[first:last]).argmax()))
    return sorted(found)


def _turns(values: Array, least: Callable[[float], float], whole: float) -> list[int]:
    """The inner extremes between which the series swings by more than ``least(upper level)``."""
    points = values.tolist()
    extremes: list[int] = []
    low = high = direction = 0
    for at, value in enumerate(points):
        low, high = at if value < points[low] else low, at if value > points[high] else high
        if direction <= 0 and value - points[low] > least(value):
            extremes.append(low)
            direction, high = 1, at
        elif direction >= 0 and points[high] - value > least(points[high]):
            extremes.append(high)
            direction, low = -1, at
    extremes.append(high if direction > 0 else low)

    def is_short(at: int) -> bool:
        return extremes[at + 1] - extremes[at] + 1 < FEWEST_POINTS

    def swing(at: int) -> float:
        return abs(points[extremes[at + 1]] - points[extremes[at]])

    at = 1
    while at < len(extremes) - 2:
        slight = swing(at) < min(_LEAST_JUMP * whole, swing(at - 1), swing(at + 1))
        if is_short(at) and slight:
            del extremes[at : at + 2]
        else:
            at += 1
    # At an end, a few points against the trend are strays, unless they are all that there is.
    if len(extremes) > 2 and extremes[1] + 1 < FEWEST_POINTS:
        del extremes[0]
    if len(extremes) > 2 and len(points) - extremes[-2] < FEWEST_POINTS:
        del extremes[-1]
    return extremes[1:-1]


def stray_point(values: Array) -> int | None:
    """The point of a rising series that lies furthest against it, if by half of the range."""
    if len(values) < 2 * FEWEST_POINTS:
        return None
    # The medians of the three points before each, and of the three after it.
    padded = np.concatenate([[-np.inf] * 3, values, [np.inf] * 3])
    medians = np.median([padded[:-2], padded[1:-1], padded[2:]], axis=0)
    before, after = medians[: len(values)], medians[4:]
    before[1], after[-2] = min(values[0], values[2]), max(values[-1], values[-3])
    against = np.maximum(values - after, before - values)
    at = int(against.argmax())
    others = np.delete(values, at)
    level = float(np.clip(values[at], others.min(), others.max()))
    return at if against[at] > max(np.ptp(others) / 2, _SIGMAS * _noise(values)(level)) else None
