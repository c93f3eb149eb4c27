"""What use does to a chip: read disturb."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchmem import _progress
from torchmem.chip.reference import Learnt, note_size
from torchmem.circuit.network import Circuit
from torchmem.dynamics.disturb import disturb, nothing_left
from torchmem.nn.circuits.interception import (
    batches,
    inferences_in,
    may_be_time_first,
    run_intercepted,
)
from torchmem.nn.circuits.wiring import Call
from torchmem.nn.handle import Handle
from torchmem.nn.interop.inputs import Batch
from torchmem.nn.layer import CrossbarLayer, crossbar_layers
from torchmem.nn.state.undo import AllOrNothing

LeftFlux = dict[tuple[CrossbarLayer, int], Tensor]
"""The flux left in each layer, or group of a convolution: see ``dynamics.disturb``."""


def left_in(call: Call, circuit: Circuit, fluxes: LeftFlux) -> list[Tensor]:
    """The entries of ``fluxes`` for the stages of ``call``, added as zeros where missing."""
    keys = [(member.layer, call.group) for member in call.wiring.members]
    if not fluxes.keys() >= set(keys):
        fluxes |= dict(zip(keys, nothing_left(circuit), strict=True)) | fluxes
    return [fluxes[key] for key in keys]


def precise_circuit(call: Call) -> Circuit:
    """The call's circuit in float64: what an inference leaves is a small difference of fluxes."""
    circuit = call.wiring.circuit(torch.float64, call.group)
    if call.samples.dtype == torch.float64:
        return circuit
    solver = circuit.solver  # float32 buffers could not keep what float64's tolerances would add
    tolerances = {"rtol": 1e-6, "atol": 1e-9, "kernel_tolerance": 1e-6}
    unset: dict[str, Any] = {k: v for k, v in tolerances.items() if getattr(solver, k) is None}
    return replace(circuit, solver=replace(solver, **unset))


def keep(net: nn.Module, left: LeftFlux) -> None:
    """Add ``left`` to the fluxes of the closed memristors."""
    crossbars = {layer: Handle("", layer).crossbar() for layer, _ in left}
    fluxes = {layer: layer.flux.to(torch.float64, copy=True).contiguous() for layer in crossbars}
    for (layer, group), more in left.items():
        crossbar = crossbars[layer]
        closed = crossbar.group_rows(crossbar.switches, group)
        moved = more[0].expand(closed.shape[:2].numel(), -1).reshape(closed.shape)
        crossbar.group_rows(fluxes[layer], group).add_(moved * closed)
    with AllOrNothing(net):
        Learnt.keep(net)
        for layer, flux in fluxes.items():
            note_size(handle := Handle("", layer))
            handle.store(handle.kind.limited(flux))


def checked_batches(net: nn.Module, x: Any) -> list[Batch]:
    if isinstance(x, Tensor) and (x.ndim < 2 or not len(x)):
        raise ValueError(f"x must be a batch of one or more samples, got shape {tuple(x.shape)}")
    found = list(batches(net, x))
    if not all(batch.first.data.numel() for batch in found):
        raise ValueError("x must be a batch of one or more samples, but it is empty")
    return found


def _one_by_one(net: nn.Module, batch: Batch) -> list[Batch]:
    """The samples of a batch, or the batch whole where it is not certain how to cut it."""
    x, *others = (*batch.args, *batch.kwargs.values())
    if others or not isinstance(x, Tensor) or x.ndim < 2 or may_be_time_first(net):
        return [batch]
    cuts = batch.args and inferences_in(net, batch)[0] == len(x)
    return [Batch((one,)) for one in x.split(1)] if cuts else [batch]


@torch.no_grad()
def stream(net: nn.Module, x: Any) -> Any:
    """Run the samples of ``x`` in order, and keep the flux that each leaves. Returns the outputs.

    This is the one way of running a network that changes it. It always integrates, in float64,
    whatever the engine. Where Theorem 1 holds, what is left is solver error and is not kept. If a
    sample fails, the network stays as it was before the first.

    ``x`` may also be a tuple of arguments, a dict of keyword arguments, or a DataLoader. The model
    is called once for each sample of a tensor. Several arguments go into one call, in which each
    circuit takes its signals in order. Outputs that are not tensors come as a list with an entry
    for each call, except that a tuple or dict gives the output of its one call.
    """
    crossbar_layers(net)
    fluxes: LeftFlux = {}
    warned = False
    circuits: dict[tuple[CrossbarLayer, int], Circuit] = {}

    def in_order(call: Call) -> list[Tensor]:
        nonlocal warned
        key = call.wiring.members[0].layer, call.group
        if key not in circuits:
            circuits[key] = precise_circuit(call)
        circuit = circuits[key]
        warned = warned or call.wiring.check_voltages(circuit, call.samples.double())
        so_far, rows = left_in(call, circuit, fluxes), []
        for sample in call.samples.double().split(1):
            drives, left = disturb(circuit, sample, so_far)
            rows.append(drives)
            for total, flux in () if circuit.retraces else zip(so_far, left, strict=True):
                total += flux
        return [torch.cat(drives) for drives in zip(*rows, strict=True)]

    found = checked_batches(net, x)
    whole = isinstance(x, tuple | Mapping)
    samples = found if whole else [one for batch in found for one in _one_by_one(net, batch)]
    label = "streaming (lifetime extrapolates this faster)"
    outputs = _progress.mapped(lambda one: run_intercepted(net, one, in_order), samples, label)
    keep(net, fluxes)
    if whole:
        return outputs[0]
    shapes = {y.shape[1:] if isinstance(y, Tensor) and y.ndim else None for y in outputs}
    return torch.cat(outputs) if len(shapes) == 1 and None not in shapes else outputs
