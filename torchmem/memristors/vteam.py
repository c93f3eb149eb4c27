"""The VTEAM model of Kvatinsky, Ramadan, Friedman and Kolodny (IEEE TCAS-II 62(8), 2015)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmem import _checks
from torchmem.memristors.measured.choice import Reading
from torchmem.memristors.measured.conditions import Path, read_sweep
from torchmem.memristors.measured.loops import THICKNESS, LoopFit, fit_loop
from torchmem.memristors.measured.text import naming
from torchmem.memristors.parameters import changed_fields, set_number
from torchmem.memristors.switching import SwitchingMemristor, overrides


@dataclass(frozen=True, kw_only=True, repr=False)
class VTEAMMemristor(SwitchingMemristor):
    """A threshold device that switches as a power of the overdrive, in SI units.

    In the published form, a width w from 0 to D moves as::

        dw/dt = k_off·(v/v_off − 1)^alpha_off   for v > v_off > 0
        dw/dt = k_on·(v/v_on − 1)^alpha_on      for v < v_on < 0

    and w = D is the high resistance. The parameters have those signs. torchmem mounts the device
    the other way round, so its voltage is −v and its state 1 − w/D. The defaults are the published
    fit to a Pt-Hf-Ti device.

    Attributes:
        r_on, r_off: The two ends of the resistance, in Ω.
        v_on, v_off: The thresholds, in V: negative, and positive.
        k_on, k_off: In m/s: negative, and positive.
        thickness: D, in m.
        resistance: Whether that is ``"linear"`` or ``"exponential"`` in w.
        fit: Of a device from ``from_sweep`` or ``from_csv``: the residual, and what the data fixed.
    """

    r_on: float = 100.0
    r_off: float = 2.5e3
    v_on: float = -0.53
    v_off: float = 0.5
    k_on: float = -80.0
    k_off: float = 4.03e-8
    alpha_on: float = 3.0
    alpha_off: float = 1.0
    thickness: float = THICKNESS
    resistance: str = "linear"
    fit: ClassVar[LoopFit | None] = None

    def __post_init__(self) -> None:
        for name in ("r_on", "r_off", "v_off", "k_off", "alpha_on", "alpha_off", "thickness"):
            set_number(self, name)
        for name in ("v_on", "k_on"):
            set_number(self, name, negative=True)
        _checks.one_of("resistance", self.resistance, ("linear", "exponential"))
        if self.r_on >= self.r_off:
            raise ValueError(f"r_on must be below r_off, got {self.r_on:g} and {self.r_off:g}")
        object.__setattr__(self, "bounds", (1 / self.r_off, 1 / self.r_on))
        object.__setattr__(self, "thresholds", (-self.v_off, -self.v_on))

    @classmethod
    def from_sweep(
        cls, voltages: Any, currents: Any, times: Any = None, *, current_limit: float | None = None
    ) -> VTEAMMemristor:
        """Fit one or more cycles of a bipolar I–V loop, in V, A and s and in the order measured.

        Either polarity may be the one that raises the conductance. Without times the speeds are
        made up. Points at the ``current_limit`` are left out; a flat top is found without it.
        """
        limit = _checks.optional_positive("current_limit", current_limit)
        parameters, fit = fit_loop(voltages, currents, times, limit)
        law = cls(**parameters)
        object.__setattr__(law, "fit", fit)
        if times is None or any(name[0] in "rv" for name in fit.open):
            made_up = "; without times, the speeds are made up" * (times is None)
            _checks.warn(f"the sweep does not fix {', '.join(fit.open)}{made_up}")
        return law

    @classmethod
    def from_csv(
        cls,
        path: Path,
        *,
        columns: Any = None,
        unit: str | None = None,
        current_limit: float | None = None,
        layout: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> VTEAMMemristor:
        """``from_sweep`` for a text, .xlsx or .mat file.

        Without a header, pass ``columns={"time": 0, "voltage": 1, "current": 2}`` or the like.
        ``unit`` is that of the currents. The rest is as in ``TabulatedMemristor.from_csv``.
        """
        with naming(path):
            how = Reading(columns, "current", unit, None, None, layout, decimal, sheet)
            return cls.from_sweep(*read_sweep(path, how), current_limit=current_limit)

    def memductance(self, state: Tensor) -> Tensor:
        if self.resistance == "linear":
            return (self.r_off - (self.r_off - self.r_on) * state).reciprocal()
        return (math.log(self.r_off / self.r_on) * state).exp() / self.r_off

    def rate(self, state: Tensor, voltage: Tensor) -> Tensor:
        rising = (voltage / -self.v_on - 1).clamp_(min=0).pow_(self.alpha_on)
        falling = (voltage / -self.v_off - 1).clamp_(min=0).pow_(self.alpha_off)
        rate = rising.mul_(-self.k_on / self.thickness).sub_(
            falling, alpha=self.k_off / self.thickness
        )
        return torch.broadcast_tensors(rate, state)[0]

    def spice(self, state: str) -> str:
        if overrides(self, VTEAMMemristor, "memductance"):
            return super().spice(state)
        if self.resistance == "linear":
            return f"1/({self.r_off!r} - {self.r_off - self.r_on!r}*{state})"
        return f"exp({math.log(self.r_off / self.r_on)!r}*{state})/{self.r_off!r}"

    def spice_rate(self, state: str, voltage: str) -> str:
        if overrides(self, VTEAMMemristor, "rate"):
            return super().spice_rate(state, voltage)
        sides = (self.k_on, self.v_on, self.alpha_on), (self.k_off, self.v_off, self.alpha_off)
        # ngspice cannot differentiate a power at zero.
        return " + ".join(
            f"({-k / self.thickness!r})*max({voltage}/({-v!r}) - 1, 0)"
            f"*pow(max({voltage}/({-v!r}) - 1, 1e-12), {alpha - 1!r})"
            for k, v, alpha in sides
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({changed_fields(self)})"
