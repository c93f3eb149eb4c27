"""Setting signal scales and converter ranges from sample inputs."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem._tensors import largest
from torchmem.circuit.crossbar import Crossbar
from torchmem.circuit.network import Stage
from torchmem.circuit.periphery import Periphery
from torchmem.circuit.readout import Matrix, linear, read_out
from torchmem.nn.circuits.interception import run_intercepted
from torchmem.nn.circuits.wiring import Call
from torchmem.nn.handle import handles_of
from torchmem.nn.state.hardware import Ranges
from torchmem.nn.state.undo import AllOrNothing

M = TypeVar("M", bound=nn.Module)


_MOST_KEPT = 1 << 22  # magnitudes of one layer; beyond that, a random part of them stands for all


class _Magnitudes:
    """The largest of all that it is shown, or a quantile of them."""

    def __init__(self, quantile: float) -> None:
        self._quantile, self._largest, self._share = quantile, 0.0, 1.0
        self._kept: list[Tensor] = []
        self._generator = torch.Generator().manual_seed(0)

    def take(self, values: Tensor) -> None:
        self._largest = max(self._largest, largest(values))
        if self._quantile < 1:
            self._kept.append(self._thinned(values.abs().flatten().cpu(), self._share))
            while sum(map(len, self._kept)) > _MOST_KEPT:
                self._kept, self._share = (
                    [self._thinned(torch.cat(self._kept), 0.5)],
                    self._share / 2,
                )

    def _thinned(self, values: Tensor, share: float) -> Tensor:
        if share == 1:
            return values
        return values[torch.rand(len(values), generator=self._generator, device="cpu") < share]

    def result(self) -> float:
        """Where the quantile is zero, as for a very sparse signal, the largest."""
        if not sum(map(len, self._kept)):
            return self._largest
        return float(torch.cat(self._kept).double().quantile(self._quantile)) or self._largest


def observed(crossbar: Crossbar, signal: Tensor, observe: Callable[[Tensor], object]) -> Tensor:
    """The crossbar's product, with each tile's part of it shown to ``observe``.

    The signals are not scaled yet, so a current that bends is taken where it is straight.
    """

    def product(x: Tensor, columns: slice, matrix: Matrix) -> Tensor:
        observe(drive := linear(x, columns, matrix))
        return drive

    return read_out(signal, crossbar.tiles(apart=True), Periphery(), product)


class _Seen:
    def __init__(self, quantile: float) -> None:
        self.lowest, self.offset = math.inf, 0.0
        self.input, self.drive = _Magnitudes(quantile), _Magnitudes(quantile)

    def take(self, stage: Stage, signal: Tensor) -> Tensor:
        """Returns the stage's drive."""
        if len(signal):
            self.lowest, self.offset = min(self.lowest, float(signal.min())), stage.periphery.offset
        self.input.take(signal)
        return stage.biased(observed(stage.crossbar, signal, self.drive.take).add_(self.offset))

    def ranges(self, compensation: float) -> Ranges:
        drive = (self.drive.result() + abs(self.offset)) / compensation
        return Ranges(self.input.result() or 1.0, self.lowest < 0, drive or 1.0)


def calibrate(net: M, x: Any, quantile: float = 1.0) -> M:
    """Set every layer's signal scale and converter ranges from sample inputs. Returns ``net``.

    The largest signal that a layer receives is put at the read voltage and at its DAC's full
    scale, and the largest drive of a layer or tile at its ADC's. ``x`` is a batch as ``net`` takes
    it, a tuple of arguments, a dict of keyword arguments, or a DataLoader.

    With a ``quantile`` such as 0.999, that quantile of the magnitudes takes the place of the
    largest. The few values beyond it are clipped, and all others get finer steps.
    """
    if not 0 < _checks.number("quantile", quantile) <= 1:
        raise ValueError(f"quantile must be above 0 and at most 1, such as 0.999; got {quantile}")
    handles = handles_of(net)
    seen = {handle.layer: _Seen(float(quantile)) for handle in handles}

    def watch(call: Call) -> list[Tensor]:
        stages, signal, drives = call.circuit(converters=False).stages, call.samples, []
        for member, stage in zip(call.wiring.members, stages, strict=True):
            drives.append(seen[member.layer].take(stage, signal))
            signal = stage.activation(drives[-1].clone())
        return drives

    with torch.no_grad():
        run_intercepted(net, x, watch)
    if all(found.lowest == math.inf for found in seen.values()):
        raise ValueError("calibration needs at least one sample that reaches a crossbar")
    with AllOrNothing(net):
        for handle in handles:
            if (found := seen[handle.layer]).lowest < math.inf:
                handle.refit(ranges=found.ranges(handle.hardware.compensation))
    return net
