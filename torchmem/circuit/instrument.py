"""The meter and the source that a chip is read and written with."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any

from torchmem import _checks


@dataclass(frozen=True, repr=False)
class Instrument:
    """What is left at its default is ideal. It acts on programming, and not on inference.

    Attributes:
        meter_bits: The current meter has 2^bits − 1 levels around zero. Its full scale is a quarter
            above the largest current that a cell is written to, and it clips there.
        meter_noise: In amperes: the standard deviation that the meter adds to one read.
        source_bits: Every voltage is one of 2^bits − 1 levels between ± the write voltage.
        max_reads: How many reads may be averaged. Averaging comes before the meter's rounding, so
            it lessens noise and gains no bits.
        shortest_pulse: In seconds, for write pulses and for the phases of a read.
        whole_pulses: Whether every pulse of a polarity is the same, in writing and in learning. By
            default each is resized for the nominal device, so the shape of its curve cancels.
        pulse_voltages, pulse_widths: Of the whole pulses, in V and s: (negative, positive), or one
            number for both. By default, those that a ``PulsedMemristor`` was measured with.
    """

    meter_bits: int | None = None
    meter_noise: float = 0.0
    source_bits: int | None = None
    max_reads: int | None = None
    shortest_pulse: float | None = None
    whole_pulses: bool = False
    pulse_voltages: Any = None
    pulse_widths: Any = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "meter_bits": _checks.optional_bits("meter_bits", self.meter_bits),
            "meter_noise": _checks.number("meter_noise", self.meter_noise),
            "source_bits": _checks.optional_bits("source_bits", self.source_bits),
            "shortest_pulse": _checks.optional_positive("shortest_pulse", self.shortest_pulse),
            "whole_pulses": _checks.flag("whole_pulses", self.whole_pulses),
            "pulse_voltages": _by_polarity("pulse_voltages", self.pulse_voltages, -1),
            "pulse_widths": _by_polarity("pulse_widths", self.pulse_widths, 1),
        }
        if (checked["pulse_voltages"] or checked["pulse_widths"]) and not self.whole_pulses:
            raise ValueError("pulse_voltages and pulse_widths need whole_pulses=True")
        if self.max_reads is not None:
            checked["max_reads"] = _checks.integer("max_reads", self.max_reads, minimum=1)
        if not 0 <= checked["meter_noise"] < math.inf:
            raise ValueError(f"meter_noise must be finite and at least 0, got {self.meter_noise}")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        values = ((field.name, getattr(self, field.name)) for field in fields(self))
        return f"Instrument({', '.join(f'{name}={value}' for name, value in values if value)})"


def _by_polarity(name: str, value: Any, sign: int) -> tuple[float, float] | None:
    """(negative, positive), of which the first has this sign."""
    if value is None:
        return None
    if not isinstance(value, tuple | list):
        return sign * _checks.positive(name, value), float(value)
    if len(value) != 2 or sign * _checks.number(name, value[0]) <= 0:
        wanted = "(negative, positive)" if sign < 0 else "two positive numbers"
        raise ValueError(f"{name} must be one number, or {wanted}; got {value!r}")
    return sign * _checks.positive(name, sign * value[0]), _checks.positive(name, value[1])


IDEAL_INSTRUMENT = Instrument()


def checked_instrument(instrument: Instrument | None) -> Instrument | None:
    if instrument is not None and not isinstance(instrument, Instrument):
        raise TypeError(f"instrument must be like Instrument(meter_bits=8), got {instrument!r}")
    return instrument
