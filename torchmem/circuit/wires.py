"""The exact nodal solution of a tile whose wires have resistance.

Column j is driven from above row 0, and row k ends, beyond the last column, in the virtual ground
of its neuron. There is one segment between neighbouring cells, and one between a line's nearest
cell and its terminal. The far ends are open.

The memristors' conductances g have the shape (..., rows, columns). Each row
wire is eliminated in closed form, which leaves an admittance matrix between the column wires at
that row. One sweep from the last row to the drivers then joins these, like the rungs of a ladder.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmem import _progress
from torchmem.circuit.tiles import Tiling

_MOST_WORK = 3e11  # rows·columns³ of one tile: about half a minute on two cores
_BATCH = 1 << 18  # matrix elements swept at once


@dataclass(frozen=True)
class Wires:
    """In ohms: a segment of a row wire, one of a column wire, and each column's driver."""

    row: float
    column: float
    driver: float = 0.0


def _row_wires(g: Tensor) -> tuple[Tensor, Tensor]:
    """Each row wire's tridiagonal system A, as (the diagonal of A⁻¹, a running sum c).

    ``g`` is in units of a segment's conductance.
    A⁻¹_ij = A⁻¹_jj·exp(c_i − c_j) for i ≤ j, where c sums the logarithms of the pivots.
    """
    diagonal = g + 2
    diagonal[..., 0] -= 1
    forward, backward = diagonal.clone(), diagonal.clone()
    for at in range(1, g.shape[-1]):
        forward[..., at] -= 1 / forward[..., at - 1]
        backward[..., -1 - at] -= 1 / backward[..., -at]
    logarithms = forward.log()
    return 1 / (forward + backward - diagonal), logarithms.cumsum(-1) - logarithms


def _sweep(g: Tensor, wires: Wires) -> Iterator[tuple[int, Tensor, Tensor]]:
    """From the last row up: (k, R, T), with row potentials wires.row·R·c_k and c_k = T·c_(k−1).

    c_k are the column wires' potentials at row k, and c_(−1) those of the drivers.
    """
    diagonals, sums = _row_wires(wires.row * g)
    eye = torch.eye(g.shape[-1], dtype=g.dtype, device=g.device)
    upper = torch.ones_like(eye, dtype=torch.bool).triu()
    transfer, below = eye, eye * 0
    for row in reversed(range(g.shape[-2])):
        cells, diagonal, running = g[..., row, :], diagonals[..., row, :], sums[..., row, :]
        potentials = (running[..., :, None] - running[..., None, :]).abs_().neg_().exp_()
        potentials *= torch.where(upper, diagonal[..., None, :], diagonal[..., :, None])
        potentials *= cells[..., None, :]
        # The admittance of this row, and of all below it, times the resistance that leads here.
        above = wires.column + wires.driver * (row == 0)
        if wires.column:
            system = (potentials * (-wires.row * wires.column * cells[..., :, None])).sub_(transfer)
            system.diagonal(dim1=-2, dim2=-1).add_(wires.column * cells + 1)
            system = system if above == wires.column else system * (above / wires.column)
        else:
            below = below + cells.diag_embed() - wires.row * cells[..., :, None] * potentials
            system = above * below
        system.diagonal(dim1=-2, dim2=-1).add_(1)
        # The system is symmetric and positive definite.
        transfer = torch.cholesky_inverse(torch.linalg.cholesky(system))
        yield row, potentials, transfer


def tile_transfer(g: Tensor, wires: Wires) -> Tensor:
    """The matrix that takes the drivers' voltages to the row currents."""
    result = torch.zeros_like(g)
    for row, potentials, transfer in _sweep(g, wires):
        result[..., row, :] = potentials[..., -1, :]  # the current in the row's last segment
        result[..., row:, :] = result[..., row:, :] @ transfer
        _progress.at(1 - row / g.shape[-2])
    return result


def tile_potentials(g: Tensor, voltages: Tensor, wires: Wires) -> tuple[Tensor, Tensor]:
    """The potentials of the column wire and of the row wire at every cell."""
    columns, rows = torch.empty_like(g), torch.empty_like(g)
    level = voltages[..., None]
    for row, potentials, transfer in reversed(list(_sweep(g, wires))):
        level = transfer @ level
        columns[..., row, :], rows[..., row, :] = level[..., 0], (potentials @ level)[..., 0]
    return columns, rows.mul_(wires.row)


def tile_power(g: Tensor, wires: Wires) -> Tensor:
    """Two matrices A, for which Pᵀ·A·P is the power in the memristors, and that of the drivers."""
    eye = torch.eye(g.shape[-1], dtype=g.dtype, device=g.device)
    inside = supplied = eye * 0
    for row, potentials, transfer in _sweep(g, wires):
        across = eye - wires.row * potentials
        currents = g[..., row, :, None] * across
        inside = transfer.mT @ (inside + across.mT @ currents) @ transfer
        supplied = (supplied + currents) @ transfer
        _progress.at(1 - row / g.shape[-2])
    return torch.stack([inside, supplied], -3)


def check_solvable(tiling: Tiling) -> None:
    rows, columns = tiling.largest
    if rows * columns**3 > _MOST_WORK:
        raise ValueError(
            f"an array of {rows}x{columns} memristors is too large to solve with "
            "wire_resistance; split it, for instance with tile=(128, 128)"
        )


def _solved(
    solve: Callable[[Tensor, Wires], Tensor], conducting: Tensor, wires: Wires, tiling: Tiling
) -> list[tuple[Tensor, Tensor]]:
    """Batches of tiles: their cells, and what ``solve`` makes of them."""
    check_solvable(tiling)
    shapes = tiling.cells(conducting.device)
    parts = [part for cells in shapes for part in cells.split(1 + _BATCH // cells.shape[2] ** 2)]
    return _progress.mapped(
        lambda cells: (cells, solve(conducting.take(cells), wires)),
        parts,
        "solving the wires (smaller tiles are faster)",
    )


def effective_conductance(conducting: Tensor, wires: Wires, tiling: Tiling) -> Tensor:
    """The matrix G with J = G·P for a whole layer, whose memristors conduct as given."""
    result = torch.empty_like(conducting)
    for cells, transfer in _solved(tile_transfer, conducting, wires, tiling):
        result.put_(cells, transfer)
    return result


def power_forms(conducting: Tensor, wires: Wires, tiling: Tiling) -> list[Tensor]:
    """``tile_power`` for each span of a layer's columns, summed over the tiles that it drives."""
    forms = {span.start: conducting.new_zeros(()) for span in tiling.column_spans}
    for cells, found in _solved(tile_power, conducting, wires, tiling):
        for start, form in zip((cells[:, 0, 0] % tiling.columns).tolist(), found, strict=True):
            forms[start] = forms[start] + form
    return list(forms.values())


def cell_voltages(
    conducting: Tensor, voltages: Tensor, wires: Wires, cells: list[Tensor]
) -> Tensor:
    """The voltage between the wires at every cell: (batch, rows, columns), as ``conducting``."""
    flat = conducting.flatten(1)
    result = torch.empty_like(flat)
    for tiles in cells:
        drivers = voltages[:, tiles[:, 0] % conducting.shape[-1]]
        result[:, tiles] = torch.sub(*tile_potentials(flat[:, tiles], drivers, wires))
    return result.view_as(conducting)


def series_resistance(wires: Wires, tiling: Tiling, like: Tensor) -> Tensor:
    """The wire in series with each memristor when its switch alone is closed, (rows, columns)."""
    result = torch.empty_like(like)
    for cells in tiling.cells(like.device):
        _, rows, columns = cells.shape
        down, along = (
            torch.arange(n, dtype=like.dtype, device=like.device) for n in (rows, columns)
        )
        ohms = wires.driver + wires.column * (down[:, None] + 1) + wires.row * (columns - along)
        result.put_(cells, ohms.expand_as(cells))
    return result


def longest_way(wires: Wires | None, tiling: Tiling) -> float:
    """The largest of those resistances."""
    rows, columns = tiling.largest
    return wires.driver + wires.column * rows + wires.row * columns if wires else 0.0
