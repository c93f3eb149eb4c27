"""How memristors stand for weights: all + rows first, and then their − partners in that order.

A layer has two *sides*, or one if its weights are single memristors.
"""

from __future__ import annotations

import torch
from torch import Tensor


def by_side(cells: Tensor, sides: int, dim: int = 0) -> Tensor:
    """A view in which the dimension of the rows is two: (side, output)."""
    return cells.unflatten(dim, (sides, cells.shape[dim] // sides))


def joined(*sides: Tensor) -> Tensor:
    """The rows of a layer, from those of each side."""
    return torch.cat(sides)


def from_difference(differences: Tensor, smaller: Tensor | float = 0.0) -> Tensor:
    """The pairs with these differences, whose smaller memristor is ``smaller``."""
    cells = differences.new_empty(2, *differences.shape)
    torch.clamp(differences, min=0, out=cells[0])
    torch.sub(cells[0], differences, out=cells[1])
    return cells.add_(smaller).flatten(0, 1)


def difference(cells: Tensor, sides: int, dim: int = 0) -> Tensor:
    """What each pair stands for, at gain 1."""
    return cells if sides == 1 else torch.sub(*cells.chunk(2, dim))


def total(cells: Tensor, sides: int) -> Tensor:
    """The sum over each pair."""
    return by_side(cells, sides).sum(0)


def on_each_side(values: Tensor, sides: int) -> Tensor:
    """A value for each weight, as one for each of its memristors."""
    return joined(*[values] * sides)


def whole_pairs(marks: Tensor, sides: int) -> Tensor:
    """The marked memristors, and their partners."""
    return on_each_side(by_side(marks, sides).any(0), sides)


def cells_of(plus: Tensor, count: int, sides: int) -> Tensor:
    """(sides, *plus.shape): the rows of these of ``count`` outputs; or flat indices, of weights."""
    return torch.stack([plus + side * count for side in range(sides)])
