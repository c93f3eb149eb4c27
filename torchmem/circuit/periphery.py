"""What surrounds a crossbar: converters, the neurons' offset, and the noise of a measurement."""

from __future__ import annotations

import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchmem._tensors import largest
from torchmem.circuit.imperfections import Imperfections


class Noise:
    """A named stream of random numbers that a seed decides. The global generator is not used."""

    def __init__(self, seed: int, layer: int, purpose: str) -> None:
        sequence = np.random.SeedSequence([seed, layer, zlib.crc32(purpose.encode())])
        self._seed = int(sequence.generate_state(1, np.uint64)[0])
        self._generators: dict[torch.device, torch.Generator] = {}

    def generator(self, device: torch.device) -> torch.Generator:
        if device not in self._generators:
            self._generators[device] = torch.Generator(device).manual_seed(self._seed)
        return self._generators[device]

    def state(self) -> dict[str, Tensor]:
        return {str(device): found.get_state() for device, found in self._generators.items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        """A state is passed over if it is for a device that this machine lacks."""
        for name, values in state.items():
            if (device := torch.device(name)).type != "cuda" or torch.cuda.is_available():
                self.generator(device).set_state(values.cpu())

    def normal(self, like: Tensor) -> Tensor:
        return like.new_empty(like.shape).normal_(generator=self.generator(like.device))


@dataclass(frozen=True)
class Converter:
    """Rounds to evenly spaced levels that include zero, and clips at ``full_scale``.

    Unsigned, it has 2^bits levels from 0 up. Signed, it has 2^bits − 1 around 0.
    """

    full_scale: float
    bits: int
    signed: bool

    @property
    def top(self) -> int:
        return int(2 ** (self.bits - self.signed)) - 1

    @property
    def step(self) -> float:
        return self.full_scale / self.top

    def __call__(self, values: Tensor, overwrite: bool = False) -> Tensor:
        if values.requires_grad:
            return values + (self(values.detach()) - values.detach())
        levels = (values.mul_ if overwrite else values.mul)(1 / self.step).round_()
        return levels.clamp_(-self.top if self.signed else 0, self.top).mul_(self.step)


class NoiseSource(Protocol):
    def normal(self, like: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Periphery:
    """Of a circuit's stages, only the first has a ``dac``, and only the last an ``adc``.

    Attributes:
        adc: Where training has no calibration, its bits alone: the range is then each batch's.
        output_noise: In the units of the drive.
        scales: (tiles, outputs): digital factors on what is measured of each tile.
    """

    offset: float = 0.0
    read_noise: float = 0.0
    noise: NoiseSource | None = None
    dac: Converter | None = None
    adc: Converter | int | None = None
    output_noise: float = 0.0
    scales: Tensor | None = None

    @cached_property
    def is_exact(self) -> bool:
        """Whether a measurement gives just what the circuit carries."""
        return not (self.read_noise or self.output_noise or self.dac or self.adc)

    @property
    def sums_digitally(self) -> bool:
        """Whether each tile is measured alone. If not, their currents meet on the rows."""
        return self.adc is not None or self.scales is not None

    def enter(self, x: Tensor) -> Tensor:
        """The sources' amplitudes for the input ``x``."""
        return x if self.dac is None else self.dac(x)

    def noisy(self, drive: Tensor, squares: Tensor | None) -> Tensor:
        """With output noise, and that of every cell's current, given their ``squares``' sum."""
        if self.noise is None or not (self.read_noise or self.output_noise):
            return drive
        if squares is None:
            return drive.add_(self.noise.normal(drive), alpha=self.output_noise)
        if self.output_noise:
            squares += (self.output_noise / self.read_noise) ** 2
        normal = self.noise.normal(drive)
        if not squares.requires_grad:  # in half the time of a square root
            return drive.addcdiv_(normal, squares.abs_().rsqrt_(), value=self.read_noise)
        spread = squares.clamp_(min=torch.finfo(squares.dtype).tiny).sqrt_()  # no slope at 0
        return drive.addcmul_(spread, normal, value=self.read_noise)

    def leave(self, drives: Iterable[Tensor]) -> Tensor:
        """The sum of the tiles' ``drives``, each as its ADC gives it and times its scales."""
        if isinstance(adc := self.adc, int):
            drives = list(drives)
            adc = Converter(max(largest(drive.detach()) for drive in drives) or 1.0, adc, True)
        if adc is not None:
            drives = map(partial(adc, overwrite=True), drives)
        if self.scales is not None:
            drives = map(Tensor.mul_, drives, self.scales)
        return reduce(Tensor.add_, drives)


NO_PERIPHERY = Periphery()
"""That of an ideal chip."""


def periphery_of(
    flaws: Imperfections, dac: Converter | None, adc: Converter | int | None, unit: float
) -> Periphery:
    """``unit`` is the drive of one cell at its top conductance and full input."""
    if adc is not None and flaws.adc_bits and flaws.adc_range:
        adc = Converter(flaws.adc_range * unit, flaws.adc_bits, signed=True)
    return Periphery(flaws.offset, flaws.read_noise, None, dac, adc, flaws.output_noise * unit)


def batch_periphery(flaws: Imperfections, x: Tensor, top: float, full: float) -> Periphery:
    """For the batch ``x``, with the DAC's range ``full``. ``top`` is a cell's top, as a weight."""
    dac = Converter(full, flaws.dac_bits, bool((x < 0).any())) if flaws.dac_bits else None
    return periphery_of(flaws, dac, flaws.adc_bits, top * full)
