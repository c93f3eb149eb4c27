"""A digital layer as a chip that is drawn anew for every call, with gradients for its weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchmem._tensors import largest
from torchmem.chip.expectation import ExpectedCells
from torchmem.circuit import pairs
from torchmem.circuit.periphery import batch_periphery
from torchmem.circuit.readout import MatrixCells, Product, linear, read_out
from torchmem.circuit.tiles import Tiling
from torchmem.encoding.choice import chosen
from torchmem.encoding.code import Choice, Code
from torchmem.encoding.moments import Inputs, assumed_inputs
from torchmem.encoding.scales import fitted
from torchmem.encoding.settings import Encoding
from torchmem.nn.circuits.convolution import Convolution
from torchmem.nn.interop.hooks import OwnHook
from torchmem.nn.interop.private import margins

_LONGEST_CHOICE = 128  # calls, after which an encoding is chosen anew


@dataclass
class RandomChip(ExpectedCells, OwnHook):
    """A forward hook that puts a random chip's output in the place of the layer's own."""

    digital_bias: bool = False
    tile: tuple[int, int] | None = None

    def __call__(self, layer: Any, args: tuple[Tensor, ...], output: Tensor) -> Tensor | None:
        return self.draw(layer)(args[0]) if layer.training else None

    def draw(self, layer: Any) -> Callable[[Tensor], Tensor]:
        """One chip, as what it makes of the layer's input."""
        weight = layer.weight
        outputs = self._drawn(layer, weight.flatten(1), layer.bias)

        def output(x: Tensor) -> Tensor:
            if isinstance(layer, nn.Linear):
                return outputs(x)
            if x.ndim < weight.ndim:
                return output(x[None])[0]
            return outputs(_convolution(layer).padded(x))

        return output

    def _drawn(self, layer: Any, weight: Tensor, bias: Tensor | None) -> Callable[[Tensor], Tensor]:
        exact = None  # a bias that is added after the ADC
        if self.digital_bias and bias is not None:
            exact, bias = bias.view(-1, *[1] * (layer.weight.ndim - 2)), None
        ideal, real = self.cells(weight, bias)
        wanted = weight if bias is None else torch.cat([weight, bias[:, None]], 1)
        # Every error is proportional to the gain. Its gradient teaches the largest weight so.
        peak = wanted.abs().max()
        scale = peak / peak.detach() if peak > 0 else 1
        weights = wanted + scale * pairs.difference(real - ideal, 2)
        cells = MatrixCells(weights, scale**2 * pairs.total(real.square(), 2), weight.shape[1])
        tile = self.tile if self.imperfections.adc_bits else None
        tiles = cells.tiles(Tiling(len(weight), wanted.shape[1], True, 1, tile).column_spans)
        product: Product = linear if isinstance(layer, nn.Linear) else _convolution(layer)

        def output(x: Tensor) -> Tensor:
            top, full = self.top * float(peak.detach()), largest(x.detach()) or 1.0
            periphery = batch_periphery(self.imperfections, x, top, full)
            y = read_out(x, tiles, replace(periphery, noise=self), product)
            return y if exact is None else y + exact

        return output


@dataclass
class EncodedChip(RandomChip):
    """Its encoding follows the inputs that it has seen. Gradients are those of the held weights."""

    encoding: Encoding = Encoding()  # noqa: RUF009 (frozen)

    def __post_init__(self) -> None:
        self._code: Code | None = None
        self._inputs: dict[int, Inputs] = {}
        self._calls, self._due = 0, 1

    def _drawn(self, layer: Any, weight: Tensor, bias: Tensor | None) -> Callable[[Tensor], Tensor]:
        groups = getattr(layer, "groups", 1)
        self._calls += 1

        def by_vectors(x: Tensor, work: Callable[[Tensor, int], Tensor]) -> Tensor:
            x = x.detach().to(torch.promote_types(weight.dtype, torch.float32))
            if not isinstance(layer, nn.Linear):
                return _convolution(layer).patch_by_patch(x, work)
            return work(x.reshape(-1, x.shape[-1]), 0).view(*x.shape[:-1], len(weight))

        def note(vectors: Tensor, group: int) -> Tensor:
            self._inputs.setdefault(group, Inputs()).take(vectors)
            return vectors.new_zeros(len(vectors), len(weight) // groups)

        @cache  # the steps of a sequence share one chip
        def chip() -> tuple[Code, MatrixCells]:
            fixed = weight.detach().to(torch.promote_types(weight.dtype, torch.float32))
            code, matrix = fitted(self._chosen(fixed, groups), fixed, bias)
            real = self.cells(matrix)[1]
            held = pairs.difference(real, 2), pairs.total(real.square(), 2)
            return code, MatrixCells(*held, weight.shape[1])

        def output(x: Tensor) -> Tensor:
            with torch.no_grad(), torch.autocast(x.device.type, enabled=False):
                if self._calls >= self._due // 2 or self._code is None:
                    by_vectors(x, note)
                code, cells = chip()
                y = by_vectors(
                    x, lambda vectors, group: self._measured(code, cells, vectors, group)
                )
                error = code.as_linear(cells.weights)[0] - weight
            matrix = (weight + error.to(weight.dtype), bias)
            line = (
                functional.linear(x, *matrix)
                if isinstance(layer, nn.Linear)
                else _convolution(layer)(x, slice(0, None), matrix)
            )
            return y.to(line.dtype) + (line - line.detach())

        return output

    def _chosen(self, weight: Tensor, groups: int) -> Code:
        """It is chosen ever more seldom, each time from the inputs since the last."""
        if (
            self._code is None
            or self._calls >= self._due
            or self._code.means.device != weight.device
        ):
            flaws, asked = self.imperfections, self.encoding
            choice = Choice(
                asked, levels=flaws.levels, variance=self.variance(asked.copies, asked.slices)
            )
            tiling = Tiling(len(weight) * choice.planes, weight.shape[1], True, groups, self.tile)
            seen = (self._inputs.pop(group, Inputs()) for group in range(groups))
            inputs = [
                one if one.moments else assumed_inputs(weight.shape[1], weight) for one in seen
            ]
            self._code = chosen(Code.blank(choice, tiling, weight), weight, inputs, flaws, self.top)
            self._due = self._calls + min(self._calls, _LONGEST_CHOICE)
        return self._code

    def _measured(self, code: Code, cells: MatrixCells, x: Tensor, group: int) -> Tensor:
        flaws, rows = self.imperfections, code.tiling.outputs // code.tiling.groups
        own = slice(group * rows, (group + 1) * rows)
        tiles = MatrixCells(cells.weights[own], cells.squares[own], cells.inputs).tiles(
            code.tiling.column_spans
        )
        signal = code.signals(x.detach(), group)[0]
        whole = batch_periphery(flaws, signal, self.top, code.choice.dac_range(largest(signal)))
        periphery = replace(
            whole, noise=self, scales=code.tile_scales(group), dac=code.choice.one_pass(whole.dac)
        )
        return code.around(lambda signal: read_out(signal, tiles, periphery), x, group, whole.dac)


def _convolution(layer: Any) -> Convolution:
    return Convolution(layer, margins(layer))
