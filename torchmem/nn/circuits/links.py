"""Coupled circuits whose layers are called one by one.

A model's own ``forward`` does so with linked layers, and a Sequential if they have hooks. Calling
the first layer solves the whole circuit, and each layer in turn returns its share of the solution,
provided that it is given what the neurons before it gave.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem.circuit.crossbar import Crossbar
from torchmem.circuit.neurons import as_function
from torchmem.errors import AccuracyWarning
from torchmem.nn.circuits.gradients import warn_in_backward, with_gradient
from torchmem.nn.circuits.wiring import Member, Wiring
from torchmem.nn.layer import CrossbarLayer
from torchmem.nn.state.checkpoint import describe_activation
from torchmem.nn.state.settings import set_own_settings

_LINK = "_link"


@dataclass(frozen=True)
class Link:
    """A layer's neuron, and the layer that this drives. Links run one way, and so make no cycle."""

    neuron: nn.Module
    target: CrossbarLayer | None


def link(members: Sequence[Member]) -> None:
    """Make these layers one circuit."""
    targets = [*(member.layer for member in members[1:]), None]
    for member, target in zip(members, targets, strict=True):
        vars(member.layer)[_LINK] = Link(member.neuron, target)
        set_own_settings(member.layer, member.layer._settings)  # so that configure asks it


def link_of(layer: nn.Module) -> Link | None:
    return vars(layer).get(_LINK)


def sums_digitally(layer: CrossbarLayer) -> bool:
    """Whether it is encoded or has an ADC for each tile, and so is no part of a longer circuit."""
    return bool(layer._hardware.choice or (layer.tile and layer._hardware.flaws.adc_bits))


def circuit_from(layer: CrossbarLayer, names: dict[CrossbarLayer, str] | None = None) -> Wiring:
    """The layer and those that it drives; with ``names``, as far as they are among these."""
    members, present = [], layer
    while True:
        (member,) = Wiring.alone(present, None if names is None else names[present]).members
        onward = link_of(present)
        members.append(member if onward is None else Member(member.name, present, onward.neuron))
        target = None if onward is None else onward.target
        if target is None or sums_digitally(present) or sums_digitally(target):
            break
        if names is not None and target not in names:
            break
        present = target
    return Wiring(tuple(members), layer._settings)


def circuits_among(names: dict[CrossbarLayer, str]) -> dict[CrossbarLayer, Wiring]:
    """For each linked one of these named layers, the whole circuit that it is part of."""
    onward = [circuit_from(layer, names) for layer in names if link_of(layer)]
    onward.sort(key=lambda wiring: len(wiring.members))  # so that the longest has the last word
    return {member.layer: wiring for wiring in onward for member in wiring.members}


def describe(layer: CrossbarLayer) -> dict[str, Any] | None:
    """The layer's link, for a checkpoint."""
    if (onward := link_of(layer)) is None:
        return None
    target = onward.target and Wiring.alone(onward.target).members[0].name
    return {"neuron": describe_activation(onward.neuron), "drives": target}


def coupling_matters(members: Sequence[Member]) -> bool:
    """Whether these layers give other outputs as one circuit than one by one."""
    flaws = [member.flaws for member in members]
    return any(f.dac_bits or f.adc_bits or f.offset or f.timing_skew for f in flaws)


@dataclass(frozen=True)
class _Share:
    """What awaits a layer: the signal that it should get, and the drives from there on."""

    signal: Tensor
    drives: list[Tensor]
    crossbar: Crossbar


class _Waiting(threading.local):
    def __init__(self) -> None:
        self.shares: WeakKeyDictionary[CrossbarLayer, _Share] = WeakKeyDictionary()
        self.onward: dict[CrossbarLayer, Wiring] = {}


_waiting = _Waiting()


@contextmanager
def called_in_turn(wiring: Wiring) -> Iterator[None]:
    """Meanwhile, the layers of this circuit behave as if they were linked."""
    before, members = _waiting.onward, wiring.members
    _waiting.onward = {
        m.layer: Wiring(members[at:], wiring.settings) for at, m in enumerate(members)
    }
    try:
        yield
    finally:
        _waiting.onward = before


def drive_of(layer: CrossbarLayer, x: Tensor) -> Tensor:
    """The drive of a layer that is called. Another signal than its circuit's is solved anew."""
    linked = link_of(layer) is not None
    if (wiring := circuit_from(layer) if linked else _waiting.onward.get(layer)) is None:
        return Wiring.alone(layer).drives(x)[0]
    share, (first, *rest) = _waiting.shares.pop(layer, None), wiring.members
    fits = share is not None and isinstance(x, Tensor) and share.signal.equal(x)
    with torch.no_grad():
        if share is not None and fits and share.crossbar is first.crossbar():
            drive, *later = share.drives
        else:
            drive, *later = wiring.drives(x, every_stage=True)
        if linked and share is not None and not fits and coupling_matters(wiring.members):
            _checks.warn(
                f"{first.label} got another signal than the layer that is coupled to it gave, so "
                "it starts a circuit of its own in this call. Call net.eval() if dropout is the "
                "cause, or convert without coupled='trace'",
                AccuracyWarning,
            )
        if rest:
            signal = as_function(first.neuron, drive.dtype, drive.device)(drive.clone())
            _waiting.shares[rest[0].layer] = _Share(signal, later, rest[0].crossbar())
    drive = with_gradient(drive, layer, x)
    warn_in_backward(drive, layer)
    return drive
