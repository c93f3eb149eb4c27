"""A device law from a laboratory's own measurements."""

from __future__ import annotations

import math
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmem import _checks
from torchmem.memristors.base import Memristor, middle_half
from torchmem.memristors.measured.curve_file import read_curve
from torchmem.memristors.measured.fitting import Array, fit_steps

_FEWEST_POINTS = 4
_OUTLIER = 1000
_WORST_RESIDUAL = 0.15  # of the measured range; beyond it, the points are no single rising curve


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
        read_voltage: In V: the voltage that stands for a signal of 1.
        write_voltage: In V: the most that a write puts across a memristor.

    Attributes:
        residual: The root mean square of the fit's distance from the points, in S.
    """

    def __init__(
        self,
        flux: Any = None,
        conductance: Any = None,
        *,
        pulses: Any = None,
        flux_per_pulse: float | None = None,
        read_voltage: float = 0.2,
        write_voltage: float = 1.0,
    ) -> None:
        self.read_voltage = _checks.positive("read_voltage", read_voltage)
        self.write_voltage = _checks.positive("write_voltage", write_voltage)
        fluxes, values = _points(_fluxes(flux, pulses, flux_per_pulse), conductance)
        self._points = len(fluxes)
        self._steps = fit_steps(fluxes, values)
        self.bounds = self._steps.floor, self._steps.floor + math.fsum(self._steps.heights)
        fitted = self.memductance(torch.from_numpy(fluxes)).numpy()
        self._measured = float(fitted[0]), float(fitted[-1])
        # Without the outermost points: a curve may end in an outlier, or almost vertically.
        trimmed = len(fitted) // 20
        self._trusted = float(fitted[trimmed]), float(fitted[-1 - trimmed])
        self.residual = float(np.sqrt(np.mean((fitted - values) ** 2)))
        if self.residual > _WORST_RESIDUAL * np.ptp(values):
            raise ValueError(
                f"the points are no single rising curve: the best one misses them by "
                f"{self.residual / np.ptp(values):.0%} of their range. If they hold a rising and a "
                "falling branch, give one branch"
            )

    @classmethod
    def from_csv(
        cls,
        path: str | PathLike[str],
        flux_per_pulse: float | None = None,
        *,
        decimal: str | None = None,
        read_voltage: float = 0.2,
        write_voltage: float = 1.0,
    ) -> TabulatedMemristor:
        """Read a file of at most 10 MB with a conductance column and a flux or pulse column.

        The header names the columns, and may give units: ``Pulse;Conductance (µS)``. Without a
        unit, values are in S and V·s. ``decimal`` is ``"."`` or ``","``, for a file that leaves
        it open. docs/devices.md has the details.
        """
        try:
            curve = read_curve(path, decimal, by_pulse=flux_per_pulse is not None)
            return cls(
                curve.flux,
                curve.conductance,
                pulses=curve.pulses,
                flux_per_pulse=flux_per_pulse,
                read_voltage=read_voltage,
                write_voltage=write_voltage,
            )
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    def memductance(self, flux: Tensor) -> Tensor:
        steps = self._steps
        total = torch.full_like(flux, steps.floor)
        for height, centre, width in zip(steps.heights, steps.centres, steps.widths, strict=True):
            total.add_((flux - centre).div_(width).sigmoid_(), alpha=height)
        return total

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
        steps = self._steps
        terms = (
            f"{height / 2!r}*(1 + tanh(({flux} - ({centre!r}))/{2 * width!r}))"
            for height, centre, width in zip(
                steps.heights, steps.centres, steps.widths, strict=True
            )
        )
        return " + ".join([repr(steps.floor), *terms])

    def __repr__(self) -> str:
        low, high = self._measured
        return (
            f"{type(self).__name__}({self._points} points, {low:.3g} to {high:.3g} S, "
            f"residual {self.residual:.2g} S)"
        )


def _vector(name: str, values: Any) -> Array:
    if isinstance(values, Tensor):
        values = values.detach().cpu().double().numpy()
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a sequence of numbers") from None
    if array.ndim != 1:
        raise ValueError(f"{name} must be a 1-D sequence of numbers, got shape {array.shape}")
    _checks.finite(name, torch.from_numpy(array))
    return array


def _fluxes(flux: Any, pulses: Any, flux_per_pulse: float | None) -> Array:
    if (flux is None) == (pulses is None):
        raise TypeError("give either flux, or pulses and flux_per_pulse")
    if pulses is None:
        if flux_per_pulse is not None:
            raise ValueError("flux_per_pulse goes with pulse numbers, but fluxes are given")
        return _vector("flux", flux)
    if flux_per_pulse is None:
        raise ValueError(
            "pulse numbers need flux_per_pulse, a pulse's voltage times its length in V·s"
        )
    if not 0 < abs(_checks.number("flux_per_pulse", flux_per_pulse)) < math.inf:
        raise ValueError(f"flux_per_pulse must be finite and not 0, got {flux_per_pulse}")
    return _vector("pulses", pulses) * float(flux_per_pulse)


def _points(fluxes: Array, conductance: Any) -> tuple[Array, Array]:
    """The points, checked and sorted."""
    values = _vector("conductance", conductance)
    if len(values) != len(fluxes):
        raise ValueError(
            f"there are {len(fluxes)} fluxes or pulses, but {len(values)} conductances"
        )
    if (distinct := len(np.unique(fluxes))) < _FEWEST_POINTS:
        raise ValueError(
            f"a curve needs at least {_FEWEST_POINTS} different fluxes, got {distinct}"
        )
    if (values <= 0).any():
        at = int((values <= 0).argmax())
        raise ValueError(
            f"conductance must be positive (Assumption 2), but point {at + 1} has {values[at]:g}"
        )
    ranked = np.sort(values)
    if ranked[-1] > _OUTLIER * ranked[-2] and len(values) > 2 * _FEWEST_POINTS:
        raise ValueError(
            f"point {int(values.argmax()) + 1} is {ranked[-1]:g}, {_OUTLIER} times any other; "
            "if it is an instrument's overflow value, remove it"
        )
    order = np.lexsort((values, fluxes))
    fluxes, values = fluxes[order], values[order]
    if np.ptp(values) == 0 or np.corrcoef(np.arange(len(values)), values)[0, 1] < 0.3:
        raise ValueError(
            "conductance must rise with the flux (Assumption 3), and these points do not. For a "
            "curve that falls, give a negative flux_per_pulse, or negate the flux; of a rising and "
            "a falling branch, give one"
        )
    return fluxes, values
