"""What a constant source voltage does to memristors with thresholds on a batch of paths.

As a rule only the last memristor of a path moves, and its law has a table for that. Behind a wire,
or without a table, most pulses are so slight that the rate hardly changes on the way. The other
paths are integrated by the Dormand–Prince method, each with steps of its own: in torchdiffeq, every
path that meets an end would hold up the whole batch.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmem._tensors import largest
from torchmem.dynamics.pulses.flux import ENERGY_TOLERANCE, Tolerance
from torchmem.dynamics.pulses.path import Flow, PathCells, flow
from torchmem.dynamics.quadrature import gauss_legendre
from torchmem.errors import SolverError
from torchmem.memristors import SwitchingMemristor
from torchmem.memristors.kinds import CellKind, kind_of
from torchmem.memristors.separable import Response, responses

_MOST_STEPS = 10_000
_MOST_ITERATIONS = 100
_LEAST_DOSE = 1e-7

_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


@dataclass(frozen=True)
class ThresholdCells(PathCells):
    """``flux`` is the state, and ``thresholds`` the factor on each memristor's thresholds."""

    law: SwitchingMemristor  # or a drawn cell, which always holds, and is only read
    thresholds: Tensor | None

    @property
    def kind(self) -> CellKind:
        return kind_of(self.law)

    def __getitem__(self, paths: Tensor) -> ThresholdCells:
        factors = None if self.thresholds is None else self.thresholds[paths]
        return replace(super().__getitem__(paths), thresholds=factors)

    def moved_by(self, excursion: Tensor) -> ThresholdCells:
        return replace(self, flux=(self.flux + excursion).clamp_(0, 1))

    def conduct(self, column: Tensor) -> tuple[Tensor, Tensor]:
        if self.kind.bend is None:
            return super().conduct(column)
        across = self.across(column)
        for _ in range(_MOST_ITERATIONS if self.series is not None else 0):  # Newton's method
            assert self.series is not None
            current, nudged = self._current(across), self._current(across * (1 + 1e-7))
            chord = ((nudged - current) / (1e-7 * across)).nan_to_num(0)
            step = (column - across - self.series * current) / (1 + self.series * chord)
            across = across + step
            if largest(step) <= 1e-13 * largest(column):
                break
        return across, self._current(across)

    def _current(self, across: Tensor) -> Tensor:
        current = self.kind.current(self.flux, across)
        return current if self.defects is None else current * self.defects.scale

    def felt(self, across: Tensor) -> Tensor:
        """The voltage that would move the nominal device as ``across`` moves these."""
        return across if self.thresholds is None else across / self.thresholds

    def holds(self, across: Tensor) -> bool:
        low, high = torch.aminmax(self.felt(across))
        negative, positive = self.kind.thresholds
        return negative <= low.item() and high.item() <= positive

    def rate(self, across: Tensor) -> Tensor:
        return self.kind.rate(self.flux, self.felt(across))


def at_rest(links: Sequence[PathCells], source: Tensor) -> list[Flow]:
    """The flows under ``source`` and its negative; or none, if either may move a memristor."""
    cells = [link for link in links if isinstance(link, ThresholdCells)]
    if not (cells and source.numel()):
        return []
    is_odd = len(cells) == 1 and cells[0].kind.bend is None  # and so has one power for both
    flows = [flow(cells, source)] if is_odd else [flow(cells, source), flow(cells, -source)]
    for found in flows:
        for cell, across in zip(cells, found.across, strict=True):
            if largest(cell.felt(across)) > cell.kind.holding_voltage:
                return []
    return flows


def advance(
    links: Sequence[ThresholdCells], source: Tensor, duration: Tensor, tolerance: Tolerance
) -> tuple[list[Tensor], float]:
    """How far each layer's memristors move while ``source`` is on, and the energy they take."""
    moved: list[Tensor] = []
    column, energy = source, 0.0
    for at, link in enumerate(links):
        is_last = link.relay is None
        tabulated = is_last and link.series is None and source.numel() and not link.kind.drawn
        if tabulated and (tables := responses(link.law, column.device)):
            move, joules = _by_tables(link, tables, column, duration)
            return [*moved, move], energy + joules
        across, current = link.conduct(column)
        if source.numel() and not link.holds(across):
            if is_last:
                totals = _alone(link, column, across, duration, tolerance)
            else:
                totals = _by_steps(links[at:], column, duration, tolerance)
            return [*moved, *totals[:-1]], energy + float(totals[-1].sum())
        moved.append(torch.zeros_like(source))
        energy += float(duration.dot(across * current))
        column = column if is_last else link.passed_on(current)
    return moved, energy


def _by_tables(
    link: ThresholdCells, tables: Sequence[Response], voltage: Tensor, duration: Tensor
) -> tuple[Tensor, float]:
    """The moves and the energy, for one memristor at a constant voltage."""
    kind, ends = link.kind, link.law.reachable
    dose = kind.rate(voltage.new_tensor(0.5), link.felt(voltage)) * duration
    # The energy is this weight times the mean of the nominal memductance.
    current = (
        voltage if kind.bend is None else kind.current(voltage.new_ones(()), voltage) / ends[1]
    )
    weights = (voltage * current).mul_(duration)
    if link.defects is not None:
        weights *= link.defects.scale

    def one_way(rising: bool, dose: Tensor, weights: Tensor) -> tuple[Tensor, float]:
        # A mean needs some way to be taken over, so smaller doses are scaled from the least.
        way = dose.clamp(min=_LEAST_DOSE) if rising else dose.clamp(max=-_LEAST_DOSE)
        end, taken, integral = tables[rising].after(link.flux, way)
        mean = integral.sub_(taken.sub_(way), alpha=ends[rising]).div_(way)  # the rest at an end
        return end.sub_(link.flux).mul_(dose).div_(way), float(weights.dot(mean))

    least, most = (float(extreme) for extreme in torch.aminmax(dose))
    if least >= 0 or most <= 0:
        return one_way(least >= 0, dose, weights)
    falls = dose < 0
    down, up = (
        one_way(False, dose * falls, weights * falls),
        one_way(True, dose * ~falls, weights * ~falls),
    )
    return down[0] + up[0], down[1] + up[1]


def _alone(
    link: ThresholdCells, column: Tensor, across: Tensor, duration: Tensor, tolerance: Tolerance
) -> Tensor:
    """As ``_by_steps``, for one memristor: at its first rate, and checked along that line."""
    rate, (points, shares) = link.rate(across), gauss_legendre(1, 4)
    moments, weights = column.new_tensor([*points, 1.0])[:, None], column.new_tensor(shares)
    stop = (link.flux + rate * duration).clamp_(0, 1).sub_(link.flux)
    seconds = (stop / rate).nan_to_num_(0)  # until it reaches an end
    on_the_way = link.moved_by(moments * stop)
    voltages, currents = on_the_way.conduct(column)
    rates, powers = on_the_way.rate(voltages), voltages * currents
    move = (weights @ rates[:-1]).mul_(seconds)
    energy = (weights @ powers[:-1]).mul_(seconds).addcmul_(powers[-1], duration - seconds)
    result = torch.stack([move, energy])

    # The rate along the line is off by as much as the line is, so the move errs by the square.
    bend = ((rates[-1] - rate) / rate).nan_to_num_(0).abs_()
    bend = bend.maximum(((move - stop) / stop).nan_to_num_(0).abs_())
    error = bend * torch.where(seconds < duration * (1 - 1e-9), 1, bend)
    unsure = error * move.abs() > tolerance.absolute + tolerance.relative * move.abs()
    unsure |= (powers[-1] / powers[0]).nan_to_num_(1).log_().abs_() > 3
    if unsure.any():
        paths = unsure.nonzero().squeeze(1)
        result.index_copy_(
            1, paths, _by_steps([link[paths]], column[paths], duration[paths], tolerance)
        )
    return result


def _by_steps(
    links: Sequence[ThresholdCells], source: Tensor, duration: Tensor, tolerance: Tolerance
) -> Tensor:
    """(layers + 1, paths): the state that each layer gains, and then the energy."""

    def slope(state: Tensor) -> Tensor:
        now = [link.moved_by(gain) for link, gain in zip(links, state, strict=False)]
        found = flow(now, source)
        rates = [link.rate(across) for link, across in zip(now, found.across, strict=True)]
        return torch.stack([*rates, found.power]).mul_(duration)

    relative = source.new_tensor([*[tolerance.relative] * len(links), ENERGY_TOLERANCE])[:, None]
    result = source.new_zeros(len(links) + 1, len(source))
    paths, state, left = torch.arange(len(source), device=source.device), result * 0, source * 0 + 1
    first, step = slope(state), left
    for _ in range(_MOST_STEPS):
        # A state stops at its end, so a step goes no further than that, and then leaves it be.
        lowest = torch.stack([-link.flux for link in links])
        room = torch.where(first[:-1] > 0, lowest + 1, lowest) - state[:-1]
        free = torch.cat(
            [room.abs() > tolerance.absolute, torch.ones_like(room[:1], dtype=torch.bool)]
        )
        reach = (room / first[:-1]).abs_().nan_to_num_(1).masked_fill_(~free[:-1], 1)
        step, stages = step.minimum(left).minimum(reach.amin(0)), [first * free]
        for weights in _STAGES:
            end = state + step * _mixed(weights, stages)
            last = slope(end)
            stages.append(last * free)
        allowed = relative * end.abs()
        allowed[:-1] += tolerance.absolute
        allowed[-1] += 1e-300 + 1e-3 * ENERGY_TOLERANCE * first[-1]
        error = (step * _mixed(_ERROR, stages) / allowed).abs_().amax(0)
        end[:-1].clamp_(lowest, lowest + 1)
        good = error <= 1
        state, first, left = end.where(good, state), last.where(good, first), left - step * good
        step = step * (0.9 * error**-0.2).clamp_(0.2, 100)
        if (left <= 0).any():
            result.index_copy_(1, paths, state)
            if not len(going := (left > 0).nonzero().squeeze(1)):
                return result
            links, source, paths = [link[going] for link in links], source[going], paths[going]
            duration = duration[going]
            state, first, left, step = state[:, going], first[:, going], left[going], step[going]
    raise SolverError(
        f"a pulse on {links[-1].law!r} could not be integrated in {_MOST_STEPS:,} steps; check "
        "that its rate is finite and continuous, or shorten the pulse"
    )


def _mixed(weights: Sequence[float], stages: Sequence[Tensor]) -> Tensor:
    total = stages[0] * weights[0]
    for weight, stage in zip(weights[1:], stages[1:], strict=True):
        total.add_(stage, alpha=weight)
    return total
