"""A chip whose cells are drawn from measured statistics, and not simulated pulse by pulse.

Its state follows from its targets, its seed, the number of its writes and its age. So two steps of
ageing are the same as one, and a checkpoint needs nothing more.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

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
    def numbers(purpose: str) -> Tensor:
        stream = Noise(hardware.seed, hardware.number, f"statistics {writes}: {purpose}")
        blank = torch.empty(targets.numel(), dtype=torch.float32, device="cpu")
        return blank.normal_(generator=stream.generator(blank.device)).to(targets.device)

    def numbers_of(part: slice) -> Callable[[str], Tensor]:
        return lambda purpose: numbers(purpose)[part].double()

    aims, flux = targets.flatten(), layer.flux.new_empty(targets.numel())
    for start in range(0, len(aims), _BLOCK):
        part = slice(start, start + _BLOCK)
        own = aims[part].to(flux.dtype).double()
        found = drawn(hardware.statistics, own, age, numbers_of(part))
        flux[part] = flux_at(layer.memristor, found)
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
