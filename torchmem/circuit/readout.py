"""The read-out of a crossbar: DAC, each tile's product, noise, ADC, and the sum of the tiles.

Inference by either engine, convolutions, calibration and noise-aware training all go through
``read_out``. It is differentiable, and gradients pass straight through the converters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn import functional

from torchmem.circuit.periphery import NO_PERIPHERY, Periphery

Matrix = tuple[Tensor, Tensor | None]
"""A weight, (outputs, inputs), and the bias column if there is one."""


class Cells(Protocol):
    """What the read-out needs of memristors. A ``Crossbar`` has it."""

    def at_rest(self, dtype: torch.dtype) -> Matrix: ...

    def squared(self, dtype: torch.dtype) -> Matrix: ...


class Tile(NamedTuple):
    """The arrays that take the same columns, and whose currents are measured together."""

    columns: slice
    cells: Cells


@dataclass(frozen=True)
class MatrixCells:
    """Weights, and the sums of their squared cells. A column beyond the ``inputs`` is the bias."""

    weights: Tensor
    squares: Tensor
    inputs: int

    def tiles(self, spans: Sequence[range]) -> list[Tile]:
        columns = (slice(span.start, span.stop) for span in spans)
        return [
            Tile(c, MatrixCells(self.weights[:, c], self.squares[:, c], self.inputs - c.start))
            for c in columns
        ]

    def at_rest(self, dtype: torch.dtype) -> Matrix:
        return self._split(self.weights)

    def squared(self, dtype: torch.dtype) -> Matrix:
        return self._split(self.squares)

    def _split(self, matrix: Tensor) -> Matrix:
        has_bias = matrix.shape[1] > self.inputs
        return matrix[:, : self.inputs], matrix[:, self.inputs] if has_bias else None


Product = Callable[[Tensor, slice, Matrix], Tensor]
"""Multiplies some columns of a layer's whole signal by the matrix of those columns."""

Drive = Callable[[Tensor, Tile], Tensor]
"""What a tile carries for the layer's whole signal, where that is no product of its weights."""


def linear(signal: Tensor, columns: slice, matrix: Matrix) -> Tensor:
    return functional.linear(part_of(signal, columns), *matrix)


def part_of(signal: Tensor, columns: slice) -> Tensor:
    whole = not columns.start and columns.stop >= signal.shape[-1]  # slicing slows a small call
    return signal if whole else signal[..., columns]


def read_out(
    x: Tensor,
    tiles: Sequence[Tile],
    periphery: Periphery,
    product: Product = linear,
    drive_of: Drive | None = None,
) -> Tensor:
    """What is measured of a crossbar whose inputs are ``x``."""
    if drive_of is not None and len(tiles) == 1 and periphery is NO_PERIPHERY:
        return drive_of(x, tiles[0])  # the steps below would do nothing, and slow a small call
    signal = periphery.enter(x)
    squares = signal * signal if periphery.read_noise else None

    def carried(tile: Tile) -> Tensor:
        if drive_of is None:
            drive = product(signal, tile.columns, tile.cells.at_rest(x.dtype))
        else:
            drive = drive_of(signal, tile)
        if periphery.offset and not tile.columns.start:  # a neuron has one, however many tiles
            drive += periphery.offset
        if squares is None:
            return periphery.noisy(drive, None)
        return periphery.noisy(drive, product(squares, tile.columns, tile.cells.squared(x.dtype)))

    return periphery.leave(map(carried, tiles))
