"""A convolution, digital or memristive, as the product of a matrix and each patch of its input."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchmem.circuit.readout import Matrix

_PATCH_VALUES = 1 << 22  # unfolded at once
_CHANNELS_LAST = {4: torch.channels_last, 5: torch.channels_last_3d}


class Convolution:
    """``layer`` has torch's attributes of geometry. Inputs are batches from ``padded``."""

    def __init__(self, layer: Any, margins: tuple[int, ...]) -> None:
        plain = layer.padding_mode == "zeros" and margins[::2] == margins[1::2]
        self.layer = layer
        self._margins = () if plain else margins
        self._zeros = margins if plain else (0,) * len(margins)

    def padded(self, x: Tensor) -> Tensor:
        """Even margins of zeros are left to the product, which needs no copy for them."""
        mode = self.layer.padding_mode.replace("zeros", "constant")
        return functional.pad(x, self._margins, mode) if any(self._margins) else x

    @property
    def span(self) -> tuple[int, ...]:
        geometry = zip(self.layer.kernel_size, self.layer.dilation, strict=True)
        return tuple((size - 1) * dilation + 1 for size, dilation in geometry)

    def extent(self, x: Tensor) -> list[int]:
        """The size of an image with all its margins."""
        sizes = zip(x.shape[-len(self.span) :], self._zeros[::-2], strict=True)
        return [size + 2 * zeros for size, zeros in sizes]

    def __call__(self, x: Tensor, columns: slice, matrix: Matrix) -> Tensor:
        """A ``Product`` that unfolds nothing.

        A tile holds a run of a patch's elements, so it is a convolution of its own on the channels
        that this run touches.
        """
        layer, (weight, bias) = self.layer, matrix
        area, channels = math.prod(layer.kernel_size), x.shape[1] // layer.groups
        start, stop = columns.start, columns.start + weight.shape[1]
        first = min(start // area, channels - 1)  # the bias may have a tile to itself
        last = max(first + 1, -(-stop // area))
        if any(margins := (start - first * area, last * area - stop)):
            weight = functional.pad(weight, margins)
        if last - first < channels:
            x = channels_last(x.unflatten(1, (layer.groups, -1))[:, :, first:last].flatten(1, 2))
        kernel = weight.reshape(len(weight), -1, *layer.kernel_size)
        convolve = getattr(functional, f"conv{len(layer.kernel_size)}d")
        geometry = layer.stride, self._zeros[::-2], layer.dilation, layer.groups
        y: Tensor = convolve(x, kernel, bias, *geometry)
        return y

    def chunks(self, x: Tensor) -> tuple[Tensor, list[slice]]:
        """An empty output, and a few images at a time. Seeded noise depends on their number."""
        geometry = zip(self.extent(x), self.span, self.layer.stride, strict=True)
        places = [(size - span) // stride + 1 for size, span, stride in geometry]
        size = max(1, _PATCH_VALUES // math.prod([*places, x.shape[1], *self.layer.kernel_size]))
        y = x.new_empty(len(x), self.layer.out_channels, *places)
        return y, [slice(start, start + size) for start in range(0, max(1, len(x)), size)]

    def patch_by_patch(self, x: Tensor, evaluate: Callable[[Tensor, int], Tensor]) -> Tensor:
        """``evaluate`` takes the patches of a group as (samples, inputs), and the group."""
        (result, chunks), groups, places = self.chunks(x), self.layer.groups, x.ndim - 1
        for images in chunks:
            patches = self._patches(x[images])
            # Along the places an image's memory is contiguous, which makes this copy far faster.
            columns = patches.permute(*range(places, patches.ndim), *range(places))
            columns = columns.reshape(groups, columns.shape[:-places].numel() // groups, -1)
            found = [evaluate(part.T, group) for group, part in enumerate(columns)]
            y = found[0] if groups == 1 else torch.cat(found, 1)
            result[images] = y.reshape(*patches.shape[:places], y.shape[1]).movedim(-1, 1)
        return result

    def _patches(self, x: Tensor) -> Tensor:
        """A batch as (batch, *places, channels, *kernel)."""
        x = (functional.pad(x, self._zeros) if any(self._zeros) else x).contiguous()
        geometry = zip(self.span, self.layer.stride, self.layer.dilation, strict=True)
        for dim, (span, stride, dilation) in enumerate(geometry, 2):
            x = x.unfold(dim, span, stride)[..., ::dilation]
        return x.movedim(1, 1 + len(self.span))


def channels_last(x: Tensor) -> Tensor:
    """The layout in which convolutions are fastest."""
    return x.contiguous(memory_format=_CHANNELS_LAST.get(x.ndim, torch.contiguous_format))


class PatchNoise:
    """For each tile in turn, the numbers that it would draw for ``chunk`` patches at a time."""

    def __init__(self, generator: torch.Generator, like: Tensor, tiles: int, chunk: int) -> None:
        drawn = [like.new_empty(like.movedim(1, -1).shape) for _ in range(tiles)]
        for parts in zip(*(tile.flatten(0, -2).split(chunk) for tile in drawn), strict=True):
            for numbers in parts:
                numbers.normal_(generator=generator)
        self._drawn = drawn

    def normal(self, like: Tensor) -> Tensor:
        return self._drawn.pop(0).movedim(-1, 1)
