"""The digital steps of one layer.

    x → centre, equalise, range, split into bits → crossbar → scale, sum, add the bias → y

The crossbar holds weights from −1 to 1, and knows nothing of the model's units. Copies and slices,
together *planes*, are more rows of it, with the planes of an output side by side. Input bits are
more samples.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmem._tensors import lengths
from torchmem.circuit.periphery import Converter
from torchmem.circuit.tiles import Tiling
from torchmem.encoding.settings import Encoding


@dataclass(frozen=True)
class Choice:
    """An encoding, and what a layer has made of it.

    Attributes:
        equalise, centre: As in ``Encoding``, without ``"auto"``.
        own_mean: Whether each vector also loses its own mean, as an image's patch its brightness.
        headroom: The DAC's range over the largest signal, which keeps an ADC from saturating.
        length: A ranged vector is made no longer than this. Dense vectors then drive the ADC no
            harder than sparse ones, and its range can be narrow.
        levels: Those of a cell, which are the base of the slices.
        variance: (a, b, c): a weight w on the crossbar is expected to err by √(a + b·|w| + c·w²).
    """

    encoding: Encoding
    equalise: float | None = None
    centre: bool = False
    own_mean: bool = False
    headroom: float = 1.0
    length: float | None = None
    levels: int | None = None
    variance: tuple[float, ...] = (0.0, 0.0, 0.0)

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Choice:
        encoding, variance = Encoding(**values["encoding"]), tuple(values["variance"])
        return replace(cls(**values), encoding=encoding, variance=variance)

    @property
    def planes(self) -> int:
        return self.encoding.copies * self.encoding.slices

    @property
    def significances(self) -> list[float]:
        """What each plane counts for in a weight."""
        copies, slices, base = self.encoding.copies, self.encoding.slices, self.levels or 2
        return [base**n * (base - 1) / (base**slices - 1) / copies for n in range(slices)] * copies

    def dac_range(self, largest: float) -> float:
        """Given the largest signal in some samples. A sparser vector than those may yet reach 1."""
        return self.headroom * (1.0 if self.length else largest) or 1.0

    def passes(self, dac: Converter | None) -> int:
        """How many signals the crossbar gets for one input vector."""
        if dac is None or not (bits := self.encoding.input_bits):
            return 1
        return -(-dac.top.bit_length() // bits)

    def one_pass(self, dac: Converter | None) -> Converter | None:
        """The DAC that makes those signals."""
        if dac is None or self.passes(dac) == 1:
            return dac
        return replace(dac, bits=(self.encoding.input_bits or 0) + dac.signed)

    def __str__(self) -> str:
        asked = self.encoding
        steps = {
            "centred": self.centre,
            "each vector's mean taken off": self.own_mean,
            f"equalised by {self.equalise}": self.equalise is not None,
            "ranged": asked.ranging == "vector",
            f"{asked.input_bits} bits at a time": asked.input_bits,
            f"{asked.copies} copies": asked.copies > 1,
            f"{asked.slices} slices": asked.slices > 1,
        }
        return ", ".join([f"{asked.scales} scales", *(step for step in steps if steps[step])])


class Signals(NamedTuple):
    """The crossbar gets ``signal``, and the layer gives ``terms`` + ``peaks``·(its outputs)."""

    signal: Tensor
    peaks: Tensor
    terms: Tensor


@dataclass(frozen=True)
class Code:
    """The numbers of those steps.

    Attributes:
        tiling: That of the crossbar, planes included.
        means, factors: (groups, inputs): the crossbar is given (x − mean)·factor.
        powers: (groups, inputs): the mean square of that, as it is expected.
        scales: (columns of tiles, outputs): the weight that a full pair stands for, before factors.
        biases: (outputs,): the model's bias, and its product with the means.
        tuning: (2, outputs): a last factor and a last term for each output, from ``retune``.
        sums: (outputs,): with ``own_mean``, the sum of each output's weights, which puts it back.
    """

    choice: Choice
    tiling: Tiling
    means: Tensor
    factors: Tensor
    powers: Tensor
    scales: Tensor
    biases: Tensor
    tuning: Tensor
    sums: Tensor | None = None

    @classmethod
    def blank(cls, choice: Choice, tiling: Tiling, like: Tensor) -> Code:
        """Steps that change nothing."""
        inputs, outputs = (tiling.groups, tiling.columns), tiling.outputs // choice.planes
        ones, zeros = like.new_ones, like.new_zeros
        scales = ones(len(tiling.column_spans), outputs)
        tuning = torch.stack([ones(outputs), zeros(outputs)])
        return cls(
            choice,
            tiling,
            zeros(inputs),
            ones(inputs),
            ones(inputs),
            scales,
            zeros(outputs),
            tuning,
        )

    def of_group(self, values: Tensor, group: int) -> Tensor:
        """A view of one group's outputs, which are the last dimension."""
        return values.unflatten(-1, (self.tiling.groups, -1))[..., group, :]

    def tile_scales(self, group: int) -> Tensor:
        """(columns of tiles, rows of pairs): what follows each ADC."""
        scales = self.of_group(self.scales * self.tuning[0], group)
        return (scales[..., None] * scales.new_tensor(self.choice.significances)).flatten(1)

    def signals(self, x: Tensor, group: int) -> Signals:
        """For ``x`` of (samples, inputs)."""
        factors, means = self.factors[group].to(x.dtype), self.means[group].to(x.dtype)
        terms = self.of_group(self.last_terms, group).to(x.dtype)
        signal = x - means if self.choice.centre else x
        if self.sums is not None:
            signal = signal - (own := signal.mean(1, keepdim=True))
            terms = terms.addcmul(own, self.of_group(self.sums * self.tuning[0], group).to(x.dtype))
        signal = x * factors if signal is x else signal.mul_(factors)
        if self.choice.encoding.ranging == "static":
            return Signals(signal, signal.new_ones(len(signal), 1), terms)
        peaks = signal.amax(1, keepdim=True).maximum(-signal.amin(1, keepdim=True))
        if length := self.choice.length:
            peaks = peaks.maximum(lengths(signal)[:, None] / length)
        return Signals(signal.div_(peaks.clamp_(min=torch.finfo(x.dtype).tiny)), peaks, terms)

    def in_passes(self, signal: Tensor, dac: Converter | None) -> tuple[Tensor, list[float]]:
        """The signal's digits as more samples, from the lowest up, and what each counts for."""
        if dac is None or (passes := self.choice.passes(dac)) == 1:
            return signal, [1.0]
        base, levels = (
            2 ** (self.choice.encoding.input_bits or 0),
            (dac(signal) / dac.step).round_(),
        )
        digits = torch.cat([(levels / base**n).trunc_().fmod_(base) for n in range(passes)])
        weights = [base**n * (base - 1) / dac.top for n in range(passes)]
        return digits.mul_(dac.full_scale / (base - 1)), weights

    def around(
        self, crossbar: Callable[[Tensor], Tensor], x: Tensor, group: int, dac: Converter | None
    ) -> Tensor:
        """The layer's outputs. ``crossbar`` gives the sum of its tiles, each times its scales."""
        signal, peaks, terms = self.signals(x, group)
        signal, weights = self.in_passes(signal, dac)
        y = crossbar(signal).to(x.dtype)
        if len(weights) > 1:
            y = torch.tensordot(y.new_tensor(weights), y.view(len(weights), len(x), y.shape[1]), 1)
        if (planes := self.choice.planes) > 1:
            y = y.unflatten(1, (-1, planes)).sum(2)
        return torch.addcmul(terms, y, peaks)

    @property
    def last_terms(self) -> Tensor:
        return torch.addcmul(self.tuning[1], self.biases, self.tuning[0])

    def as_linear(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """The weight and bias of the whole layer, if its crossbar holds ``matrix``."""
        planes = matrix.unflatten(0, (-1, self.choice.planes))
        weight = (planes * matrix.new_tensor(self.choice.significances)[:, None]).sum(1)
        for span, scales in zip(
            self.tiling.column_spans, self.scales * self.tuning[0], strict=True
        ):
            weight[:, span.start : span.stop] *= scales[:, None]
        grouped = weight.unflatten(0, (self.tiling.groups, -1)).mul_(self.factors[:, None])
        if self.sums is not None:
            lacking = (self.sums * self.tuning[0]).to(weight.dtype) - weight.sum(1)
            weight += lacking[:, None] / weight.shape[1]
        centring = grouped @ self.means.to(weight.dtype)[..., None]
        return weight, self.last_terms.to(weight.dtype) - centring.flatten()

    def operations(self, dac: Converter | None) -> int:
        """The digital additions, products and comparisons for one input vector of every group."""
        choice, passes = self.choice, self.choice.passes(dac)
        ranged = choice.encoding.ranging == "vector"
        each_input = choice.centre + (choice.equalise is not None) + passes * (passes > 1)
        each_input += 2 * (ranged + bool(choice.length) + choice.own_mean)
        # A measurement is scaled, and added to its output, which starts as the bias.
        measurements = self.tiling.outputs * len(self.scales) * passes
        each_output = ranged + 2 * choice.own_mean
        return each_input * self.means.numel() + 2 * measurements + each_output * len(self.biases)


TENSORS = ("means", "factors", "powers", "scales", "biases", "tuning", "sums")
"""The fields of a ``Code`` that a layer keeps in buffers."""
