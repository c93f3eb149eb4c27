"""The model of Yakopcic and others (IEEE EDL 32, 1436, 2011; IEEE TCAD 32(8), 2013)."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchmem.memristors.parameters import changed_fields, set_number
from torchmem.memristors.switching import SwitchingMemristor, overrides


@dataclass(frozen=True, kw_only=True, repr=False)
class YakopcicMemristor(SwitchingMemristor):
    """A threshold device with a sinh current, which slows down towards its ends. In SI units.

    With the state x::

        I = a1·x·sinh(b·V) for V ≥ 0, and a2·x·sinh(b·V) below
        dx/dt = a_p·(e^V − e^v_p)·f_p(x) for V > v_p,  −a_n·(e^−V − e^v_n)·f_n(x) for V < −v_n
        f_p = exp(−alpha_p·(x − x_p))·(1 − x)/(1 − x_p) for x ≥ x_p, else 1
        f_n = exp(alpha_n·(x + x_n − 1))·x/(1 − x_n) for x ≤ 1 − x_n, else 1

    At x = 0 it does not conduct at all. The defaults are the published fit to the silver
    chalcogenide device of Oblea and others (2010).
    """

    a1: float = 0.17
    a2: float = 0.17
    b: float = 0.05
    v_p: float = 0.16
    v_n: float = 0.15
    a_p: float = 4000.0
    a_n: float = 4000.0
    x_p: float = 0.3
    x_n: float = 0.5
    alpha_p: float = 1.0
    alpha_n: float = 5.0

    def __post_init__(self) -> None:
        for field in fields(YakopcicMemristor):
            set_number(self, field.name, zero=field.name.startswith(("x_", "alpha_")))
        if max(self.x_p, self.x_n) >= 1:
            raise ValueError(f"x_p and x_n must be below 1, got {self.x_p:g} and {self.x_n:g}")
        object.__setattr__(self, "bounds", (0.0, self.a1 * self.b))
        object.__setattr__(self, "thresholds", (-self.v_n, self.v_p))

    def current(self, state: Tensor, voltage: Tensor) -> Tensor:
        curve = (self.b * voltage).sinh()
        if self.a1 != self.a2:
            curve = torch.nn.functional.leaky_relu(curve, self.a2 / self.a1)
        return curve * (self.a1 * state)

    def rate(self, state: Tensor, voltage: Tensor) -> Tensor:
        def side(beyond: Tensor, threshold: float, past: Tensor, x: float, alpha: float) -> Tensor:
            drive = (beyond - threshold).clamp_(min=0).expm1_() * math.exp(threshold)
            past = (past - x).clamp_(min=0)
            return drive * ((-alpha * past).exp_() * (1 - past / (1 - x)).clamp_(min=0))

        rising = side(voltage, self.v_p, state, self.x_p, self.alpha_p)
        falling = side(-voltage, self.v_n, 1 - state, self.x_n, self.alpha_n)
        return rising.mul_(self.a_p).sub_(falling, alpha=self.a_n)

    def spice_current(self, state: str, voltage: str) -> str:
        if overrides(self, YakopcicMemristor, "current"):
            return super().spice_current(state, voltage)
        curve = f"sinh({self.b!r}*{voltage})"
        return f"{state}*({self.a1!r}*max({curve}, 0) + {self.a2!r}*min({curve}, 0))"

    def spice_rate(self, state: str, voltage: str) -> str:
        if overrides(self, YakopcicMemristor, "rate"):
            return super().spice_rate(state, voltage)

        def side(beyond: str, threshold: float, past: str, x: float, alpha: float) -> str:
            past = f"max({past} - {x!r}, 0)"
            window = f"exp({-alpha!r}*{past})*(1 - {past}/{1 - x!r})"
            return f"(exp(max({beyond}, {threshold!r})) - exp({threshold!r}))*{window}"

        rising = side(voltage, self.v_p, state, self.x_p, self.alpha_p)
        falling = side(f"-{voltage}", self.v_n, f"1 - {state}", self.x_n, self.alpha_n)
        return f"{self.a_p!r}*{rising} - {self.a_n!r}*{falling}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({changed_fields(self)})"
