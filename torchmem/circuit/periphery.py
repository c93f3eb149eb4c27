"""What surrounds a crossbar: converters, the neurons' offset, and the noise of a measurement."""

from __future__ import annotations

import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchmem._tensors import largest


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

    def __call__(self, values: Tensor) -> Tensor:
        fixed = values.detach() if values.requires_grad else values
        levels = (fixed * (1 / self.step)).round_()
        rounded = levels.clamp_(-self.top if self.signed else 0, self.top).mul_(self.step)
        return rounded if fixed is values else values + (rounded - fixed)

    def ranged(self, signals: Iterable[Tensor]) -> tuple[Converter, Iterable[Tensor]]:
        """The converter that these signals meet, and the signals."""
        return self, signals


@dataclass(frozen=True)
class BatchConverter:
    """For training, which has no calibration: a converter that takes its range from each batch."""

    bits: int
    always_signed: bool

    def ranged(self, signals: Iterable[Tensor]) -> tuple[Converter, Iterable[Tensor]]:
        held = list(signals)
        signed = self.always_signed or any(bool((signal < 0).any()) for signal in held)
        peak = max(largest(signal.detach()) for signal in held)
        return Converter(peak or 1.0, self.bits, signed), held


class NoiseSource(Protocol):
    def normal(self, like: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Periphery:
    """Of a circuit's stages, only the first has a ``dac``, and only the last an ``adc``."""

    offset: float = 0.0
    read_noise: float = 0.0
    noise: NoiseSource | None = None
    dac: Converter | BatchConverter | None = None
    adc: Converter | BatchConverter | None = None

    @property
    def is_exact(self) -> bool:
        """Whether a measurement gives just what the circuit carries."""
        return not (self.read_noise or self.dac or self.adc)

    @property
    def sums_digitally(self) -> bool:
        """Whether each tile is measured alone. If not, their currents meet on the rows."""
        return self.adc is not None

    def enter(self, x: Tensor) -> Tensor:
        """The sources' amplitudes for the input ``x``."""
        return x if self.dac is None else self.dac.ranged([x])[0](x)

    def noisy(self, drive: Tensor, squares: Tensor) -> Tensor:
        """Independent noise on every cell's current, given the sum of their ``squares``."""
        assert self.noise is not None
        least = torch.finfo(squares.dtype).tiny if squares.requires_grad else 0.0  # no slope at 0
        spread = squares.clamp_(min=least).sqrt_()
        return drive.addcmul_(spread, self.noise.normal(drive), value=self.read_noise)

    def leave(self, drives: Iterable[Tensor]) -> Tensor:
        """The sum of the tiles' ``drives``, each as its ADC gives it."""
        if self.adc is not None:
            drives = map(*self.adc.ranged(drives))
        return reduce(Tensor.add_, drives)
