"""From weights to the memductances, switches and gain that stand for them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchmem import _checks
from torchmem._tensors import largest
from torchmem.circuit import pairs
from torchmem.errors import ConversionError
from torchmem.memristors import Memristor
from torchmem.memristors.base import reaches

MAPPINGS = ("centred", "low")


@dataclass(frozen=True)
class Layout:
    """What a crossbar should hold. A memristor behind an open switch has a mid-range target."""

    memductance: Tensor
    switches: Tensor
    gain: float
    digital: Mapping[str, Tensor] = field(default_factory=dict)  # the layer's other buffers


def lay_out(
    weight: Tensor,
    bias: Tensor | None,
    memristor: Memristor,
    differential: bool,
    gain: float | None,
    where: str,
    mapping: str = "centred",
    levels: int | None = None,
) -> Layout:
    """Map ``weight`` and ``bias`` to a crossbar. A weight of zero is an open switch, or two.

    Without a given ``gain``, the weights are scaled to the law's working range, where it is steep
    enough to write quickly, and the gain undoes that. The ``"centred"`` mapping puts a pair on both
    sides of that range's middle. The ``"low"`` one keeps its smaller memristor at the bottom, which
    draws less current. With ``levels``, each weight is the nearest that those allow.
    """
    _checks.finite(f"the weight of {where}", weight)
    weights = weight.detach().double()
    if bias is not None:
        _checks.finite(f"the bias of {where}", bias)
        weights = torch.cat([weights, bias.detach().double()[:, None]], 1)
    if differential:
        layout = _pairs(weights, memristor, gain, _checks.one_of("mapping", mapping, MAPPINGS))
    else:
        layout = _singles(weights, memristor, gain)

    if levels is not None:
        layout = _on_levels(layout, memristor, levels, differential, mapping, where)

    low, high = memristor.reachable
    if reaches(memristor, torch.stack(torch.aminmax(layout.memductance))).all():
        return layout
    missed = layout.switches & ~reaches(memristor, layout.memductance)
    if missed.any():
        row, column = missed.nonzero()[0].tolist()
        row %= len(weights)
        value = float(weights[row, column])
        entry = f"bias[{row}]" if column == weight.shape[1] else f"weight[{row}, {column}]"
        if differential:
            remedy = "leave gain unset, so that the weights are scaled to the range"
        elif value < 0:
            remedy = "a negative weight needs differential=True"
        else:
            remedy = "use differential=True, or another gain"
        raise ConversionError(
            f"{where}: {entry} = {value:.6g} is unreachable at gain {layout.gain:.6g} with "
            f"memductances between {low:.6g} and {high:.6g}; {remedy}"
        )
    return layout


def level_step(law: Memristor, levels: int) -> float:
    low, high = law.working_range
    return (high - low) / (levels - 1)


def nearest_levels(memductances: Tensor, law: Memristor, levels: int) -> Tensor:
    low, step = law.working_range[0], level_step(law, levels)
    return low + step * ((memductances - low) / step).round().clamp(0, levels - 1)


def _on_levels(
    layout: Layout, law: Memristor, levels: int, differential: bool, mapping: str, where: str
) -> Layout:
    """A pair's difference is rounded, and not each memristor: that would halve its resolution."""
    (low, high), step = law.working_range, level_step(law, levels)
    held = layout.memductance * layout.switches
    wanted = pairs.difference(held, 1 + differential)
    if largest(wanted) > (high - low if differential else high) + step / 2:
        raise ConversionError(
            f"{where}: at gain {layout.gain:.6g} its weights lie beyond its {levels} levels; leave "
            "gain unset, or use differential=True"
        )
    if not differential:  # below the lowest level, an open switch may be nearer
        return Layout(nearest_levels(layout.memductance, law, levels), held > low / 2, layout.gain)
    steps = (wanted / step).round().clamp(1 - levels, levels - 1)
    smaller = (levels - 1 - steps.abs()).div(2).floor() * (mapping == "centred")
    numbers = pairs.joined(smaller + steps.clamp(min=0), smaller - steps.clamp(max=0))
    return Layout(low + step * numbers, pairs.on_each_side(steps != 0, 2), layout.gain)


def _pairs(weights: Tensor, memristor: Memristor, gain: float | None, mapping: str) -> Layout:
    low, high = memristor.working_range
    centre = (low + high) / 2
    peak = largest(weights)
    if gain is None:
        gain = (peak or 1.0) / (high - low)
    differences = weights / gain
    smaller: Any = centre - differences.abs() / 2 if mapping == "centred" else low
    if peak / gain <= (high - low) * (1 + 1e-9):
        cells = pairs.from_difference(differences, smaller)
        return Layout(cells, pairs.on_each_side(weights != 0, 2), gain)

    # Beyond the working range a lone memristor, with its partner's switch open, may keep
    # further from the flat ends than a pair can. Only it reaches W_max (Application 2).
    (floor, ceiling), size = memristor.reachable, differences.abs()
    share = (low - floor) / (low - floor + ceiling - high)
    smaller = (low - share * (size - (high - low))).where(size > high - low, smaller)

    def room(memductance: Tensor) -> Tensor:
        below = (memductance - floor) / (low - floor)
        return below.minimum((ceiling - memductance) / (ceiling - high)).clamp(max=1)

    alone = room(size) > room(smaller).minimum(room(smaller + size)) + 1e-9
    smaller, larger = smaller.masked_fill(alone, centre), size.where(alone, smaller + size)
    larger_closed, smaller_closed = weights != 0, (weights != 0) & ~alone
    positive = weights > 0

    def placed(larger: Tensor, smaller: Tensor) -> Tensor:
        return pairs.joined(larger.where(positive, smaller), smaller.where(positive, larger))

    return Layout(placed(larger, smaller), placed(larger_closed, smaller_closed), gain)


def _singles(weights: Tensor, memristor: Memristor, gain: float | None) -> Layout:
    closed, working = weights != 0, memristor.working_range
    if gain is None:
        positive = weights[weights > 0]
        least, most = (float(positive.min()), float(positive.max())) if len(positive) else (1, 1)
        # Equal room at both ends of a range fits the weights into it if any gain does.
        fits = not working[0] or most / least <= working[1] / working[0]
        gain = (least + most) / math.fsum(working if fits else memristor.reachable)
    return Layout((weights / gain).where(closed, sum(working) / 2), closed, gain)
