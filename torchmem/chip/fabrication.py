"""Making a network one particular imperfect chip."""

from __future__ import annotations

from typing import TypeVar

import torch
from torch import nn

from torchmem import _checks
from torchmem.chip.drawing import show_statistics
from torchmem.chip.reference import Learnt
from torchmem.chip.seeds import next_seed
from torchmem.circuit.imperfections import Imperfections, checked_imperfections
from torchmem.circuit.mapping import nearest_levels
from torchmem.errors import AccuracyWarning
from torchmem.memristors.base import flux_at
from torchmem.nn.handle import Handle, handles_of
from torchmem.nn.state.undo import AllOrNothing

M = TypeVar("M", bound=nn.Module)


def checked_seed(seed: int | None) -> int:
    """Without a seed, a new one, which ``torch.manual_seed`` makes the same on every run."""
    return next_seed() if seed is None else _checks.integer("seed", seed, minimum=0)


def set_imperfections(net: M, imperfections: Imperfections, seed: int | None = None) -> M:
    """Make ``net`` a newly drawn chip with these imperfections, in place. Returns ``net``.

    Fluxes, switches, targets and ages stay as they are, so the result is an open-loop chip until it
    is programmed or refreshed. One seed gives one chip.
    """
    checked_imperfections(imperfections)
    handles, seed = handles_of(net), checked_seed(seed)
    for handle in handles:
        check_imperfections(handle, imperfections)
    if any(handle.layer.faults is not None and handle.layer.faults.any() for handle in handles):
        _checks.warn(
            "the network's switches and targets make up for the faults of its old chip, and stay "
            "so; program it again, or redraw a network that was converted with write=False",
            AccuracyWarning,
        )
    with AllOrNothing(net):
        Learnt.keep(net)
        for number, handle in enumerate(handles):
            fabricate(handle, imperfections, seed, number)
            if imperfections.levels:  # a chip with levels holds nothing else
                law = handle.layer.memristor
                held = law.memductance(handle.layer.flux.double())
                handle.store(flux_at(law, nearest_levels(held, law, imperfections.levels)))
            show_statistics(handle)
    return net


def check_imperfections(handle: Handle, imperfections: Imperfections) -> None:
    """Refuse those that mean nothing on this layer."""
    names = ("drift", "write_noise", "threshold_variation")
    handle.kind.check_use(handle.label, **{name: getattr(imperfections, name) for name in names})


def fabricate(
    handle: Handle, imperfections: Imperfections, seed: int, number: int, blank: bool = False
) -> None:
    """Draw a layer anew. Unless it is ``blank``, it keeps its targets, or takes its fluxes' own."""
    check_imperfections(handle, imperfections)
    layer, targets = handle.layer, handle.layer.target
    if targets is None and not blank:
        targets = layer.memristor.memductance(layer.flux.double())
    handle.refit(imperfections=imperfections, seed=seed, number=number)
    with torch.inference_mode(False):
        buffers = handle.hardware.draw(layer.flux)
        # The fluxes keep what they have lost, so drift must not start again at its steepest.
        if layer.age is not None and layer.age.any():
            buffers["age"] = layer.age
        for name, values in buffers.items():
            setattr(layer, name, values)
    if imperfections.levels and targets is not None:
        targets = nearest_levels(targets.double(), layer.memristor, imperfections.levels)
    handle.remember(targets)
