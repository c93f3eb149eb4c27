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

    def _channels(self, columns: slice) -> range:
        """Those of a group that these elements of a patch touch. The bias counts as the last's."""
        layer = self.layer
        area, count = math.prod(layer.kernel_size), layer.in_channels // layer.groups
        stop = count if columns.stop is None else min(-(-columns.stop // area), count)
        return range(min(columns.start // area, count - 1), stop)

    def part_of(self, x: Tensor, columns: slice) -> Tensor:
        """The channels that a tile needs, of all or of just those."""
        channels, groups = self._channels(columns), self.layer.groups
        if len(channels) * groups == x.shape[1]:
            return x
        own = x.unflatten(1, (groups, -1))[:, :, channels.start : channels.stop]
        return channels_last(own.flatten(1, 2))

    def __call__(self, x: Tensor, columns: slice, matrix: Matrix) -> Tensor:
        """A ``Product`` that unfolds nothing.

        A tile holds a run of a patch's elements, so it is a convolution of its own on the channels
        that this run touches.
        """
        layer, (weight, bias), channels = self.layer, matrix, self._channels(columns)
        area, x = math.prod(layer.kernel_size), self.part_of(x, columns)
        before = columns.start - channels.start * area
        if any(margins := (before, len(channels) * area - before - weight.shape[1])):
            weight = functional.pad(weight, margins)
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
