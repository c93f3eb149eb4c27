"""Fitting a layer's weights to cells that hold −1 to 1: scales, clipping and planes."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchmem.encoding.code import Choice, Code

_SHARES = (1.0, 0.8, 0.62, 0.48, 0.36, 0.25)  # of the largest weight, which clip="auto" tries
_BLOCK = 1 << 17  # weights at once, for the cache


def fitted(code: Code, weight: Tensor, bias: Tensor | None) -> tuple[Code, Tensor]:
    """The code for these weights, (outputs, inputs), and what its crossbar has to hold."""
    groups, spans = code.tiling.groups, [slice(s.start, s.stop) for s in code.tiling.column_spans]
    grouped = weight.unflatten(0, (groups, -1))
    biases = (grouped @ code.means.to(weight.dtype)[..., None]).flatten()
    matrix = grouped / code.factors[:, None]
    scales = _scales(code, matrix, spans).to(code.scales.dtype)
    for span, scale in zip(spans, scales, strict=True):
        matrix[..., span] /= scale.view(groups, -1, 1)
    biases = (biases if bias is None else biases + bias).to(scales.dtype)
    tuning = torch.stack([torch.ones_like(biases), torch.zeros_like(biases)])
    sums = weight.sum(1).to(scales.dtype) if code.choice.own_mean else None
    code = replace(code, scales=scales, biases=biases, tuning=tuning, sums=sums)
    return code, _planes(code.choice, matrix.flatten(0, 1).clamp_(-1, 1))


def expected_variance(choice: Choice, matrix: Tensor) -> Tensor:
    """That of each weight on the crossbar. A zero is two open switches, and has none."""
    constant, linear, square = choice.variance
    return (constant + linear * matrix.abs() + square * matrix.square()).clamp_(min=0) * (
        matrix != 0
    )


def _scales(code: Code, matrix: Tensor, spans: list[slice]) -> Tensor:
    """(columns of tiles, outputs), for a ``matrix`` of (groups, outputs of each, inputs)."""
    clip, sizes = code.choice.encoding.clip, matrix.to(code.scales.dtype).abs()
    owners = _owners(code)
    peaks = torch.stack([sizes[..., span].amax(2).flatten() for span in spans])
    peaks = peaks.new_zeros(owners.numel()).scatter_reduce_(
        0, owners.flatten(), peaks.flatten(), "amax"
    )
    peaks = peaks.where(peaks > 0, 1)
    if not isinstance(clip, str):
        return peaks[owners] * (clip or 1.0)
    tried = peaks.new_tensor(_SHARES)[:, None] * peaks
    errors = torch.zeros_like(tried)
    for span, own in zip(spans, owners, strict=True):
        scales = tried[:, own].view(len(tried), len(sizes), -1, 1)
        rows = max(1, _BLOCK // sizes[:, 0, span].numel())
        blocks = zip(sizes[..., span].split(rows, 1), scales.split(rows, 2), strict=True)
        found = [_errors(code.choice, *block, code.powers[:, span, None]) for block in blocks]
        errors.index_add_(1, own, torch.cat(found, 2).flatten(1))
    return tried.gather(0, errors.argmin(0, keepdim=True))[0][owners]


def _owners(code: Code) -> Tensor:
    """(columns of tiles, outputs): a number that is equal where the scale is to be."""
    owners = torch.arange(code.scales.numel(), device=code.scales.device).view_as(code.scales)
    if code.choice.encoding.scales == "layer":
        return torch.zeros_like(owners)
    if code.choice.encoding.scales == "tile":
        for rows in code.tiling.output_spans:  # an output goes with the tile of its first plane
            first, stop = (-(-row // code.choice.planes) for row in (rows.start, rows.stop))
            owners[:, first:stop] = owners[:, first : first + 1].clone()
    return owners


def _errors(choice: Choice, sizes: Tensor, tried: Tensor, powers: Tensor) -> Tensor:
    """For each of the scales ``tried``, Σ x²·(clipped part² + the cells' variance) of each row."""
    constant, linear, square = choice.variance
    closed, first, second = sizes.sign() @ powers, sizes @ powers, sizes.square() @ powers
    errors = []
    for scale in tried:
        beyond = (sizes - scale).clamp_(min=0)
        lost, clipped = beyond @ powers, beyond.square_() @ powers
        kept_squares = second - clipped - 2 * scale * lost
        cells = (
            constant * scale**2 * closed + linear * scale * (first - lost) + square * kept_squares
        )
        errors.append(clipped + cells)
    return torch.stack(errors)


def _planes(choice: Choice, matrix: Tensor) -> Tensor:
    """Slices are the digits of a weight's size, from the lowest up, and each has its sign."""
    slices, base, planes = choice.encoding.slices, choice.levels or 2, [matrix]
    if slices > 1:
        steps = (matrix.double() * (base**slices - 1)).round_()
        digits = ((steps / base**n).trunc_().fmod_(base) for n in range(slices))
        planes = [digit.div_(base - 1).to(matrix.dtype) for digit in digits]
    return (
        matrix
        if choice.planes == 1
        else torch.stack(planes * choice.encoding.copies, 1).flatten(0, 1)
    )
