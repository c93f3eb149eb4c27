"""What a constant source voltage does to the memristors on a batch of paths.

A general solver takes one step for the whole batch, so each path that crosses a kink (an end of the
law, a voltage limit) holds up all others. But a memristor on a path depends only on those before
it. So its flux is a plain integral over time of a voltage that is already known, and the layers can
be integrated one after the other, at all moments at once. Each path cuts the pulse into panels of
its own, and only the panels whose error is too large are cut further.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmem._tensors import indices
from torchmem.dynamics.pulses.path import PathCells, flow
from torchmem.dynamics.quadrature import clenshaw_curtis
from torchmem.errors import SolverError
from torchmem.memristors.charge import has_closed_form

ENERGY_TOLERANCE = 1e-4  # relative
_SLIGHT = 1e-3  # flux scales
_ROUNDING = 1e-8  # flux scales, below which a difference of two charges has too few digits
_BLOCK = 1 << 14  # paths at once: with all their moments, they should stay in the cache
_MOST_CUTS, _MOST_PIECES, _MOST_PANELS = 16, 12, 1 << 22


@dataclass(frozen=True)
class Tolerance:
    """Of the flux that a pulse moves: relative, and absolute in flux scales."""

    relative: float
    absolute: float


def advance(
    links: Sequence[PathCells], source: Tensor, duration: Tensor, tolerance: Tolerance
) -> tuple[list[Tensor], float]:
    """How far each layer's memristors move while ``source`` is on, and the energy they take.

    Each path has its own ``duration``.
    """
    if len(links) == 1 and links[0].series is None:
        return _on_the_source(links[0], source, source * duration)
    start = flow(links, source)
    moved = [across * duration for across in start.across]
    stroke = moved[0].abs() / links[0].flux_scale
    for link, flux in zip(links[1:], moved[1:], strict=True):
        torch.maximum(stroke, flux.abs() / link.flux_scale, out=stroke)

    # Most pulses are so slight that the voltages change along a straight line. The trapezoidal
    # rule then holds, and its distance from Euler's step bounds its error.
    energy, due = start.power * duration, stroke > _SLIGHT
    if not due.all():
        end = flow([link.moved_by(flux) for link, flux in zip(links, moved, strict=True)], source)
        change = end.power.mul_(duration).sub_(energy).div_(2)
        due |= change.abs() > ENERGY_TOLERANCE * energy
        energy += change
        for at, link in enumerate(links):
            if end.across[at] is not source:
                change = (end.across[at] - start.across[at]).mul_(duration / 2)
                due |= change.abs() > tolerance.absolute * link.flux_scale
                moved[at] += change

    rest = due.nonzero().squeeze(1)
    for paths in rest.split(_BLOCK) if len(rest) else ():
        whole = len(paths) == len(source)
        part, volts = (links, source) if whole else ([li[paths] for li in links], source[paths])
        totals = (_by_charge if len(links) == 1 else _by_panels)(
            part, volts, duration[paths], tolerance
        )
        for values, total in zip([*moved, energy], totals, strict=True):
            values.index_copy_(0, paths, total)
    return moved, float(energy.sum())


def _on_the_source(link: PathCells, source: Tensor, moved: Tensor) -> tuple[list[Tensor], float]:
    """A memristor that gets all of the source's voltage takes that times its charge."""
    strokes, least = moved.abs(), _ROUNDING if has_closed_form(link.law) else _SLIGHT
    if not len(moved) or float(strokes.min()) > least * link.flux_scale:
        return [moved], float(source.dot(link.charge(moved)))
    due = strokes > _SLIGHT * link.flux_scale
    start = link.memductance
    change = (link.moved_by(moved).memductance - start).div_(2)
    charges = (start + change).mul_(moved)  # the trapezoidal rule
    if len(rest := indices(due.logical_or_(change.abs_() > ENERGY_TOLERANCE * start))):
        charges.index_copy_(0, rest, link[rest].charge(moved[rest]))
    return [moved], float(source.dot(charges))


def _by_charge(
    links: Sequence[PathCells], source: Tensor, duration: Tensor, tolerance: Tolerance
) -> Tensor:
    """As ``_by_panels``, for one memristor and its wire, which take voltage times charge."""
    (link,) = links
    flux = link.excursion(source * duration, tolerance.absolute)
    assert link.series is not None
    # The memristor's share of it is V·∫W/(1 + R·W) dφ: what a memductance of that size would take
    # on the same way at an even pace, scaled to this voltage.
    stand_in = _WithWire(link.law, link.flux_scale, link.flux, link.defects, link.series, None)
    energy = _by_panels([stand_in], flux / duration, duration, tolerance)[1]
    return torch.stack([flux, (energy * source * duration / flux).nan_to_num(0)])


class _WithWire(PathCells):
    """A memristor and its wire as one memductance, which gets the whole voltage."""

    def excursion(self, sent: Tensor, tolerance: float) -> Tensor:
        return sent

    def conduct(self, column: Tensor) -> tuple[Tensor, Tensor]:
        return column, super().conduct(column)[1]


def _by_panels(
    links: Sequence[PathCells], source: Tensor, duration: Tensor, tolerance: Tolerance
) -> Tensor:
    """(layers + 1, paths): how far each layer moves, and then the energy."""
    relative = source.new_tensor([*[tolerance.relative] * len(links), ENERGY_TOLERANCE])[:, None]
    absolute = source.new_tensor([*(tolerance.absolute * li.flux_scale for li in links), 1e-300])
    seconds = duration
    result, errors = _integrals(links, source, seconds, None, tolerance)
    owners = torch.arange(len(source), device=source.device)  # each panel's path, ascending
    for _ in range(_MOST_CUTS):
        allowed = torch.addcmul(absolute[:, None], relative, result.abs())
        excess = (errors / allowed.index_select(1, owners)).amax(0)
        unfinished = torch.zeros_like(source).index_add_(0, owners, excess) > 1
        if not unfinished.any():
            return result
        kept = unfinished[owners]
        owners, seconds, excess = owners[kept], seconds[kept], excess[kept]
        excess *= owners.bincount()[owners]  # each panel may use its share of the tolerance
        pieces = excess.pow(0.4).ceil().clamp(1, _MOST_PIECES).long()
        if pieces.sum() > _MOST_PANELS:
            break
        owners = owners.repeat_interleave(pieces)
        seconds = (seconds / pieces).repeat_interleave(pieces)
        firsts = torch.searchsorted(owners, owners)
        panels = [link[owners] for link in links]
        parts, errors = _integrals(panels, source[owners], seconds, firsts, tolerance)
        result.masked_fill_(unfinished, 0).index_add_(1, owners, parts)
    raise SolverError(_UNRESOLVED)


def _integrals(
    links: Sequence[PathCells],
    source: Tensor,
    seconds: Tensor,
    firsts: Tensor | None,
    tolerance: Tolerance,
) -> tuple[Tensor, Tensor]:
    """For each panel, what ``_by_panels`` returns and its error: both (layers + 1, panels).

    ``firsts`` is the first panel of each panel's path, or None where every path is one panel.
    """
    moments, running, summary = clenshaw_curtis(source)

    def sent(rate: Tensor) -> Tensor:
        """The integral since the pulse began, at each moment of each panel."""
        within = moments * (rate * seconds) if rate.ndim == 1 else (running @ rate).mul_(seconds)
        if firsts is not None:
            before = within[-1].cumsum(0).sub_(within[-1])
            within += before - before[firsts]
        return within

    column, power, totals, errors = source, None, [], []
    for link in links:
        flux = link.excursion(sent(column), tolerance.absolute)
        across, current = link.moved_by(flux).conduct(column)
        power = current * across if power is None else power.addcmul_(current, across)
        found = summary[:, :1] * 0 if column.ndim == 1 else summary @ column * seconds
        totals.append(flux[-1] - flux[0])
        errors.append(found[1:].abs().sum(0).expand_as(seconds))
        if link.relay is not None:
            column = link.passed_on(current)
    assert power is not None
    found = summary @ power * seconds
    return torch.stack([*totals, found[0]]), torch.stack([*errors, found[1:].abs().sum(0)])


_UNRESOLVED = (
    "the flux that a pulse moves could not be integrated: a current on its path is not finite, or "
    "jumps; check the memristor's law and the activations"
)
