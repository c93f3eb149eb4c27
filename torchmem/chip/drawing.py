"""A chip whose cells are drawn from measured statistics, and not simulated pulse by pulse.

Its state follows from its targets, its seed, the number of its writes and its age. So two steps of
ageing are the same as one, and a checkpoint needs nothing more.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchmem.circuit.periphery import Noise
from torchmem.circuit.statistics import drawn
from torchmem.memristors.base import flux_at
from torchmem.nn.handle import Handle


def _conductances(handle: Handle, targets: Tensor, writes: int, age: float) -> Tensor:
    hardware = handle.hardware
    assert hardware.statistics is not None
    blank = torch.empty(targets.shape, dtype=torch.float32, device="cpu")

    def normal(purpose: str) -> Tensor:
        stream = Noise(hardware.seed, hardware.number, f"statistics {writes}: {purpose}")
        return stream.normal(blank).to(targets.device)

    return drawn(hardware.statistics, targets.to(handle.layer.flux.dtype).double(), age, normal)


def show_statistics(handle: Handle) -> None:
    """Give the cells what the statistics say of their targets and age, if there are statistics."""
    layer = handle.layer
    if handle.hardware.statistics is not None and layer.target is not None:
        age = 0.0 if layer.age is None else float(layer.age.max())
        found = _conductances(handle, layer.target, handle.hardware.writes, age)
        handle.store(flux_at(layer.memristor, found))


def new_write(handle: Handle, targets: Tensor) -> Tensor:
    """Draw the cells anew for these targets. Returns their errors."""
    layer, writes = handle.layer, handle.hardware.writes + (handle.layer.faults is not None)
    found = _conductances(handle, targets, writes, 0.0)
    handle.store(flux_at(layer.memristor, found))
    handle.refit(writes=writes)
    layer.age = torch.zeros_like(found)
    return (targets - found).to(layer.flux.dtype)
