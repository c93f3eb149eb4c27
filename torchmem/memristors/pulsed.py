"""A device with thresholds, from measured trains of potentiation and depression pulses."""

from __future__ import annotations

import copy
import math
import re
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmem import _checks
from torchmem.memristors.base import Memristor, derived
from torchmem.memristors.measured.branches import DIRECTIONS, described, of_branch, trains_of
from torchmem.memristors.measured.choice import Reading
from torchmem.memristors.measured.curve_file import read_runs
from torchmem.memristors.measured.moves import Branch, bernstein, fit_branch
from torchmem.memristors.measured.runs import (
    READERS,
    Run,
    check_residual,
    pair,
    run_of,
    stretched,
    vector,
)
from torchmem.memristors.measured.text import naming
from torchmem.memristors.measured.turns import stray_point
from torchmem.memristors.switching import SwitchingMemristor, overrides

_LEAST_COVERED = 0.5  # of the device's range, by each branch
_IMPLAUSIBLE = 0.05  # S
_USUAL_PULSES = {"pulse_voltages": (-2.0, 2.0), "pulse_widths": (1e-6, 1e-6)}
_BRANCHES = {"potentiation": "rising", "depression": "falling"}


class PulsedMemristor(SwitchingMemristor):
    """A device that each pulse moves along its measured branch.

    The conductance is linear in the state, between the least and the greatest on the fitted
    trains. With m(state) the fitted move of one pulse of the voltage's sign::

        d state/dt = m(state) / pulse_width · (V − threshold) / (pulse_voltage − threshold)

    So a pulse like the measured ones does what they did. Trains say nothing of other voltages:
    the proportionality to V − threshold is made up, and so are the defaults of the pulses and
    thresholds. Every pair is (negative, positive), and one number stands for both.

    Args:
        potentiation: Conductances in S, one for each pulse that raises them; or a list of such
            trains, which may differ in length.
        depression: Likewise, for the pulses that lower them.
        conductance_range: For normalised numbers: the conductances, in S, that the least and the
            greatest of them stand for.
        pulse_voltages: Of the measured pulses, in V.
        pulse_widths: Of the measured pulses, in s.
        thresholds: In V. By default, half of ``pulse_voltages``.
        read_voltage: In V: the voltage that stands for a signal of 1. By default 0.2 V, or 40% of
            the smaller threshold if that is less.
        write_voltage: In V: the most that a write puts across a memristor. By default 2.5 times
            the larger threshold, and no less than the measured pulses.

    Attributes:
        potentiation, depression: The fit to each branch, with its ``scatter`` and ``residual``.
    """

    def __init__(
        self,
        potentiation: Any,
        depression: Any,
        *,
        conductance_range: tuple[float, float] | None = None,
        pulse_voltages: float | tuple[float, float] = (-2.0, 2.0),
        pulse_widths: float | tuple[float, float] = 1e-6,
        thresholds: float | tuple[float, float] | None = None,
        read_voltage: float | None = None,
        write_voltage: float | None = None,
    ) -> None:
        self.pulse_voltages = low, high = _both_signs("pulse_voltages", pulse_voltages, -1)
        self.pulse_widths = _both_signs("pulse_widths", pulse_widths, 1)
        halves = low / 2, high / 2
        self.thresholds = (
            halves if thresholds is None else _both_signs("thresholds", thresholds, -1)
        )
        if not low < self.thresholds[0] < self.thresholds[1] < high:
            raise ValueError(
                f"pulse_voltages {self.pulse_voltages} must lie beyond the thresholds "
                f"{self.thresholds}, since those pulses moved the device"
            )
        self.read_voltage = (
            _checks.optional_positive("read_voltage", read_voltage) or self.read_voltage
        )
        writing = max(self.write_voltage, -low, high)
        self.write_voltage = _checks.optional_positive("write_voltage", write_voltage) or writing

        rising, falling = _runs("potentiation", potentiation), _runs("depression", depression)
        runs = stretched(rising + falling, conductance_range)
        self.potentiation = _fitted("potentiation", runs[: len(rising)])
        self.depression = _fitted("depression", runs[len(rising) :])
        self.bounds = _bounds(self.potentiation, self.depression)
        if self.bounds[1] > _IMPLAUSIBLE and conductance_range is None:
            _checks.warn(
                f"the conductances are taken as siemens, and {self.bounds[1]:.3g} S is far more "
                "than a memristor has; give them in S, or a file's unit as unit=, or pass "
                "conductance_range= if they are normalised"
            )

    @classmethod
    def from_csv(
        cls,
        potentiation: str | PathLike[str],
        depression: str | PathLike[str] | None = None,
        *,
        columns: Any = None,
        quantity: str | None = None,
        unit: str | None = None,
        measured_at: float | None = None,
        conductance_range: tuple[float, float] | None = None,
        layout: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        pulse_voltages: float | tuple[float, float] = (-2.0, 2.0),
        pulse_widths: float | tuple[float, float] = 1e-6,
        thresholds: float | tuple[float, float] | None = None,
        read_voltage: float | None = None,
        write_voltage: float | None = None,
    ) -> PulsedMemristor:
        """Read a file for each branch, or one file that holds both.

        The keywords up to ``sheet`` are those of ``TabulatedMemristor.from_csv``, and apply to
        both files. docs/measurements.md has the details.
        """
        how = Reading(
            columns, quantity, unit, measured_at, conductance_range, layout, decimal, sheet
        )
        paths = [potentiation] if depression is None else [potentiation, depression]
        for name, path in zip(_BRANCHES, paths, strict=False):
            if not isinstance(path, str | bytes | PathLike):  # open would take 1 for a descriptor
                raise TypeError(f"{name} must be the path of one file, got {path!r}")
        files = [_read(path, how) for path in paths]
        with naming(*paths):
            runs = stretched([run for file in files for run in file], conductance_range)
            branches = runs[: len(files[0])], runs[len(files[0]) :]
            return cls(
                *(_both_branches(runs) if depression is None else branches),
                pulse_voltages=pulse_voltages,
                pulse_widths=pulse_widths,
                thresholds=thresholds,
                read_voltage=read_voltage,
                write_voltage=write_voltage,
            )

    @property
    def working_range(self) -> tuple[float, float]:
        """As for any device with thresholds, but where both branches were measured."""
        (least, most), usual = self.reachable, super().working_range
        lows, highs = zip(self.potentiation.span, self.depression.span, strict=True)
        low, high = max(least, *lows), min(most, *highs)
        if low <= usual[0] and usual[1] <= high:
            return usual
        first, last = np.interp(usual, (least, most), (low, high)).tolist()
        return first, last

    def rate(self, state: Tensor, voltage: Tensor) -> Tensor:
        def side(index: int, beyond: Tensor) -> Tensor:
            slope, offset, speeds = self._side(index)
            return bernstein(speeds, (slope * state + offset).clamp(0, 1)) * beyond

        negative, positive = self.thresholds
        falling = side(0, (voltage - negative).clamp(max=0))
        return falling + side(1, (voltage - positive).clamp(min=0))

    def scatter(self, state: Tensor, voltage: Tensor) -> Tensor | None:
        rising, falling = self.potentiation.scatter, self.depression.scatter
        if not (rising or falling):
            return None
        state, voltage = torch.broadcast_tensors(state, voltage)
        return torch.full_like(state, falling).masked_fill_(voltage > 0, rising)

    def _side(self, index: int) -> tuple[float, float, list[float]]:
        """The slope and offset that turn a state into a branch's x, and its rates per volt."""
        branch, (low, high) = (self.depression, self.potentiation)[index], self.bounds
        length = branch.end - branch.start
        dose = abs(self.pulse_voltages[index] - self.thresholds[index]) * self.pulse_widths[index]
        speeds = [move / (high - low) / dose for move in branch.moves]
        return (high - low) / length, (low - branch.start) / length, speeds

    def spice_rate(self, state: str, voltage: str) -> str:
        if overrides(self, PulsedMemristor, "rate"):
            return super().spice_rate(state, voltage)
        sides = []
        for index, limit in enumerate(("min", "max")):
            slope, offset, speeds = self._side(index)
            x, degree = f"min(max(({slope!r})*({state}) + ({offset!r}), 0), 1)", len(speeds) - 1
            terms = (
                "*".join([repr(c * math.comb(degree, k)), *[x] * k, *[f"(1 - {x})"] * (degree - k)])
                for k, c in enumerate(speeds)
            )
            beyond = f"{limit}(({voltage}) - ({self.thresholds[index]!r}), 0)"
            sides.append(f"({' + '.join(terms)})*{beyond}")
        return " + ".join(sides)

    def __repr__(self) -> str:
        (low, high), up, down = self.bounds, self.potentiation, self.depression
        usual = _USUAL_PULSES | {"thresholds": tuple(v / 2 for v in self.pulse_voltages)}
        stated = [f", {k}={getattr(self, k)}" for k, v in usual.items() if getattr(self, k) != v]
        return (
            f"{type(self).__name__}({len(up.trains)} rising and {len(down.trains)} falling trains, "
            f"{low:.3g} to {high:.3g} S, scatter {up.scatter:.0%} and {down.scatter:.0%}"
            f"{''.join(stated)})"
        )


def stored_fit(law: Memristor, name: str, behaviour: list[float] | None) -> Memristor | None:
    """``law`` with a checkpoint's bounds, if that is of like trains under the same pulses.

    Where an optimiser stops depends on its version. The bounds alone decide what a state conducts.
    """
    if not (behaviour and isinstance(law, PulsedMemristor)):
        return None
    bounds = behaviour[2], behaviour[3]
    ours, theirs = (re.sub(r"^\w+|\S+ to .*%", "", text) for text in (repr(law), name))
    near = np.allclose(bounds, law.bounds, rtol=0, atol=0.05 * np.ptp(law.bounds))
    if ours != theirs or not near or overrides(law, PulsedMemristor, "memductance"):
        return None
    other = copy.copy(law)
    other.bounds = bounds
    return derived(law, bounds, lambda: other)  # one for all layers


def _both_signs(name: str, value: Any, sign: int) -> tuple[float, float]:
    """(negative, positive), of which the first must have this sign."""
    if np.ndim(value) == 0:
        value = sign * _checks.positive(name, value), value
    first, second = pair(name, value, "(negative, positive)")
    if not (0 < sign * first < math.inf and 0 < second < math.inf):
        wanted = "(negative, positive)" if sign < 0 else "two positive numbers"
        raise ValueError(f"{name} must be {wanted} and finite, got {value!r}")
    return first, second


def _read(path: str | PathLike[str], reading: Reading) -> list[Run]:
    with naming(path):
        runs, by_flux = read_runs(path, reading, by_pulse=True)
        if by_flux:
            raise ValueError(
                "the file gives fluxes, and a PulsedMemristor needs pulses; if each row is one "
                "pulse, name the measurement alone, as in columns={'conductance': 1}"
            )
    return runs


def _both_branches(runs: list[Run]) -> tuple[list[Run], list[Run]]:
    trains = trains_of(runs)
    if {train.direction for train in trains} in ({1}, {-1}):
        raise ValueError(f"{described(trains)}; pass the other branch's file too")
    return of_branch(trains, "rising"), of_branch(trains, "falling")


def _runs(name: str, trains: Any) -> list[Run]:
    if isinstance(trains, str | PathLike):
        raise TypeError(f"{name} must hold conductances; for files, use PulsedMemristor.from_csv")
    try:
        several = isinstance(trains[0], Run) or np.ndim(trains[0]) > 0
    except (TypeError, LookupError, RuntimeError):
        several = False
    runs = []
    for number, train in enumerate(trains if several else [trains]):
        if not isinstance(train, Run):
            values = vector(label := f"{name}[{number}]" if several else name, train)
            train = run_of(np.arange(float(len(values))), values, label)
        runs.append(train)
    return runs


def _fitted(name: str, runs: list[Run]) -> Branch:
    trains, branch = trains_of(runs), _BRANCHES[name]
    if wrong := [train for train in trains if train.direction != DIRECTIONS[branch]]:
        raise ValueError(
            f"every train of {name} must be {branch}, but {described(wrong)}. Give potentiation "
            "first, and each train in the order of its pulses: reverse one that is listed backwards"
            f". {READERS}"
        )
    for train in (each.part(slice(None, None, each.direction)) for each in trains):
        if (at := stray_point(train.values)) is not None:
            place = f"in {name}, {train.place(at)}"
            raise ValueError(f"{place} lies far from its neighbours; remove it if it is a fault")
    fit, values = fit_branch(trains), np.concatenate([train.values for train in trains])
    check_residual(fit.residual, values, f"the points of {name}", branch)
    return fit


def _bounds(rising: Branch, falling: Branch) -> tuple[float, float]:
    lows, highs = zip(rising.span, falling.span, strict=True)
    spans = ", and ".join(
        f"{name} covers {low:.3g} to {high:.3g} S"
        for name, low, high in zip(_BRANCHES, lows, highs, strict=True)
    )
    if max(lows) >= min(highs):
        raise ValueError(f"the branches share no conductance: {spans}. Check their units")
    if min(np.subtract(highs, lows)) < _LEAST_COVERED * (max(highs) - min(lows)):
        _checks.warn(
            f"{spans}. Where a branch was not measured, a pulse is taken to move the device as "
            "far as at that branch's nearer end. Weights are held where both were measured"
        )
    return min(lows), max(highs)
