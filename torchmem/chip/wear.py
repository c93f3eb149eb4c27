"""What use does to a chip: read disturb."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchmem import _progress
from torchmem.circuit.network import Circuit
from torchmem.dynamics.disturb import disturb, no_gain
from torchmem.memristors.switching import switches
from torchmem.nn.handle import Handle
from torchmem.nn.interception import run_intercepted
from torchmem.nn.layer import CrossbarLayer, crossbar_layers
from torchmem.nn.wiring import Call

Gains = dict[tuple[CrossbarLayer, int], Tensor]
"""The flux that each layer, or group of a convolution, has gained: see ``dynamics.disturb``."""


def gains_of(call: Call, circuit: Circuit, gains: Gains) -> list[Tensor]:
    """The entries of ``gains`` for the stages of ``call``, added as zeros where missing."""
    keys = [(member.layer, call.group) for member in call.wiring.members]
    if not gains.keys() >= set(keys):
        gains |= dict(zip(keys, no_gain(circuit), strict=True)) | gains
    return [gains[key] for key in keys]


def precise_circuit(call: Call) -> Circuit:
    """The call's circuit in float64: what an inference leaves is a small difference of fluxes."""
    circuit = call.wiring.circuit(torch.float64, call.group)
    if call.samples.dtype == torch.float64:
        return circuit
    solver = circuit.solver  # float32 buffers could not keep what float64's tolerances would add
    tolerances = {"rtol": 1e-6, "atol": 1e-9, "kernel_tolerance": 1e-6}
    unset: dict[str, Any] = {k: v for k, v in tolerances.items() if getattr(solver, k) is None}
    return replace(circuit, solver=replace(solver, **unset))


def keep(gains: Gains) -> None:
    """Add ``gains`` to the fluxes of the closed memristors."""
    crossbars = {layer: Handle("", layer).crossbar() for layer, _ in gains}
    fluxes = {layer: layer.flux.to(torch.float64, copy=True).contiguous() for layer in crossbars}
    for (layer, group), gained in gains.items():
        crossbar = crossbars[layer]
        closed = crossbar.group_rows(crossbar.switches, group)
        moved = gained[0].expand(closed.shape[:2].numel(), -1).reshape(closed.shape)
        crossbar.group_rows(fluxes[layer], group).add_(moved * closed)
    for layer, flux in fluxes.items():
        Handle("", layer).store(flux.clamp(0, 1) if switches(layer.memristor) else flux)


def checked_batch(x: Tensor) -> Tensor:
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a tensor, got {type(x).__name__}")
    if x.ndim < 2 or not len(x):
        raise ValueError(f"x must be a batch of one or more samples, got shape {tuple(x.shape)}")
    return x


@torch.no_grad()
def stream(net: nn.Module, x: Tensor) -> Any:
    """Run the samples of ``x`` in order, and keep the flux that each leaves. Returns the outputs.

    This is the one way of running a network that changes it. It always integrates, in float64,
    whatever the engine. Where Theorem 1 holds, what is left is solver error and is not kept. If a
    sample fails, the network stays as it was before the first.
    """
    crossbar_layers(net)
    gains: Gains = {}
    warned = False
    circuits: dict[tuple[CrossbarLayer, int], tuple[Circuit, bool]] = {}

    def in_order(call: Call) -> list[Tensor]:
        nonlocal warned
        key = call.wiring.members[0].layer, call.group
        if key not in circuits:
            circuit = precise_circuit(call)
            circuits[key] = circuit, not circuit.retraces
        circuit, stays = circuits[key]
        warned = warned or call.wiring.check_voltages(circuit, call.samples.double())
        gained, rows = gains_of(call, circuit, gains), []
        for sample in call.samples.double().split(1):
            drives, left = disturb(circuit, sample, gained)
            rows.append(drives)
            for total, flux in zip(gained, left, strict=True) if stays else ():
                total += flux
        return [torch.cat(drives) for drives in zip(*rows, strict=True)]

    samples = checked_batch(x).split(1)
    label = "streaming (lifetime extrapolates this faster)"
    outputs = _progress.mapped(lambda one: run_intercepted(net, one, in_order), samples, label)
    keep(gains)
    return torch.cat(outputs) if isinstance(outputs[0], Tensor) else outputs
