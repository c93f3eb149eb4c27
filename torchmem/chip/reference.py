"""What a layer should hold: its targets, at the gain that it had before time passed.

A write sets that to what was asked for. A step of learning only marks the layer, which is read when
its targets are next needed. Time and use move the cells away from them. ``refresh`` brings them
back, and ``compensate_drift`` the size of the outputs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor, nn

from torchmem.nn.circuits.wiring import Wiring
from torchmem.nn.handle import Handle, handles_of
from torchmem.nn.sequential import circuits_of


def mean_output(handle: Handle) -> float:
    """The mean absolute output when each column is driven alone, with read noise."""
    crossbar = handle.crossbar()
    rows = crossbar.effective()
    if spread := handle.flaws.read_noise:
        rows = rows * (1 + spread * handle.hardware.noise("drift compensation").normal(rows))
    return float(crossbar.row_difference(rows, 0).abs().mean())


def note_size(handle: Handle) -> None:
    """To be called before time or use moves the cells of a layer."""
    age = handle.layer.age
    if handle.hardware.fresh is None and age is not None and not age.any():
        handle.refit(fresh=(mean_output(handle), float(handle.layer.gain)))


def renew(handle: Handle) -> None:
    """After a write: the layer is as it should be."""
    handle.forget_tuning()
    _note_if_aged(handle)


def _note_if_aged(handle: Handle) -> None:
    """``note_size`` passes over a layer with old cells, so its size is noted now."""
    aged = handle.layer.age is not None and bool(handle.layer.age.any())
    fresh = (mean_output(handle), float(handle.layer.gain)) if aged else None
    handle.refit(fresh=fresh, compensation=1.0)


def mark_learnt(handle: Handle) -> None:
    """After a step of learning: the layer is as it should be, with the gain that it has now."""
    hardware = handle.hardware
    if hardware.learnt or handle.layer.target is None or hardware.statistics is not None:
        return
    ranges = hardware.ranges
    ranges = ranges and replace(ranges, drive=ranges.drive * hardware.compensation)
    handle.forget_tuning()
    handle.refit(learnt=True, fresh=None, compensation=1.0, ranges=ranges)


class Learnt:
    """Makes targets of what layers have learnt, by measuring them.

    Attributes:
        reader: Measures a circuit's layer. A chip cannot read itself, so ``programming`` sets it.
    """

    reader: Callable[[Wiring, int], Tensor]

    @classmethod
    def keep(cls, net: nn.Module) -> None:
        """To be called before targets are used, and before anything but learning moves cells."""
        marked = any(handle.hardware.learnt for handle in handles_of(net))
        for wiring in circuits_of(net) if marked else ():
            for at, member in enumerate(wiring.members):
                if member.hardware.learnt:
                    member.remember(cls.reader(wiring, at), member.layer.faults, member.last_write)
                    _note_if_aged(member)
