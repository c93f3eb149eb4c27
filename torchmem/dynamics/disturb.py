"""Inference from a flux that earlier inferences have left, and the flux that it leaves in turn."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchmem.circuit.network import Circuit, closed_form
from torchmem.dynamics.inference import in_chunks, integrated, joined
from torchmem.dynamics.motions import motion_of, transient_of
from torchmem.dynamics.transients.base import Instant, Transient
from torchmem.dynamics.transients.solver_error import check_solution
from torchmem.dynamics.transients.thresholds import SwitchingTransient, moved

_LONGEST_MOVE = 0.05  # of a state, in one phase


def nothing_left(circuit: Circuit) -> list[Tensor]:
    """Zeros for the flux left in each stage: per column, or per memristor where those differ."""
    fluxes = (stage.crossbar.flux for stage in circuit.stages)
    each = circuit.has_wires or circuit.kind.holds
    return [
        flux.new_zeros(1, len(flux) if each else 1, flux.shape[1], dtype=torch.float64)
        for flux in fluxes
    ]


def disturb(
    circuit: Circuit, x: Tensor, so_far: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """Every stage's drive at T/2, and the sum over the samples of the flux left at T.

    Each sample starts from the crossbars' flux plus ``so_far``.
    """
    left, (circuit, start) = nothing_left(circuit), motion_of(circuit).resumed(so_far)
    if start is None and not motion_of(circuit).moves(x, "ode"):
        return closed_form(circuit, x, every_stage=True), left

    def solve(part: Circuit, signal: Tensor, span: slice) -> tuple[Transient, list[list[Instant]]]:
        own = start and [start[0][..., span], *start[1:]]
        instants = (transient := transient_of(part, signal, own)).run()
        check_solution(transient, instants)
        totals = left[0][..., span], *left[1:]
        for total, flux in zip(totals, transient.excursions(instants[-1][-1]), strict=True):
            total += flux.sum(0, keepdim=True)
        return transient, instants

    return joined(in_chunks(partial(integrated, circuit, solve, True), circuit, x)), left


def steady_drift(
    circuit: Circuit, x: Tensor, so_far: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """As ``disturb``, but what one inference leaves on average, for extrapolating over very many.

    That leaves out the solver's error, and what is left only once at an end. A memristor that meets
    its end in every inference settles there within a few of them, which no extrapolation can
    follow. So its drift is taken from just short of the end, and goes on.
    """
    if circuit.kind.retraces:
        drives, left = disturb(circuit, x, so_far)
        return drives, [flux * (not circuit.retraces) for flux in left]
    now = moved(circuit, so_far)
    move = max(in_chunks(lambda chunk: SwitchingTransient(now, chunk).stroke, now, x))
    if move > _LONGEST_MOVE and not any(map(torch.any, so_far)):
        raise ValueError(
            f"one inference moves a state by {move:.2g} of its range, which is too far to "
            "extrapolate from; run the inferences with stream"
        )
    margin = min(2.5 * move, 0.25)
    states = [stage.crossbar.flux for stage in now.stages]
    inside = [(state.clamp(margin, 1 - margin) - state)[None].double() for state in states]
    drives, left = disturb(now, x, [shift * 0 for shift in inside])
    if _is_symmetric(circuit):
        return drives, [flux * 0 for flux in left]
    return drives, disturb(now, x, inside)[1] if any(map(torch.any, inside)) else left


def _is_symmetric(circuit: Circuit) -> bool:
    odd = all(stage.crossbar.kind.is_symmetric for stage in circuit.stages)
    return odd and circuit.is_balanced and (circuit.polarity_switches or len(circuit.stages) == 1)
