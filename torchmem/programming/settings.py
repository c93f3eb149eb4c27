"""The settings of a write, as the user gave them and with the defaults of a layer filled in."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchmem import _checks
from torchmem.circuit.imperfections import IDEAL
from torchmem.circuit.instrument import Instrument, checked_instrument
from torchmem.memristors import Memristor
from torchmem.memristors.base import flux_at
from torchmem.programming.algorithms.bench import Bench
from torchmem.programming.algorithms.controllers import (
    CONTROLLERS,
    Adaptive,
    Controller,
    Proportional,
    largest_alpha_period,
)
from torchmem.programming.algorithms.schedules import BATCH, SCHEDULES
from torchmem.programming.datasheet import Datasheet, LayerSheet

# The default ε, as a share of the working range's width, on an ideal chip and on any other.
_DEFAULT_EPSILON, _IMPERFECT_EPSILON = 2e-6, 1e-4
_NOISY_EPSILON = 0.25  # of a cell's read noise, which then dwarfs the write error at inference
_SIGMAS = 6  # ε over the standard deviation of a verifying read; half of ε is left for that noise
_PROBE_STROKE = 0.05  # flux scales that the default probe moves a memristor, at most
_MOST_REPEATS = 10**9
_WEAKEST_PATH = 0.1  # of the source voltage; on less, the paper's controller flings the path far
_DEEPEST_PROPORTIONAL = 4  # each further layer about doubles its pulses
_DEFAULT_MAX_PULSES = {"proportional": 50_000, "adaptive": 2_000}


def per_layer(name: str, value: Any, layers: int) -> list[float | None]:
    """A positive number or None for each layer, from one such value or a sequence of them."""
    if isinstance(value, str) or not (isinstance(value, Sequence) or getattr(value, "shape", None)):
        value = [value] * layers
    if len(value) != layers:
        raise ValueError(
            f"{name} needs one value, or one for each of {layers} layers; got {len(value)}"
        )
    return [_checks.optional_positive(name, entry) for entry in value]


@dataclass(frozen=True, kw_only=True)
class WriteSettings:
    """The arguments of ``Programmer``. ``epsilon`` and ``alpha`` have an entry for each layer."""

    epsilon: Sequence[float | None]
    alpha: Sequence[float | None]
    period: float | None = None
    probe: float | None = None
    schedule: str = "parallel"
    controller: str | None = None
    max_voltage: float | None = None
    max_pulses: int | None = None
    instrument: Instrument | None = None

    def __post_init__(self) -> None:
        checked_instrument(self.instrument)
        _checks.one_of("schedule", self.schedule, SCHEDULES)
        if self.controller is not None:
            _checks.one_of("controller", self.controller, CONTROLLERS)
        _checks.optional_positive("period", self.period)
        if self.max_voltage != math.inf:
            _checks.optional_positive("max_voltage", self.max_voltage)
        if self.max_pulses is not None:
            _checks.integer("max_pulses", self.max_pulses, minimum=1)
        if self.probe is not None and not 0 < abs(_checks.number("probe", self.probe)) < math.inf:
            raise ValueError(f"probe must be a finite voltage other than 0, got {self.probe!r}")
        if self.controller == "adaptive" and any(self.alpha):
            raise ValueError("alpha belongs to controller='proportional', not to 'adaptive'")

    def controller_for(self, datasheet: Datasheet) -> str:
        """The user's choice; else the paper's, unless the law, chip or gains would defeat it."""
        if self.controller is not None:
            return self.controller
        suited = len(datasheet.layers) <= _DEEPEST_PROPORTIONAL and all(
            spec.flaws == IDEAL and _flattest_slope(spec.memristor) > spec.memristor.lipschitz / 10
            for spec in datasheet.layers
        )
        starved = math.prod(abs(s.gain) * s.middle for s in datasheet.layers[:-1]) < _WEAKEST_PATH
        return "proportional" if (suited and not starved) or any(self.alpha) else "adaptive"

    def voltage_limit(self, datasheet: Datasheet) -> float:
        limit = self.max_voltage
        if limit is None and self.controller_for(datasheet) == "adaptive":
            limit = datasheet.write_voltage
        if limit and self.probe and abs(self.probe) > limit:
            raise ValueError(f"probe {self.probe:g} exceeds the voltage limit {limit:g}")
        return float(limit or math.inf)

    def for_layer(self, datasheet: Datasheet, layer: int, number: int) -> LayerSettings:
        """The settings for a ``layer`` of a circuit, which has this ``number`` in the network."""
        spec = datasheet.layers[layer]
        law, controller = spec.memristor, self.controller_for(datasheet)
        # A hidden layer's memductance is the ratio of two noisy currents.
        noise = math.hypot(*(s.flaws.read_noise for s in datasheet.layers[: layer + 1][-2:]))
        epsilon = self.epsilon[number] or default_epsilon(datasheet, spec, noise * spec.middle)
        usable = usable_range(law)
        return LayerSettings(
            datasheet=datasheet,
            layer=layer,
            schedule=self.schedule,
            controller=controller,
            epsilon=epsilon,
            period=float(self.period or law.pulse_length),
            alpha=self.alpha[number],
            probe=None if self.probe is None else float(self.probe),
            max_voltage=self.voltage_limit(datasheet),
            max_pulses=self.max_pulses or _DEFAULT_MAX_PULSES[controller],
            repeats=repeats_for(spec, noise * usable[1], epsilon),
            noise=noise,
            usable=usable,
        )


@dataclass(frozen=True, kw_only=True)
class LayerSettings:
    """The settings of one layer. ``alpha`` and ``probe`` depend on the path if they are None.

    Attributes:
        layer: Its place in the circuit that ``datasheet`` describes.
        repeats: Block reads that are averaged after each pulse; 0 without read noise.
        noise: The relative standard deviation of one such read.
        usable: The memductances that a cell may be asked for, to make up for its partner.
        resolution: The smallest error that the instrument can tell from none.
        tolerates_misses: Whether a few cells may use up their pulses, and be made up for.
        batch: How many cells are written side by side.
    """

    datasheet: Datasheet
    layer: int
    schedule: str
    controller: str
    epsilon: float
    period: float
    alpha: float | None
    probe: float | None
    max_voltage: float
    max_pulses: int
    repeats: int
    noise: float
    usable: tuple[float, float]
    resolution: float = 0.0
    tolerates_misses: bool = False
    batch: int = BATCH

    @property
    def spec(self) -> LayerSheet:
        return self.datasheet.layers[self.layer]

    @cached_property
    def patience(self) -> float:
        """The flux, in one direction, after which a cell that has not arrived is given up.

        Twice the usable range's, with the way to it from zero flux, where a new chip starts.
        """
        first, last = flux_at(self.spec.memristor, _on_cpu(*self.usable)).tolist()
        return 2 * (max(last, 0) - min(first, 0))

    def new_controller(self, bench: Bench, layers: range) -> Controller:
        """For a batch of paths through these layers."""
        if self.controller == "adaptive":
            return Adaptive(bench, layers, self.period, self.max_voltage)
        alpha = self.alpha or largest_alpha_period(bench, layers) / self.period
        return Proportional(alpha, self.max_voltage)

    def first_voltage(self, bench: Bench, layers: range) -> float:
        """The probe only has to give a current, so by default it hardly moves the flux."""
        if self.probe is not None:
            return self.probe
        flux_scale = min(self.datasheet.layers[layer].memristor.flux_scale for layer in layers)
        gentle = _PROBE_STROKE * flux_scale / (self.period * max(1.0, bench.path_gain(layers)))
        return min(gentle, self.max_voltage)

    def spread(self, memductances: Tensor) -> Tensor:
        """The standard deviation of a verified measurement."""
        return memductances * (self.noise / math.sqrt(self.repeats or 1))

    def noise_margin(self, memductances: Tensor) -> Tensor:
        """By how much two verified measurements of the same memductances may differ."""
        return 1e-9 * memductances.abs() + _SIGMAS * math.sqrt(2) * self.spread(memductances)

    def tolerances(self, targets: Tensor) -> Tensor:
        """ε, less the noise of the measurement and what storing the flux may add afterwards."""
        return self.storable(targets) / (2 if self.repeats else 1)

    def storable(self, targets: Tensor) -> Tensor:
        rounding = storage_error(self.spec.memristor, targets, self.spec.dtype)
        if (worst := float(rounding.max())) > self.epsilon / 2:
            raise ValueError(
                f"epsilon {self.epsilon:.3g} is finer than {_checks.label(self.spec.name)} can "
                f"store in {self.spec.dtype}; use at least {2.1 * worst:.2g}"
                + (", or call .double()" if self.spec.dtype != torch.float64 else "")
            )
        return self.epsilon - rounding


def drawn_settings(
    options: WriteSettings, datasheet: Datasheet, layer: int, number: int
) -> LayerSettings:
    """As ``WriteSettings.for_layer``, for cells that get no pulse: only a report reads these."""
    spec = datasheet.layers[layer]
    datasheet.kind.check_use(
        _checks.label(spec.name),
        epsilon=options.epsilon[number],
        alpha=options.alpha[number],
        controller=options.controller == "proportional",
        probe=options.probe,
        instrument=datasheet.instrument,
    )
    return replace(options, controller="adaptive").for_layer(datasheet, layer, number)


def default_epsilon(datasheet: Datasheet, spec: LayerSheet, noise: float) -> float:
    """``noise`` is the standard deviation of one read of a mid-range cell."""
    low, high = spec.memristor.working_range
    share = _DEFAULT_EPSILON if datasheet.is_ideal else _IMPERFECT_EPSILON
    rounding = float(storage_error(spec.memristor, _on_cpu(low, high), spec.dtype).max())
    return max(share * (high - low), 4 * rounding, _NOISY_EPSILON * noise)


def repeats_for(spec: LayerSheet, noise: float, epsilon: float, most: int | None = None) -> int:
    """How many reads with this standard deviation a verification averages."""
    repeats = min(math.ceil((_SIGMAS * noise / epsilon) ** 2), most or sys.maxsize)
    if repeats > _MOST_REPEATS:
        raise ValueError(
            f"epsilon {epsilon:.3g} is too fine for the read noise of "
            f"{_checks.label(spec.name)}: one verification would take {repeats:.1e} reads"
        )
    return repeats


def storage_error(law: Memristor, memductances: Tensor, dtype: torch.dtype) -> Tensor:
    """How far W may move when its flux, and then W itself, are rounded to ``dtype``."""
    unit, (floor, ceiling) = max(torch.finfo(dtype).eps / 2, 1e-14), law.reachable
    inside = memductances.clamp(floor * (1 + 1e-12), ceiling * (1 - 1e-12))
    return (law.memductance(flux_at(law, inside) * (1 + unit)) - inside).abs() + unit * memductances


def usable_range(law: Memristor) -> tuple[float, float]:
    """Short of the flat ends, and no further from the working range than that is wide."""
    (floor, ceiling), (low, high) = law.reachable, law.working_range
    return (
        max(floor + 0.15 * (low - floor), low - (high - low)),
        min(ceiling - 0.15 * (ceiling - high), high + (high - low)),
    )


def _flattest_slope(law: Memristor) -> float:
    """The least slope of W over the working range. It sets the paper's controller's pace."""
    memductances = torch.linspace(*law.working_range, 33, dtype=torch.float64, device="cpu")
    return float((memductances.diff() / flux_at(law, memductances).diff()).min())


def _on_cpu(*values: float) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
