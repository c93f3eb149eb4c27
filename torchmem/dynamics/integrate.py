"""The one door to torchdiffeq: integrate one phase of constant source voltages."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torchdiffeq import odeint

from torchmem._tensors import largest, max_norm
from torchmem.circuit.solver import FIXED_METHODS, Solver, step_tolerances
from torchmem.errors import SolverError

Slope = Callable[[float, Tensor], Tensor]

SHORT_STROKE = 0.25  # flux scales; beyond it, a single step could miss a bend of the law


def integrate(
    slope: Slope,
    state: Tensor,
    solver: Solver,
    stroke: float,
    stops: Sequence[float] = (),
) -> Tensor:
    """Integrate ``d state / d progress = slope(progress, state)`` from progress 0 to 1.

    One call covers one phase, because torchdiffeq steps over short pulses and loses its
    ``jump_t`` once a step lands on one. The state should be in units of the flux scale, or it may
    sit below ``atol``. ``stroke`` is roughly how many flux scales the phase moves a memristor.

    Returns the state at 0, at each of the ascending inner ``stops``, and at 1.
    """
    if solver.method == "auto" and stroke <= SHORT_STROKE:
        states = one_checked_step(slope, state, solver, stops)
        if states is not None:
            return states
    points = torch.tensor([0.0, *stops, 1.0], dtype=torch.float64, device=state.device)
    options: dict[str, object]
    if solver.method in FIXED_METHODS:
        # With the stops on the grid, they get the method's order and no linear interpolation.
        even = torch.linspace(0, 1, solver.steps + 1, dtype=points.dtype, device=points.device)
        grid = torch.cat([even, points]).unique()
        options = {"grid_constructor": lambda *_: grid}
    else:
        options = {
            # Without these two, the solver evaluates beyond the end of the phase.
            "first_step": 1.0 / max(1.0, 2 * stroke),
            # Only dopri5 interpolates at its own order; the others must land on every stop.
            "step_t": points[-1:] if solver.method in ("auto", "dopri5") else points[1:],
            # The default, an RMS over the batch, lets easy samples hide a hard one's error.
            "norm": max_norm,
        }
    rtol, atol = step_tolerances(solver, state.dtype)
    try:
        states = odeint(
            _Guarded(slope, solver, stops),
            state,
            points,
            rtol=rtol,
            atol=atol,
            method="dopri5" if solver.method == "auto" else solver.method,
            options=options,
        )
    except AssertionError as error:
        if not str(error).startswith(("underflow in dt", "non-finite")):
            raise
        raise SolverError(_BREAKDOWN) from None
    if not states[-1].sum().isfinite():
        raise SolverError(_BREAKDOWN)
    return states


class _Guarded:
    """The slope as torchdiffeq calls it. Its own limits are asserts, which ``python -O`` drops."""

    def __init__(self, slope: Slope, solver: Solver, stops: Sequence[float]) -> None:
        self._slope, self._stops, self._steps = slope, stops, [0] * (len(stops) + 1)
        self._most = math.inf if solver.method in FIXED_METHODS else solver.max_steps

    def __call__(self, progress: Tensor, state: Tensor) -> Tensor:
        return self._slope(float(progress), state)

    def callback_step(self, progress: Tensor, state: Tensor, step: Tensor) -> None:
        start = float(progress)
        if not start + float(step) > start:
            raise SolverError(_BREAKDOWN)
        stretch = bisect.bisect(self._stops, start)
        self._steps[stretch] += 1
        if self._steps[stretch] > self._most:
            raise SolverError(
                f"the solver needed more than max_steps={self._most} steps for one phase; "
                "shorten the pulse, scale the input down, or raise rtol, atol or max_steps"
            )


def one_checked_step(
    slope: Slope, state: Tensor, solver: Solver, stops: Sequence[float]
) -> Tensor | None:
    """One step of torchdiffeq's ``rk4``, or None if its error estimate exceeds the tolerances.

    A short pulse needs no more, and on a wide state two thirds of ``dopri5``'s time goes into its
    own bookkeeping. torchdiffeq's ``rk4`` is Kutta's 3/8 rule. With the slope at the end as a fifth
    stage, the weights (1/12, 1/2, 1/4, 0, 1/6) give a third-order solution; the difference from
    the rule's own (1/8, 3/8, 3/8, 1/8) estimates the error. The cubic through both ends, which
    gives the inner points, is of that order too.
    """
    stages = []

    def recorded(progress: Tensor, y: Tensor) -> Tensor:
        stages.append(slope(float(progress), y))
        return stages[-1]

    ends = torch.tensor([0.0, 1.0], dtype=torch.float64, device=state.device)
    states: Tensor = odeint(recorded, state, ends, method="rk4")
    (k1, k2, k3, k4), k5 = stages, slope(1.0, states[1])
    error = (k3 - k2).add_(k4).add_(k1, alpha=1 / 3).sub_(k5, alpha=4 / 3)
    rtol, atol = step_tolerances(solver, state.dtype)
    # The first test is the common case, and spares the work of a tolerance per state.
    if (
        not largest(error) / 8 <= atol
        and not (error.abs() / 8 <= atol + rtol * states.abs().amax(0)).all()
    ):
        return None
    if not stops:
        return states
    t = state.new_tensor([0.0, *stops, 1.0])
    end = t * t * (3 - 2 * t)
    weights = torch.stack([1 - end, end, t * (1 - t) ** 2, t * t * (t - 1)], 1)
    return torch.tensordot(weights, torch.stack([*states, k1, k5]), 1)


_BREAKDOWN = (
    "the solver broke down: a signal became NaN or infinite, or the tolerances are finer than the "
    "dtype; check the activations, scale the input down, or use float64"
)
