"""Setting signal scales and converter ranges from sample inputs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchmem._tensors import largest
from torchmem.circuit.network import Stage, closed_form
from torchmem.nn.handle import handles_of
from torchmem.nn.hardware import Ranges
from torchmem.nn.interception import run_intercepted
from torchmem.nn.wiring import Call

M = TypeVar("M", bound=nn.Module)


@dataclass
class _Seen:
    lowest: float = math.inf
    input: float = 0.0
    drive: float = 0.0

    def take(self, stage: Stage, signal: Tensor) -> None:
        self.lowest = min(self.lowest, float(signal.min()))
        self.input = max(self.input, largest(signal))
        crossbar = stage.crossbar
        for tile, span in zip(crossbar.column_tiles, crossbar.tiling.column_spans, strict=True):
            part = signal[:, span.start : span.stop]
            weight, bias = crossbar.at_rest(signal.dtype)
            columns = weight[:, span.start : span.stop]
            drive = nn.functional.linear(part, columns, bias if tile.has_bias else None)
            self.drive = max(self.drive, largest(drive) + abs(stage.periphery.offset))


def calibrate(net: M, x: Any) -> M:
    """Set every layer's signal scale and converter ranges from sample inputs. Returns ``net``.

    The largest signal that a layer receives is put at the read voltage and at its DAC's full
    scale, and the largest drive of a layer or tile at its ADC's. ``x`` is a batch as ``net`` takes
    it, or a tuple of arguments.
    """
    handles = handles_of(net)
    seen = {handle.layer: _Seen() for handle in handles}

    def watch(call: Call) -> list[Tensor]:
        circuit, signal = call.circuit(converters=False).exact(), call.samples
        # The signals are not scaled yet, so a current that bends is taken where it is straight.
        faint = (replace(stage, volts=1e-6 * stage.volts) for stage in circuit.stages)
        circuit = replace(circuit, stages=tuple(faint))
        drives = closed_form(circuit, signal, every_stage=True)
        for member, stage, drive in zip(call.wiring.members, circuit.stages, drives, strict=True):
            if len(signal):
                seen[member.layer].take(stage, signal)
            signal = stage.activation(drive.clone())
        return drives

    with torch.no_grad():
        run_intercepted(net, x, watch)
    if all(found.lowest == math.inf for found in seen.values()):
        raise ValueError("calibration needs at least one sample that reaches a crossbar")
    ranges = {
        layer: Ranges(found.input or 1.0, found.lowest < 0, found.drive or 1.0)
        for layer, found in seen.items()
        if found.lowest < math.inf
    }
    for handle in handles:
        if handle.layer in ranges:
            handle.refit(ranges=ranges[handle.layer])
    return net
