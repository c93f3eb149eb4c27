"""Inference from a flux that earlier inferences have left, and the flux that it leaves in turn."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmem.circuit.network import Circuit, closed_form
from torchmem.circuit.thresholds import crossing_at_rest
from torchmem.dynamics.inference import in_chunks, read_out, tile_by_tile, transient_of
from torchmem.dynamics.transients.solver_error import check_solution
from torchmem.dynamics.transients.thresholds import moved


def no_gain(circuit: Circuit) -> list[Tensor]:
    """A flux gain of zero for each stage: per column, or per memristor where those differ."""
    fluxes = (stage.crossbar.flux for stage in circuit.stages)
    each = circuit.has_wires or circuit.switches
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
    left, start = no_gain(circuit), gained
    if circuit.switches:  # once, and not for every chunk
        circuit, start = moved(circuit, gained), ()
        if not any(mask.any() for mask in crossing_at_rest(circuit, x)):
            return tile_by_tile(circuit, x, lambda part, own, _: closed_form(part, own, True)), left

    def run(part: Circuit, samples: Tensor, span: slice) -> list[Tensor]:
        transient = transient_of(part, samples, [flux[..., span] for flux in start] or None)
        instants = transient.run()
        check_solution(transient, instants)
        ends = [phase[-1] for phase in instants]
        for total, flux in zip(left, transient.excursions(ends[-1]), strict=True):
            if transient.width or not circuit.switches:
                total[..., span] += flux.sum(0, keepdim=True)
        return read_out(transient, ends[circuit.signal.decoded])

    chunks = in_chunks(lambda chunk: tile_by_tile(circuit, chunk, run), circuit, x)
    return [torch.cat(parts) for parts in zip(*chunks, strict=True)], left
