"""Paths and their switch settings: the paper's Definitions 1 and 2."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmem._tensors import picked, side_by_side


@dataclass(frozen=True)
class Paths:
    """A batch of paths γ to memristors of one layer.

    Attributes:
        nodes: (paths, depth + 1) integers. A path enters at the column ``nodes[:, 0]`` and leaves
            each layer by the row that follows. That row's neuron drives the column of the same
            number in the next layer. A balanced pair would feed its neuron nothing, so a path
            runs through the + memristor alone.
        first: The layer where the paths enter. It is 0, except for the paths to a bias column,
            which has a source of its own.
    """

    nodes: Tensor
    first: int = 0

    def __len__(self) -> int:
        return self.nodes.shape[0]

    def __getitem__(self, which: Tensor | slice) -> Paths:
        if isinstance(which, Tensor) and which.dtype == torch.long and which.ndim == 1:
            return Paths(side_by_side([picked(n, which) for n in self.nodes.unbind(1)]), self.first)
        return Paths(self.nodes[which], self.first)

    def split(self, size: int) -> list[Paths]:
        """Batches of at most ``size`` paths, in order."""
        return [self[start : start + size] for start in range(0, len(self), size)]

    @property
    def layers(self) -> range:
        """The layers that the paths cross. The last holds the memristors that they lead to."""
        return range(self.first, self.first + self.nodes.shape[1] - 1)

    def rows(self, layer: int) -> Tensor:
        return self.nodes[:, layer - self.first + 1]

    def columns(self, layer: int) -> Tensor:
        return self.nodes[:, layer - self.first]

    def cells(self, layer: int, columns: int) -> Tensor:
        """The paths' memristors in a layer with this many columns, as flat indices."""
        return self.columns(layer).add(self.rows(layer), alpha=columns)

    def switches(self, shapes: Sequence[Sequence[int]]) -> list[Tensor]:
        """Definition 2, for layers of these (rows, columns): all open but those on a path."""
        device = self.nodes.device
        settings = [torch.zeros(tuple(shape), dtype=torch.bool, device=device) for shape in shapes]
        for layer in self.layers:
            settings[layer][self.rows(layer), self.columns(layer)] = True
        return settings
