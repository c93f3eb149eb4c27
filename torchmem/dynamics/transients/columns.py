"""The transient with ideal wires: one state for each column that a neuron drives."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmem._tensors import largest
from torchmem.circuit.network import Circuit
from torchmem.circuit.signal import DEFAULT_STROKE, Phase
from torchmem.dynamics.kernels.currents import Kernel, choose_kernel, total_kernel
from torchmem.dynamics.kernels.source import source_response
from torchmem.dynamics.transients.base import Instant, Start, Transient


class ColumnTransient(Transient):
    """Sources drive the first stage and the bias columns, whose excursions need no solver."""

    def __init__(self, circuit: Circuit, x: Tensor, start: Start = None) -> None:
        super().__init__(circuit, x, start)
        self._widths = [0, *(stage.crossbar.inputs for stage in circuit.stages[1:])]
        self.width, self.rests = sum(self._widths), False
        self._peak = circuit.signal.peak
        self._kernels: dict[int, tuple[Kernel, float]] = {}
        if start is None:
            self._source = source_response(
                circuit.stages[0].crossbar, self.x, self.strokes[0] * self._peak, circuit.solver
            )

    def product(self, index: int, instant: Instant, signal: Tensor) -> Tensor:
        crossbar = self.circuit.stages[index].crossbar
        bias_moved = self.strokes[index] * instant.integral * crossbar.flux_scale
        if index == 0 and self.start is None:
            drive = self._source(instant.integral / self._peak)
        else:
            excursion = self._excursion(index, instant)
            if self.start is not None:
                start = self.start[index][:, 0].to(signal.dtype)
                excursion = excursion + start[:, : crossbar.inputs] / crossbar.flux_scale
                bias_moved += float(start[0, -1])
            drive = self._kernel(index, excursion, signal)(excursion, signal)
        if crossbar.has_bias:
            drive += crossbar.bias_column.weights(bias_moved).squeeze(1).to(drive.dtype)
        return drive

    def slope(self, phase: Phase, progress: float, state: Tensor) -> Tensor:
        instant, slope = Instant(phase, phase.integral(progress), state), torch.empty_like(state)
        signal = self.x
        for index, part in enumerate(slope.split(self._widths[1:], 1)):
            signal = self.circuit.fire(index, self.drive(index, instant, signal), phase.sign)
            torch.mul(signal, phase.sign * phase.length * self.strokes[index + 1], out=part)
        return slope

    def excursions(self, instant: Instant) -> list[Tensor]:
        moved = []
        for index, stage in enumerate(self.circuit.stages):
            bias = self.strokes[index] * instant.integral
            columns = stage.crossbar.with_bias_signal(self._excursion(index, instant), bias)
            moved.append(columns[:, None] * stage.crossbar.flux_scale)
        return moved

    def power(self, index: int, excursion: Tensor, signal: Tensor, sign: float) -> Tensor:
        stage = self.circuit.stages[index]
        crossbar = stage.crossbar
        moved = excursion[:, 0, : crossbar.inputs] / crossbar.flux_scale
        reach = max(largest(moved), DEFAULT_STROKE)
        kernel = total_kernel(crossbar, reach, self.solver, signal.dtype)
        inside = kernel(moved, signal.square()).sum(1)
        if crossbar.has_bias:
            inside += float(crossbar.bias_column.conducting(float(excursion[0, 0, -1])).sum())
        return torch.stack([stage.volts**2 * inside, torch.zeros_like(inside)])

    def _excursion(self, index: int, instant: Instant) -> Tensor:
        if index == 0:
            return self.x * (self.strokes[0] * instant.integral)
        return instant.state.narrow(1, sum(self._widths[:index]), self._widths[index])

    def _kernel(self, index: int, excursion: Tensor, signal: Tensor) -> Kernel:
        """The stage's kernel, exchanged for a wider one whenever the state leaves its range."""
        needed = largest(excursion)
        if index not in self._kernels:
            needed += self.strokes[index] * self._peak * largest(signal)
        elif needed <= self._kernels[index][1]:
            return self._kernels[index][0]
        crossbar = self.circuit.stages[index].crossbar
        self._kernels[index] = choose_kernel(crossbar, needed, self.circuit.solver, signal.dtype)
        return self._kernels[index][0]
