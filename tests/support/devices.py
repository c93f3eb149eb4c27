"""Devices with thresholds for the tests, and their equations again, as they were published."""

import numpy as np
import torch

import torchmem as tm

OXIDE = tm.presets.oxide()["memristor"]
PT_HF_TI, YAKOPCIC = tm.VTEAMMemristor(), tm.YakopcicMemristor()
BENT = tm.YakopcicMemristor(a1=2e-4, a2=1e-4, b=4)  # far from ohmic, and not odd
SYMMETRIC = tm.VTEAMMemristor(
    r_on=25e3, r_off=1e6, v_on=-1, v_off=1, k_on=-1e-2, k_off=1e-2, alpha_on=2, alpha_off=2
)


def pulsed(scatter=0.0):
    random, pulses = np.random.default_rng(0), np.arange(50)
    doses = (pulses + scatter * random.normal(size=(12, 50)).cumsum(1)).clip(0)
    shape = (1 - np.exp(-doses / 25)) / (1 - np.exp(-49 / 25))
    return tm.PulsedMemristor(list(1e-6 * (5 + 30 * shape)), list(1e-6 * (35 - 30 * shape)))


PULSED = pulsed()


class Mine(tm.SwitchingMemristor):
    """A user's device, whose rate and current are no products of a state's and a voltage's."""

    bounds, thresholds = (1e-6, 21e-6), (-0.8, 0.6)

    def rate(self, state, voltage):
        beyond = (voltage - 0.6).clamp(min=0) + (voltage + 0.8).clamp(max=0)
        return 1e6 * beyond * (1 + state * beyond.abs())

    def current(self, state, voltage):
        return self.memductance(state) * voltage + 8e-6 * state**2 * voltage**3

    def spice_rate(self, x, v):
        beyond = f"(max({v} - 0.6, 0) + min({v} + 0.8, 0))"
        return f"1e6*{beyond}*(1 + {x}*abs({beyond}))"

    def spice_current(self, x, v):
        return f"({self.spice(x)})*{v} + 8e-6*{x}*{x}*{v}*{v}*{v}"


DEVICES = {
    "oxide": OXIDE,
    "Pt-Hf-Ti": PT_HF_TI,
    "Yakopcic": YAKOPCIC,
    "bent": BENT,
    "pulsed": PULSED,
    "mine": Mine(),
}


def published(law):
    """(current, d state/dt) as ngspice expressions of V(x) and V(in), without torchmem's forms."""
    x = "min(max(V(x), 0), 1)"
    if isinstance(law, tm.VTEAMMemristor):
        v, w = "(-V(in))", f"(1 - {x})"
        ohms = f"({law.r_on} + {law.r_off - law.r_on}*{w})"
        if law.resistance == "exponential":
            ohms = f"({law.r_on}*exp(ln({law.r_off / law.r_on})*{w}))"
        off = f"{law.k_off}*pow(abs({v}/{law.v_off} - 1), {law.alpha_off})"
        on = f"({law.k_on})*pow(abs({v}/({law.v_on}) - 1), {law.alpha_on})"
        speed = f"({v} > {law.v_off} ? {off} : ({v} < {law.v_on} ? {on} : 0))"
        return f"V(in)/{ohms}", f"-{speed}/{law.thickness}"
    if isinstance(law, tm.YakopcicMemristor):
        v, p, n = "V(in)", law.x_p, law.x_n
        up = f"({x} >= {p} ? exp(-{law.alpha_p}*({x} - {p}))*(({p} - {x})/(1 - {p}) + 1) : 1)"
        down = f"({x} <= 1 - {n} ? exp({law.alpha_n}*({x} + {n} - 1))*{x}/(1 - {n}) : 1)"
        rise = f"{law.a_p}*(exp({v}) - exp({law.v_p}))*{up}"
        fall = f"-{law.a_n}*(exp(-{v}) - exp({law.v_n}))*{down}"
        current = f"({v} >= 0 ? {law.a1} : {law.a2})*{x}*sinh({law.b}*{v})"
        return current, f"({v} > {law.v_p} ? {rise} : ({v} < -{law.v_n} ? {fall} : 0))"
    return law.spice_current(f"({x})", "V(in)"), law.spice_rate(f"({x})", "V(in)")


def time_to_move(law, volts, share):
    """About how long ``volts`` take to move a mid-range state by ``share``."""
    one = torch.ones((), dtype=torch.float64)
    return share / abs(float(law.rate(one / 2, one * volts)))
