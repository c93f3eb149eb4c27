"""A transposed convolution as an ordinary one, on an input with zeros between its elements.

That takes a block signal for each place of the output. In return every sum and the bias are on the
crossbar, and an output passes one ADC. The zeros draw no current and add no noise.
"""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from torchmem.nn.composites.base import Composite, Parts, Recipe, holding
from torchmem.nn.interop.private import output_padding

_CONVOLUTIONS = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}


def _mirrored(weight: Tensor, groups: int) -> Tensor:
    """Inputs and outputs exchanged in each group, and the kernel reversed. Its own inverse."""
    exchanged = weight.unflatten(0, (groups, -1)).transpose(1, 2).flatten(0, 1)
    return exchanged.flip(list(range(2, weight.ndim)))


class Transposed(Recipe):
    def weight_names(self, layer: Any) -> list[str]:
        return ["weight"] if layer.bias is None else ["weight", "bias"]

    def split(self, layer: Any) -> dict[str, nn.Module]:
        sizes = layer.in_channels, layer.out_channels, layer.kernel_size
        shell = _CONVOLUTIONS[len(layer.kernel_size)](
            *sizes, dilation=layer.dilation, groups=layer.groups, device="meta"
        )
        return {"conv": holding(shell, _mirrored(layer.weight, layer.groups), layer.bias)}

    def matrices(self, layer: Any) -> list[Tensor]:
        return [layer.weight]

    def join(self, layer: Any, name: str) -> Tensor:
        values: Tensor = getattr(layer.conv, name)
        return _mirrored(values, layer.groups) if name == "weight" else values

    def compute(
        self, layer: Any, parts: Parts, /, input: Tensor, output_size: list[int] | None = None
    ) -> Tensor:
        dimensions = len(layer.kernel_size)
        if input.ndim - dimensions not in (1, 2):
            raise ValueError(
                f"a transposed convolution in {dimensions}-D takes ([batch,] channels, "
                f"{dimensions} more dimensions), got shape {tuple(input.shape)}"
            )
        extra = output_padding(layer, input, output_size)
        places = zip(input.shape[-dimensions:], layer.stride, strict=True)
        spread = input.new_zeros(*input.shape[:-dimensions], *((n - 1) * s + 1 for n, s in places))
        filled: Any = (..., *(slice(None, None, stride) for stride in layer.stride))
        spread[filled] = input
        margins: list[int] = []
        for at in reversed(range(dimensions)):
            margin = layer.dilation[at] * (layer.kernel_size[at] - 1) - layer.padding[at]
            margins += [margin, margin + extra[at]]
        # Adding comes before cropping, which may take away more than the input has.
        spread = functional.pad(spread, [max(margin, 0) for margin in margins])
        return parts["conv"](functional.pad(spread, [min(margin, 0) for margin in margins]))


class _Transposed(Composite):
    _recipe = Transposed()


class MemristiveConvTranspose1d(_Transposed, nn.ConvTranspose1d):
    """``nn.ConvTranspose1d`` with the layer ``conv``."""


class MemristiveConvTranspose2d(_Transposed, nn.ConvTranspose2d):
    """``nn.ConvTranspose2d`` with the layer ``conv``."""


class MemristiveConvTranspose3d(_Transposed, nn.ConvTranspose3d):
    """``nn.ConvTranspose3d`` with the layer ``conv``."""
