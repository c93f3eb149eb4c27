"""The settings of the ODE engine."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from torchmem import _checks

ADAPTIVE_METHODS = ("auto", "dopri5", "dopri8", "bosh3", "adaptive_heun")
FIXED_METHODS = ("rk4", "midpoint", "euler")


@dataclass(frozen=True, kw_only=True)
class Solver:
    """How the ODE engine integrates. A tolerance left at None follows the dtype.

    Attributes:
        method: ``auto`` crosses a short phase in one ``rk4`` step if its error estimate meets
            the tolerances, and uses ``dopri5`` otherwise. Of torchdiffeq's methods, ``dopri5``,
            ``dopri8``, ``bosh3`` and ``adaptive_heun`` control their error; ``rk4``, ``midpoint``
            and ``euler`` take ``steps`` equal steps.
        rtol: Relative tolerance of a step: 1e-5 in float32, 1e-8 in float64.
        atol: Absolute tolerance of a step, in units of the memristor's flux scale: 1e-6 in
            float32, 1e-10 in float64. Every state of every sample must meet the tolerances.
        steps: Steps per phase of a fixed-step method.
        max_steps: Steps per phase after which an adaptive method gives up.
        kernel: ``"tuned"`` sums currents by matrix products; ``"direct"`` evaluates the law for
            every memristor.
        kernel_tolerance: The tuned kernel's largest error in any weight at any moment, relative
            to the layer's largest weight: 1e-6 in float32, 1e-10 in float64.
    """

    method: str = "auto"
    rtol: float | None = None
    atol: float | None = None
    steps: int = 16
    max_steps: int = 10_000
    kernel: str = "tuned"
    kernel_tolerance: float | None = None

    def __post_init__(self) -> None:
        _checks.one_of("method", self.method, ADAPTIVE_METHODS + FIXED_METHODS)
        _checks.one_of("kernel", self.kernel, ("tuned", "direct"))
        for name in ("rtol", "atol", "kernel_tolerance"):
            object.__setattr__(self, name, _checks.optional_positive(name, getattr(self, name)))
        for name in ("steps", "max_steps"):
            object.__setattr__(self, name, _checks.integer(name, getattr(self, name), minimum=1))


def step_tolerances(solver: Solver, dtype: torch.dtype) -> tuple[float, float]:
    """(rtol, atol), with the defaults of ``dtype`` filled in."""
    rtol, atol = (1e-8, 1e-10) if dtype == torch.float64 else (1e-5, 1e-6)
    return solver.rtol or rtol, solver.atol or atol


def kernel_tolerance(solver: Solver, dtype: torch.dtype) -> float:
    return solver.kernel_tolerance or (1e-10 if dtype == torch.float64 else 1e-6)
