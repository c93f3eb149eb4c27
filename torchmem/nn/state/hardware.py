"""The particular chip that a layer is: its imperfections, tiles and converter ranges."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchmem import _checks
from torchmem._tensors import uniform
from torchmem.circuit.crossbar import Defects
from torchmem.circuit.imperfections import IDEAL, Imperfections
from torchmem.circuit.instrument import Instrument
from torchmem.circuit.mapping import MAPPINGS
from torchmem.circuit.periphery import NO_PERIPHERY, Converter, Noise, Periphery, periphery_of
from torchmem.circuit.statistics import Statistics
from torchmem.circuit.tiles import checked_tile
from torchmem.encoding.code import Choice
from torchmem.memristors import Memristor
from torchmem.memristors.kinds import kind_of

CHIP_BUFFERS = {
    "variation": None,
    "stuck": torch.int8,
    "age": torch.float64,  # in float32, a second would not count after a year
    "target": None,
    "faults": torch.int8,
    "threshold_variation": None,
}
"""Buffers of shape (rows, columns) that only an imperfect chip has, with their dtype if fixed."""

STUCK, OUT_OF_RANGE, MISSED = 1, 2, 3
"""Values of the ``faults`` buffer."""


@dataclass(frozen=True)
class Ranges:
    """What calibration saw: the largest |input| and |drive|, and whether an input was negative."""

    input: float
    signed: bool
    drive: float

    def __post_init__(self) -> None:
        _checks.positive("the input range", self.input)
        _checks.positive("the drive range", self.drive)


@dataclass(frozen=True)
class Hardware:
    """``seed`` and ``number``, the layer's place in its network, decide every random draw."""

    imperfections: Imperfections | None = None
    seed: int = 0
    number: int = 0
    tile: tuple[int, int] | None = None
    mapping: str = "centred"
    ranges: Ranges | None = None
    gain: float | None = None  # fixed by the user, for every later programming too
    instrument: Instrument | None = None
    statistics: Statistics | None = None
    writes: int = 0  # how often its statistics have been drawn anew
    fresh: tuple[float, float] | None = None  # its mean output and gain before time passed
    compensation: float = 1.0  # the part of its gain that compensate_drift applies after the ADC
    choice: Choice | None = None  # of its encoding
    learnt: bool = False  # whether it has learnt since its targets were set
    _streams: dict[str, Noise] = field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        _checks.integer("seed", self.seed, minimum=0)
        object.__setattr__(self, "gain", _checks.optional_positive("gain", self.gain))
        _checks.one_of("mapping", self.mapping, MAPPINGS)

    @property
    def flaws(self) -> Imperfections:
        return self.imperfections or IDEAL

    def noise(self, purpose: str) -> Noise:
        """A stream for each purpose, so that turning one imperfection on leaves the others."""
        if purpose not in self._streams:
            self._streams[purpose] = Noise(self.seed, self.number, purpose)
        return self._streams[purpose]

    def noise_state(self) -> dict[str, dict[str, Tensor]]:
        """How far each stream has come."""
        return {purpose: stream.state() for purpose, stream in self._streams.items()}

    def restore_noise(self, state: dict[str, dict[str, Tensor]]) -> None:
        self._streams.clear()
        for purpose, generators in state.items():
            self.noise(purpose).restore(generators)

    def draw(self, flux: Tensor) -> dict[str, Tensor | None]:
        """A new chip's buffers, but ``target``. Drawn on the CPU, to be the same on any device."""
        flaws, buffers = self.flaws, dict.fromkeys(CHIP_BUFFERS)
        blank = torch.empty(flux.shape, dtype=torch.float32, device="cpu")
        for name in ("variation", "threshold_variation"):
            if spread := getattr(flaws, name):
                buffers[name] = (spread * self.noise(name).normal(blank)).exp().to(flux)
        if flaws.stuck_on or flaws.stuck_off:
            chance = blank.double().uniform_(generator=self.noise("stuck").generator(blank.device))
            stuck = (chance < flaws.stuck_on).int() - (chance >= 1 - flaws.stuck_off).int()
            buffers["stuck"] = stuck.to(flux.device, torch.int8)
        if flaws.drift or self.statistics is not None:
            buffers["age"] = uniform(0.0, flux, torch.float64)
        return buffers

    def dac(self) -> Converter | None:
        """With all its bits; None if it has none, or no range yet."""
        bits, ranges = self.flaws.dac_bits, self.ranges
        return Converter(ranges.input, bits, ranges.signed) if bits and ranges else None

    def periphery(
        self, name: str, dac: bool = True, adc: bool = True, unit: float = 1.0
    ) -> Periphery:
        """With the converters that its place in a circuit gives it. See ``periphery_of``."""
        flaws, ranges = self.imperfections, self.ranges
        if flaws is None:
            return NO_PERIPHERY
        dac_bits, adc_bits = dac and flaws.dac_bits, adc and flaws.adc_bits
        if ranges is None and (dac_bits or (adc_bits and not flaws.adc_range)):
            raise ValueError(
                f"{_checks.label(name)} has converters without ranges; pass sample inputs as "
                "to_memristive(..., calibration=x), or call calibrate(net, x)"
            )
        source = self.dac() if dac_bits else None
        full_scale = (ranges.drive if ranges else 1.0) * self.compensation
        periphery = periphery_of(
            flaws,
            source if self.choice is None else self.choice.one_pass(source),
            Converter(full_scale, adc_bits, signed=True) if adc_bits else None,
            unit,
        )
        noisy = flaws.read_noise or flaws.output_noise
        return replace(periphery, noise=self.noise("inference")) if noisy else periphery

    def to_dict(self) -> dict[str, Any]:
        return {k: v for k, v in asdict(replace(self, _streams={})).items() if k != "_streams"}

    @classmethod
    def from_dict(cls, values: dict[str, Any], differential: bool) -> Hardware:
        imperfections, ranges = values["imperfections"], values["ranges"]
        # Format 1 has none of these.
        instrument, statistics, fresh = map(values.get, ("instrument", "statistics", "fresh"))
        return cls(
            None if imperfections is None else Imperfections(**imperfections),
            values["seed"],
            values["number"],
            checked_tile(values["tile"], differential),
            values["mapping"],
            None if ranges is None else Ranges(**ranges),
            values["gain"],
            instrument and Instrument(**instrument),
            statistics and Statistics(**statistics),
            values.get("writes", 0),
            fresh and (float(fresh[0]), float(fresh[1])),
            _checks.positive("compensation", values.get("compensation", 1.0)),
            Choice.from_dict(values["choice"]) if values.get("choice") else None,
            _checks.flag("learnt", values.get("learnt", False)),
        )


def cells_of(
    law: Memristor,
    flux: Tensor,
    variation: Tensor | None,
    stuck: Tensor | None,
    thresholds: Tensor | None,
) -> tuple[Tensor, Defects | None, Tensor | None]:
    """The ``flux``, ``defects`` and ``thresholds`` of a ``Crossbar``, from a layer's buffers."""
    if not kind_of(law).holds:
        return flux, _defects(law, variation, stuck), None
    if stuck is not None:  # at an end, with thresholds that no voltage reaches
        flux = flux.where(stuck == 0, (stuck > 0).to(flux.dtype))
        thresholds = torch.ones_like(flux) if thresholds is None else thresholds
        thresholds = thresholds.masked_fill(stuck != 0, math.inf)
    return flux, _defects(law, variation, None), thresholds


def _defects(law: Memristor, variation: Tensor | None, stuck: Tensor | None) -> Defects | None:
    """A stuck memristor is fixed at an end of its own range, which variation scales too."""
    if stuck is None:
        if variation is None:
            return None
        return Defects(variation, uniform(0.0, variation, variation.dtype))
    low, high = law.reachable
    scale = torch.ones_like(stuck, dtype=torch.float64) if variation is None else variation.double()
    fixed = (scale * high).where(stuck > 0, scale * low)
    moving = stuck == 0
    return Defects(moving.float() if variation is None else variation * moving, fixed * ~moving)
