"""What the user has said about a file."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from torchmem import _checks
from torchmem.memristors.measured import units


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The keywords of ``from_csv``, which ``TabulatedMemristor.from_csv`` describes."""

    columns: Any = None
    quantity: str | None = None
    unit: str | None = None
    measured_at: float | None = None
    normalised: bool = False
    layout: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.', ',' or None, got {self.decimal!r}")
        if self.layout is not None:
            _checks.one_of("layout", self.layout, ("rows", "columns"))
        if self.quantity is not None:
            _checks.one_of("quantity", self.quantity, units.MEASURED)
        if self.unit is not None and not units.measured_in(units.bare(str(self.unit))):
            known = "; ".join(units.KNOWN[quantity] for quantity in units.MEASURED)
            raise ValueError(f"unit must be one of {known}; got {self.unit!r}")
        volts = self.measured_at
        if volts is not None and not 0 < abs(_checks.number("measured_at", volts)) < math.inf:
            raise ValueError(f"measured_at must be a finite voltage other than 0, got {volts}")
        if self.normalised and (self.unit or volts):
            raise ValueError(
                "conductance_range is for numbers without a unit, so it cannot go with unit or "
                "measured_at"
            )
        if len(set(self._claims().values())) > 1:
            said = ", but ".join(f"{who} means a {what}" for who, what in self._claims().items())
            raise ValueError(said)

    def _claims(self) -> dict[str, str]:
        claims = {
            f"quantity={self.quantity!r}": self.quantity,
            f"unit={self.unit!r}": units.measured_in(units.bare(self.unit or "")),
            "measured_at": None if self.measured_at is None else "current",
            "conductance_range": "conductance" if self.normalised else None,
        }
        return {who: what for who, what in claims.items() if what}

    @property
    def stated(self) -> str | None:
        """The quantity that the keywords name or imply."""
        return next(iter(self._claims().values()), None)
