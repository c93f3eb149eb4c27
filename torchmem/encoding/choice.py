"""``"auto"``: finding the steps on a layer's inputs under which it expects the least error.

Each candidate is tried on a few of the layer's outputs and input vectors. Clipping and the
converters are simulated, and the cells' errors are added as variances.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchmem._tensors import largest
from torchmem.circuit.imperfections import Imperfections
from torchmem.circuit.periphery import batch_periphery
from torchmem.circuit.readout import MatrixCells, read_out
from torchmem.encoding.code import Code
from torchmem.encoding.moments import Inputs, Moments, importance
from torchmem.encoding.scales import expected_variance, fitted

_OUTPUTS, _GROUPS = 64, 4  # that a candidate is tried on
_FLOOR = 0.1  # of the median rms; an input that is silent in the samples may yet speak
_COMMON = 0.1  # of the inputs' variance; less is not worth the operations that take it off


def chosen(
    code: Code, weight: Tensor, inputs: Sequence[Inputs], flaws: Imperfections, top: float
) -> Code:
    """``code`` with its steps on the inputs, for the ``inputs`` of each group.

    ``top`` is the current of a cell at its top conductance, in weights of the crossbar.
    """
    asked, grouped = code.choice.encoding, weight.to(code.means).unflatten(0, (len(inputs), -1))
    moments = [found.moments for found in inputs if found.moments is not None]
    seen = all(found.count for found in moments)
    columns = grouped.square().mean(1).sqrt()
    groups = range(0, len(inputs), -(-len(inputs) // _GROUPS))
    some = grouped[:, :: -(-grouped.shape[1] // _OUTPUTS)]

    @cache
    def error(**steps: Any) -> float:
        whole = for_inputs(replace(code, choice=replace(code.choice, **steps)), moments, columns)
        return sum(_error(whole, g, some[g], inputs[g].samples, flaws, top) for g in groups)

    fixed_adc, ranged = flaws.adc_range is not None, asked.ranging == "vector"
    rooms = [1.0, *[2.0, 4.0] * fixed_adc, *[0.5, 0.25] * (bool(flaws.dac_bits) and not ranged)]
    candidates: dict[str, list[Any]] = {  # the first of each stays unless another is better
        "centre": [False, True] if asked.centre == "auto" else [asked.centre],
        "equalise": [0.5, None, 0.25, 0.75] if asked.equalise == "auto" else [asked.equalise],
    }
    if asked.equalise == "auto":
        lengths = [None, *[4.0, 2.0] * bool(flaws.adc_bits and ranged and seen)]
        candidates |= {"headroom": rooms, "length": lengths}
    # Centring vectors that are all alike would leave no signal to set the converters' ranges by.
    if not seen or (asked.centre == "auto" and not any(found.varies for found in moments)):
        candidates["centre"] = [False]
    elif asked.centre == "auto" and ranged and _common_share(inputs[0].samples) > _COMMON:
        candidates["own_mean"] = [False, True]
    best = {name: values[0] for name, values in candidates.items()}
    # Equalising fills the inputs' range, so it is looked at again once there is headroom for that.
    for name in (*candidates, "equalise"):
        if len(candidates[name]) > 1:
            errors = [error(**best | {name: value}) for value in candidates[name]]
            best[name] = candidates[name][errors.index(min(errors))]
    return for_inputs(replace(code, choice=replace(code.choice, **best)), moments, columns)


def for_inputs(code: Code, moments: Sequence[Moments], columns: Tensor) -> Code:
    """With the means and factors of its choice. ``columns`` is the rms of each input's weights."""
    means = torch.stack([found.mean for found in moments])
    squares = torch.stack([found.variance for found in moments])
    if not code.choice.centre:
        means, squares = torch.zeros_like(means), squares + means.square()
    sizes, factors = _floored(squares.sqrt()), torch.ones_like(means)
    if (exponent := code.choice.equalise) is not None:
        factors = _floored(columns.double()) ** (1 - exponent) / sizes**exponent
        factors /= factors.log().mean().exp()
    like = code.means
    return replace(
        code,
        means=means.to(like),
        factors=factors.to(like),
        powers=(sizes * factors).square().to(like),
    )


def _common_share(x: Tensor) -> float:
    """How much more of their variance lies in these vectors' own means than by chance."""
    counts, width = importance(x), x.shape[1]
    x = x - counts @ x / counts.sum()
    return float(counts @ x.mean(1).square() / (counts @ x.square().mean(1))) - 1 / width


def _floored(sizes: Tensor) -> Tensor:
    return sizes.clamp(min=_FLOOR * sizes[sizes > 0].median()) if sizes.any() else sizes + 1


def _error(
    code: Code, group: int, weight: Tensor, x: Tensor, flaws: Imperfections, top: float
) -> float:
    """The expected squared error of these outputs of one group over ``x``, each over its spread."""
    choice, x, own = code.choice, x.to(weight.dtype), slice(group, group + 1)
    counts = importance(x)
    spreads = (counts @ ((x - counts @ x / counts.sum()) @ weight.T).square()).sqrt()
    worth = _floored(spreads / (spreads.max() or 1)) ** -2
    copies, plain = choice.encoding.copies, replace(choice.encoding, copies=1, slices=1)
    tiling = replace(code.tiling, outputs=len(weight), groups=1)
    trial = Code.blank(replace(choice, encoding=plain), tiling, weight)
    trial = replace(
        trial, means=code.means[own], factors=code.factors[own], powers=code.powers[own]
    )
    trial, matrix = fitted(trial, weight, None)
    signal, peaks, terms = trial.signals(x, 0)

    quiet = replace(flaws, read_noise=0.0, offset=0.0)
    periphery = batch_periphery(quiet, signal, top, choice.dac_range(largest(signal)))
    noise, scales = periphery.output_noise**2 / copies, trial.scales
    tiles = MatrixCells(matrix, matrix, matrix.shape[1]).tiles(tiling.column_spans)
    drive = read_out(signal, tiles, replace(periphery, output_noise=0.0, scales=scales))
    squares = (torch.addcmul(terms, drive, peaks) - x @ weight.T).square() @ worth

    variances = expected_variance(choice, matrix)
    each_input = torch.cat(
        [
            (worth * scale.square()) @ variances[:, tile.columns]
            for tile, scale in zip(tiles, scales, strict=True)
        ]
    )
    squares += peaks[:, 0].square() * (
        signal.square() @ each_input + noise * (scales**2 @ worth).sum()
    )
    return float(counts @ squares)
