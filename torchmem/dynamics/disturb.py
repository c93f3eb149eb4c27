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


def no_gain(circuit: Circuit) -> list[Tensor]:
    """A flux gain of zero for each stage: per column, or per memristor where those differ."""
    fluxes = (stage.crossbar.flux for stage in circuit.stages)
    each = circuit.has_wires or circuit.kind.holds
    return [
        flux.new_zeros(1, len(flux) if each else 1, flux.shape[1], dtype=torch.float64)
        for flux in fluxes
    ]


def disturb(
    circuit: Circuit, x: Tensor, gained: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """Every stage's drive at T/2, and the sum over the samples of the flux left at T.

    Each sample starts from the crossbars' flux plus ``gained``.
    """
    left, (circuit, start) = no_gain(circuit), motion_of(circuit).resumed(gained)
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
