"""What one inference leaves on average, for extrapolating over very many."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmem.circuit.network import Circuit
from torchmem.dynamics.disturb import disturb
from torchmem.dynamics.inference import in_chunks
from torchmem.dynamics.transients.thresholds import SwitchingTransient, moved

_LONGEST_MOVE = 0.05  # of a state, in one phase


def steady_drift(
    circuit: Circuit, x: Tensor, gained: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """As ``disturb``, but without what is left only by the solver, or only once at an end.

    A memristor that meets its end in every inference settles there within a few of them, which no
    extrapolation can follow. So its drift is taken from just short of the end, and goes on.
    """
    if circuit.kind.retraces:
        drives, left = disturb(circuit, x, gained)
        return drives, [flux * (not circuit.retraces) for flux in left]
    now = moved(circuit, gained)
    move = max(in_chunks(lambda chunk: SwitchingTransient(now, chunk).stroke, now, x))
    if move > _LONGEST_MOVE and not any(map(torch.any, gained)):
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
