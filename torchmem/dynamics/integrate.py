"""The one door to torchdiffeq: integrate one phase of constant source voltages."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torchdiffeq import odeint

from torchmem._tensors import largest, max_norm
from torchmem.circuit.solver import FIXED_METHODS, Solver, step_tolerances
from torchmem.errors import SolverError

_SHORT_STROKE = 0.25  # flux scales; beyond it, a single step could miss a bend of the law


def integrate(
    slope: Callable[[float, Tensor], Tensor],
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
    points = torch.tensor([0.0, *stops, 1.0], dtype=torch.float64, device=state.device)
    if solver.method == "auto" and stroke <= _SHORT_STROKE and not stops:
        states = _one_checked_step(slope, state, points, solver)
        if states is not None:
            return states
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
            # dopri8 interpolates far below its own order, so it must land on every stop.
            "step_t": points[1:] if solver.method == "dopri8" else points[-1:],
            "max_num_steps": solver.max_steps,
            # The default, an RMS over the batch, lets easy samples hide a hard one's error.
            "norm": max_norm,
        }
    rtol, atol = step_tolerances(solver, state.dtype)
    try:
        states = odeint(
            lambda progress, y: slope(float(progress), y),
            state,
            points,
            rtol=rtol,
            atol=atol,
            method="dopri5" if solver.method == "auto" else solver.method,
            options=options,
        )
    except AssertionError as error:
        if str(error).startswith("max_num_steps"):
            raise SolverError(
                f"the solver needed more than max_steps={solver.max_steps} steps for one phase; "
                "shorten the pulse, scale the input down, or raise rtol, atol or max_steps"
            ) from None
        if not str(error).startswith(("underflow in dt", "non-finite")):
            raise
        raise SolverError(_BREAKDOWN) from None
    if not states[-1].sum().isfinite():
        raise SolverError(_BREAKDOWN)
    return states


def _one_checked_step(
    slope: Callable[[float, Tensor], Tensor], state: Tensor, points: Tensor, solver: Solver
) -> Tensor | None:
    """One step of torchdiffeq's ``rk4``, or None if its error estimate exceeds the tolerances.

    A short pulse needs no more, and on a wide state two thirds of ``dopri5``'s time goes into its
    own bookkeeping. torchdiffeq's ``rk4`` is Kutta's 3/8 rule. With the slope at the end as a fifth
    stage, the weights (1/12, 1/2, 1/4, 0, 1/6) give a third-order solution; the difference from
    the rule's own (1/8, 3/8, 3/8, 1/8) estimates the error.
    """
    stages = []

    def recorded(progress: Tensor, y: Tensor) -> Tensor:
        stages.append(slope(float(progress), y))
        return stages[-1]

    states: Tensor = odeint(recorded, state, points, method="rk4")
    k1, k2, k3, k4 = stages
    error = (k3 - k2).add_(k4).add_(k1, alpha=1 / 3).sub_(slope(1.0, states[1]), alpha=4 / 3)
    rtol, atol = step_tolerances(solver, state.dtype)
    if largest(error) / 8 <= atol:  # the common case, without the work of a tolerance per state
        return states
    allowed = atol + rtol * states.abs().amax(0)
    return states if (error.abs() / 8 <= allowed).all() else None


_BREAKDOWN = (
    "the solver broke down: a signal became NaN or infinite, or the tolerances are finer than the "
    "dtype; check the activations, scale the input down, or use float64"
)
