"""The settings of a layer's write-verify. Their defaults follow from the instrument."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmem import _checks
from torchmem.errors import AccuracyWarning
from torchmem.memristors.kinds import kind_of
from torchmem.programming.datasheet import Datasheet
from torchmem.programming.settings import (
    LayerSettings,
    WriteSettings,
    default_epsilon,
    repeats_for,
    usable_range,
)
from torchmem.programming.verify.doses import Polarity, polarity
from torchmem.programming.verify.layer_instrument import LayerInstrument

_MAX_PULSES, _FINITE_MAX_PULSES = 200, 40
_BATCH = 1 << 19  # the last few cells of a batch take dozens of calls, so batches are large
_SIGMAS = 2.5  # of a verifying read, which ε must leave room for
_MARGIN = 1.25  # of the default ε over the finest
_COARSE = 0.25  # of the working range: a default ε beyond that deserves a warning


@dataclass(frozen=True, kw_only=True)
class VerifySettings(LayerSettings):
    """The settings of one layer.

    Attributes:
        sides: The falling and the rising polarity.
        shortest: The least width of a pulse.
    """

    meter: LayerInstrument
    sides: tuple[Polarity, Polarity]
    shortest: float

    def has_stalled(self, side: Polarity, silent: Tensor, wasted: Tensor) -> Tensor:
        """Which cells are beyond help, after so many silent pulses in a row with so much dose.

        A flux goes on counting beyond an end of its law, so it is as for the ideal instrument.
        """
        if not self.datasheet.kind.holds:
            return wasted > self.patience
        return (wasted > 1.5 * side.strongest) & (silent >= side.tries)

    def spread(self, memductances: Tensor) -> Tensor:
        """The standard deviation of a verifying read, rounding included."""
        return self.variance(memductances).sqrt_()

    def variance(self, memductances: Tensor) -> Tensor:
        meter = self.meter
        floor = (meter.instrument.meter_noise / meter.read_voltage) ** 2 / self.repeats
        relative = memductances.square().mul_(self.noise**2 / self.repeats)
        return relative.add_(floor + meter.meter_step**2 / 12)

    def tolerances(self, targets: Tensor) -> Tensor:
        """ε, less what the measurement may hide; but no less than a measurement can show."""
        if self.datasheet.instrument is None:
            return self.storable(targets) / (2 if self.noise else 1)
        noise, half = self.meter.noise(targets) / math.sqrt(self.repeats), self.meter.meter_step / 2
        # Rounding to the buffer's dtype hardly counts here, so the extremes stand for all.
        span = torch.stack(torch.aminmax(targets))
        return (self.storable(span).min() - half - 2 * noise).maximum(1.001 * half + noise / 2)


def verify_settings(
    options: WriteSettings, datasheet: Datasheet, layer: int, number: int
) -> VerifySettings:
    """As ``WriteSettings.for_layer``."""
    spec, meter = datasheet.layers[layer], LayerInstrument.of(datasheet, layer)
    law, instrument = spec.memristor, meter.instrument
    _refuse_the_papers_controller(options, datasheet)
    limit = min(options.max_voltage or law.write_voltage, 10 * law.write_voltage)
    limit = meter.at_most(min(limit, law.write_voltage) if instrument.source_bits else limit)
    if limit <= max(map(abs, thresholds := kind_of(law).thresholds)):
        raise ValueError(
            f"max_voltage {limit:g} is within the thresholds {thresholds} of "
            f"{_checks.label(spec.name)}, so its pulses would move nothing"
        )
    shortest = instrument.shortest_pulse or 0.0
    if (options.period or math.inf) < shortest:
        raise ValueError(f"period {options.period:g} is below shortest_pulse={shortest:g}")
    sides = (polarity(law, s, limit, spec.flaws.write_noise, datasheet.device) for s in (-1.0, 1.0))
    falling, rising = (
        replace(side, longest=max(shortest, options.period or side.longest)) for side in sides
    )
    usable = usable_range(law)
    middle, top = meter.noise(
        torch.tensor([spec.middle, usable[1]], device="cpu").double()
    ).tolist()
    noisy = "max_reads and meter_noise" if instrument.meter_noise else "max_reads"
    coarse = "source_bits and shortest_pulse" if instrument.source_bits else "shortest_pulse"
    limits = {
        "meter_bits": meter.meter_step,
        noisy: _SIGMAS * middle / math.sqrt(instrument.max_reads or math.inf),
        coarse: least_move(meter, datasheet.device, falling, rising) / 2,
    }
    finest, cause = sum(limits.values()), max(limits, key=limits.__getitem__)
    default = max(default_epsilon(datasheet, spec, middle), _MARGIN * finest)
    if (epsilon := options.epsilon[number] or default) < finest:
        raise ValueError(
            f"epsilon {epsilon:.3g} is finer than {instrument!r} can resolve on "
            f"{_checks.label(spec.name)}, mostly for its {cause}; "
            f"use at least {1.01 * finest:.3g}, or leave it unset"
        )
    low, high = law.working_range
    if datasheet.instrument and not options.epsilon[number] and default > _COARSE * (high - low):
        cause = "meter_noise" if default > _MARGIN * finest else cause
        _checks.warn(
            f"{instrument!r} can write {law!r} only to within {default / (high - low):.0%} of its "
            f"working range, mostly for its {cause}, so little is left of the weights",
            AccuracyWarning,
        )
    repeats = max(1, repeats_for(spec, top, epsilon, instrument.max_reads))
    finite = datasheet.instrument is not None
    return VerifySettings(
        datasheet=datasheet,
        layer=layer,
        schedule=options.schedule,
        controller="adaptive",
        epsilon=epsilon,
        period=max(falling.longest, rising.longest),
        alpha=None,
        probe=None,
        max_voltage=limit,
        max_pulses=options.max_pulses or (_FINITE_MAX_PULSES if finite else _MAX_PULSES),
        repeats=repeats,
        noise=spec.flaws.read_noise,
        usable=usable,
        resolution=(meter.meter_step / 2 + middle / math.sqrt(repeats)) * finite,
        tolerates_misses=finite or options.max_pulses is None,
        batch=_BATCH,
        meter=meter,
        sides=(falling, rising),
        shortest=shortest,
    )


def _refuse_the_papers_controller(options: WriteSettings, datasheet: Datasheet) -> None:
    if datasheet.kind.holds:
        cause = f"would fall below the thresholds of {datasheet.layers[0].memristor!r}"
    else:
        cause = f"would vanish under the floor of {datasheet.instrument!r}"
    if options.controller == "proportional" or any(options.alpha):
        raise ValueError(
            "the paper's controller (controller='proportional', alpha) cannot write this chip: "
            f"its pulses shrink with the error, and {cause}. Leave the controller unset"
        )
    if options.probe is not None:
        raise ValueError("this chip is read before its first pulse, so it has no probe")


def least_move(meter: LayerInstrument, device: torch.device, *sides: Polarity) -> float:
    """What the shortest pulse, one level beyond the threshold, does to a mid-range cell."""
    step, shortest = meter.voltage_step, meter.instrument.shortest_pulse
    if not shortest:
        return 0.0
    moves, one = [], torch.ones(1, dtype=torch.float64, device=device)
    for side in sides:
        around = side.position(one.new_tensor([1, 1.001]) * meter.spec.middle)
        dose = shortest * float(side.speed(one * (side.threshold + step)))
        moves.append(dose * 0.001 * meter.spec.middle / abs(float(around.diff())))
    return max(moves)
