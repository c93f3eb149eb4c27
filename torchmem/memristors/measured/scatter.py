"""Telling the scatter of a pulse's move from the noise of reading it.

A move's error stays in the device, so over k pulses its variance grows k-fold. A reading's error
is gone at the next one, and adds the same variance whatever k is. Two values of k separate them.
"""

from __future__ import annotations

import numpy as np

from torchmem.memristors.measured.runs import Array

_SLOW = 0.2  # of the mean move: where a train has levelled off, it says nothing of the moves
_STANDARD_ERRORS = 2


def move_scatter(pulses: Array, misses: Array, moves: Array, train: np.ndarray) -> float:
    """The relative standard deviation of a move, or 0 if it cannot be told from the read noise.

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
