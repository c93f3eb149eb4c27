"""How far the solver's steps, each within its tolerance, have together carried the output off."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from torchmem import _checks
from torchmem._tensors import largest
from torchmem.circuit.solver import FIXED_METHODS, step_tolerances
from torchmem.dynamics.integrate import SHORT_STROKE
from torchmem.dynamics.motions import transient_of
from torchmem.dynamics.transients.base import Instant, Transient
from torchmem.errors import AccuracyWarning

_NOTABLE = 1e-3
_FINER = 8
_REMEDY = (
    "For large signals, use calibrate(net, x); else a shorter tau, or a Solver with smaller "
    "tolerances"
)


def check_solution(transient: Transient, instants: Sequence[Sequence[Instant]]) -> bool:
    """Warn if the output at T/2 is notably off, and say whether it is."""
    ends = [phase[-1] for phase in instants]
    if not ends[0].state.numel():
        return False
    solver = transient.circuit.solver
    controlled = solver.method not in FIXED_METHODS
    travel = max(transient.stroke, *(largest(end.state) for end in ends))
    # On so short a way no error is amplified, and that of the steps is all there is.
    tolerance = max(step_tolerances(solver, transient.x.dtype)) if controlled else math.inf
    if tolerance <= _NOTABLE / 10 and travel <= SHORT_STROKE:
        return False
    if tolerance <= _NOTABLE / 1000 and transient.circuit.kind.holds:  # nor is a state's way long
        return False
    if (error := output_error(transient, ends[transient.circuit.signal.decoded])) <= _NOTABLE:
        return False
    _checks.warn(
        f"solver error has moved the output by about {error:.1%} of its size. {_REMEDY}",
        AccuracyWarning,
    )
    return True


def check_residue(transient: Transient, instants: Sequence[Sequence[Instant]]) -> None:
    """Warn if flux is left at T/2 or T in a circuit that retraces its way."""
    if not transient.circuit.retraces:
        return
    first, middle, _, last = (largest(phase[-1].state) for phase in instants)
    if max(middle, last) > _NOTABLE * max(1.0, first):
        _checks.warn(
            f"solver error left more than {_NOTABLE} of the flux scale or excursion in a column, "
            f"so the output is inexact; simulate() shows how much. {_REMEDY}",
            AccuracyWarning,
        )


def output_error(transient: Transient, middle: Instant) -> float:
    """The error of the last neurons' drive at T/2, relative to its size.

    Where Lemma 1 holds the exact state is known: it is zero. Anywhere else, the phases up to
    that moment are integrated again, more finely.
    """
    circuit, reference = transient.circuit, transient
    exact = replace(middle, state=torch.zeros_like(middle.state))
    if not circuit.retraces:
        solver = circuit.solver
        rtol, atol = (value / _FINER for value in step_tolerances(solver, middle.state.dtype))
        steps, most = 2 * solver.steps, _FINER * solver.max_steps
        finer = replace(solver, rtol=rtol, atol=atol, steps=steps, max_steps=most)
        reference = transient_of(replace(circuit, solver=finer), transient.x, transient.start)
        exact = reference.run([()] * (circuit.signal.decoded + 1))[-1][-1]
    signals, drives = reference.observe(exact)
    # A lone output may happen to be near zero; its terms are not.
    term = largest(circuit.stages[-1].crossbar.weights()) * largest(signals[-1])
    size = max(largest(drives[-1]), term / 10)
    return largest(transient.observe(middle)[1][-1] - drives[-1]) / size if size else 0.0
