"""One memristor with thresholds under a sine, as in a hysteresis loop."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmem.circuit.solver import Solver
from torchmem.dynamics.integrate import integrate
from torchmem.memristors.switching import SwitchingMemristor, rate_of

_SOLVER = Solver(method="dopri5", rtol=1e-8, atol=1e-10)


def states_under_sine(
    law: SwitchingMemristor, state: float, amplitude: float, period: float, points: int
) -> Tensor:
    """The state at so many even times over one period, both ends included."""
    times = torch.linspace(0, 1, points, dtype=torch.float64, device="cpu")
    states = torch.full_like(times, state)
    # It moves in one stretch of each half, and one way only: so it can run on, and be cut back.
    for threshold, half in zip(reversed(law.thresholds), (0.0, 0.5), strict=True):
        if abs(threshold) >= amplitude:
            continue
        wait = math.asin(abs(threshold) / amplitude) / (2 * math.pi)
        start, length = half + wait, 0.5 - 2 * wait

        def slope(
            progress: float, now: Tensor, start: float = start, length: float = length
        ) -> Tensor:
            volts = amplitude * math.sin(2 * math.pi * (start + length * progress))
            return rate_of(law, now.clamp(0, 1), now.new_tensor(volts)) * (length * period)

        inside = (times > start) & (times < start + length)
        stops = ((times[inside] - start) / length).tolist()
        found = integrate(slope, states[-1:].clone(), _SOLVER, 8.0, stops).clamp(0, 1).flatten()
        states[times > start] = found[-1]
        states[inside] = found[1:-1]
    return states
