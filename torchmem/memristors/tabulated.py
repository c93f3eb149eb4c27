"""A device law from a laboratory's own measurements."""

from __future__ import annotations

import copy
import math
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmem import _checks
from torchmem.memristors.base import Memristor, middle_half
from torchmem.memristors.measured.branches import DIRECTIONS, LEAST_TREND, one_branch, trend
from torchmem.memristors.measured.choice import Reading
from torchmem.memristors.measured.curve_file import read_runs
from torchmem.memristors.measured.fitting import fit_steps, trusted_steps
from torchmem.memristors.measured.runs import Array, check_residual, run_of, stretched, vector
from torchmem.memristors.measured.text import naming
from torchmem.memristors.measured.turns import stray_point
from torchmem.memristors.step_sums import Steps


class TabulatedMemristor(Memristor):
    """A smooth, strictly increasing fit to measured conductances.

    Beyond the measured fluxes the curve levels off. Weights use the middle half of the range
    that the inner nine tenths of the points span.

    Args:
        flux: In V·s, in any order. Give either this, or ``pulses`` and ``flux_per_pulse``.
        conductance: In S, one for each flux or pulse number.
        pulses: Pulse numbers.
        flux_per_pulse: A pulse's voltage times its length, in V·s. Negative for pulses that lower
            the conductance.
        branch: ``"rising"`` or ``"falling"``: the one to fit, if the points hold both. It then
            decides the sign of the flux.
        read_voltage: In V: the voltage that stands for a signal of 1.
        write_voltage: In V: the most that a write puts across a memristor.

    Attributes:
        residual: The root mean square of the fit's distance from the points, in S.
        points: The fluxes and conductances that were fitted, in the order of flux. None for a law
            from a pickle that does not hold them.
    """

    points: tuple[Array, Array] | None = None
    _given: tuple[Array, Array] | None = None  # all the points, of either branch
    _other_fits: tuple[TabulatedMemristor, ...] | None = None

    def __init__(
        self,
        flux: Any = None,
        conductance: Any = None,
        *,
        pulses: Any = None,
        flux_per_pulse: float | None = None,
        branch: str | None = None,
        read_voltage: float = 0.2,
        write_voltage: float = 1.0,
    ) -> None:
        self.read_voltage = _checks.positive("read_voltage", read_voltage)
        self.write_voltage = _checks.positive("write_voltage", write_voltage)
        axis, step = _axis(flux, pulses, flux_per_pulse)
        run = run_of(axis, vector("conductance", conductance))
        self._given = axis * step, run.values
        axis, values = one_branch([run], branch)
        if branch is not None:
            step = math.copysign(step, DIRECTIONS[branch])
        fluxes, values = _sorted(axis * step, values)
        _check_rise(fluxes, values)
        self._adopt(trusted_steps(fluxes, values), fluxes, values)
        check_residual(self.residual, values, "the points", "rising")

    def _adopt(self, steps: Steps, fluxes: Array, values: Array) -> None:
        self.points, self._points, self._steps = (fluxes, values), len(fluxes), steps
        self.bounds = steps.floor, steps.ceiling
        fitted = self.memductance(torch.from_numpy(fluxes)).numpy()
        self._measured = float(fitted[0]), float(fitted[-1])
        # Without the outermost points: a curve may end in an outlier, or almost vertically.
        trimmed = len(fitted) // 20
        self._trusted = float(fitted[trimmed]), float(fitted[-1 - trimmed])
        self.residual = float(np.sqrt(np.mean((fitted - values) ** 2)))

    @classmethod
    def from_csv(
        cls,
        path: str | PathLike[str],
        flux_per_pulse: float | None = None,
        *,
        columns: Any = None,
        quantity: str | None = None,
        unit: str | None = None,
        measured_at: float | None = None,
        conductance_range: tuple[float, float] | None = None,
        branch: str | None = None,
        layout: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        read_voltage: float = 0.2,
        write_voltage: float = 1.0,
    ) -> TabulatedMemristor:
        """Fit one law to all the trains in a text, .xlsx or .mat file of at most 10 MB.

        What the file leaves open is an error that names the keyword to pass. Without a pulse or
        flux column, each value is one pulse. docs/measurements.md has the details.

        Args:
            columns: The columns to read, by name or by number from 0: one, a list, or a dict
                such as ``{"pulse": 1, "current": 3}``.
            quantity: ``"conductance"``, ``"resistance"`` or ``"current"``.
            unit: Such as ``"uS"``, ``"kohm"`` or ``"nA"``. By default the header's, or else SI.
            measured_at: The voltage at which currents were read, in V.
            conductance_range: For normalised numbers: the conductances, in S, that the least and
                the greatest of them stand for.
            branch: ``"rising"`` or ``"falling"``, for a file that holds both.
            layout: ``"rows"`` or ``"columns"``: what a train is in the file.
            decimal: ``"."`` or ``","``.
            sheet: The name of a workbook's sheet, or of a MATLAB file's variable.
        """
        with naming(path):
            how = Reading(
                columns, quantity, unit, measured_at, conductance_range, layout, decimal, sheet
            )
            runs, by_flux = read_runs(path, how, by_pulse=flux_per_pulse is not None)
            runs = stretched(runs, conductance_range)
            axis, values = one_branch(runs, branch)
            law = cls(
                axis if by_flux else None,
                values,
                pulses=None if by_flux else axis,
                flux_per_pulse=flux_per_pulse,
                read_voltage=read_voltage,
                write_voltage=write_voltage,
                **({} if branch is None else {"branch": branch}),  # a subclass may not know it
            )
        if branch is not None and len(runs) == 1:
            law._given = runs[0].axis * float(flux_per_pulse or 1), runs[0].values
        return law

    def memductance(self, flux: Tensor) -> Tensor:
        return self._steps(flux)

    @property
    def working_range(self) -> tuple[float, float]:
        return middle_half(*self._trusted)

    @property
    def flux_scale(self) -> float:
        """Half the flux across the working range, as for the arctan law."""
        if "_flux_scale" not in vars(self):
            ends = torch.tensor(self.working_range, dtype=torch.float64, device="cpu")
            self._flux_scale = float(self.flux(ends).diff()) / 2
        return self._flux_scale

    def spice(self, flux: str) -> str:
        terms = (
            f"{height / 2!r}*(1 + tanh(({flux} - ({centre!r}))/{2 * width!r}))"
            for height, centre, width in self._steps.each()
        )
        return " + ".join([repr(self._steps.floor), *terms])

    def __repr__(self) -> str:
        low, high = self._measured
        return (
            f"{type(self).__name__}({self._points} points, {low:.3g} to {high:.3g} S, "
            f"residual {self.residual:.2g} S)"
        )


def other_fits(law: Memristor) -> tuple[Memristor, ...]:
    """The laws that a checkpoint of the same measurements may have been made with.

    They are the free fits to all the points, with no choice of branch and no limit on the bounds.
    """
    if not isinstance(law, TabulatedMemristor) or law._given is None:
        return ()
    if law._other_fits is None:
        fits = []
        for sign in (1, -1):
            fluxes, values = _sorted(sign * law._given[0], law._given[1])
            if _correlation(values) >= LEAST_TREND:
                other = copy.copy(law)
                vars(other).pop("_flux_scale", None)
                other._adopt(fit_steps(fluxes, values), fluxes, values)
                other._other_fits = (law,)
                fits.append(other)
        law._other_fits = tuple(fits)
    return law._other_fits


def _axis(flux: Any, pulses: Any, flux_per_pulse: float | None) -> tuple[Array, float]:
    """The fluxes or pulse numbers, and the flux that one unit of them stands for."""
    if (flux is None) == (pulses is None):
        raise TypeError("give either flux, or pulses and flux_per_pulse")
    if pulses is None:
        if flux_per_pulse is not None:
            raise ValueError("flux_per_pulse goes with pulse numbers, but fluxes are given")
        return vector("flux", flux), 1.0
    if flux_per_pulse is None:
        raise ValueError(
            "pulse numbers need flux_per_pulse, a pulse's voltage times its length in V·s"
        )
    if not 0 < abs(_checks.number("flux_per_pulse", flux_per_pulse)) < math.inf:
        raise ValueError(f"flux_per_pulse must be finite and not 0, got {flux_per_pulse}")
    return vector("pulses", pulses), float(flux_per_pulse)


def _sorted(fluxes: Array, values: Array) -> tuple[Array, Array]:
    order = np.lexsort((values, fluxes))
    return fluxes[order], values[order]


def _correlation(values: Array) -> float:
    return float(np.corrcoef(np.arange(len(values)), values)[0, 1]) if np.ptp(values) else 0.0


def _check_rise(fluxes: Array, values: Array) -> None:
    straight = _correlation(values) >= LEAST_TREND
    if not straight and trend(values) < LEAST_TREND:
        raise ValueError(
            "conductance must rise with the flux (Assumption 3), and these points do not. For a "
            "curve that falls, give a negative flux_per_pulse, or negate the flux; of a rising and "
            "a falling branch, give one"
        )
    if (at := stray_point(values)) is not None:
        stray = f"the point of {values[at]:g} S at flux {fluxes[at]:g} lies far from its neighbours"
        if not straight:  # it then outweighs all the other points
            raise ValueError(f"{stray}; if it is a bad reading, remove it")
        _checks.warn(f"{stray}, and pulls the fit towards it; torchmem.plot.fit(law) shows how far")
