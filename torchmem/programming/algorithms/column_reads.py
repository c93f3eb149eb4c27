"""The remark after Algorithm 2: reading whole columns at once."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmem.chip.paths import Paths
from torchmem.circuit import pairs
from torchmem.programming.algorithms.bench import Bench
from torchmem.programming.algorithms.listings import Progress
from torchmem.programming.algorithms.schedules import BATCH
from torchmem.programming.reports import Readout


def read_columns(bench: Bench, repeats: int, progress: Progress) -> Readout:
    """Read the j-th columns of all layers at once.

    That leaves the bias columns, and the − partners that had to stay open for a neuron to pass the
    signal on. Their columns are read afterwards, each as the end of a path.
    """
    layers, device = bench.datasheet.layers, bench.datasheet.device
    found = Readout(bench.datasheet.zeros(layer) for layer in range(len(layers)))
    unread = [torch.ones_like(matrix, dtype=torch.bool) for matrix in found]

    def read(columns: Tensor, first: int, last: int) -> None:
        upstream = [columns % layer.inputs for layer in layers[first:last]]
        group = Paths(torch.stack([*upstream, columns, torch.zeros_like(columns)], 1), first)
        signal = bench.signal(group.layers, repeats, brief=False)
        for paths in group.split(1 + 4 * BATCH // max(layer.rows for layer in layers)):
            for layer, values in zip(paths.layers, bench.block_columns(paths, signal), strict=True):
                rows = torch.arange(layers[layer].rows, device=device)
                cells = rows * layers[layer].columns + paths.columns(layer)[:, None]
                if layer != last:
                    closed = (
                        rows
                        != pairs.cells_of(paths.rows(layer), layers[layer].outputs, 2)[1, :, None]
                    )
                    cells, values = cells[closed], values[closed]
                before = int(unread[layer].count_nonzero())
                found[layer].view(-1).scatter_(0, cells.flatten(), values.flatten())
                unread[layer].view(-1).index_fill_(0, cells.flatten(), False)
                progress(before - int(unread[layer].count_nonzero()))
        found.block_signals += repeats * len(group)
        found.chip_time += repeats * len(group) * 4 * signal.tau

    done = 0
    for last in reversed(range(len(layers))):  # a path goes as deep as there is a j-th column
        if layers[last].inputs > done:
            read(torch.arange(done, layers[last].inputs, device=device), 0, last)
            done = layers[last].inputs
    for last in reversed(range(len(layers))):
        columns = unread[last].any(0).nonzero().flatten()
        driven = columns < layers[last].inputs
        read(columns[driven], 0, last)
        read(columns[~driven], last, last)
    return found
