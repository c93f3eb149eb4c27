"""Training a digital model under the imperfections of the chip that it is meant for."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchmem import _checks
from torchmem._tensors import largest
from torchmem.circuit.imperfections import Imperfections, checked_imperfections
from torchmem.circuit.instrument import Instrument, checked_instrument
from torchmem.circuit.mapping import lay_out
from torchmem.circuit.nonlinear import is_nearly_ohmic
from torchmem.circuit.periphery import Converter
from torchmem.circuit.statistics import Statistics, drawn, errors_at
from torchmem.convert.eligibility import why_digital
from torchmem.convert.options import LayerOptions, Selector, included_names
from torchmem.convert.parts import check_linear, separable
from torchmem.convert.redirect import redirected
from torchmem.memristors import Memristor
from torchmem.memristors.switching import switches
from torchmem.nn.composites.kinds import recipe_of
from torchmem.nn.composites.linear_maps import linear_map_of
from torchmem.nn.interop.digital import ON_ONE_CROSSBAR, OwnHook, remove_own_hooks, settled
from torchmem.nn.state.buffers import checked_memristor

M = TypeVar("M", bound=nn.Module)

_NOT_MODELLED = (
    *("timing_skew", "drift"),
    *("wire_resistance", "row_resistance", "column_resistance", "driver_resistance"),
)


def noise_aware(
    model: M,
    imperfections: Imperfections | None,
    memristor: Memristor | None = None,
    *,
    include: Selector | Iterable[Selector] = (),
    clip: float | None = 2.5,
    write: bool = True,
    mapping: str = "centred",
    digital_bias: bool = False,
    statistics: Statistics | None = None,
    age: float = 0.0,
    generator: torch.Generator | None = None,
    epsilon: float | None = None,
    instrument: Instrument | None = None,
    tile: tuple[int, int] | None = None,
    tau: float | None = None,
) -> M:
    """Make ``model`` feel ``imperfections`` in training mode, in place. Returns ``model``.

    Its parameters stay the same objects, so any torch optimiser trains it. In eval mode it is the
    plain model, and it converts as usual. Every call draws a new chip.

    Args:
        imperfections: None takes the noise away again.
        memristor, include, write, mapping, digital_bias, statistics: As they will be in
            ``to_memristive``. Writing by feedback removes variation and write noise, and a stuck
            cell then costs its weight at worst.
        age: With ``statistics``, the seconds since the write. Drift is taken to be compensated.
        clip: Before each training call, a layer's weights are clipped to this many times
            their root mean square. Noise follows the largest weight, through the
            gain, so a few outliers are expensive. None does not clip.
        generator: The source of the noise. None is torch's global one, as for dropout.
        epsilon: A written cell is left anywhere within half of this. None is an exact write.
        instrument, tile, tau: So that one dict of options serves here and in ``to_memristive``.
            They change nothing here, and a warning says so where they would on the chip.
    """
    _checks.module("model", model)
    if imperfections is None:
        return remove_own_hooks(model)
    checked_imperfections(imperfections)
    if clip is not None and _checks.positive("clip", clip) <= 1:
        raise ValueError(f"clip must be above 1, or the weights shrink to nothing; got {clip}")
    options = LayerOptions(
        memristor=memristor,
        mapping=mapping,
        digital_bias=digital_bias,
        statistics=statistics,
        epsilon=epsilon,
        tile=tile,
    ).changed({"tau": tau})
    checked_instrument(instrument)
    law, write = checked_memristor(options.law), _checks.flag("write", write)
    if not 0 <= _checks.number("age", age) < math.inf or (age and statistics is None):
        raise ValueError(f"age must be finite, at least 0, and come with statistics; got {age}")
    if statistics is not None:
        errors_at(statistics, age)  # refuses an age that they do not cover
    included = included_names(model, include)
    in_parts = {module: name for name, module in separable(model, included)}
    inside_maps = {part for m in in_parts if linear_map_of(m) for part in m.modules()}
    named = {
        module: name
        for name, module in model.named_modules()
        if isinstance(module, ON_ONE_CROSSBAR) and module not in inside_maps
    }
    layers = [m for m, name in named.items() if why_digital(m, name in included) is None]
    if not layers and not in_parts:
        raise ValueError(
            f"{type(model).__name__} has no layer that would become a crossbar; attention and "
            'recurrent layers need include="all"'
        )
    for module, name in in_parts.items():
        if linear_map := linear_map_of(module):
            check_linear(name, module, linear_map)
    ignored = [name for name in _NOT_MODELLED if getattr(imperfections, name)]
    if switches(law) and not is_nearly_ohmic(law):
        ignored.append("a current that is not ohmic")
    written = write and statistics is None
    if instrument is not None and written and epsilon is None:
        ignored.append("an instrument without an epsilon")
    if options.tile and imperfections.adc_bits:
        matrices = [m for whole in in_parts for m in _matrices(settled(whole))]
        matrices += [layer.weight for layer in layers]
        if any(matrix[0].numel() > options.tile[1] for matrix in matrices):
            ignored.append("an ADC for each tile, but one for each layer")
    if ignored:
        _checks.warn(f"noise-aware training does not model {' or '.join(ignored)}")
    derived = (not _is_stored(matrix) for m in in_parts for matrix in _matrices(settled(m)))
    if clip and (any(derived) or any(_stored_weight(layer) is None for layer in layers)):
        _checks.warn("parametrized weights are not clipped; pass clip=None to accept that")
    remove_own_hooks(model)
    prepare = _Prepare(imperfections, clip)
    chip = imperfections, law, write, mapping, generator, digital_bias, statistics, age
    perturb = _Perturb(*chip, epsilon=(epsilon or 0.0) * written)
    for layer in layers:
        layer.register_forward_pre_hook(prepare, with_kwargs=True)
        layer.register_forward_hook(perturb)
    for whole in in_parts:
        vars(whole)["forward"] = _InParts(whole, prepare, perturb)
    lent = [m for m in layers if isinstance(m, nn.Linear) and named[m] in included]
    for module in model.modules():
        own_code = not type(module).forward.__module__.startswith("torch.nn.")
        if own_code and (below := [m for m in module.modules() if m in lent]):
            redirect = _Redirect(below)
            module.register_forward_pre_hook(redirect)
            module.register_forward_hook(redirect, always_call=True)
    return model


def _stored_weight(layer: nn.Module) -> Tensor | None:
    """The parameter that is the layer's weight, but for a pruning mask."""
    return layer._parameters.get("weight_orig" if hasattr(layer, "weight_mask") else "weight")


def _matrices(layer: nn.Module) -> list[Tensor]:
    """The weights of a layer that will be taken apart, one tensor for each crossbar."""
    if linear_map := linear_map_of(layer):
        return [vars(linear_map.as_linear(layer))["weight"]]
    recipe = recipe_of(layer)
    assert recipe is not None
    return recipe.matrices(layer)


def _is_stored(matrix: Tensor) -> bool:
    """Whether it is a parameter or a view of one, and not computed anew for each call."""
    return isinstance(matrix if matrix._base is None else matrix._base, nn.Parameter)


def _clip(weight: Tensor, used: Tensor, clip: float) -> None:
    limit = clip * used.norm() / used.count_nonzero().clamp(min=1).sqrt()
    weight.data.clamp_(-limit, limit)  # .data, as the layer may be in this graph already


def _quantised(values: Tensor, bits: int, signed: bool) -> Tensor:
    """Through a converter whose range is the batch's, with a straight-through gradient."""
    fixed = values.detach()
    return values + (Converter(largest(fixed) or 1.0, bits, signed)(fixed) - fixed)


@dataclass
class _Prepare(OwnHook):
    """Before a layer: clip its weights, and pass its input through the DAC."""

    imperfections: Imperfections
    clip: float | None

    def __call__(
        self, layer: Any, args: tuple[Tensor, ...], kwargs: dict[str, Tensor]
    ) -> tuple[tuple[Tensor], dict[str, Tensor]] | None:
        if not layer.training:
            return None
        (x,), weight = (*args, *kwargs.values()), _stored_weight(layer)
        if self.clip and weight is not None and weight.requires_grad:
            _clip(weight, layer.weight.detach(), self.clip)
        return (self.converted(x),), {}

    def converted(self, x: Tensor) -> Tensor:
        bits = self.imperfections.dac_bits
        return _quantised(x, bits, signed=bool((x < 0).any())) if bits else x


@dataclass
class _Perturb(OwnHook):
    """After a layer: add what a random chip would add."""

    imperfections: Imperfections
    memristor: Memristor
    write: bool
    mapping: str
    generator: torch.Generator | None
    digital_bias: bool = False
    statistics: Statistics | None = None
    age: float = 0.0
    epsilon: float = 0.0

    def __call__(self, layer: Any, args: tuple[Tensor, ...], output: Tensor) -> Tensor | None:
        return self.chip_for(layer)(args[0], output) if layer.training else None

    def chip_for(self, layer: Any) -> Callable[[Tensor, Tensor], Tensor]:
        """Draw a chip. Returns what it makes of the layer's input and exact output."""
        flaws, weight, bias = self.imperfections, layer.weight, layer.bias
        exact = None  # a bias that is added after the ADC
        if self.digital_bias and bias is not None:
            exact, bias = bias.view(-1, *[1] * (weight.ndim - 2)), None

        def cells(levels: int | None) -> tuple[Tensor, float]:
            found = lay_out(
                weight.flatten(1), bias, self.memristor, True, None, "a layer", self.mapping, levels
            )
            return (found.gain * found.memductance * found.switches).to(weight.dtype), found.gain

        ideal, gain = cells(None)
        real = self._drawn(cells(flaws.levels)[0] if flaws.levels else ideal, gain)

        def product(signal: Tensor, matrix: Tensor) -> Tensor:
            columns = weight[0].numel()
            kernel, last = matrix[:, :columns], None if bias is None else matrix[:, columns]
            if isinstance(layer, nn.Linear):
                return functional.linear(signal, kernel, last)
            result: Tensor = layer._conv_forward(signal, kernel.reshape(weight.shape), last)
            return result

        wrong = None if real is ideal else torch.sub(*(real - ideal).chunk(2))
        squares = torch.add(*real.square().chunk(2)) if flaws.read_noise else None
        # Every error is proportional to the gain. Its gradient teaches the largest weight so.
        peak = weight.abs().max() if bias is None else weight.abs().max().maximum(bias.abs().max())
        scale = peak / peak.detach() if peak > 0 else 1

        def perturbed(x: Tensor, output: Tensor) -> Tensor:
            error = torch.zeros_like(output) if wrong is None else product(x, wrong)
            if squares is not None:
                variance = product(x * x, squares)
                spread = variance.clamp(min=torch.finfo(variance.dtype).tiny).sqrt()
                error = error + flaws.read_noise * spread * self._draw(torch.randn, output)
            output = output + error * scale + flaws.offset
            if not (bits := flaws.adc_bits):
                return output
            if exact is None:
                return _quantised(output, bits, signed=True)
            return _quantised(output - exact, bits, signed=True) + exact

        return perturbed

    def _drawn(self, ideal: Tensor, gain: float) -> Tensor:
        """The cells' memductances times the gain, on a chip drawn at random."""
        flaws, real = self.imperfections, ideal
        if self.statistics is not None:
            targets = ideal.double() / gain
            cells = drawn(
                self.statistics, targets, self.age, lambda _: self._draw(torch.randn, ideal)
            )
            real = (gain * cells * (ideal > 0)).to(ideal.dtype)
            if self.age:  # as compensate_drift does
                before, now = (torch.sub(*part.chunk(2)).abs().sum() for part in (ideal, real))
                real = real * (before / now).nan_to_num(1, 1)
        if self.epsilon:  # the other half of ε is the programmer's room for its meter
            real = real + gain * self.epsilon * (self._draw(torch.rand, ideal) - 0.5) * (ideal > 0)
        if flaws.stuck_on or flaws.stuck_off:
            chance = self._draw(torch.rand, ideal)
            on, off = chance < flaws.stuck_on, chance >= 1 - flaws.stuck_off
            if self.write:
                real = real * ~(on | off).unflatten(0, (2, -1)).any(0).repeat(2, 1)
            else:
                low, high = self.memristor.reachable
                real = real.masked_fill(on, gain * high).masked_fill(off, gain * low) * (ideal > 0)
        if flaws.variation and not self.write:
            real = real * (flaws.variation * self._draw(torch.randn, ideal)).exp()
        return real

    def _draw(self, sampler: Any, like: Tensor) -> Tensor:
        numbers: Tensor = sampler(
            like.shape, dtype=like.dtype, device=like.device, generator=self.generator
        )
        return numbers


@dataclass
class _InParts(OwnHook):
    """The ``forward`` of a layer whose products no hook can reach, such as an LSTM's.

    A call draws one chip, which serves every step of a sequence.
    """

    layer: nn.Module = field(repr=False)
    prepare: _Prepare
    perturb: _Perturb

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(partial(type(self.layer).forward, self.layer))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        layer, clip = self.layer, self.prepare.clip
        if not layer.training:
            return type(layer).forward(layer, *args, **kwargs)
        for matrix in _matrices(layer) if clip else ():
            if clip and matrix.requires_grad and _is_stored(matrix):
                _clip(matrix, matrix.detach(), clip)
        if linear_map := linear_map_of(layer):
            return self._noisy(linear_map.as_linear(layer))(*args, *kwargs.values())
        recipe = recipe_of(layer)
        assert recipe is not None
        parts = {name: self._noisy(part) for name, part in recipe.split(layer).items()}
        return recipe.compute(layer, parts, *args, **kwargs)

    def _noisy(self, part: nn.Module) -> Callable[[Tensor], Tensor]:
        perturbed = self.perturb.chip_for(part)

        def product(x: Tensor) -> Tensor:
            x = self.prepare.converted(x)
            return perturbed(x, part.forward(x))

        return product


@dataclass
class _Redirect(OwnHook):
    """Around a user's ``forward``: let ``F.linear`` on a layer's weight call the layer."""

    layers: Sequence[nn.Module]
    running: list[ExitStack] = field(default_factory=list)

    def __call__(self, module: nn.Module, args: Any, *output: Any) -> None:
        if output and self.running:
            self.running.pop().close()
        elif not output and module.training:
            self.running.append(stack := ExitStack())
            stack.enter_context(redirected(self.layers))
