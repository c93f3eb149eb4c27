"""Training a digital model under the imperfections of the chip that it is meant for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchmem import _checks
from torchmem._tensors import largest
from torchmem.circuit.imperfections import Imperfections, checked_imperfections
from torchmem.circuit.mapping import MAPPINGS, lay_out
from torchmem.circuit.periphery import Converter
from torchmem.convert.eligibility import why_digital
from torchmem.memristors import Memristor
from torchmem.nn.buffers import checked_memristor
from torchmem.nn.digital import OwnHook, remove_own_hooks

M = TypeVar("M", bound=nn.Module)

_NOT_MODELLED = ("timing_skew", "drift", "wire_resistance")


def noise_aware(
    model: M,
    imperfections: Imperfections | None,
    memristor: Memristor | None = None,
    *,
    clip: float | None = 2.5,
    write: bool = True,
    mapping: str = "centred",
    generator: torch.Generator | None = None,
) -> M:
    """Make ``model`` feel ``imperfections`` in training mode, in place. Returns ``model``.

    Its parameters stay the same objects, so any torch optimiser trains it. In eval mode it is the
    plain model, and it converts as usual. Every call draws a new chip.

    Args:
        imperfections: None takes the noise away again.
        memristor, write, mapping: As they will be in ``to_memristive``. Writing by feedback removes
            variation and write noise, and a stuck cell then costs its weight at worst.
        clip: Before each training call, a layer's weights are clipped to this many times
            their root mean square. Noise follows the largest weight, through the
            gain, so a few outliers are expensive. None does not clip.
        generator: The source of the noise. None is torch's global one, as for dropout.
    """
    _checks.module("model", model)
    if imperfections is None:
        return remove_own_hooks(model)
    checked_imperfections(imperfections)
    if clip is not None and _checks.positive("clip", clip) <= 1:
        raise ValueError(f"clip must be above 1, or the weights shrink to nothing; got {clip}")
    _checks.one_of("mapping", mapping, MAPPINGS)
    law, write = checked_memristor(memristor), _checks.flag("write", write)
    layers = [module for module in model.modules() if why_digital(module) is None]
    if not layers:
        raise ValueError(f"{type(model).__name__} has no layer that would become a crossbar")
    if ignored := [name for name in _NOT_MODELLED if getattr(imperfections, name)]:
        _checks.warn(f"noise-aware training does not model {' or '.join(ignored)}")
    if clip and any(_stored_weight(layer) is None for layer in layers):
        _checks.warn("parametrized weights are not clipped; pass clip=None to accept that")
    remove_own_hooks(model)
    for layer in layers:
        layer.register_forward_pre_hook(_Prepare(imperfections, clip), with_kwargs=True)
        layer.register_forward_hook(_Perturb(imperfections, law, write, mapping, generator))
    return model


def _stored_weight(layer: nn.Module) -> Tensor | None:
    """The parameter that is the layer's weight, but for a pruning mask."""
    return layer._parameters.get("weight_orig" if hasattr(layer, "weight_mask") else "weight")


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
            used = layer.weight.detach()
            limit = self.clip * used.norm() / used.count_nonzero().clamp(min=1).sqrt()
            weight.data.clamp_(-limit, limit)  # .data, as the layer may be in this graph already
        if bits := self.imperfections.dac_bits:
            x = _quantised(x, bits, signed=bool((x < 0).any()))
        return (x,), {}


@dataclass
class _Perturb(OwnHook):
    """After a layer: add what a random chip would add."""

    imperfections: Imperfections
    memristor: Memristor
    write: bool
    mapping: str
    generator: torch.Generator | None

    def __call__(self, layer: Any, args: tuple[Tensor, ...], output: Tensor) -> Tensor | None:
        if not layer.training:
            return None
        flaws, (x,) = self.imperfections, args
        weight, bias = layer.weight, layer.bias
        layout = lay_out(
            weight.flatten(1), bias, self.memristor, True, None, "a layer", self.mapping
        )
        ideal = (layout.gain * layout.memductance * layout.switches).to(weight.dtype)
        real = self._drawn(ideal, layout.gain)

        def product(signal: Tensor, matrix: Tensor) -> Tensor:
            columns = weight[0].numel()
            kernel, last = matrix[:, :columns], None if bias is None else matrix[:, columns]
            if isinstance(layer, nn.Linear):
                return functional.linear(signal, kernel, last)
            result: Tensor = layer._conv_forward(signal, kernel.reshape(weight.shape), last)
            return result

        error = torch.zeros_like(output)
        if real is not ideal:
            error = product(x, torch.sub(*(real - ideal).chunk(2)))
        if flaws.read_noise:
            variance = product(x * x, torch.add(*real.square().chunk(2)))
            spread = variance.clamp(min=torch.finfo(variance.dtype).tiny).sqrt()
            error = error + flaws.read_noise * spread * self._draw(torch.randn, output)
        # Every error is proportional to the gain. Its gradient teaches the largest weight so.
        peak = weight.abs().max() if bias is None else weight.abs().max().maximum(bias.abs().max())
        output = output + error * (peak / peak.detach() if peak > 0 else 1) + flaws.offset
        return _quantised(output, flaws.adc_bits, signed=True) if flaws.adc_bits else output

    def _drawn(self, ideal: Tensor, gain: float) -> Tensor:
        """The cells' memductances times the gain, on a chip drawn at random."""
        flaws, real = self.imperfections, ideal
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
        drawn: Tensor = sampler(
            like.shape, dtype=like.dtype, device=like.device, generator=self.generator
        )
        return drawn
