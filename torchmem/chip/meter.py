"""A finite current meter in front of a simulated chip."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from torchmem._tensors import side_by_side
from torchmem.chip.paths import Paths
from torchmem.chip.simulator import SimulatedChip
from torchmem.chip.terminals import Block, Relay
from torchmem.circuit.instrument import Instrument
from torchmem.circuit.periphery import Converter


class MeteredChip:
    """``Terminals`` whose every current has the noise, range and bits of ``instrument``.

    Args:
        full_scales: The meter's range in each layer, in amperes.
    """

    def __init__(
        self, chip: SimulatedChip, instrument: Instrument, full_scales: Sequence[float]
    ) -> None:
        self._chip, self._instrument, self._full_scales = chip, instrument, full_scales

    @property
    def energy(self) -> float:
        return self._chip.energy

    def set_relays(self, relays: Sequence[Relay]) -> None:
        self._chip.set_relays(relays)

    def pulse(self, paths: Paths, voltages: Tensor, duration: float) -> Tensor:
        return self._along(paths, self._chip.pulse(paths, voltages, duration), 1)

    def block(self, paths: Paths, signal: Block) -> Tensor:
        return self._along(paths, self._chip.block(paths, signal), signal.repeats)

    def block_columns(self, paths: Paths, signal: Block) -> list[Tensor]:
        pairs = zip(paths.layers, self._chip.block_columns(paths, signal), strict=True)
        return [self._shown(layer, rows, signal.repeats) for layer, rows in pairs]

    def block_array(self, paths: Paths, switches: Tensor, signal: Block) -> tuple[Tensor, Tensor]:
        before, rows = self._chip.block_array(paths, switches, signal)
        last = self._shown(paths.layers[-1], rows, signal.repeats)
        return self._along(paths, before, signal.repeats), last

    def _along(self, paths: Paths, currents: Tensor, repeats: int) -> Tensor:
        pairs = zip(paths.layers, currents.unbind(1), strict=False)
        shown = [self._shown(layer, column, repeats) for layer, column in pairs]
        return side_by_side(shown) if shown else currents

    def _shown(self, layer: int, currents: Tensor, repeats: int) -> Tensor:
        if noise := self._instrument.meter_noise:
            normal = self._chip.noise(layer, "meter").normal(currents)
            currents = currents + noise / math.sqrt(repeats) * normal
        bits = self._instrument.meter_bits
        return (
            Converter(self._full_scales[layer], bits, signed=True)(currents) if bits else currents
        )
