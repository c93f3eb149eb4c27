"""A numerical look at a device with thresholds: its rules, and the shape of its current."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn, Protocol

import torch
from torch import Tensor

from torchmem import _checks
from torchmem.memristors.survey import Law, Survey, stated_pair

_MOST_TERMS = 12
_TERM_TOLERANCE = 1e-9  # of the largest I/V


class SwitchingLaw(Law, Protocol):
    """What the survey needs of a ``SwitchingMemristor``."""

    thresholds: tuple[float, float]
    write_voltage: float

    def rate(self, state: Tensor, voltage: Tensor) -> Tensor: ...

    def current(self, state: Tensor, voltage: Tensor) -> Tensor: ...

    def scatter(self, state: Tensor, voltage: Tensor) -> Tensor | None: ...


@dataclass(frozen=True, kw_only=True)
class SwitchingSurvey(Survey):
    """``fluxes`` are states here.

    Up to the write voltage, I(x, V) = Σ_mn I(x, voltages_n)·mixing_nm·I(states_m, V). So a
    crossbar's currents are a matrix product for each m, and just one if I = G(x)·h(V).

    Attributes:
        mixing: None if no short sum fits.
        nonlinearity: The most that I/V departs from the memductance between the thresholds,
            relative to the largest memductance.
        is_odd: Whether I(x, −V) = −I(x, V).
        is_symmetric: Whether the rate is odd in V too. Lemma 1 then holds until an end is reached.
    """

    states: tuple[float, ...]
    voltages: tuple[float, ...]
    mixing: Tensor | None
    nonlinearity: float
    is_odd: bool
    is_symmetric: bool


def _line(first: float, last: float, points: int) -> Tensor:
    return torch.linspace(first, last, points, dtype=torch.float64, device="cpu")


def _refuse(law: SwitchingLaw, cause: str) -> NoReturn:
    raise ValueError(f"{type(law).__name__} is no switching device: {cause}")


def _thresholds(law: SwitchingLaw) -> tuple[float, float]:
    negative, positive = stated_pair(law, "thresholds", "(negative, positive)")
    if not -math.inf < negative < 0 < positive < math.inf:
        _refuse(law, f"thresholds must be (negative, positive), got ({negative:g}, {positive:g})")
    return negative, positive


def _sample(law: SwitchingLaw, name: str, *arguments: Tensor) -> Tensor:
    method: Callable[..., Tensor] = getattr(law, name)
    copies, shape = [a.clone() for a in arguments], torch.broadcast_tensors(*arguments)[0].shape
    values = method(*copies)
    if not all(map(torch.equal, copies, arguments)):
        _refuse(law, f"its {name} must not change its arguments in place")
    try:
        if values.dtype == torch.float64:
            return values.detach().expand(shape)
    except (AttributeError, RuntimeError):
        pass
    raise TypeError(
        f"{type(law).__name__}.{name} must return a tensor in the dtype of its arguments, with a "
        "value for each of their elements"
    )


def behaviour(law: SwitchingLaw) -> Tensor:
    """A few numbers that tell one device from another."""
    negative, positive = _thresholds(law)
    bounds = stated_pair(law, "bounds", "(W_min, W_max)")
    states = _line(0.07, 0.96, 4)[:, None]
    voltages = states.new_tensor([[2.3], [1.3], [0.6]]) * states.new_tensor([negative, positive])
    parts = [_sample(law, name, states, voltages.flatten()) for name in ("rate", "current")]
    ends = states.new_tensor([negative, positive, *bounds])
    return torch.cat([ends, *(part.flatten() for part in parts)])


def survey(law: SwitchingLaw) -> SwitchingSurvey:
    """Sample ``law``; raise ValueError if it breaks a rule."""
    negative, positive = _thresholds(law)
    limit = _checks.number(f"{type(law).__name__}.write_voltage", law.write_voltage)
    if not max(-negative, positive) < limit < math.inf:
        _refuse(law, f"write_voltage must lie beyond both thresholds, got {law.write_voltage:g}")
    grid = _line(0, 1, 4097)
    memductances = _checked_memductances(law, grid)
    states, side = grid[::64, None], _line(0, 1, 65)[1:]
    holding = torch.cat([negative * side.flip(0), positive * side])
    lower, upper = (
        v + (math.copysign(law.write_voltage, v) - v) * side for v in (negative, positive)
    )
    _check_rate(law, states, holding, lower, upper)

    voltages = torch.cat([lower.flip(0), holding, upper])
    _check_scatter(law, states, voltages)
    currents, top = _sample(law, "current", states, voltages), float(memductances[-1])
    chords = currents / voltages
    if not (chords.isfinite() & (chords >= 0)).all() or (currents.diff() < 0).any():
        _refuse(law, "its current must be finite, have the voltage's sign, and rise with it")
    if (chords.diff(dim=0) <= 0).any():
        _refuse(law, "its current must rise with the state, at every voltage")
    small = 1e-6 * positive
    slope = _sample(law, "current", states, states.new_tensor([small])) / small
    if ((slope - memductances[::64, None]).abs() > 1e-3 * top).any():
        _refuse(law, "at a small positive voltage, its current must be memductance(state)·voltage")
    mirrored = -_sample(law, "current", states, -voltages)
    odd = mirrored.allclose(currents, rtol=1e-12, atol=0)
    forth, back = (_sample(law, "rate", states, sign * voltages) for sign in (1, -1))
    rows, columns = _pivots(chords)
    bend = (chords[:, len(lower) : -len(upper)] - memductances[::64, None]).abs().max()
    return SwitchingSurvey(
        fluxes=grid,
        memductances=memductances,
        limits=(float(memductances[0]), top),
        slope=float((memductances.diff() / grid.diff()).max()),
        states=tuple(states[rows, 0].tolist()),
        voltages=tuple(voltages[columns].tolist()),
        mixing=currents[rows][:, columns].inverse() if rows else None,
        nonlinearity=float(bend) / top,
        is_odd=odd,
        is_symmetric=odd and forth.allclose(-back, rtol=1e-12, atol=0),
    )


def _checked_memductances(law: SwitchingLaw, states: Tensor) -> Tensor:
    low, high = stated_pair(law, "bounds", "(W_min, W_max)")
    if not 0 <= low < high < math.inf:
        _refuse(law, f"bounds must satisfy 0 ≤ W_min < W_max < ∞, got ({low:.6g}, {high:.6g})")
    values, slack = _sample(law, "memductance", states).contiguous(), 1e-4 * (high - low)
    if not ((values >= max(0, low - slack)) & (values <= high + slack)).all():
        _refuse(law, f"its memductance must stay within its bounds ({low:.6g}, {high:.6g})")
    if not (values.diff() > 0).all():
        _refuse(law, "its memductance must rise strictly from state 0 to state 1")
    return values


def _check_rate(law: SwitchingLaw, states: Tensor, holding: Tensor, *beyond: Tensor) -> None:
    def forbid(voltages: Tensor, rates: Tensor, bad: Tensor, rule: str) -> None:
        if bad.any():
            row, column = bad.nonzero()[0].tolist()
            at = f"rate({states[row, 0]:.3g}, {voltages[column]:.4g}) = {rates[row, column]:.4g}"
            _refuse(law, f"its rate must {rule}, but {at}")

    holding = holding * (1 - 1e-9)
    rates = _sample(law, "rate", states, holding)
    forbid(holding, rates, rates != 0, "be zero between the thresholds")
    inner = (states > 0) & (states < 1)
    for voltages in beyond:
        rates = _sample(law, "rate", states, voltages)
        speeds = rates * voltages.sign()
        forbid(voltages, rates, ~rates.isfinite(), "be finite")
        rule = "have the voltage's sign beyond the thresholds (a positive voltage raises the state)"
        forbid(voltages, rates, (speeds < 0) | ((speeds == 0) & inner), rule)
        rule = (
            "lead away from an end, or a cell that is there stays for good (take a window that "
            "closes only ahead, as Biolek's does)"
        )
        forbid(voltages, rates, (speeds == 0) & (states == (voltages < 0)), rule)
        slower = speeds.diff(prepend=speeds[:, :1]) < -1e-12 * speeds
        forbid(voltages, rates, slower, "not fall as the voltage grows")


def _check_scatter(law: SwitchingLaw, states: Tensor, voltages: Tensor) -> None:
    if law.scatter(states.clone(), voltages.clone()) is not None:
        spreads = _sample(law, "scatter", states, voltages)
        if not (spreads.isfinite() & (spreads >= 0)).all():
            _refuse(law, "its scatter must be finite and at least 0")


def _pivots(table: Tensor) -> tuple[list[int], list[int]]:
    """Rows and columns that span the table, by elimination with full pivoting; or none."""
    rest = table.clone()
    rows: list[int] = []
    columns: list[int] = []
    while rest.abs().max() > _TERM_TOLERANCE * table.max():
        if len(rows) == _MOST_TERMS:
            return [], []
        row, column = divmod(int(rest.abs().argmax()), table.shape[1])
        rest -= rest[:, column, None] * rest[row] / rest[row, column]
        rows.append(row)
        columns.append(column)
    return rows, columns
