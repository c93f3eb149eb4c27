"""A numerical look at a device law: its assumptions, its slope and its inverse.

Nothing is known of the law's units, so the survey first finds where W changes, over 36 decades of
flux, and then samples that region finely.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NoReturn, Protocol

import torch
from torch import Tensor

_ROUNDING = 1e-12  # relative to W_max: a smaller fall or overshoot is not the law's fault
_MOST_ZOOMS = 12  # of 32 times each, which is more than the digits of a float64


class Law(Protocol):
    """What the survey needs of a ``Memristor``."""

    bounds: tuple[float, float]

    def memductance(self, flux: Tensor, /) -> Tensor: ...


def _decades(points: int, widest: float) -> Tensor:
    side = torch.logspace(-widest, widest, points, dtype=torch.float64, device="cpu")
    return torch.cat([-side.flip(0), side.new_zeros(1), side])


_COARSE = _decades(721, 18)
_FINGERPRINT = _decades(31, 9)


@dataclass(frozen=True)
class Foothill:
    """The long, gentle rise before the final spike of a law such as HP's with a large ratio."""

    working_range: tuple[float, float]
    flux_scale: float


@dataclass(frozen=True)
class Survey:
    """W on an ascending grid of fluxes that is dense where W changes.

    It has a ``foothill`` only if the middle of W's range is too steep for float32 to hold a weight.
    """

    fluxes: Tensor
    memductances: Tensor
    limits: tuple[float, float]
    slope: float
    foothill: Foothill | None = None

    def invert(self, curve: Callable[[Tensor], Tensor], memductance: Tensor) -> Tensor:
        """Solve ``curve(φ) = memductance`` by false position within a cell of the grid."""
        target = memductance.detach().double().contiguous()
        fluxes, values = self.fluxes.to(target.device), self.memductances.to(target.device)
        cell = torch.searchsorted(values, target).clamp(1, len(values) - 1)
        left, right = fluxes[cell - 1], fluxes[cell]
        below, above = values[cell - 1] - target, values[cell] - target
        for step in range(120):
            share = (below / (below - above)).nan_to_num(0.5).clamp(0, 1)
            # False position crawls at a kink, so later steps alternate with bisection.
            flux = left + (right - left) * (0.5 if step > 6 and step % 2 else share)
            error = curve(flux) - target
            if (error.abs() <= 4e-15 * target).all():
                break
            short = error < 0
            left, below = flux.where(short, left), error.where(short, below)
            right, above = right.where(short, flux), above.where(short, error)
        return flux.to(memductance.dtype)


def fingerprint(law: Law) -> tuple[object, ...]:
    """A cheap value that changes when the law does."""
    return repr(getattr(law, "bounds", None)), _sample(law, _FINGERPRINT).numpy().tobytes()


def survey(law: Law) -> Survey:
    """Sample ``law``; raise ValueError if it breaks Assumption 2 or 3."""
    coarse = _checked_samples(law, _COARSE)
    low, high = float(coarse[0]), float(coarse[-1])
    if high - low <= _ROUNDING * high:
        _refuse(law, 3, f"W must be strictly increasing, but it is {low:.6g} everywhere")

    quarters = coarse.new_tensor([0.75 * low + 0.25 * high, 0.25 * low + 0.75 * high])
    first, third = Survey(_COARSE, coarse, (low, high), 0).invert(law.memductance, quarters)
    spread = torch.linspace(-20, 20, 16385, dtype=torch.float64, device="cpu").sinh()
    fine = (first + third) / 2 + (third - first) / 2 * spread
    fluxes = torch.cat([_COARSE[fine[0] > _COARSE], fine, _COARSE[fine[-1] < _COARSE]]).unique()
    values = _checked_samples(law, fluxes)

    slope = _largest_slope(law, fluxes, values)
    margin = 1e-6 * (high - low)
    flat = (values.diff() == 0) & (values[1:] > low + margin) & (values[1:] < high - margin)
    # The coarse grid crowds around zero flux, where a law that bends far away may not change a bit.
    flat &= fluxes.diff() > 1e-6 * (fluxes[1:] - (first + third) / 2).abs()
    if flat.any():
        where = float(fluxes[1:][flat][0])
        _refuse(law, 3, f"W must be strictly increasing, but it is flat at flux {where:.6g}")
    found = Survey(fluxes, values.cummax(0).values, (low, high), slope)
    return replace(found, foothill=_foothill(law, found, float(first), float(third)))


def _foothill(law: Law, found: Survey, first: float, third: float) -> Foothill | None:
    """``first`` and ``third`` are the fluxes between which the middle half of W's range lies."""
    low, high = found.limits
    if high < 100 * low:
        return None
    start = float(found.invert(law.memductance, found.fluxes.new_tensor([1.15 * low])))
    if first - start < 1e3 * (third - first):
        return None
    middle = torch.linspace(first, third, 33, dtype=torch.float64, device="cpu")
    if (law.memductance(middle.float()) - _sample(law, middle)).abs().max() < 1e-3 * high:
        return None
    # For the HP curve, these shares give about the range and scale that HPMemristor states.
    ends = _sample(law, middle.new_tensor([start, start + 0.95 * (first - start)]))
    return Foothill((float(ends[0]), float(ends[1])), (first - start) / 12)


def _refuse(law: Law, assumption: int, cause: str) -> NoReturn:
    raise ValueError(f"{type(law).__name__} breaks Assumption {assumption}: {cause}")


def _sample(law: Law, fluxes: Tensor) -> Tensor:
    values = law.memductance(fluxes.clone())
    if not isinstance(values, Tensor) or (values.shape, values.dtype) != (
        fluxes.shape,
        fluxes.dtype,
    ):
        raise TypeError(
            f"{type(law).__name__}.memductance must return a tensor with the shape and dtype of "
            "its argument"
        )
    return values.detach()


def stated_pair(law: Law, name: str, form: str) -> tuple[float, float]:
    try:
        first, second = map(float, getattr(law, name))
    except (AttributeError, TypeError, ValueError):
        raise TypeError(f"{type(law).__name__} must define {name} = {form}") from None
    return first, second


def _checked_samples(law: Law, fluxes: Tensor) -> Tensor:
    values = _sample(law, fluxes)

    def forbid(bad: Tensor, assumption: int, rule: str) -> None:
        if bad.any():
            at = fluxes.abs().where(bad, math.inf).argmin()
            _refuse(law, assumption, f"{rule}, but W({fluxes[at]:.6g}) = {values[at]:.6g}")

    forbid(~(values > 0), 2, "W must be a positive number at every flux")
    low, high = stated_pair(law, "bounds", "(W_min, W_max)")
    if not 0 < low <= high < math.inf:
        _refuse(law, 3, f"bounds must satisfy 0 < W_min ≤ W_max < ∞, got ({low:.6g}, {high:.6g})")
    # Bounds are often typed to a few digits, as 3.5708 for 2 + π/2.
    slack = 1e-4 * (high - low) + _ROUNDING * high
    outside = (values < low - slack) | (values > high + slack)
    forbid(outside, 3, f"W must stay within its bounds ({low:.6g}, {high:.6g})")
    forbid(
        values < values.cummax(0).values - _ROUNDING * high,
        3,
        "W must be strictly increasing (for a decreasing device, swap its terminals and give "
        "W(−φ)); it falls",
    )
    return values


def _largest_slope(law: Law, fluxes: Tensor, values: Tensor) -> float:
    """Zoom in on the steepest cell. A slope that keeps growing is a jump or a cusp."""
    doubled = fluxes[values >= 2 * values[0]][:1]
    slopes: list[float] = []
    for zoom in range(_MOST_ZOOMS):
        rises = values.diff()
        secants = (rises / fluxes.diff()).where(rises > 1e3 * _ROUNDING * values[-1], 0)
        at = int(secants.argmax())
        if slopes and secants[at] == 0:
            if _has_settled(slopes):
                return max(slopes)
            break
        slopes.append(float(secants[at]))
        left, right = fluxes[max(at - 1, 0)], fluxes[min(at + 2, len(fluxes) - 1)]
        fluxes = torch.linspace(left, right, 97, dtype=torch.float64, device="cpu").unique()
        if len(fluxes) < 97:  # no floats are left between these
            break
        if zoom >= 3 and _has_settled(slopes):
            return max(slopes)
        values = _sample(law, fluxes)

    # Seen closely enough, rounding makes a staircase of any law, so look again from just above
    # that scale. A law that rises by decades rounds its flux as coarsely as that rise is long.
    centre = float(left + right) / 2
    rounding = math.ulp(max([abs(centre), *(doubled - centre).abs().tolist()]))
    cell = max(16 * rounding, float(right - left) / 96)
    slopes = [_steepest_secant(law, centre, width) for width in (32 * cell, cell)]
    if not _has_settled(slopes):
        _refuse(
            law,
            3,
            f"W must be Lipschitz continuous, but it jumps near flux {left:.6g}, or is steeper "
            "there than float64 can resolve",
        )
    return max(slopes)


def _has_settled(slopes: list[float]) -> bool:
    return len(slopes) < 2 or slopes[-1] <= 1.5 * slopes[-2]


def _steepest_secant(law: Law, centre: float, cell: float) -> float:
    fluxes = centre + cell * torch.arange(-64, 65, dtype=torch.float64, device="cpu")
    return float((_sample(law, fluxes).diff() / fluxes.diff()).max())
