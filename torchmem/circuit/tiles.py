"""How a layer's memristors are spread over arrays of limited size."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmem import _checks
from torchmem.circuit import pairs


def checked_tile(tile: Any, differential: bool) -> tuple[int, int] | None:
    if tile is None:
        return None
    if not isinstance(tile, tuple | list) or len(tile) != 2:
        raise TypeError(f"tile must be (rows, columns), such as (128, 128), got {tile!r}")
    rows = _checks.integer("the rows of a tile", tile[0], minimum=1 + differential)
    return rows, _checks.integer("the columns of a tile", tile[1], minimum=1)


@dataclass(frozen=True)
class Tiling:
    """Tiles of at most ``tile`` = (rows, columns) memristors; with None, one array per group.

    The two memristors of a pair lie in neighbouring rows of one tile, + first, so that they see
    nearly the same wires. A tile at the layer's edge is only as large as it has to be.
    """

    outputs: int
    columns: int
    differential: bool
    groups: int
    tile: tuple[int, int] | None

    @property
    def sides(self) -> int:
        return 1 + self.differential

    @property
    def column_spans(self) -> list[range]:
        width = self.tile[1] if self.tile else self.columns
        return [range(self.columns)[at : at + width] for at in range(0, self.columns, width)]

    @property
    def output_spans(self) -> list[range]:
        size = self.outputs // self.groups
        height = self.tile[0] // self.sides if self.tile else size
        groups = (range(start, start + size) for start in range(0, self.outputs, size))
        return [group[at : at + height] for group in groups for at in range(0, size, height)]

    @property
    def largest(self) -> tuple[int, int]:
        """The (rows, columns) of the largest tile."""
        rows, columns = self.tile or (2 * self.outputs, self.columns)
        return min(rows // self.sides, self.outputs // self.groups) * self.sides, min(
            columns, self.columns
        )

    def __len__(self) -> int:
        return len(self.column_spans) * len(self.output_spans)

    def rows_of(self, outputs: range) -> list[int]:
        """The layer's rows that a tile holds for these outputs, from the column drivers down."""
        return pairs.cells_of(torch.tensor(outputs), self.outputs, self.sides).T.flatten().tolist()

    def cells(self, device: torch.device) -> list[Tensor]:
        """Flat indices into the layer, (tiles, rows, columns), for each shape of tile there is."""
        by_shape = defaultdict(list)
        for outputs in self.output_spans:
            rows = torch.tensor(self.rows_of(outputs), device=device)
            for span in self.column_spans:
                columns = torch.arange(span.start, span.stop, device=device)
                by_shape[len(rows), len(span)].append(rows[:, None] * self.columns + columns)
        return [torch.stack(tiles) for tiles in by_shape.values()]
