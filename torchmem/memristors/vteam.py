"""The VTEAM model of Kvatinsky, Ramadan, Friedman and Kolodny (IEEE TCAS-II 62(8), 2015)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmem import _checks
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
    """

    r_on: float = 100.0
    r_off: float = 2.5e3
    v_on: float = -0.53
    v_off: float = 0.5
    k_on: float = -80.0
    k_off: float = 4.03e-8
    alpha_on: float = 3.0
    alpha_off: float = 1.0
    thickness: float = 10e-9
    resistance: str = "linear"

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
