"""Outer products by coincidences of whole pulses, as on a resistive processing unit.

A sample has one or more time slots. In each, a column is pulsed with a chance in proportion to its
input, and a row is closed with a chance in proportion to its error. Only the cells where both
happen get the pulse. A slot has two halves, with the columns' signs reversed in the second, so
that the two cells of a pair get one pulse each and move in opposite ways.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchmem._tensors import indices, picked
from torchmem.chip.paths import Paths
from torchmem.programming.learning.bench import LedgerBench
from torchmem.programming.learning.outer import Descent

_AT_ONCE = 1 << 21  # random numbers, or coincidences


@dataclass(frozen=True)
class Outer:
    """``errors.T @ inputs``, for the outputs from ``first`` on. The bias's input is a column."""

    errors: Tensor
    inputs: Tensor
    first: int

    @property
    def peaks(self) -> Tensor:
        """The largest entry of each sample's product."""
        return self.errors.abs().amax(1) * self.inputs.abs().amax(1)


def outers_of(descent: Descent, has_bias: bool) -> list[Outer]:
    """Their sum is the step, over ``descent.rate``."""
    weight, bias = (rate / descent.rate for rate in descent.rates)
    return [
        Outer(
            product.errors,
            functional.pad(weight * product.inputs, (0, int(has_bias)), value=bias),
            product.group * product.errors.shape[1],
        )
        for product in descent.products
        if len(product.errors)
    ]


def pulse_trains(outer: Outer, most: float, noise: torch.Generator) -> Iterator[tuple[Tensor, ...]]:
    """The signs on the rows and on the columns, slot by slot, whose products sum to ``outer``.

    That holds on average. A sample gets as few slots as its largest entry allows, up to ``most``,
    and its rows and columns share the chance of that entry evenly.
    """
    peaks = outer.peaks.clamp_(max=most)
    slots = peaks.ceil()
    chance = (peaks / slots).sqrt_()[:, None]
    sides = [chance * side / side.abs().amax(1, True) for side in (outer.errors, outer.inputs)]
    samples = torch.repeat_interleave(slots.long())
    for part in samples.split(1 + _AT_ONCE // sum(side.shape[1] for side in sides)):
        chances = [side[part] for side in sides]
        draws = [torch.empty_like(side).uniform_(generator=noise) for side in chances]
        yield tuple(c.sign().mul_(draw < c.abs()) for c, draw in zip(chances, draws, strict=True))


def in_rounds(rows: Tensor, columns: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The flat indices and signs of the coincidences: each pair's first, then its second, ..."""
    across = columns.count_nonzero(1)
    if len(rows) > 1 and int((rows.count_nonzero(1) * across).sum()) > _AT_ONCE:
        for half in zip(rows.chunk(2), columns.chunk(2), strict=True):
            yield from in_rounds(*half)
        return
    (slot, row), (_, column) = rows.nonzero().unbind(1), columns.nonzero().unbind(1)
    counts = across[slot]
    of_row = torch.repeat_interleave(counts)
    places = torch.arange(len(of_row), device=rows.device)
    shift = (across.cumsum(0) - across)[slot] - (counts.cumsum(0) - counts)
    slot, row, column = slot[of_row], row[of_row], column[places + shift[of_row]]
    pairs, order = (row * columns.shape[1] + column).sort(stable=True)
    signs = (rows[slot, row] * columns[slot, column])[order].double()
    pairs, counts = pairs.unique_consecutive(return_counts=True)
    first = counts.cumsum(0) - counts
    while len(pairs):
        yield pairs, signs[first]
        more = indices(counts > 1)
        pairs, first, counts = pairs[more], first[more] + 1, counts[more] - 1


def coincide(
    bench: LedgerBench, outer: Outer, noise: torch.Generator
) -> Iterator[tuple[Tensor, Tensor]]:
    """Send ``outer``, in pulses, to a circuit of one layer. Yields the cells and signs of each."""
    (ledger,), before = bench.ledgers, bench.energy
    settings, width = ledger.settings.whole, ledger.settings.spec.columns
    assert settings is not None
    for rows, columns in pulse_trains(outer, 2 * settings.states, noise):
        ledger.chip_time += 2 * len(rows) * max(settings.falling.width, settings.rising.width)
        for pairs, signs in in_rounds(rows, columns):
            cells = ledger.cells_of(pairs + outer.first * width)
            closed = picked(ledger.switches, cells)
            cells, signs = cells[closed], (signs * ledger.polarity)[closed]
            if len(cells):
                paths = Paths(torch.stack([cells % width, cells // width], 1))
                bench.send(paths, signs, *settings.pulses(signs))
                yield cells, signs
    ledger.energy += bench.energy - before


def descend(bench: LedgerBench, descent: Descent, noise: torch.Generator) -> Tensor:
    """Plain SGD. Nothing is read, so the cells are taken for nominal. Returns the pulsed pairs."""
    (ledger,) = bench.ledgers
    settings, spec = ledger.settings.whole, ledger.settings.spec
    assert settings is not None
    per_error = descent.rate / (spec.sides * ledger.quantum)
    pulsed = torch.zeros_like(ledger.full)
    for outer in outers_of(descent, spec.columns > spec.inputs):
        in_pulses = Outer(per_error * outer.errors, outer.inputs, outer.first)
        for cells, signs in coincide(bench, in_pulses, noise):
            before = picked(ledger.cells, cells)
            after = before.addcmul(signs, settings.moves(before, signs))
            ledger.cells.put_(cells, after.clamp_(*spec.memristor.reachable))
            pulsed[cells % len(pulsed)] = True
    ledger.wanted -= descent.steps.flatten() * ledger.switches.any(0)
    ledger.reckon(pairs := indices(pulsed), keep_unsent=True)
    return pairs
