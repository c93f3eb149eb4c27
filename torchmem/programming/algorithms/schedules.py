"""Which cells a chip handles when, along which paths, and which the simulator may step together."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmem import _checks
from torchmem._tensors import side_by_side
from torchmem.chip.paths import Paths
from torchmem.programming.datasheet import Datasheet

SCHEDULES = ("parallel", "serial")

BATCH = 1 << 16
"""Paths per call of the terminals: enough to amortise the call, few enough for the cache."""


@dataclass(frozen=True)
class Schedule:
    """Cells of one layer in the order of the chip's work.

    Attributes:
        groups: Their paths. Those to the bias column are shorter, and so a group of their own.
        rounds: For each group, the number of each cell's round. The chip handles the cells of a
            round at the same time, and the rounds one after the other.
    """

    layer: int
    groups: list[Paths]
    rounds: list[Tensor]

    def routed(self, route: Callable[[Paths], Paths]) -> Schedule:
        return Schedule(self.layer, [route(group) for group in self.groups], self.rounds)

    def timed_batches(self) -> Iterator[tuple[Paths, Tensor]]:
        """For reading, which leaves no flux: any paths may go together, with their rounds."""
        for group, rounds in zip(self.groups, self.rounds, strict=True):
            yield from zip(group.split(BATCH), rounds.split(BATCH), strict=False)

    def disjoint_batches(
        self, datasheet: Datasheet, size: int = BATCH
    ) -> Iterator[tuple[Paths, Tensor]]:
        """For writing: paths that share no memristor, with their rounds."""
        for group, rounds in zip(self.groups, self.rounds, strict=True):
            yield from (
                (group[batch], rounds[batch]) for batch in _disjoint(datasheet, group, size)
            )


def schedule_for(
    datasheet: Datasheet, layer: int, kind: str, wanted: Tensor | None = None
) -> Schedule:
    """The schedule for the ``wanted`` cells of a layer, (rows, columns), or for all of them."""
    nodes, rounds = (_diagonals if kind == "parallel" else _one_by_one)(datasheet, layer)
    if wanted is not None and wanted.count_nonzero() < wanted.numel():
        keep = wanted[nodes[:, -1], nodes[:, -2]]
        nodes, rounds = nodes[keep], rounds[keep]
    return _grouped(datasheet, layer, nodes, rounds)


def schedule_of(datasheet: Datasheet, layer: int, cells: Tensor) -> Schedule:
    """The parallel schedule of the cells with these flat indices, at a cost in their number."""
    rows, columns = datasheet.layers[layer].rows, datasheet.layers[layer].columns
    column = cells.sub(row := cells // columns, alpha=columns)
    slanted, place = (row, column) if rows >= columns else (column, row)
    diagonal = (slanted - place) % max(rows, columns)
    if layer == 0:  # each diagonal is a round
        return Schedule(layer, [Paths(side_by_side([column, row]))], [diagonal])
    return _grouped(datasheet, layer, *_on_diagonals(datasheet, layer, diagonal, place))


def _grouped(datasheet: Datasheet, layer: int, nodes: Tensor, rounds: Tensor) -> Schedule:
    if layer == 0:
        return Schedule(layer, [Paths(nodes)], [rounds])
    bias = nodes[:, -2] == datasheet.layers[layer].inputs
    groups = [Paths(nodes[~bias]), Paths(nodes[bias, -2:], first=layer)]
    return Schedule(layer, groups, [rounds[~bias], rounds[bias]])


def _one_by_one(datasheet: Datasheet, layer: int) -> tuple[Tensor, Tensor]:
    """The loops of Algorithms 2 and 4, with every path through neuron 0 of the earlier layers."""
    rows, columns = datasheet.layers[layer].rows, datasheet.layers[layer].columns
    turn = torch.arange(rows * columns, device=datasheet.device)
    return torch.stack([*[torch.zeros_like(turn)] * layer, turn // rows, turn % rows], 1), turn


def _diagonals(datasheet: Datasheet, layer: int) -> tuple[Tensor, Tensor]:
    """A diagonal at a time, as in the remark after Algorithm 4.

    Paths of one round must share no row and no column in any layer, so a diagonal longer than the
    narrowest earlier layer takes several rounds. Going back from the cell, a path alternates
    between the cell's row and column number. That keeps the paths of a round apart, and gives
    different cells different memristors wherever the earlier layers have enough of them.
    """
    rows, columns = datasheet.layers[layer].rows, datasheet.layers[layer].columns
    diagonal = torch.arange(max(rows, columns), device=datasheet.device)[:, None]
    place = torch.arange(min(rows, columns), device=datasheet.device)
    nodes, rounds = _on_diagonals(datasheet, layer, diagonal, place)
    return nodes.flatten(0, 1), rounds.flatten()


def _on_diagonals(
    datasheet: Datasheet, layer: int, diagonal: Tensor, place: Tensor
) -> tuple[Tensor, Tensor]:
    """The path and the round of the cell at each ``place`` of each ``diagonal``."""
    rows, columns = datasheet.layers[layer].rows, datasheet.layers[layer].columns
    widths = [earlier.inputs for earlier in datasheet.layers[:layer]]
    length, at_once = min(rows, columns), min([rows, columns, *widths])
    rounds = (place // at_once).add(diagonal, alpha=-(-length // at_once))
    nodes = rounds.new_empty(layer + 2, *rounds.shape)
    for back, width in enumerate([rows, columns, *widths[::-1]]):
        if (back % 2 == 0) == (rows >= columns):  # it follows the slanted one of row and column
            torch.add(diagonal, place, out=nodes[-1 - back]).remainder_(width)
        else:
            nodes[-1 - back] = place % width
    return nodes.movedim(0, -1), rounds


def _disjoint(datasheet: Datasheet, paths: Paths, size: int) -> Iterator[Tensor | slice]:
    """Indices of paths that share no memristor, such that those which do keep their order.

    Running the batches in turn therefore equals running the paths one at a time.
    """
    if len(paths.layers) == 1:
        yield from (slice(start, start + size) for start in range(0, len(paths), size))
        return
    pending = torch.arange(len(paths), device=datasheet.device)
    shared = [(datasheet.layers[layer], layer) for layer in paths.layers[:-1]]
    cells = [paths.cells(layer, spec.columns) for spec, layer in shared]
    claims = [pending.new_empty(spec.rows * spec.columns) for spec, _ in shared]
    while len(pending):
        window = pending[:size]
        ready = torch.ones_like(window, dtype=torch.bool)
        for used, claim in zip(cells, claims, strict=True):
            claim.scatter_reduce_(0, used[window], window, "amin", include_self=False)
            ready &= claim[used[window]] == window
        yield window[ready]
        pending = torch.cat([window[~ready], pending[size:]])


def path_to(
    datasheet: Datasheet, layer: int, row: int, column: int, path: Sequence[int] | None
) -> Paths:
    """The user's ``path`` to one memristor, checked, or the one through neuron 0 of each layer."""
    target = datasheet.layers[layer]
    row = _checks.index(f"the row in {_checks.label(target.name)}", row, target.rows)
    column = _checks.index(f"the column in {_checks.label(target.name)}", column, target.columns)
    first = layer if column == target.inputs else 0
    nodes = [0] * (layer - first) + [column, row]
    if path is not None:
        given = [_checks.integer("a node of path", node) for node in path]
        if len(given) != len(nodes) or given[-2:] != [column, row]:
            form = [*["input", *["neuron"] * layer][: layer - first], str(column), str(row)]
            raise ValueError(f"path must have the form ({', '.join(form)}), got {tuple(given)}")
        for at, node in enumerate(given[:-2]):
            _checks.index(f"path[{at}]", node, datasheet.layers[at].inputs)
        nodes = given
    return Paths(torch.tensor([nodes], device=datasheet.device), first)
