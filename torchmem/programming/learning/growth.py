"""Making room for weights that outgrow the range of their memristors."""

from __future__ import annotations

import math

from torch import Tensor

from torchmem._tensors import picked
from torchmem.programming.learning.bench import LedgerBench
from torchmem.programming.learning.ledger import Ledger
from torchmem.programming.learning.updates import send_verified

FOR_NEW = 8
"""The factor on the gain of a newly initialised layer."""

_CROWDED = 0.005  # of a layer's weights
_NEARLY = 0.75  # of the range of the weights
_STALLED = 8  # steps that a pair could not take
_MANY, _EVEN = 4096, 0.5  # weights; and their rms over the range, which is 0.58 for uniform ones


def is_crowded(ledger: Ledger, pairs: Tensor, may_grow: bool) -> bool:
    """Note which of these ``pairs`` are full, and say whether too many of all are.

    Both cells must be beyond their ends, or every stuck cell would count. A layer that may grow
    does so from its working range on, and keeps the rest of the range in reserve.
    """
    settings = ledger.settings
    (floor, ceiling), half = settings.ends, settings.epsilon / 2
    if settings.whole:  # or a coarse pulse would make half of the range count as its end
        half = min(half, (ceiling - floor) / 100)
    low, high = floor + 2 * half, ceiling - 2 * half
    if may_grow:
        low, high = max(low, settings.working[0] - half), min(high, settings.working[1] + half)
    if settings.spec.flaws.levels:
        low, high = floor + half, ceiling - half
    places = ledger.cells_of(pairs)
    cells, unused = picked(ledger.cells, places), ~picked(ledger.switches, places)
    up, down = (cells >= high) | unused, (cells <= low) | unused
    full = (up & down.flip(0) if len(cells) > 1 else up | down).any(0)
    if may_grow and settings.whole and not ledger.growths:  # soft bounds keep cells from the ends
        full |= picked(ledger.held, pairs).abs_() > _NEARLY * _span(ledger)
    if not may_grow:  # towards a flat end, a cell slows down long before it arrives
        full |= ledger.unsent(pairs).abs() > _STALLED * ledger.quantum
    ledger.full.put_(pairs, full & ~unused.all(0))
    if not full.any():
        return False
    flaws = settings.spec.flaws
    share = _CROWDED + 4 * flaws.stuck_on * flaws.stuck_off  # twice those that are stuck so
    return int(ledger.full.count_nonzero()) > ledger.immobile + share * len(ledger.full)


def is_new(ledger: Ledger) -> bool:
    """Whether the weights fill their range evenly, and so have their tails still to grow."""
    return float(ledger.wanted.square().mean().sqrt()) > _EVEN * _span(ledger)


def _span(ledger: Ledger) -> float:
    low, high = ledger.settings.working
    return ledger.gain * (high - low)


def factor_for(ledger: Ledger, sent: Tensor) -> int:
    """By how much the gain of a crowded layer is to grow.

    It doubles. But many new weights get more at once, which spares two rewrites and many pulses.
    If the pairs just ``sent`` a step are left with more of it, it doubles until most of those fit.
    """
    factor = FOR_NEW if len(ledger.wanted) >= _MANY and is_new(ledger) else 2
    if len(sent := sent[ledger.full[sent]]):
        left = float(ledger.unsent(sent).abs().median()) / _span(ledger)
        factor = max(factor, 2 ** math.ceil(math.log2(1 + left)))
    return factor


def grow(bench: LedgerBench, layer: int, factor: int) -> None:
    """Raise the gain, and write the pairs so that their weights stay what they were."""
    ledger = bench.ledgers[layer]
    bench.read(layer, ledger.far_gone())
    ledger.gain *= factor
    ledger.growths, ledger.rewired = ledger.growths + 1, True
    ledger.reckon(None, keep_unsent=False)
    pairs = ledger.due()
    pairs = pairs[ledger.switches[:, pairs].any(0)]
    missed = send_verified(bench, layer, pairs)
    ledger.full.zero_()
    is_crowded(ledger, pairs[missed], may_grow=True)
    ledger.immobile = int(ledger.full.count_nonzero())


def drop_excess(ledger: Ledger, pairs: Tensor) -> None:
    """Forget the steps that these pairs could not take, which would otherwise pile up."""
    if len(pairs := ledger.due(pairs)):
        pairs = pairs[ledger.switches[:, pairs].any(0)]
        ledger.wanted[pairs] = ledger.held[pairs]
