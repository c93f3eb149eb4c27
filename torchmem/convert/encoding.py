"""Choosing each layer's encoding from what the digital model gives it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchmem import _checks, _progress
from torchmem.chip.expectation import ExpectedCells
from torchmem.circuit.neurons import as_function
from torchmem.encoding.choice import chosen
from torchmem.encoding.code import Choice
from torchmem.encoding.moments import Inputs, assumed_inputs
from torchmem.encoding.scales import expected_variance
from torchmem.encoding.settings import FEWEST_INPUTS, Encoding
from torchmem.errors import AccuracyWarning
from torchmem.nn.circuits.interception import run_layers
from torchmem.nn.circuits.wiring import Call, Interceptor, Member
from torchmem.nn.layer import CrossbarLayer
from torchmem.programming.targets import Weights

_LITTLE, _MOST_ERROR = 0.05, 0.5  # of the cells' range, and of the usual weight


def digitally(
    members: Sequence[Member], weights_of: Weights, watch: Callable[[Call, Tensor], object]
) -> Interceptor:
    """Makes a network its digital model. ``watch`` is shown each encoded call, and its outputs."""
    numbers = {member.layer: number for number, member in enumerate(members)}

    @lru_cache(maxsize=4)  # for the chunks of a convolution, and the steps of a sequence
    def weights(layer: CrossbarLayer, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        weight, bias = weights_of(numbers[layer])
        bias = weight.new_zeros(len(weight)) if bias is None else bias
        return weight.flatten(1).to(layer.gain.device, dtype), bias.to(layer.gain.device, dtype)

    def product(call: Call) -> list[Tensor]:
        x, drives = call.samples, []
        for member in call.wiring.members:
            own = (
                part.chunk(member.tiling.groups)[call.group]
                for part in weights(member.layer, x.dtype)
            )
            drives.append(functional.linear(x, *own))
            if member is not call.wiring.members[-1]:
                x = as_function(member.neuron, x.dtype, x.device)(drives[-1].clone())
        if call.wiring.members[0].hardware.choice is not None:
            watch(call, drives[0])
        return drives

    return product


def choose_encodings(
    net: nn.Module,
    members: Sequence[Member],
    weights_of: Weights,
    expected: Callable[[int], ExpectedCells],
    calibration: Any,
) -> None:
    """Set the steps on the inputs of the members that are encoded. Both functions take a number."""
    seen: Mapping[tuple[CrossbarLayer, int], Inputs] = defaultdict(Inputs)

    def note(call: Call, _: Tensor) -> None:
        seen[call.wiring.members[0].layer, call.group].take(call.unpadded(call.samples))

    if calibration is not None:
        with _progress.part(0, 2):
            run_layers(net, calibration, digitally(members, weights_of, note))
    for number, member in enumerate(members):
        if (code := member.code()) is None:
            continue
        cells, asked = expected(number), code.choice.encoding
        variance = cells.variance(asked.copies, asked.slices)
        code = replace(code, choice=replace(code.choice, variance=variance))
        groups = (seen[member.layer, group] for group in range(code.tiling.groups))
        inputs = [
            one if one.moments else assumed_inputs(code.tiling.columns, code.means)
            for one in groups
        ]
        weight = member.checked_weights(*weights_of(number))[0]
        member.store_code(chosen(code, weight, inputs, member.flaws, cells.top))
        _progress.at(0.5 + (number + 1) / len(members) / 2)


def warn_of_one_gain(
    members: Sequence[Member], weights_of: Weights, expected: Callable[[int], ExpectedCells]
) -> None:
    """Name the flawed layer whose usual output loses most to a few large weights.

    The errors of all such layers add up in their squares, as in a deep network.
    """
    found = []
    for number, member in enumerate(members):
        small = member.shape[1] < FEWEST_INPUTS
        if small or member.hardware.choice or member.layer.imperfections is None:
            continue
        weight = weights_of(number)[0].flatten(1)
        low, high = member.layer.memristor.working_range
        rows = weight[:: -(-len(weight) // 64)] / (float(member.layer.gain) * (high - low))
        rows = rows[rows.any(1)]
        if not len(rows) or (used := float(rows.square().mean(1).sqrt().median())) > _LITTLE:
            continue
        choice = Choice(Encoding(), variance=expected(number).variance())
        errors = expected_variance(choice, rows).sum(1) / rows.square().sum(1)
        found.append((float(errors.median().sqrt()), used, member.label))
    if math.hypot(*(error for error, _, _ in found)) > _MOST_ERROR:
        worst, used, label = max(found)
        _checks.warn(
            f"{label} has one gain, at which its usual weight takes {used:.1%} of the cells' "
            f"range, and errs by about {worst:.0%}. Convert with "
            'encoding="auto", which has a scale for each output',
            AccuracyWarning,
        )
