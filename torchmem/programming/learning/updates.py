"""Sending a layer's summed steps: by blind pulses, or by write-verify."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmem._tensors import indices, picked
from torchmem.programming.learning.bench import LedgerBench
from torchmem.programming.learning.ledger import READ_AFTER, Ledger


def send_blindly(bench: LedgerBench, layer: int, pairs: Tensor, share: float) -> bool:
    """Pulses of ε, each on one cell of a pair, for as long as that pair lacks this share of one.

    Returns whether all had room for all of theirs. Mostly they do, which spares many operations.
    """
    ledger, roomy = bench.ledgers[layer], True
    settings, (low, high) = ledger.settings, ledger.settings.ends
    if settings.whole:  # which may be so coarse that the last one is worth cutting short
        low, high = low - settings.epsilon / 2, high + settings.epsilon / 2
    for _ in range(2 + 2 * int((high - low) / settings.epsilon)):  # enough to cross the range
        cells = ledger.cells_of(pairs)
        if float(picked(ledger.blind, cells).max()) >= READ_AFTER:
            bench.read(layer, ledger.far_gone())
        before, signs = picked(ledger.cells, cells), ledger.unsent(pairs).sign_() * ledger.polarity
        goals = settings.snapped(before.add(signs, alpha=settings.epsilon))
        free, moves = picked(ledger.switches, cells), goals - before
        if not (roomy := roomy and settings.is_central(before)):
            free &= torch.where(signs > 0, goals <= high, goals >= low)
            free &= moves * signs > settings.epsilon / 4
            pairs = picked(pairs, indices(free[0] | free[-1]))
        if cells.shape[0] > 1:
            plus = _turn_of_plus(ledger, cells, None if roomy else before, signs[0] > 0)
            free = _one_of(free, plus)
        chosen = indices(free.view(-1))
        bench.nudge(layer, *(picked(values, chosen) for values in (cells, before, moves)))
        if not (pairs := ledger.due(pairs, share)).numel():
            return roomy
    return False


def _turn_of_plus(ledger: Ledger, cells: Tensor, before: Tensor | None, rising: Tensor) -> Tensor:
    """The two cells take turns, such that a step back undoes the last step on the same cell.

    In a pair that has drifted to one end, the cell that would go further out gives up half of its
    turns, so the pair finds its way back as it learns. Giving up all would keep a sound cell from
    following its stuck partner to that end, where the two cancel.
    """
    count, (low, high) = torch.add(*picked(ledger.pulses, cells)), ledger.settings.working
    turn = (count & 1).bool() ^ rising
    if before is None:  # all are in their working range
        return turn
    above, below = torch.minimum(*before) > high, torch.maximum(*before) < low
    return torch.where((above | below) & (count & 2).bool(), rising ^ above, turn)


def _one_of(free: Tensor, plus: Tensor) -> Tensor:
    """Of each pair's ``free`` cells, the + one where ``plus`` or where it is alone."""
    plus = free[0] & (plus | ~free[1])
    return torch.stack([plus, free[1] & ~plus])


def send_verified(bench: LedgerBench, layer: int, pairs: Tensor, centred: bool = False) -> Tensor:
    """Write-verify, and then give what one cell has missed to its partner.

    A step of under 2ε goes to the cell that brings the pair nearer to the middle of the range. In a
    larger one, both keep their mean within the working range, or are ``centred``. Returns which
    pairs have a cell that did not arrive.
    """
    ledger = bench.ledgers[layer]
    cells, unsent = ledger.cells_of(pairs), ledger.unsent(pairs)
    free = closed = picked(ledger.switches, cells)
    if len(cells) > 1 and not centred:
        plus = (unsent > 0) == (picked(ledger.cells, cells).mean(0) < ledger.settings.spec.middle)
        free = _one_of(closed, plus).where(unsent.abs() < 2 * ledger.quantum, closed)
    missed = torch.zeros_like(free)
    for _ in range(len(cells)):
        targets = _targets(ledger, pairs, free, centred)
        missed[free] |= bench.write(layer, cells[free], targets[free])
        short = missed.any(0) | (ledger.unsent(pairs).abs() >= ledger.quantum)
        if not (free := closed & ~missed & short).any():
            break
    return missed.any(0)


def _targets(ledger: Ledger, pairs: Tensor, free: Tensor, centred: bool) -> Tensor:
    """(sides, pairs): what comes nearest to the wanted weights, if only the ``free`` cells move."""
    settings, difference = ledger.settings, ledger.wanted[pairs].double() / ledger.gain
    present = ledger.cells[:, pairs]
    fixed = present * ledger.switches[:, pairs]

    def within(side: int, values: Tensor) -> Tensor:
        return settings.snapped(values.clamp(*settings.ends)).where(free[side], fixed[side])

    if len(free) == 1:
        return within(0, difference)[None]
    mean = settings.spec.middle if centred else present.mean(0).clamp(*settings.working)
    minus = within(1, within(0, mean + difference / 2) - difference)
    return torch.stack([within(0, minus + difference), minus])


def switch_on(bench: LedgerBench, layer: int, pairs: Tensor) -> Tensor:
    """Write and close those of these due pairs that are switched off, as weights of zero are.

    Returns the others. A pair whose faults make it worse than none is switched off for good.
    """
    ledger = bench.ledgers[layer]
    if picked(ledger.held, pairs).all() or (on := ledger.switches[:, pairs].any(0)).all():
        return pairs
    off = pairs[~on]
    ledger.wanted[off] *= ~ledger.dead[off]
    if len(ledger.cells) == 1:  # a lone memristor holds neither a negative weight nor a tiny one
        ledger.wanted[off] = ledger.wanted[off].clamp(min=0)
        off = off[ledger.wanted[off] >= ledger.gain * ledger.settings.ends[0] / 2]
    off = ledger.due(off)
    ledger.switches[:, off], ledger.rewired = True, ledger.rewired or len(off) > 0
    missed = send_verified(bench, layer, off, centred=True)
    useless = off[missed & (ledger.unsent(off).abs() > ledger.wanted[off].abs())]
    ledger.switches[:, useless], ledger.dead[useless], ledger.wanted[useless] = False, True, 0
    ledger.reckon(useless, keep_unsent=False)
    return pairs[on]
