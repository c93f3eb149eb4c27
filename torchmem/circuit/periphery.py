"""What surrounds a crossbar: converters, the neurons' offset, and the noise of a measurement."""

from __future__ import annotations

import zlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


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
        levels = (values * (1 / self.step)).round_()
        return levels.clamp_(-self.top if self.signed else 0, self.top).mul_(self.step)


@dataclass(frozen=True)
class Periphery:
    """Of a circuit's stages, the first uses its ``dac`` and the last its ``adc``."""

    offset: float = 0.0
    read_noise: float = 0.0
    noise: Noise | None = None
    dac: Converter | None = None
    adc: Converter | None = None

    @property
    def is_exact(self) -> bool:
        """Whether a measurement gives just what the circuit carries."""
        return not (self.read_noise or self.dac or self.adc)
