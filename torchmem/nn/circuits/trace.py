"""The circuit over time, as ``simulate`` returns it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchmem import _checks
from torchmem._tensors import largest
from torchmem.circuit.network import Circuit
from torchmem.dynamics.inference import in_chunks
from torchmem.dynamics.waveforms import Waveforms, record
from torchmem.nn.circuits.wiring import Wiring


class Trace:
    """Voltages, currents and fluxes during one block signal.

    Layers are counted from 0, over the crossbars of the circuit. ``*batch`` is the input's shape
    without its last dimension. A trace keeps the state that the network had when it was made.

    Attributes:
        times: (times,), in seconds from the start of the block signal.
        duration: T, the length of the whole block signal.
        output: (times, *batch, outputs): what the last neurons give, in the model's units. At T/2
            it is the network's output, before any digital step such as a softmax. Read noise and
            the ADC belong to a measurement, and are not in a trace. Of an encoded layer it is
            what the crossbar itself gives, and with ``input_bits`` the batch has those first.
    """

    def __init__(
        self, circuit: Circuit, times: Tensor, waveforms: Waveforms, batch: torch.Size
    ) -> None:
        self._circuit, self._waveforms, self._batch = circuit, waveforms, batch
        self.times, self.duration = times, circuit.signal.duration
        self.output = self._unflatten(waveforms.output)

    @property
    def read_at(self) -> float:
        """When the output is decoded: T/2, or T with ``signal="pulse"``."""
        return self._circuit.signal.read_at

    def voltages(self, layer: int) -> Tensor:
        """The column voltages P, (times, *batch, columns)."""
        return self._unflatten(self._waveforms.voltages[self._index(layer)])

    def currents(self, layer: int) -> Tensor:
        """The row currents J, (times, *batch, rows)."""
        index = self._index(layer)
        moved, voltages = self._waveforms.excursions[index], self._waveforms.voltages[index]
        crossbar = self._circuit.stages[index].crossbar
        currents = crossbar.row_currents(moved.flatten(0, 1), voltages.flatten(0, 1))
        return self._unflatten(currents.unflatten(0, moved.shape[:2]))

    def flux(self, layer: int) -> Tensor:
        """φ of every memristor, (times, *batch, rows, columns). Built on demand: it is large."""
        index = self._index(layer)
        crossbar = self._circuit.stages[index].crossbar
        moved = self._unflatten(self._waveforms.excursions[index])
        return crossbar.flux + moved * crossbar.switches

    def memductance(self, layer: int) -> Tensor:
        """W(φ) of every memristor, (times, *batch, rows, columns)."""
        return self._circuit.stages[self._index(layer)].crossbar.memductance(self.flux(layer))

    def residual_flux(self, layer: int) -> Tensor:
        """φ(T) − φ(0), (*batch, rows, columns), whichever ``times`` were asked for.

        Where Theorem 1 holds this is the solver's error. It is never stored in the network.
        """
        index = self._index(layer)
        left = self._waveforms.residues[index]
        left = left.view(*self._batch, *left.shape[1:])
        return left * self._circuit.stages[index].crossbar.switches

    @cached_property
    def max_residual_flux(self) -> float:
        """The largest |φ(T) − φ(0)| of any memristor and sample."""
        return max(
            largest(left * stage.crossbar.switches.any(0))
            for left, stage in zip(self._waveforms.residues, self._circuit.stages, strict=True)
        )

    def _index(self, layer: int) -> int:
        return _checks.index("layer", layer, len(self._circuit.stages), from_end=True)

    def _unflatten(self, values: Tensor) -> Tensor:
        return values.view(len(values), *self._batch, *values.shape[2:])

    def __repr__(self) -> str:
        return (
            f"Trace(times={len(self.times)}, batch={tuple(self._batch)}, "
            f"layers={len(self._circuit.stages)}, max_residual_flux={self.max_residual_flux:.3g})"
        )


def simulate(wiring: Wiring, x: Tensor, times: Tensor | Sequence[float] | None) -> Trace:
    """Integrate the circuit, whatever its engine, and sample it at ``times``."""
    samples = wiring.samples(x).detach()
    wiring.check_finite(x)
    return trace_of(wiring, samples, x.shape[:-1], times)


def trace_of(
    wiring: Wiring, samples: Tensor, batch: torch.Size, times: Tensor | Sequence[float] | None
) -> Trace:
    """As ``simulate``, for checked (samples, inputs) that stand for a ``batch`` of that shape."""
    circuit, first = wiring.circuit(samples.dtype), wiring.members[0]
    if (code := first.code()) is not None:
        samples, passes = code.in_passes(code.signals(samples, 0)[0], first.hardware.dac())
        batch = torch.Size([len(passes), *batch]) if len(passes) > 1 else batch
    if times is None:
        times = torch.linspace(0, circuit.signal.duration, 101, dtype=torch.float64)
    given = (
        times.detach() if isinstance(times, Tensor) else torch.tensor(times, dtype=torch.float64)
    )
    if given.ndim != 1 or not len(given):
        raise ValueError(f"times must be 1-D and not empty, got shape {tuple(given.shape)}")
    _checks.finite("times", given)
    rounding = 2 * torch.finfo(given.dtype if given.is_floating_point() else torch.float64).eps
    phases, progress = circuit.signal.locate(given.double().cpu(), rounding)
    with torch.no_grad(), torch.autocast(samples.device.type, enabled=False):
        wiring.check_voltages(circuit, samples)
        moments = phases.tolist(), progress.tolist()
        parts = in_chunks(lambda part: record(circuit, part, *moments), circuit, samples)
    return Trace(circuit, given.to(samples), Waveforms.concatenate(parts), batch)
