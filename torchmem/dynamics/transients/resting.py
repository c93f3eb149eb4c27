"""The transient of cells that have no dynamics."""

from __future__ import annotations

from torch import Tensor

from torchmem.circuit.signal import Phase
from torchmem.dynamics.transients.base import Instant, Transient


class RestingTransient(Transient):
    width, rests, stroke = 0, True, 0.0

    def product(self, index: int, instant: Instant, signal: Tensor) -> Tensor:
        return self.circuit.stages[index].product(signal)

    def slope(self, phase: Phase, progress: float, state: Tensor) -> Tensor:
        return state

    def excursions(self, instant: Instant) -> list[Tensor]:
        return [
            self.x.new_zeros(len(self.x), 1, s.crossbar.flux.shape[1]) for s in self.circuit.stages
        ]
