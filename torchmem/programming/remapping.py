"""Making up for cells that cannot reach their targets, with their partners and switches."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchmem import _checks
from torchmem._tensors import indices
from torchmem.circuit import pairs
from torchmem.circuit.mapping import nearest_levels
from torchmem.errors import AccuracyWarning
from torchmem.nn.state.hardware import STUCK
from torchmem.programming.algorithms.bench import Bench
from torchmem.programming.algorithms.record import WriteRecord
from torchmem.programming.layer_writer import LayerWriter

_FAULT_PASSES = 5
_FAR_OFF = 0.05  # root mean square of the weights' errors, over that of the weights
_SURPRISING_FAULTS = 0.3  # share of the cells, beyond what the data sheet lets one expect


def write_and_remap(bench: Bench, writer: LayerWriter, wanted: Tensor) -> Iterator[WriteRecord]:
    """Write the ``wanted`` cells, and re-aim each weight that has a faulty one.

    A partner may in turn prove unable to reach its new target, hence several passes. What still
    fails after those is switched off.
    """
    spec, aim, allowed = writer.settings.spec, writer.targets, writer.switches
    sides, levels = spec.sides, spec.flaws.levels
    snap = partial(nearest_levels, law=spec.memristor, levels=levels) if levels else None
    for _ in range(_FAULT_PASSES):
        yield from writer.one_pass(bench, writer.schedule(wanted))
        if (finder := writer.finder) is None or not writer.blocked.any():
            break
        redo = pairs.whole_pairs(writer.blocked, sides)
        cells = indices(redo.flatten())
        own, closed, low, high = (v.take(cells) for v in (aim, allowed, finder.low, finder.high))
        weights = pairs.difference(own * closed, sides)
        targets, switches = nearest_pairs(weights, own, low, high, sides, snap)
        writer.targets = writer.targets.put(cells, targets)
        writer.switches = writer.switches.put(cells, switches)
        wanted = redo & writer.switches & (writer.faults != STUCK)
        writer.errors.masked_fill_(redo, 0)
        writer.blocked = torch.zeros_like(redo)
    else:
        writer.switches = writer.switches & ~pairs.whole_pairs(wanted, sides)
    if writer.faults.any():
        weights = pairs.difference(aim * allowed, sides)
        held = pairs.difference((writer.targets - writer.errors) * writer.switches, sides)
        if not spec.flaws.wires:
            writer.weight_error = relative_rms(held - weights, weights)
        faulty = pairs.total(writer.faults != 0, sides) > 0
        _warn_if_unexplained(writer, relative_rms((held - weights) * faulty, weights))


def _warn_if_unexplained(writer: LayerWriter, error: float) -> None:
    """``error`` is what the cells that were given up leave of the weights' error."""
    spec, flaws = writer.settings.spec, writer.settings.spec.flaws
    cells, given_up = writer.faults.numel(), int(writer.faults.count_nonzero())
    share = 2 * (flaws.stuck_on + flaws.stuck_off) + flaws.variation + flaws.threshold_variation
    expected = cells * share + 3 * math.sqrt(cells * share) + 2 * bool(share)
    harmful = given_up > expected and error > _FAR_OFF and not flaws.wires
    if harmful or given_up > cells * (share + _SURPRISING_FAULTS):
        writer.far_off = True
        _checks.warn(
            f"far more cells of {_checks.label(spec.name)} were given up than its imperfections "
            f"explain ({given_up:,} of {cells:,}), and its weights are off by {error:.0%}. Wide "
            "scatter from pulse to pulse needs a larger epsilon or max_pulses; long wires put "
            "targets out of reach; and a chip that streaming has carried far needs refresh(), not "
            "program()",
            AccuracyWarning,
        )


def nearest_pairs(
    weights: Tensor,
    aim: Tensor,
    low: Tensor,
    high: Tensor,
    sides: int,
    snap: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """The targets and switches that come nearest to ``weights`` with cells in [low, high].

    The choices, in order of preference: both open, both closed, + alone, − alone. ``snap`` gives
    the nearest levels, where a cell has only some.
    """

    def within(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
        return (values if snap is None else snap(values.clamp(low, high))).clamp(low, high)

    if sides == 1:
        alone = within(weights, low, high)
        return alone, (alone - weights).abs() < weights.abs()
    (low_plus, low_minus), (high_plus, high_minus) = pairs.by_side(low, 2), pairs.by_side(high, 2)
    both = weights.clamp(low_plus - high_minus, high_plus - low_minus)
    plus = within(
        pairs.by_side(aim, 2)[0].clamp(low_minus + both, high_minus + both), low_plus, high_plus
    )
    if snap is not None:
        both = plus - within(plus - weights, low_minus, high_minus)
    plus_alone = within(weights, low_plus, high_plus)
    minus_alone = within(-weights, low_minus, high_minus)
    reached = torch.stack([torch.zeros_like(both), both, plus_alone, -minus_alone])
    choice = (reached - weights).abs().argmin(0)
    plus, minus = plus_alone.where(choice == 2, plus), minus_alone.where(choice == 3, plus - both)
    closed = (choice == 1) | (choice == 2), (choice == 1) | (choice == 3)
    return pairs.joined(plus, minus), pairs.joined(*closed)


def relative_rms(errors: Tensor, weights: Tensor) -> float:
    return float(errors.norm()) / (float(weights.norm()) or math.inf)
