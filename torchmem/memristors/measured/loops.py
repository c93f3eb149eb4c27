"""The VTEAM parameters that retrace an I–V loop."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from typing import Any

import numpy as np

from torchmem.memristors.measured.runs import READERS, Array, sweeps, vector

THICKNESS = 10e-9  # m; a loop tells only k / D

_FEWEST = 20  # points
_SEARCHED = 1500  # points, on which the starting values are tried
_MADE_UP_STEP = 1e-6  # s from one point to the next, without times
_LEAST_LOOP = 0.03  # of the current: the mean gap between the way out and the way back
_WORST_RESIDUAL = 0.3
# The voltage at which the range is crossed over the one of the widest gap, the threshold's share of
# it, alpha, and the scales of the loss.
_STARTS = ((1.1, 0.7, 2.0, (0.3, 0)), (1.6, 0.5, 2.0, (0.3, 0)), (1.6, 0.65, 0.5, (0,)))
_ALPHAS = (0.1, 10.0)
_USUAL_ALPHA, _DOUBT = 2.0, 1.5
# A parameter is fixed if its standard error is within this factor.
_FIXED = {"r": 1.1, "v": 1.1, "alpha": 1.3, "k": 2.0}


@dataclass(frozen=True, eq=False)
class LoopFit:
    """How a ``VTEAMMemristor`` fits its sweep.

    Attributes:
        residual: The root mean square of the currents' error, over that of the currents.
        fixed, open: The parameters that the data determine, and those that they do not.
        polarity: The sign of the measured voltage that raises the conductance.
        nonlinearity: The factor by which the measured I/V grows from 0 V to the highest voltage at
            one state. The fit allows for it, but the device is ohmic.
        limited: Which points were left out for being at the current limit.
        fitted: The fit's current at each of ``voltages``.
    """

    residual: float
    fixed: tuple[str, ...]
    open: tuple[str, ...]
    polarity: int
    nonlinearity: float
    voltages: Array = field(repr=False)
    currents: Array = field(repr=False)
    fitted: Array = field(repr=False)
    limited: np.ndarray = field(repr=False)


@dataclass(frozen=True)
class _Loop:
    """A sweep whose positive voltages raise the conductance, and a model of it.

    The model's numbers are ln r_off and ln r_on; the first state; for each polarity the logarithm
    of the voltage by which a sweep has crossed the whole range, the threshold's share of that, and
    alpha; and perhaps five ``bends``, for a device that is not ohmic. The rate constants trade off
    against alpha so much that they would be no good as unknowns.
    """

    volts: Array
    currents: Array
    steps: Array  # s since the point before
    used: np.ndarray
    floor: float  # A: below it the noise is absolute, and above it relative
    slew: float  # V/s
    exponential: bool = False

    def side(self, numbers: Array, sign: int) -> tuple[float, float, float]:
        """The size of the threshold, alpha, and the rate at twice the threshold."""
        log, share, alpha = numbers[3:6] if sign > 0 else numbers[6:9]
        width = math.exp(log) * (1 - share)
        rate = (alpha + 1) * self.slew / width * (share / (1 - share)) ** alpha
        return math.exp(log) * share, alpha, rate

    def states(self, numbers: Array) -> Array:
        moves, before = np.zeros_like(self.volts), np.append(self.volts[0], self.volts[:-1])
        for sign, part in product((1, -1), (0.21, 0.79)):  # Gauss's two points in each step
            threshold, alpha, rate = self.side(numbers, sign)
            beyond = sign * (before + part * (self.volts - before)) / threshold - 1
            moves[beyond > 0] += sign * rate * beyond[beyond > 0] ** alpha / 2
        states, state = moves * self.steps, numbers[2]
        turns = np.flatnonzero(np.diff(self.volts > 0)) + 1
        for first, last in pairwise([0, *turns, len(states)]):
            states[first:last] = (state + states[first:last].cumsum()).clip(0, 1)
            state = states[last - 1]
        return states

    def resistances(self, numbers: Array, states: Array) -> Array:
        if self.exponential:
            return np.exp(np.interp(states, (0, 1), numbers[:2]))
        return np.interp(states, (0, 1), np.exp(numbers[:2]))

    def bends(self, numbers: Array, states: Any, shares: Any) -> Any:
        """The growth of ln(I/V) at these shares of the highest voltage, in these states."""
        if len(numbers) == 9:
            return 0 * shares
        linear, square = (np.interp(states, (0, 1), numbers[at : at + 2]) for at in (9, 11))
        return linear * np.abs(shares) + square * shares**2 + numbers[13] * shares

    def fitted(self, numbers: Array) -> Array:
        states = self.states(numbers)
        growth = np.exp(self.bends(numbers, states, self.volts / np.abs(self.volts).max()))
        return self.volts / self.resistances(numbers, states) * growth

    def misses(self, numbers: Array) -> Array:
        ours, theirs = np.arcsinh(np.array([self.fitted(numbers), self.currents]) / self.floor)
        return (ours - theirs)[self.used]

    def improved(self, numbers: Array, noise: float, scales: tuple[float, ...] = (0,)) -> Any:
        """SciPy's result. Misses beyond a scale count little; 0 stands for that of the noise."""
        from scipy.optimize import least_squares

        top = math.log(np.abs(self.volts).max())
        sides = [(top - 4, top + 2), (0.05, 0.995), _ALPHAS] * 2
        limits = [*((r - 5, r + 5) for r in numbers[:2]), (0, 1), *sides, *[(-8, 8)] * 5]
        bounds = np.array(limits[: len(numbers)]).T

        def misses(x: Array) -> Array:
            # Alpha trades off against the threshold, so an unusual one needs evidence.
            return np.append(self.misses(x), _DOUBT * noise * np.log(x[[5, 8]] / _USUAL_ALPHA))

        # Real devices switch in jumps that no VTEAM follows. A robust loss keeps those from
        # outweighing the stretches in which the state holds, which show the thresholds.
        for scale in scales:
            loss = {"loss": "cauchy", "f_scale": max(scale, 2.5 * noise, 0.005)}
            start = numbers.clip(*bounds)
            result = least_squares(misses, start, bounds=bounds, ftol=1e-4, max_nfev=50, **loss)
            numbers = result.x
        return result

    def parameters(self, numbers: Array) -> dict[str, float]:
        """Their sizes. The range is the one that the sweep visits, at the device's read voltage."""
        states = self.states(numbers)
        ends, top = np.array([states.min(), states.max()]), np.abs(self.volts).max()
        read = min(0.2, 0.4 * self.side(numbers, 1)[0], 0.4 * self.side(numbers, -1)[0])
        r_off, r_on = self.resistances(numbers, ends) / np.exp(
            self.bends(numbers, ends, read / top)
        )
        found = {"r_on": r_on, "r_off": r_off}
        for sign, name in ((1, "on"), (-1, "off")):
            threshold, alpha, rate = self.side(numbers, sign)
            k = rate * THICKNESS / max(np.ptp(states), 1e-9)
            found |= {f"v_{name}": threshold, f"k_{name}": k, f"alpha_{name}": alpha}
        return found


def fit_loop(
    voltages: Any, currents: Any, times: Any, current_limit: float | None
) -> tuple[dict[str, Any], LoopFit]:
    """The arguments of a ``VTEAMMemristor``, and how they fit."""
    volts, amps = vector("voltages", voltages), vector("currents", currents)
    steps = _steps(times, len(volts))
    if not len(volts) == len(amps) == len(steps) >= _FEWEST:
        raise ValueError(
            f"a sweep needs {_FEWEST} or more points, with a voltage, a current and any time for "
            f"each; got {len(volts)} voltages, {len(amps)} currents and {len(steps)} times"
        )
    if not sweeps(volts):
        raise ValueError(f"the voltage does not sweep. {READERS}")
    if (amps >= 0).all():  # magnitudes, as for a logarithmic plot
        amps = amps * np.sign(volts)
    amps = amps * np.sign(amps @ volts)
    polarity = _polarity(volts, amps)
    limited = _limited(polarity * volts, polarity * amps, current_limit)
    used = ~limited & (volts != 0)
    if used.sum() < _FEWEST / 2:
        raise ValueError("nearly all points are at the current limit, or at 0 V")
    slew = np.abs(np.diff(volts)).sum() / steps[1:].sum()
    loop = _Loop(polarity * volts, polarity * amps, steps, used, _floor(amps, used), slew)
    loop, result = _best(loop)

    fitted, found = polarity * loop.fitted(result.x), loop.parameters(result.x)
    residual = float(np.linalg.norm((fitted - amps)[used]) / np.linalg.norm(amps[used]))
    if not residual < _WORST_RESIDUAL or found["r_off"] < 1.01 * found["r_on"]:
        raise ValueError(
            f"no VTEAM device makes this loop: the best one misses its currents by {residual:.0%}. "
            "Give cycles that are alike, without the forming sweep, and any current_limit="
        )
    fixed = [name for name in _fixed(loop, result) if times is not None or name[0] != "k"]
    fit = LoopFit(
        float(f"{residual:.3g}"),
        tuple(fixed),
        tuple(name for name in found if name not in fixed),
        polarity,
        round(math.exp(loop.bends(result.x, np.arange(2.0), np.ones(2)).max()), 2),
        *(volts, amps, fitted, limited),
    )
    # Rounded, so that the device's repr is enough to make it again and open its checkpoints.
    signed = {k: float(f"{-v if k in ('v_on', 'k_on') else v:.4g}") for k, v in found.items()}
    return signed | {"resistance": "exponential" if loop.exponential else "linear"}, fit


def _steps(times: Any, count: int) -> Array:
    if times is None:
        return np.full(count, _MADE_UP_STEP)
    steps = np.diff(vector("times", times))
    if not (steps > 0).any() or np.mean(steps > 0) < 0.9:
        raise ValueError("the times must rise from point to point, but for a new cycle's start")
    # A clock that starts again, or a pause between two sweeps, is no time under voltage.
    usual = np.median(steps[steps > 0])
    return np.append(0, np.where((steps < 0) | (steps > 100 * usual), usual, steps))


def _legs(volts: Array, amps: Array, sign: int) -> list[tuple[Array, Array]]:
    """The sizes of one polarity's voltages and currents, on the way out and on the way back."""
    outward = np.gradient(np.convolve(np.pad(sign * volts, 2, "edge"), np.ones(5), "valid"))
    legs = [np.flatnonzero((sign * volts > 0) & (way * outward > 0)) for way in (1, -1)]
    legs = [leg[np.argsort(sign * volts[leg])] for leg in legs]
    return [(sign * volts[leg], sign * amps[leg]) for leg in legs]


def _polarity(volts: Array, amps: Array) -> int:
    """The sign of the voltage that raises the conductance. Refuses what is no bipolar loop."""
    gaps = {}
    for sign in (1, -1):
        (out, going), (back, coming) = _legs(volts, amps, sign)
        if min(len(out), len(back)) >= 3 and going.any():
            shared = (out >= back[0]) & (out <= back[-1])
            gap = (np.interp(out, back, coming) - going)[shared] / np.abs(going).mean()
            if len(gap) > 2:
                least = max(_LEAST_LOOP, 4 * np.diff(gap).std() / (2 * len(gap)) ** 0.5)
                gaps[sign] = int(np.sign(gap.mean())) * bool(abs(gap.mean()) > least)
    if sorted(gaps.values()) == [-1, 1]:
        return gaps[1]
    if any(gaps.values()):
        raise ValueError(
            "a VTEAM device needs a loop in which one polarity raises the conductance and the "
            "other lowers it; this is half of one, or a unipolar or volatile switch, or a capacitor"
        )
    ohmic = volts * (amps @ volts) / (volts @ volts)
    if np.linalg.norm(amps - ohmic) <= 0.15 * np.linalg.norm(amps):
        seems = (
            f"a resistor of {volts @ volts / (amps @ volts):.3g} Ω"
            if amps.any()
            else "an open circuit"
        )
    else:
        one_way = abs(amps.max() + amps.min()) > 0.5 * np.abs(amps).max()
        seems = "a diode" if one_way else "a nonlinear resistor"
    cause = "the way back retraces the way out" if gaps else "the voltage does not go out and back"
    raise ValueError(f"there is no loop, since {cause}; this seems to be {seems}")


def _limited(volts: Array, amps: Array, limit: float | None) -> np.ndarray:
    """Where the current stays at its peak while the voltage goes on."""
    if limit is not None:
        # It often holds for one polarity only.
        held = [sign * amps for sign in (1, -1) if (sign * amps).max() < 1.15 * limit]
        if not held:
            raise ValueError(f"the currents go well beyond current_limit={limit:g}, which is in A")
        return np.max(held, axis=0) >= 0.95 * limit
    found = np.zeros(len(volts), dtype=bool)
    # A falling conductance can hold a current roughly level too, so that side must be exact.
    for sign, within in ((1, 0.002), (-1, 0.002), (1, 0.12)):
        near = (sign * amps >= (1 - within) * (sign * amps).max()) & (sign * volts > 0)
        if near.sum() >= 4 and np.ptp(volts[near]) > (2 * within + 0.05) * (sign * volts).max():
            found |= near
    return found


def _floor(amps: Array, used: np.ndarray) -> float:
    """The absolute noise over the relative noise, from the smallest and the largest currents."""
    size, noise = np.abs(amps[used][1:-1]), np.abs(np.diff(amps[used], 2))
    small, large = size <= np.quantile(size, 0.25), size >= np.quantile(size, 0.75)
    ratio = np.median(noise[small]) / max(np.median(noise[large]), 1e-6 * size.max())
    return float(np.median(size[large]) * np.clip(ratio, 1e-3, 1) / max(1 - ratio, 0.1))


def _best(loop: _Loop) -> tuple[_Loop, Any]:
    logs, onsets = [], []
    for sign in (1, -1):
        (out, going), (back, coming) = legs = _legs(loop.volts, loop.currents, sign)
        onsets.append(out[np.argmax(sign * (np.interp(out, back, coming) - going))])
        for volts, amps in legs:
            low = volts <= np.quantile(volts, 0.3)
            logs.append(math.log(volts[low].sum() / max(amps[low].sum(), 1e-4 * abs(amps).sum())))
    ohmic = np.arcsinh(loop.volts / math.exp(np.mean(logs)) / loop.floor)
    rough = np.diff((np.arcsinh(loop.currents / loop.floor) - ohmic)[loop.used], 2)
    noise = float(np.median(np.abs(rough))) / (0.6745 * 6**0.5)

    # The search takes the first three cycles, thinned out.
    driven = np.flatnonzero(np.abs(loop.volts) > min(onsets) / 2)
    turns = driven[1:][np.diff(loop.volts[driven] > 0)]
    end = turns[5] if len(turns) > 5 else len(loop.volts)
    some = slice(0, end, end // _SEARCHED + 1)
    steps = np.diff(loop.steps.cumsum()[some], prepend=0)
    arrays = loop.volts[some], loop.currents[some], steps, loop.used[some]
    fits = []
    for exponential in (False, True):
        part, tried = _Loop(*arrays, loop.floor, loop.slew, exponential), []
        for reach, share, alpha, scales in _STARTS:
            sides = [n for onset in onsets for n in (math.log(reach * onset), share, alpha)]
            starts = [np.r_[max(logs), min(logs), x, sides, np.zeros(5)] for x in (0.02, 0.5, 0.98)]
            start = starts[np.argmin([np.abs(part.misses(each)).sum() for each in starts])]
            tried.append(part.improved(start, noise, scales))
        whole, best = replace(loop, exponential=exponential), min(tried, key=lambda r: r.cost).x
        fits += [(whole, whole.improved(numbers, noise)) for numbers in (best[:9], best)]
    # Bends can pass for switching, so they must earn their place.
    return min(fits, key=lambda fit: fit[1].cost * (1.25 if len(fit[1].x) > 9 else 1))


def _fixed(loop: _Loop, result: Any) -> list[str]:
    """The parameters with a small standard error."""

    def logs(numbers: Array) -> Array:
        return np.log(list(loop.parameters(numbers).values()))

    misses, units = result.fun[:-2], np.eye(len(result.x))
    misses = misses.clip(*(4 * np.median(np.abs(misses)) * np.array([-1, 1])))
    # Neighbouring points share the model's own error, and so count for fewer.
    alike = np.clip(misses[1:] @ misses[:-1] / (misses @ misses + 1e-30), 0, 0.95)
    variance = (np.mean(misses**2) + 1e-8) * (1 + alike) / (1 - alike)
    covariance = np.linalg.inv(result.jac[:-2].T @ result.jac[:-2] / variance + 1e-2 * units)
    slopes = np.array([logs(result.x + 1e-6 * unit) - logs(result.x) for unit in units]) / 1e-6
    errors = np.einsum("ap,ab,bp->p", slopes, covariance, slopes).clip(0) ** 0.5
    names = zip(loop.parameters(result.x), errors, strict=True)
    return [name for name, error in names if error < math.log(_FIXED[name.partition("_")[0]])]
