"""A chip whose cells are drawn from measured statistics, and not simulated pulse by pulse.

Its state follows from its targets, its seed, the number of its writes and its age. So two steps of
ageing are the same as one, and a checkpoint needs nothing more.
"""

from __future__ import annotations

from functools import cache, partial

import torch
from torch import Tensor

from torchmem._tensors import distinct, uniform
from torchmem.circuit.mapping import Layout
from torchmem.circuit.periphery import Noise
from torchmem.circuit.statistics import drawn
from torchmem.memristors.base import flux_at
from torchmem.nn.handle import Handle

_BLOCK = 1 << 17  # cells at once, for the cache


def _draw(handle: Handle, targets: Tensor, writes: int, age: float) -> None:
    hardware, layer = handle.hardware, handle.layer
    assert hardware.statistics is not None

    @cache
    def generator(purpose: str) -> torch.Generator:
        stream = Noise(hardware.seed, hardware.number, f"statistics {writes}: {purpose}")
        return stream.generator(torch.device("cpu"))

    def numbers(like: Tensor, purpose: str) -> Tensor:
        blank = torch.empty(len(like), dtype=torch.float32, device="cpu")
        return blank.normal_(generator=generator(purpose)).to(like)

    # torch draws normal numbers in sixteens, so a short last block would get others than it had.
    starts = list(range(_BLOCK, targets.numel() - 15, _BLOCK))
    flux, blocks = layer.flux.new_empty(targets.numel()), targets.flatten().tensor_split(starts)
    for aims, part in zip(blocks, flux.tensor_split(starts), strict=True):
        own = aims.to(flux.dtype).double()
        found = drawn(hardware.statistics, own, age, partial(numbers, own))
        part.copy_(flux_at(layer.memristor, found))
    handle.store(flux.view(targets.shape))
    layer.age = uniform(age, targets, torch.float64)


def show_statistics(handle: Handle, later: float = 0.0) -> None:
    """Give drawn cells what their statistics say of their targets, so many seconds ``later``."""
    layer = handle.layer
    if handle.kind.drawn and (targets := layer.target) is not None:
        age = 0.0 if layer.age is None else float(distinct(layer.age).max())
        _draw(handle, targets, handle.hardware.writes, age + later)


def new_write(handle: Handle, targets: Tensor) -> Tensor:
    """Draw the cells anew for these targets. Returns their errors."""
    layer, writes = handle.layer, handle.hardware.writes + (handle.layer.faults is not None)
    _draw(handle, targets, writes, 0.0)
    handle.refit(writes=writes)
    return (targets - layer.memristor.memductance(layer.flux.double())).to(handle.dtype)


def first_write(handle: Handle, layout: Layout, written: bool) -> None:
    """For a new layer: no report is made. A layer that was ``written`` has faults, and none set."""
    handle.store(None, layout.switches, layout.gain, **layout.digital)
    _draw(handle, layout.memductance, 0, 0.0)
    handle.remember(
        layout.memductance, uniform(0, layout.switches, torch.int8) if written else None
    )
