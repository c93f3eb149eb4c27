"""The voltages and widths that an instrument can give a layer, and what its meter can tell."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchmem import _checks
from torchmem.circuit.instrument import IDEAL_INSTRUMENT, Instrument
from torchmem.circuit.periphery import Converter
from torchmem.errors import AccuracyWarning
from torchmem.memristors.kinds import kind_of
from torchmem.memristors.switching import safe_voltage
from torchmem.programming.datasheet import Datasheet, LayerSheet
from torchmem.programming.settings import usable_range

_HEADROOM = 1.25  # of the meter, above the largest memductance that is ever asked for


@dataclass(frozen=True)
class LayerInstrument:
    """An instrument, as it is set up for one layer."""

    instrument: Instrument
    spec: LayerSheet

    @classmethod
    def of(cls, datasheet: Datasheet, layer: int) -> LayerInstrument:
        return cls(datasheet.instrument or IDEAL_INSTRUMENT, datasheet.layers[layer])

    @cached_property
    def voltage_step(self) -> float:
        """Between the source's levels; 0 for an ideal source."""
        bits, top = self.instrument.source_bits, self.spec.memristor.write_voltage
        return Converter(top, bits, signed=True).step if bits else 0.0

    def on_grid(self, voltages: Tensor, limit: float) -> Tensor:
        """The nearest positive voltages, up to ``limit``, that the source has."""
        if not (step := self.voltage_step):
            return voltages.clamp(max=limit)
        top = min(limit, self.spec.memristor.write_voltage)
        return (
            (voltages / step).round_().clamp_(1, max(1, math.floor(top / step + 1e-9))).mul_(step)
        )

    def at_most(self, volts: float) -> float:
        """The source's level at or below ``volts``, or its lowest."""
        step = self.voltage_step
        return step * max(1, math.floor(volts / step + 1e-9)) if step else volts

    @cached_property
    def read_voltage(self) -> float:
        """Below any threshold, even if inference is set to read above one."""
        law, volts = self.spec.memristor, self.spec.read_voltage
        if not (safe := safe_voltage(kind_of(law).thresholds)):
            return self.at_most(volts)
        volts = self.at_most(min(law.read_voltage, safe))
        if volts > 1.5 * safe:
            raise ValueError(
                f"source_bits={self.instrument.source_bits} has no voltage below {volts:.3g} V, "
                f"which is too near the thresholds of {_checks.label(self.spec.name)} to read with"
            )
        return volts

    @cached_property
    def clips_at(self) -> float:
        """The memductance that the meter's full scale stands for."""
        return _HEADROOM * usable_range(self.spec.memristor)[1]

    @cached_property
    def meter_step(self) -> float:
        """Between the meter's levels, as a memductance; 0 for a meter without bits."""
        bits = self.instrument.meter_bits
        return Converter(self.clips_at, bits, signed=True).step if bits else 0.0

    def noise(self, memductances: Tensor) -> Tensor:
        """The standard deviation of one read of these memductances, before rounding."""
        floor = memductances.new_tensor(self.instrument.meter_noise / self.read_voltage)
        return torch.hypot(self.spec.flaws.read_noise * memductances, floor)

    def warn_if_clipped(self, readings: Tensor) -> None:
        top = self.clips_at - self.meter_step / 2 if self.meter_step else math.inf
        if clipped := int((readings > top).count_nonzero()):
            _checks.warn(
                f"{clipped} cells of {_checks.label(self.spec.name)} are beyond the meter's range, "
                f"and read as {self.clips_at:.3g}",
                AccuracyWarning,
            )
