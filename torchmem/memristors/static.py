"""The cell of a chip that is drawn from measured statistics."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchmem.memristors.parameters import set_number
from torchmem.memristors.switching import SwitchingMemristor

HEADROOM = 1.5  # the greatest conductance, over the greatest target
_NEVER = 1e9  # volts


@dataclass(frozen=True, kw_only=True)
class StaticMemristor(SwitchingMemristor):
    """A resistor that no signal moves. Weights use 0 to ``top`` siemens, and errors half more."""

    top: float

    thresholds = (-_NEVER, _NEVER)

    def __post_init__(self) -> None:
        set_number(self, "top")
        object.__setattr__(self, "bounds", (0.0, HEADROOM * self.top))

    @property
    def working_range(self) -> tuple[float, float]:
        return 0.0, self.top

    def rate(self, state: Tensor, voltage: Tensor) -> Tensor:
        return voltage - voltage.clamp(-_NEVER, _NEVER)

    def _invert(self, memductance: Tensor) -> Tensor:
        return (memductance / self.bounds[1]).clamp(0, 1)

    def spice_rate(self, state: str, voltage: str) -> str:
        return "0"
