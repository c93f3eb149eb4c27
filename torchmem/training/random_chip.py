"""A digital layer as a chip that is drawn anew for every call, with gradients for its weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchmem.circuit import pairs
from torchmem.circuit.imperfections import Imperfections
from torchmem.circuit.mapping import lay_out
from torchmem.circuit.periphery import BatchConverter, Periphery
from torchmem.circuit.readout import Matrix, Tile, read_out
from torchmem.circuit.statistics import Statistics, drawn
from torchmem.circuit.tiles import Tiling
from torchmem.memristors import Memristor
from torchmem.nn.circuits.convolution import Convolution, padded
from torchmem.nn.interop.hooks import OwnHook
from torchmem.nn.interop.private import margins


@dataclass(frozen=True)
class _Cells:
    """Weights and the sums of their squared cells, with the bias as a last column, if any."""

    weights: Tensor
    squares: Tensor
    inputs: int

    def tile(self, span: range) -> Tile:
        columns = slice(span.start, span.stop)
        own = self.weights[:, columns], self.squares[:, columns], self.inputs - span.start
        return Tile(columns, _Cells(*own))

    def at_rest(self, dtype: torch.dtype) -> Matrix:
        return self._split(self.weights)

    def squared(self, dtype: torch.dtype) -> Matrix:
        return self._split(self.squares)

    def _split(self, matrix: Tensor) -> Matrix:
        has_bias = matrix.shape[1] > self.inputs
        return matrix[:, : self.inputs], matrix[:, self.inputs] if has_bias else None


@dataclass
class RandomChip(OwnHook):
    """A forward hook that puts a random chip's output in the place of the layer's own."""

    imperfections: Imperfections
    memristor: Memristor
    write: bool
    mapping: str
    generator: torch.Generator | None
    digital_bias: bool = False
    statistics: Statistics | None = None
    age: float = 0.0
    epsilon: float = 0.0
    tile: tuple[int, int] | None = None

    def __call__(self, layer: Any, args: tuple[Tensor, ...], output: Tensor) -> Tensor | None:
        return self.draw(layer)(args[0]) if layer.training else None

    def draw(self, layer: Any) -> Callable[[Tensor], Tensor]:
        """One chip, as what it makes of the layer's input."""
        flaws, weight, bias = self.imperfections, layer.weight, layer.bias
        exact = None  # a bias that is added after the ADC
        if self.digital_bias and bias is not None:
            exact, bias = bias.view(-1, *[1] * (weight.ndim - 2)), None
        cells = self._cells(weight.flatten(1), bias)
        periphery = Periphery(
            flaws.offset,
            flaws.read_noise,
            self,
            BatchConverter(flaws.dac_bits, always_signed=False) if flaws.dac_bits else None,
            BatchConverter(flaws.adc_bits, always_signed=True) if flaws.adc_bits else None,
        )
        tile = self.tile if periphery.sums_digitally else None
        tiling = Tiling(len(weight), cells.weights.shape[1], True, 1, tile)
        tiles = [cells.tile(s) for s in tiling.column_spans]

        def output(x: Tensor) -> Tensor:
            if isinstance(layer, nn.Linear):
                y = read_out(x, tiles, periphery)
            elif x.ndim < weight.ndim:
                return output(x[None])[0]
            else:
                x = padded(x, margins(layer), layer.padding_mode)
                y = read_out(x, tiles, periphery, Convolution(layer))
            return y if exact is None else y + exact

        return output

    def normal(self, like: Tensor) -> Tensor:
        return self._sample(torch.randn, like)

    def _cells(self, weight: Tensor, bias: Tensor | None) -> _Cells:
        def laid_out(levels: int | None) -> tuple[Tensor, float]:
            found = lay_out(
                weight, bias, self.memristor, True, None, "a layer", self.mapping, levels
            )
            return (found.gain * found.memductance * found.switches).to(weight.dtype), found.gain

        (ideal, gain), levels = laid_out(None), self.imperfections.levels
        real = self._flawed(laid_out(levels)[0] if levels else ideal, gain)
        wanted = weight if bias is None else torch.cat([weight, bias[:, None]], 1)
        # Every error is proportional to the gain. Its gradient teaches the largest weight so.
        peak = wanted.abs().max()
        scale = peak / peak.detach() if peak > 0 else 1
        weights = wanted + scale * pairs.difference(real - ideal, 2)
        return _Cells(weights, scale**2 * pairs.total(real.square(), 2), weight.shape[1])

    def _flawed(self, ideal: Tensor, gain: float) -> Tensor:
        """The cells' memductances times the gain, on a chip drawn at random."""
        flaws, real = self.imperfections, ideal
        if self.statistics is not None:
            cells = drawn(
                self.statistics, ideal.double() / gain, self.age, lambda _: self.normal(ideal)
            )
            real = (gain * cells * (ideal > 0)).to(ideal.dtype)
            if self.age:  # as compensate_drift does
                before, now = (pairs.difference(part, 2).abs().sum() for part in (ideal, real))
                real = real * (before / now).nan_to_num(1, 1)
        if self.epsilon:  # the other half of ε is the programmer's room for its meter
            real = real + gain * self.epsilon * (self._sample(torch.rand, ideal) - 0.5) * (
                ideal > 0
            )
        if flaws.stuck_on or flaws.stuck_off:
            chance = self._sample(torch.rand, ideal)
            on, off = chance < flaws.stuck_on, chance >= 1 - flaws.stuck_off
            if self.write:
                real = real * ~pairs.whole_pairs(on | off, 2)
            else:
                low, high = self.memristor.reachable
                real = real.masked_fill(on, gain * high).masked_fill(off, gain * low) * (ideal > 0)
        if flaws.variation and not self.write:
            real = real * (flaws.variation * self.normal(ideal)).exp()
        return real

    def _sample(self, sampler: Any, like: Tensor) -> Tensor:
        numbers: Tensor = sampler(
            like.shape, dtype=like.dtype, device=like.device, generator=self.generator
        )
        return numbers
