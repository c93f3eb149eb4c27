"""A convolution, digital or memristive, as the product of a matrix and each patch of its input."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchmem.circuit.readout import Matrix

_PATCH_VALUES = 1 << 22  # unfolded at once
_CHANNELS_LAST = {4: torch.channels_last, 5: torch.channels_last_3d}


@dataclass(frozen=True)
class Convolution:
    """Inputs are batches that have been padded. ``layer`` has torch's attributes of geometry."""

    layer: Any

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
        y: Tensor = convolve(x, kernel, bias, layer.stride, 0, layer.dilation, layer.groups)
        return y

    def patches(self, x: Tensor) -> Tensor:
        """A view of a batch as (batch, *places, channels, *kernel)."""
        geometry = zip(self.layer.kernel_size, self.layer.stride, self.layer.dilation, strict=True)
        for dim, (size, stride, dilation) in enumerate(geometry, 2):
            x = x.unfold(dim, (size - 1) * dilation + 1, stride)[..., ::dilation]
        return x.movedim(1, 1 + len(self.layer.kernel_size))

    def in_chunks(self, x: Tensor, work: Callable[[Tensor], Tensor]) -> Tensor:
        """``work`` on a few images at a time. Seeded noise depends on their number."""
        places = (patches := self.patches(x)).shape[1 : x.ndim - 1]
        size = max(1, _PATCH_VALUES // patches.shape[1:].numel())
        result = x.new_empty(len(x), self.layer.out_channels, *places)
        for start in range(0, max(1, len(x)), size):
            result[start : start + size] = work(x[start : start + size])
        return result

    def patch_by_patch(self, x: Tensor, evaluate: Callable[[Tensor, int], Tensor]) -> Tensor:
        """``evaluate`` takes the patches of a group as (samples, inputs), and the group."""

        def work(images: Tensor) -> Tensor:
            patches, groups, places = self.patches(images), self.layer.groups, x.ndim - 1
            # Along the places an image's memory is contiguous, which makes this copy far faster.
            columns = patches.permute(*range(places, patches.ndim), *range(places))
            columns = columns.reshape(groups, columns.shape[:-places].numel() // groups, -1)
            found = [evaluate(part.T, group) for group, part in enumerate(columns)]
            y = found[0] if groups == 1 else torch.cat(found, 1)
            return y.reshape(*patches.shape[:places], y.shape[1]).movedim(-1, 1)

        return self.in_chunks(x.contiguous(), work)


def padded(x: Tensor, margins: tuple[int, ...], mode: str) -> Tensor:
    return (
        functional.pad(x, margins, "constant" if mode == "zeros" else mode) if any(margins) else x
    )


def channels_last(x: Tensor) -> Tensor:
    """The layout in which convolutions are fastest."""
    return x.contiguous(memory_format=_CHANNELS_LAST.get(x.ndim, torch.contiguous_format))


class PatchNoise:
    """For each tile in turn, the numbers that it would draw for ``chunk`` patches at a time."""

    def __init__(self, generator: torch.Generator, tiles: int, chunk: int) -> None:
        self._generator, self._tiles, self._chunk = generator, tiles, chunk
        self._drawn: list[Tensor] = []

    def normal(self, like: Tensor) -> Tensor:
        if not self._drawn:
            self._drawn = list(like.new_empty(self._tiles, *like.movedim(1, -1).shape))
            chunks = (tile.flatten(0, -2).split(self._chunk) for tile in self._drawn)
            for numbers in (part for parts in zip(*chunks, strict=True) for part in parts):
                numbers.normal_(generator=self._generator)
        return self._drawn.pop(0).movedim(-1, 1)
