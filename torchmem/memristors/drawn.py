"""The cell of a chip that is drawn from measured statistics."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchmem.memristors.base import Memristor
from torchmem.memristors.parameters import set_number

HEADROOM = 1.5  # the greatest conductance, over the greatest target


@dataclass(frozen=True, kw_only=True)
class DrawnCell(Memristor):
    """A resistor with no dynamics. Weights use 0 to ``top`` siemens, and errors half more.

    Its state, which a layer keeps in ``flux``, is its share of that whole range.
    """

    top: float

    read_voltage = 0.2
    _reaches_its_ends = True

    def __post_init__(self) -> None:
        set_number(self, "top")
        object.__setattr__(self, "bounds", (0.0, HEADROOM * self.top))

    def memductance(self, flux: Tensor) -> Tensor:
        return self.bounds[1] * flux

    @property
    def reachable(self) -> tuple[float, float]:
        return self.bounds

    @property
    def working_range(self) -> tuple[float, float]:
        return 0.0, self.top

    @property
    def flux_scale(self) -> float:
        return 1.0

    def spice(self, flux: str) -> str:
        return f"{self.bounds[1]!r}*{flux}"

    def check(self) -> None:
        """There is no curve to check."""

    def _invert(self, memductance: Tensor) -> Tensor:
        return (memductance / self.bounds[1]).clamp_(0, 1)
