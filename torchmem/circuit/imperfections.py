"""How a chip departs from the ideal circuit."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

from torchmem import _checks
from torchmem.circuit.wires import Wires


@dataclass(frozen=True, kw_only=True, repr=False)
class Imperfections:
    """Everything is off by default.

    Attributes:
        variation: No unit. Each memristor's memductance is scaled by exp(variation·n), with n a
            standard normal number that is drawn once.
        stuck_on: A fraction. The chance that a memristor is fixed at the top of its range.
        stuck_off: A fraction. The chance that a memristor is fixed at the bottom of its range.
        write_noise: No unit. The relative standard deviation of the flux that a write pulse
            moves, drawn for each pulse and each memristor on its path.
        read_noise: No unit. The relative standard deviation of each memristor's current at each
            measurement. It is drawn per row, from the summed variance.
        dac_bits: Bits of the converters where signals enter a circuit. Needs calibration data.
        adc_bits: Bits of the converters where currents leave a circuit or a tile, before the last
            activation. Needs calibration data.
        offset: In the units of the activation's argument. Every neuron receives
            gain·(J⁺ − J⁻) + offset, whatever the sign of the block signal.
        timing_skew: A fraction of τ. The two positive phases last τ·(1 + timing_skew).
        drift: No unit. The exponent ν of retention loss: t seconds after its last write, a
            memductance has fallen by the factor (1 + t)^−ν. ``age`` applies it.
        wire_resistance: In ohms (the inverse of the law's unit), for each segment of row or column
            wire between two cells, and between a line's last cell and its terminal.
        threshold_variation: No unit; for devices with thresholds. Each memristor switches as the
            nominal one does at its voltage divided by exp(threshold_variation·n), drawn once.
        levels: How many conductances a memristor may be written to, spaced evenly over its working
            range. Every target is the nearest of them.
        row_resistance, column_resistance: In ohms: in place of ``wire_resistance``, for the
            segments of the row wires or of the column wires.
        driver_resistance: In ohms, in series with the source of each column of each tile.
        output_noise: The standard deviation that every measurement of a row or tile adds, in
            currents of one cell at its top conductance and full input.
        adc_range: The ADC's full scale, in the same unit. None calibrates it. Needs ``adc_bits``.
    """

    variation: float = 0.0
    stuck_on: float = 0.0
    stuck_off: float = 0.0
    write_noise: float = 0.0
    read_noise: float = 0.0
    dac_bits: int | None = None
    adc_bits: int | None = None
    offset: float = 0.0
    timing_skew: float = 0.0
    drift: float = 0.0
    wire_resistance: float = 0.0
    threshold_variation: float = 0.0
    levels: int | None = None
    row_resistance: float | None = None
    column_resistance: float | None = None
    driver_resistance: float = 0.0
    output_noise: float = 0.0
    adc_range: float | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            if getattr(self, name) is None and name in _WIRE_KINDS:
                continue
            value = _checks.number(name, getattr(self, name))
            if not (low <= value <= high and math.isfinite(value)):
                raise ValueError(f"{name} must be finite and from {low} to {high}, got {value}")
            object.__setattr__(self, name, value)
        for name in ("dac_bits", "adc_bits"):
            object.__setattr__(self, name, _checks.optional_bits(name, getattr(self, name)))
        object.__setattr__(
            self, "adc_range", _checks.optional_positive("adc_range", self.adc_range)
        )
        if self.adc_range and not self.adc_bits:
            raise ValueError("adc_range is the full scale of an ADC, so it needs adc_bits")
        if self.levels is not None:
            object.__setattr__(self, "levels", _checks.integer("levels", self.levels, minimum=2))
        if self.stuck_on + self.stuck_off > 1:
            raise ValueError(
                f"stuck_on and stuck_off must add up to at most 1, got {self.stuck_on} and "
                f"{self.stuck_off}"
            )

    def __repr__(self) -> str:
        values = ((f.name, getattr(self, f.name), f.default) for f in fields(self))
        given = (f"{name}={value}" for name, value, default in values if value != default)
        return f"Imperfections({', '.join(given)})"

    @property
    def wires(self) -> Wires | None:
        """All resistances together, or None if there are none."""
        row, column = self.row_resistance, self.column_resistance
        row = self.wire_resistance if row is None else row
        column = self.wire_resistance if column is None else column
        driver = self.driver_resistance
        return Wires(row, column, driver) if row or column or driver else None


_WIRE_KINDS = ("row_resistance", "column_resistance")
_RANGES = {
    **dict.fromkeys(("stuck_on", "stuck_off", "write_noise", "read_noise", "drift"), (0, 1)),
    "variation": (0, 2),
    "output_noise": (0, math.inf),
    "threshold_variation": (0, 1),
    "offset": (-1, 1),
    "timing_skew": (-0.5, 0.5),
    **dict.fromkeys(("wire_resistance", "driver_resistance", *_WIRE_KINDS), (0, math.inf)),
}

IDEAL = Imperfections()


def checked_imperfections(imperfections: Imperfections) -> Imperfections:
    if not isinstance(imperfections, Imperfections):
        raise TypeError(
            f"imperfections must be like Imperfections(variation=0.1), got {imperfections!r}"
        )
    return imperfections


def may_miss_targets(imperfections: Imperfections) -> bool:
    """Whether a memristor may be unable to show a memductance that the nominal law has."""
    chip = imperfections
    return bool(chip.variation or chip.stuck_on or chip.stuck_off or chip.wires)
