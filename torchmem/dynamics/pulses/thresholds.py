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
from torchmem.dynamics.pulses.path import PathCells, flow
from torchmem.dynamics.quadrature import gauss_points
from torchmem.errors import SolverError
from torchmem.memristors import SwitchingMemristor
from torchmem.memristors.kinds import kind_of
from torchmem.memristors.separable import Response, responses

_MOST_STEPS = 10_000
_MOST_ITERATIONS = 100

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

    def __getitem__(self, paths: Tensor) -> ThresholdCells:
        factors = None if self.thresholds is None else self.thresholds[paths]
        return replace(super().__getitem__(paths), thresholds=factors)

    def moved_by(self, excursion: Tensor) -> ThresholdCells:
        return replace(self, flux=(self.flux + excursion).clamp_(0, 1))

    def conduct(self, column: Tensor, excursion: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if excursion is not None:
            return self.moved_by(excursion).conduct(column)
        if kind_of(self.law).bend is None:
            return super().conduct(column)
        across = self.across(column, self.memductance())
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
        current = kind_of(self.law).current(self.flux, across)
        return current if self.defects is None else current * self.defects.scale

    def felt(self, across: Tensor) -> Tensor:
        """The voltage that would move the nominal device as ``across`` moves these."""
        return across if self.thresholds is None else across / self.thresholds

    def holds(self, across: Tensor) -> bool:
        low, high = torch.aminmax(self.felt(across))
        negative, positive = kind_of(self.law).thresholds
        return negative <= low.item() and high.item() <= positive

    def rate(self, across: Tensor) -> Tensor:
        return kind_of(self.law).rate(self.flux, self.felt(across))


def advance(
    links: Sequence[ThresholdCells], source: Tensor, duration: Tensor, tolerance: Tolerance
) -> tuple[list[Tensor], float]:
    """How far each layer's memristors move while ``source`` is on, and the energy they take."""
    start = flow(links, source)
    moved, energy = [torch.zeros_like(source) for _ in links], 0.0
    for at, link in enumerate(links):
        if len(source) and not link.holds(start.across[at]):
            column = start.columns[at]
            tables = responses(link.law, column.device) if link.series is None else None
            if at == len(links) - 1 and tables:
                totals = _by_tables(link, tables, column, start.currents[at], duration)
            elif at == len(links) - 1:
                totals = _alone(link, column, start.across[at], duration, tolerance)
            else:
                totals = _by_steps(links[at:], column, duration, tolerance)
            return [*moved[:at], *totals[:-1]], energy + float(totals[-1].sum())
        energy += float(duration.dot(start.across[at] * start.currents[at]))
    return moved, energy


def _by_tables(
    link: ThresholdCells,
    tables: Sequence[Response],
    voltage: Tensor,
    current: Tensor,
    duration: Tensor,
) -> Tensor:
    """As ``_by_steps``, for one memristor at a constant voltage."""
    speed = kind_of(link.law).rate(voltage.new_tensor(0.5), link.felt(voltage))
    result = torch.stack([torch.zeros_like(voltage), voltage * current * duration])
    for response, due in zip(tables, (speed < 0, speed > 0), strict=True):
        if not len(paths := due.nonzero().squeeze(1)):
            continue
        whole = len(paths) == len(voltage)
        part = link if whole else link[paths]
        volts, pace, seconds = (v if whole else v[paths] for v in (voltage, speed, duration))
        end, dose, conductance = response.after(part.flux, pace * seconds)
        # ∫W dt, with what is left of the pulse spent at an end.
        charge = (conductance / pace).addcmul_(seconds - dose / pace, part.law.memductance(end))
        top = part.moved_by(torch.ones_like(volts))
        per_siemens = top.conduct(volts)[1] / part.law.reachable[1]
        result.index_copy_(1, paths, torch.stack([end - part.flux, volts * per_siemens * charge]))
    return result


def _alone(
    link: ThresholdCells, column: Tensor, across: Tensor, duration: Tensor, tolerance: Tolerance
) -> Tensor:
    """As ``_by_steps``, for one memristor: at its first rate, and checked along that line."""
    rate, (moments, weights) = link.rate(across), gauss_points(column)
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
