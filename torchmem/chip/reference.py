"""What a layer should hold: its targets, at the gain that it had before time passed.

A write sets that to what was asked for, and a step of learning to what the chip then computes
with. Time and use move the cells away from it. ``refresh`` brings it back, and
``compensate_drift`` the size of its outputs.
"""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from torchmem.circuit.crossbar import Crossbar
from torchmem.circuit.wires import series_resistance
from torchmem.nn.handle import Handle
from torchmem.nn.layer import CrossbarLayer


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
    """After a write: the layer is as it should be. If it has old cells, its size is noted now."""
    age = handle.layer.age
    handle.forget_tuning()
    aged = age is not None and bool(age.any())
    fresh = (mean_output(handle), float(handle.layer.gain)) if aged else None
    if fresh != handle.hardware.fresh or handle.hardware.compensation != 1:
        handle.refit(fresh=fresh, compensation=1.0)


class Learnt:
    """Makes what layers hold after a step of learning what they should hold.

    This stands for one exact read of the chip when training ends.
    """

    def __init__(self) -> None:
        self._known: dict[CrossbarLayer, tuple[Crossbar, Tensor | None]] = {}

    def adopt(self, handle: Handle, before: object = None, cells: Tensor | None = None) -> None:
        """It is faster if told which ``cells`` differ from those of the crossbar ``before``."""
        layer, hardware = handle.layer, handle.hardware
        if layer.target is None or hardware.statistics is not None:
            return
        now, (known, target) = handle.crossbar(), self._known.get(layer, (None, None))
        if target is layer.target and known is now:
            return
        if target is layer.target and known is before and cells is not None and not now.wires:
            handle.aim_at(cells, now.memductance_of(cells)(now.flux.take(cells).double()))
        else:
            held = now.memductance(now.flux.double())
            if now.wires:  # a read includes the wire in series with its cell
                held = held / (1 + held * series_resistance(now.wires, now.tiling, held))
            handle.aim_at(None, held)
        if (ranges := hardware.ranges) and hardware.compensation != 1:  # the raised gain stays
            handle.refit(ranges=replace(ranges, drive=ranges.drive * hardware.compensation))
        renew(handle)
        self._known[layer] = now, layer.target
