"""Warnings for a network that will hold a model's weights, and yet not compute as it does."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain

from torch import nn

from torchmem import _checks
from torchmem.errors import AccuracyWarning
from torchmem.nn.activations import is_inert
from torchmem.nn.circuits.wiring import Member
from torchmem.nn.handle import Handle
from torchmem.nn.layer import CrossbarLayer
from torchmem.programming.targets import placed_origin

_GAIN_CHANGE = 0.1


def warn_of_other_differences(net: nn.Module, model: nn.Module, members: Sequence[Member]) -> None:
    """Programming writes crossbars alone: activations and digital weights stay the network's."""
    if not all(member.origin for member in members):
        return  # built by hand, so its names say nothing about the model's
    theirs = dict(model.named_modules(remove_duplicate=False))
    names = [
        name for name, ours in _digital_parts(net) if name in theirs and _differ(ours, theirs[name])
    ]
    if names:
        _checks.warn(
            f"the model differs from the network in {', '.join(map(repr, names[:8]))}, which are "
            "not on a crossbar and are not programmed; convert the model again to take them over",
            AccuracyWarning,
        )


def _digital_parts(net: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """The modules that are no crossbars, by their names in the digital model."""
    absorbed: set[nn.Module] = set()
    for name, module in net.named_modules():
        if isinstance(module, CrossbarLayer):
            activation = module._modules.get("activation")
            absorbed.update(() if activation is None else activation.modules())
            handle = Handle(name, module)
            origin = placed_origin(handle) or handle.origin
            if activation is not None and origin and origin.activation:
                yield from activation.named_modules(prefix=origin.activation)
        elif module not in absorbed and not is_inert(module):
            yield name, module


def _differ(ours: nn.Module, theirs: nn.Module) -> bool:
    if not ours._modules and type(ours) is not type(theirs):
        return True
    mine, tensors = (
        dict(chain(module.named_parameters(recurse=False), module.named_buffers(recurse=False)))
        for module in (ours, theirs)
    )
    shared = ((mine[name], tensors[name]) for name in mine.keys() & tensors.keys())
    return any(not a.nan_to_num().equal(b.to(a).nan_to_num()) for a, b in shared)


def warn_of_stale_ranges(members: Sequence[Member], gains: Sequence[float]) -> None:
    """Converter ranges belong to the weights that they were calibrated with."""
    for member, gain in zip(members, gains, strict=True):
        flaws = member.flaws
        if not (member.hardware.ranges and (flaws.dac_bits or flaws.adc_bits)):
            continue
        if abs(float(member.layer.gain) / gain - 1) > _GAIN_CHANGE:
            change = "change in scale"
        elif member.last_write is None and (flaws.stuck_on or flaws.stuck_off):
            change = "were calibrated with its stuck cells, which this write makes up for"
        else:
            continue
        _checks.warn(
            f"the weights of {member.label} {change}, but the converters keep their ranges; call "
            "calibrate(net, x) afterwards",
            AccuracyWarning,
        )
        return
