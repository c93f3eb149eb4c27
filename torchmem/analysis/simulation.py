"""One circuit of a model of any class, and the signals that the model gives it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem.nn import MemristiveLinear
from torchmem.nn.circuits.interception import run_layers, without_noise
from torchmem.nn.circuits.trace import Trace, trace_of
from torchmem.nn.circuits.wiring import Call, Wiring
from torchmem.nn.sequential import circuits_of

_LISTED = 6  # circuits named in one message


def simulate(
    net: nn.Module,
    x: Any,
    times: Tensor | Sequence[float] | None = None,
    *,
    circuit: int | str | None = None,
) -> Trace:
    """Voltages, currents and fluxes of one circuit while ``net`` runs on ``x``. Changes no state.

    The trace's batch is that of the circuit's own input. For a convolution, or a circuit that is
    called several times, it is one dimension with all the patches or calls in turn.

    Args:
        x: A tensor, a tuple of arguments, a dict of keyword arguments, or a DataLoader.
        times: 1-D, in any order, within [0, 4·tau]. None is 101 even times.
        circuit: Its number in ``summary``, or the name of one of its layers. Needed if there are
            several. Those before it run without read noise.
    """
    wiring = chosen_circuit(net, circuit)
    signals = signals_into(net, x, wiring)
    return trace_of(wiring, signals.reshape(-1, signals.shape[-1]), signals.shape[:-1], times)


def chosen_circuit(net: nn.Module, circuit: int | str | None) -> Wiring:
    circuits = circuits_of(net)
    if circuit is not None and not isinstance(circuit, str):
        return circuits[_checks.index("circuit", circuit, len(circuits), from_end=True)]
    for wiring in circuits:
        if any(member.name == circuit for member in wiring.members):
            return wiring
    if circuit is None and len(circuits) == 1:
        return circuits[0]
    starts = [f"{at} from {w.members[0].name!r}" for at, w in enumerate(circuits[:_LISTED])]
    problem = f"{len(circuits)} circuits" if circuit is None else f"no crossbar {circuit!r}"
    raise ValueError(
        f"{type(net).__name__} has {problem}; pass as circuit= a layer's name or a number: "
        f"{', '.join(starts)}{', …' * (len(circuits) > _LISTED)}"
    )


@torch.no_grad()
def signals_into(net: nn.Module, x: Any, wiring: Wiring) -> Tensor:
    """What reaches the first layer of ``wiring``, as (*batch, inputs)."""
    first = wiring.members[0]
    if first.tiling.groups > 1:
        raise ValueError(
            f"{first.label} has {first.tiling.groups} groups, each a circuit of its own, and one "
            "group cannot be chosen"
        )
    seen: list[Tensor] = []
    shapes: list[torch.Size] = []

    def watch(call: Call) -> list[Tensor]:
        if call.wiring.members[0].layer is first.layer:
            seen.append(call.samples.clone())
        return call.through_code(without_noise)

    with first.layer.register_forward_hook(lambda *call: shapes.append(call[2].shape[:-1])):
        run_layers(net, x, watch)
    if not seen:
        raise ValueError(f"{type(net).__name__} does not call {first.label} for this input")
    if len(shapes) == len(seen) == 1 and isinstance(first.layer, MemristiveLinear):
        return seen[0].view(*shapes[0], seen[0].shape[1])
    return torch.cat(seen)
