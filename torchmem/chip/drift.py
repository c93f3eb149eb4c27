"""What time does to a chip, and the usual remedy."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import nn

from torchmem import _checks
from torchmem.chip.drawing import show_statistics
from torchmem.chip.reference import Learnt, mean_output, note_size
from torchmem.memristors.base import flux_at
from torchmem.nn.handle import Handle, handles_of
from torchmem.nn.state.undo import AllOrNothing

M = TypeVar("M", bound=nn.Module)


def _drifting(net: nn.Module) -> list[Handle]:
    drifting = [handle for handle in handles_of(net) if handle.layer.age is not None]
    if any(handle.flaws.drift or handle.hardware.statistics for handle in drifting):
        return drifting
    raise ValueError(
        "the network does not drift; convert it with Imperfections(drift=...), or with statistics "
        "as in presets.pcm()"
    )


@torch.no_grad()
def _change_each(net: M, change: Callable[[Handle], None]) -> M:
    with AllOrNothing(net):
        Learnt.keep(net)
        for handle in _drifting(net):
            change(handle)
    return net


def age(net: M, seconds: float) -> M:
    """Let ``seconds`` pass, in place. Two calls add up. Returns ``net``.

    Under the ``drift`` of its imperfections, each memductance follows (1 + t)^−drift, with t the
    time since that memristor was last written, until it is all but at the bottom of its range. A
    chip with ``statistics`` follows those, and refuses an age that they do not cover.
    """
    if not 0 <= _checks.number("seconds", seconds) < math.inf:
        raise ValueError(f"seconds must be finite and at least 0, got {seconds}")
    return _change_each(net, lambda handle: _age(handle, float(seconds)))


def _age(handle: Handle, seconds: float) -> None:
    layer = handle.layer
    assert layer.age is not None
    note_size(handle)
    if handle.kind.drawn:
        show_statistics(handle, later=seconds)
        return
    before = layer.age.double()
    layer.age = after = before + seconds
    law, flux = layer.memristor, layer.flux.double()
    memductance = law.memductance(flux)
    aged = memductance * ((1 + after) / (1 + before)) ** -handle.flaws.drift
    # The very end of a range may lie at an infinite flux, from which no write could return.
    floor = law.reachable[0] + 0.05 * (law.working_range[0] - law.reachable[0])
    moves = (memductance > floor) & (aged < memductance)
    handle.store(flux_at(law, aged.clamp(min=floor)).where(moves, flux))


def compensate_drift(net: M) -> M:
    """Scale each layer's outputs to the size that they had when it was written or last learnt.

    As on real chips, each column is driven alone, and the mean absolute output is measured, with
    read noise but without converters. That undoes what all cells have lost, and not their spread.
    The factor shows in the layer's ``gain``, but acts after an ADC, whose range in amperes stays.
    In place; a new write or a refresh takes it back. Returns ``net``.
    """
    return _change_each(net, _compensate)


def _compensate(handle: Handle) -> None:
    layer, fresh = handle.layer, handle.hardware.fresh
    if fresh is None and layer.age is not None and layer.age.any() and layer.target is not None:
        # Nothing was measured before time passed, as in a checkpoint of format 1.
        aimed = handle.crossbar().row_difference(layer.target.double() * layer.switches, 0)
        fresh = float(aimed.abs().mean()), float(layer.gain)
    if fresh is not None and fresh[0] and (now := mean_output(handle)):
        handle.store(gain=float(layer.gain) * fresh[0] / now)
        handle.refit(fresh=fresh, compensation=float(layer.gain) / fresh[1])


def age_of(net: nn.Module) -> float:
    """The seconds since the oldest cell was written."""
    ages = (handle.layer.age for handle in _drifting(net))
    return max(float(seconds.max()) for seconds in ages if seconds is not None)


def covered_times(nets: list[nn.Module], times: list[float]) -> list[float]:
    """Those of ``times`` that all the networks' statistics cover, or of the ones that they list."""
    fits = {fit for net in nets for h in _drifting(net) if (fit := h.hardware.statistics)}
    if listed := [set(fit.times) for fit in fits if fit.times]:
        times = sorted(set.intersection(*listed))
    return [t for t in times if t > 0 and all(t <= (fit.longest or t) for fit in fits)]
