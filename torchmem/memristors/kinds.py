"""The three kinds of cell, and all that the rest of the package may ask about their differences.

These are objects beside the laws, because a user's law may have attributes of any public name.
"""

from __future__ import annotations

import math
from typing import ClassVar

import torch
from torch import Tensor

from torchmem.memristors.base import Memristor
from torchmem.memristors.drawn import DrawnCell
from torchmem.memristors.switching import (
    SwitchingMemristor,
    overrides,
    rate_of,
    switching_survey,
)
from torchmem.memristors.switching_survey import SwitchingSurvey, behaviour

_NEARLY_OHMIC = 1e-4


class CellKind:
    """The paper's kind: any voltage moves the flux, and the current is ohmic.

    Attributes:
        holds: Whether a small voltage leaves the state as it is. That state runs from 0 to 1.
        retraces: Whether a balanced block signal is sure to leave the state as it was.
        drawn: Whether a write draws the cells from statistics, and sends no pulse.
    """

    holds, retraces, drawn = False, True, False
    _USELESS: ClassVar[dict[str, str]] = {
        "threshold_variation": "needs a device with thresholds, such as VTEAMMemristor"
    }

    def __init__(self, law: Memristor) -> None:
        self.law = law

    def check_use(self, where: str, **options: object) -> None:
        """Refuse those of the ``options`` that are set, and mean nothing for this kind."""
        for name in (name for name in self._USELESS if options.get(name)):
            raise ValueError(f"{name} {self._USELESS[name]}, but {where} has {self.law!r}")

    # Its state.

    @property
    def thresholds(self) -> tuple[float, float]:
        """The voltages between which the state holds."""
        return 0.0, 0.0

    @property
    def holding_voltage(self) -> float:
        return min(-self.thresholds[0], self.thresholds[1])

    def rate(self, state: Tensor, voltage: Tensor) -> Tensor:
        """d state/dt."""
        return voltage

    def scatter(self, state: Tensor, voltage: Tensor) -> Tensor | None:
        """The relative standard deviation of a pulse's move, if it has one."""
        return None

    def limited(self, state: Tensor) -> Tensor:
        """``state``, stopped at its ends."""
        return state

    def check_state(self, state: Tensor, where: str) -> None:
        """Refuse a state that lies beyond its ends."""

    def default_tau(self, read_voltage: float, stroke: float) -> float:
        """The length of a read. A flux moves by ``stroke`` flux scales in it."""
        return stroke * self.law.flux_scale / read_voltage

    def fingerprint(self, shares: Tensor) -> dict[str, Tensor]:
        """States at these ``shares`` of its range, and what else tells one law from another."""
        low, high = self.law.reachable
        return {"fluxes": self.law.flux(low * (high / low) ** shares)}

    # Its current.

    @property
    def bend(self) -> SwitchingSurvey | None:
        """How the current departs from an ohmic one; None if it does not."""
        return None

    @property
    def is_nearly_ohmic(self) -> bool:
        """Whether wires may be solved as for a linear array, on the bent voltage.

        That errs by so small a share of what the wires drop.
        """
        return (bend := self.bend) is None or bend.nonlinearity <= _NEARLY_OHMIC

    @property
    def is_symmetric(self) -> bool:
        """Whether the rate and the current are odd in the voltage."""
        return True

    def current(self, state: Tensor, voltage: Tensor) -> Tensor:
        return self.law.memductance(state) * voltage


class _Holding(CellKind):
    holds = True

    def limited(self, state: Tensor) -> Tensor:
        return state.clamp(0, 1)

    def check_state(self, state: Tensor, where: str) -> None:
        low, high = torch.aminmax(state)
        if low < 0 or high > 1:
            raise ValueError(
                f"the flux of {where} holds the states of {self.law!r}, which run from 0 to 1, "
                f"but it runs from {low:.6g} to {high:.6g}"
            )

    def default_tau(self, read_voltage: float, stroke: float) -> float:
        return getattr(self.law, "read_time", SwitchingMemristor.read_time)

    def fingerprint(self, shares: Tensor) -> dict[str, Tensor]:
        return {"fluxes": shares}


class ThresholdKind(_Holding):
    """The state moves only beyond a threshold, and the current may bend."""

    law: SwitchingMemristor
    retraces = False
    _USELESS: ClassVar[dict[str, str]] = {}

    @property
    def thresholds(self) -> tuple[float, float]:
        return self.law.thresholds

    def rate(self, state: Tensor, voltage: Tensor) -> Tensor:
        return rate_of(self.law, state, voltage)

    def scatter(self, state: Tensor, voltage: Tensor) -> Tensor | None:
        return self.law.scatter(state, voltage)

    def fingerprint(self, shares: Tensor) -> dict[str, Tensor]:
        return super().fingerprint(shares) | {"switching": behaviour(self.law)}

    @property
    def bend(self) -> SwitchingSurvey | None:
        bends = overrides(self.law, SwitchingMemristor, "current")
        return switching_survey(self.law) if bends else None

    @property
    def is_symmetric(self) -> bool:
        return switching_survey(self.law).is_symmetric

    def current(self, state: Tensor, voltage: Tensor) -> Tensor:
        return self.law.current(state, voltage)


class DrawnKind(_Holding):
    """A conductance, which no voltage moves."""

    drawn = True

    def check_use(self, where: str, **options: object) -> None:
        """Whatever is asked about is to do with pulses, or with a drift of another law."""
        for name in (name for name, value in options.items() if value):
            raise ValueError(
                f"{where} is drawn from statistics, which say how it is written and how it "
                f"drifts. It gets no pulse, so leave out {name}"
            )

    @property
    def thresholds(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def rate(self, state: Tensor, voltage: Tensor) -> Tensor:
        return torch.zeros_like(state + voltage)


def kind_of(law: Memristor) -> CellKind:
    if isinstance(law, SwitchingMemristor):
        return ThresholdKind(law)
    return DrawnKind(law) if isinstance(law, DrawnCell) else CellKind(law)
