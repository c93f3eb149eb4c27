"""A convolution at rest, with its noise and converters, without unfolding it into patches.

It gives what the closed form gives for each patch, from the same random numbers. A tile holds a run
of a patch's elements, so it is a convolution of its own on the channels that this run touches.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchmem.circuit.network import Circuit
from torchmem.dynamics.inference import closed_form_chunk, converted_parts

Convolve = Callable[[Tensor, Tensor, Tensor | None], Tensor]

_CHANNELS_LAST = {4: torch.channels_last, 5: torch.channels_last_3d}


class _Tile:
    """The arrays that share their columns and their converters."""

    def __init__(self, part: Circuit, span: slice, shape: Sequence[int], like: Tensor) -> None:
        self.part, (stage,) = part, part.stages
        crossbar, area, start = stage.crossbar, torch.Size(shape[2:]).numel(), span.start or 0
        first = min(start // area, shape[1] - 1)  # the bias may have a tile to itself
        last = max(first + 1, -(-(start + crossbar.inputs) // area))
        self.channels = slice(first, last)

        def kernel(weight: Tensor, bias: Tensor | None) -> tuple[Tensor, Tensor | None]:
            margins = start - first * area, last * area - start - crossbar.inputs
            padded = functional.pad(weight, margins).view(len(weight), -1, *shape[2:])
            return _channels_last(padded), bias

        key = "kernels", like.dtype, start, tuple(shape)
        self.weights = crossbar.derive(key, lambda: kernel(*crossbar.at_rest(like.dtype)))
        self.squares = None
        if stage.periphery.read_noise:
            self.squares = crossbar.derive((*key, 2), lambda: kernel(*crossbar.squared(like.dtype)))

    def measure(self, x: Tensor, convolve: Convolve, normal: Tensor | None) -> Tensor:
        """(samples, outputs), with the patches of ``x`` as samples."""
        signal, periphery = _channels_last(x[:, self.channels]), self.part.stages[0].periphery
        drive = convolve(signal, *self.weights).movedim(1, -1).flatten(0, -2)
        if periphery.offset:
            drive += periphery.offset
        if self.squares is not None and normal is not None:
            variance = convolve(signal * signal, *self.squares).movedim(1, -1).flatten(0, -2)
            drive.addcmul_(variance.clamp_(min=0).sqrt_(), normal, value=periphery.read_noise)
        return self.part.leave(drive)


def _channels_last(x: Tensor) -> Tensor:
    return x.contiguous(memory_format=_CHANNELS_LAST.get(x.ndim, torch.contiguous_format))


def measured_convolution(
    circuit: Circuit,
    chunks: Sequence[Tensor],
    shape: Sequence[int],
    convolve: Convolve,
    size: Sequence[int],
) -> Tensor:
    """The outputs for padded images, for a weight of ``shape`` and outputs of spatial ``size``."""
    tiles = [_Tile(part, span, shape, chunks[0]) for part, span in converted_parts(circuit)]
    noise = circuit.stages[0].periphery.noise
    result = chunks[0].new_empty(sum(map(len, chunks)), shape[0], *size)
    for images, outputs in zip(chunks, result.split([len(c) for c in chunks]), strict=True):
        x, total = _channels_last(circuit.enter(images)), None
        normals = x.new_empty(len(tiles), outputs[:, 0].numel(), shape[0])
        if noise is not None:
            for some in normals.split(closed_form_chunk(circuit), 1):
                for numbers in some:
                    numbers.normal_(generator=noise.generator(x.device))
        for tile, normal in zip(tiles, normals, strict=True):
            drive = tile.measure(x, convolve, normal if noise else None)
            total = drive if total is None else total.add_(drive)
        assert total is not None
        outputs.copy_(total.view(len(x), *size, shape[0]).movedim(-1, 1))
    return result
