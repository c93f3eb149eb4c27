"""Training a digital model under the imperfections of the chip that it is meant for."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from itertools import zip_longest
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem.circuit.imperfections import Imperfections, checked_imperfections
from torchmem.circuit.instrument import Instrument, checked_instrument
from torchmem.circuit.statistics import Statistics, errors_at
from torchmem.convert.options import LayerOptions, Selection, Selector
from torchmem.convert.parts import check_linear, separable
from torchmem.convert.redirect import redirected
from torchmem.encoding.settings import Encoding, check_suits, checked_encoding
from torchmem.memristors import Memristor
from torchmem.memristors.kinds import kind_of
from torchmem.nn.composites.kinds import recipe_of
from torchmem.nn.composites.linear_maps import linear_map_of
from torchmem.nn.interop.digital import ON_ONE_CROSSBAR, OwnHook, remove_own_hooks, settled
from torchmem.nn.interop.private import is_stored
from torchmem.nn.state.buffers import checked_memristor
from torchmem.training.random_chip import EncodedChip, RandomChip

M = TypeVar("M", bound=nn.Module)

_BULK = 2 / 3  # of the sum of squares; among normal weights, a tenth lies beyond the default clip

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
    exclude: Selector | Iterable[Selector] = (),
    per_layer: Mapping[Selector, Mapping[str, Any]] | None = None,
    encoding: Encoding | str | None = None,
    default_encoding: Encoding | str | None = None,
) -> M:
    """Make ``model`` feel ``imperfections`` in training mode, in place. Returns ``model``.

    Its parameters stay the same objects, so any torch optimiser trains it. In eval mode it is the
    plain model, and it converts as usual. Every call draws a new chip.

    Args:
        imperfections: None takes the noise away again.
        memristor, include, exclude, per_layer, write, mapping, digital_bias, statistics, tile: As
            they will be in ``to_memristive``. Writing by feedback removes variation and write
            noise, and a stuck cell then costs its weight at worst.
        encoding, default_encoding: The same. An encoded layer takes its steps from the batches
            that it is trained on, and clips as its encoding says, whatever ``clip`` is.
        age: With ``statistics``, the seconds since the write. Drift is taken to be compensated.
        clip: Before each training call, a layer's weights are clipped to this many times their
            root mean square; in a sparse layer, that of its large ones. Noise follows the largest
            weight, so a few outliers are expensive. None does not clip.
        generator: The source of the noise. None is torch's global one, as for dropout.
        epsilon: A written cell is left anywhere within half of this. None is an exact write.
        instrument, tau: So that one dict of options serves here and in ``to_memristive``.
            They change nothing here, and a warning says so where they would on the chip.
    """
    _checks.module("model", model)
    if imperfections is None:
        return remove_own_hooks(model)
    checked_imperfections(imperfections)
    if clip is not None and _checks.positive("clip", clip) <= 1:
        raise ValueError(f"clip must be above 1, or the weights shrink to nothing; got {clip}")
    common = LayerOptions(
        memristor=memristor,
        imperfections=imperfections,
        mapping=mapping,
        digital_bias=digital_bias,
        statistics=statistics,
        epsilon=epsilon,
        tile=tile,
        encoding=checked_encoding(encoding)
        or checked_encoding(default_encoding, "default_encoding"),
    ).changed({"tau": tau})
    checked_instrument(instrument)
    _checks.flag("write", write)
    selection = Selection(model, common, include, exclude, per_layer)
    options, parts, excluded = selection.options, selection.parts, selection.excluded
    in_parts = {m: name for name, m in separable(model, selection.included) if name not in excluded}
    inside_maps = {part for m in in_parts if linear_map_of(m) for part in m.modules()}
    layers = {
        module: name
        for name, module in model.named_modules()
        if isinstance(module, ON_ONE_CROSSBAR)
        and module not in inside_maps
        and selection.converts(name, module)
    }
    if not layers and not in_parts:
        raise ValueError(
            f"{type(model).__name__} has no layer that would become a crossbar; attention and "
            'recurrent layers need include="all"'
        )
    for module, name in in_parts.items():
        if linear_map := linear_map_of(module):
            check_linear(name, module, linear_map)
    names = [
        name for name in (*layers.values(), *in_parts.values(), *parts) if name not in excluded
    ]
    fits = {options[name].statistics for name in names}
    if not 0 <= _checks.number("age", age) < math.inf or (age and not any(fits)):
        raise ValueError(f"age must be finite, at least 0, and come with statistics; got {age}")
    for fit in filter(None, fits):
        errors_at(fit, age)  # refuses an age that they do not cover
    for name in names:
        if (asked := options[name].encoding) is not None:
            check_suits(asked, options[name].flaws, True, _checks.label(name))
    ignored = {what for name in names for what in _not_modelled(options[name], write, instrument)}
    if ignored:
        _checks.warn(f"noise-aware training does not model {' or '.join(sorted(ignored))}")
    derived = (not is_stored(matrix) for m in in_parts for matrix in _matrices(settled(m)))
    plain = any(options[name].encoding is None for name in names)
    if clip and plain and (any(derived) or any(_stored_weight(layer) is None for layer in layers)):
        _checks.warn("parametrized weights are not clipped; pass clip=None to accept that")

    def chip_of(name: str) -> RandomChip | None:
        own = options[name]
        left = own.epsilon if own.epsilon and write and own.statistics is None else 0.0
        cells = own.flaws, checked_memristor(own.law), write, own.mapping, generator
        chip = *cells, own.statistics, age, left, own.digital_bias, own.tile
        if name in excluded:
            return None
        return RandomChip(*chip) if own.encoding is None else EncodedChip(*chip, own.encoding)

    remove_own_hooks(model)
    prepare = _Prepare(clip)
    for layer, name in layers.items():
        before = _Prepare(None) if options[name].encoding else prepare
        layer.register_forward_pre_hook(before, with_kwargs=True)
        layer.register_forward_hook(chip_of(name))  # type: ignore[arg-type]
    for whole, name in in_parts.items():
        own = (part.rpartition(".") for part in parts)
        chips = {key: chip_of(f"{name}{dot}{key}") for owner, dot, key in own if owner == name}
        vars(whole)["forward"] = _InParts(whole, prepare, chip_of(name), chips)
    lent = [m for m in layers if isinstance(m, nn.Linear) and layers[m] in selection.included]
    for module in model.modules():
        own_code = not type(module).forward.__module__.startswith("torch.nn.")
        if own_code and (below := [m for m in module.modules() if m in lent]):
            redirect = _Redirect(below)
            module.register_forward_pre_hook(redirect)
            module.register_forward_hook(redirect, always_call=True)
    return model


def _not_modelled(
    options: LayerOptions, write: bool, instrument: Instrument | None
) -> Iterator[str]:
    yield from (name for name in _NOT_MODELLED if getattr(options.flaws, name))
    kind = kind_of(checked_memristor(options.law))
    if not kind.is_nearly_ohmic:
        yield "a current that is not ohmic"
    if instrument is not None and write and not kind.drawn and options.epsilon is None:
        yield "an instrument without an epsilon"
    if options.gain is not None or not options.differential:
        yield "a fixed gain or single memristors"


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


def _clip(weight: Tensor, used: Tensor, clip: float) -> None:
    """To ``clip`` times the root mean square, unless the weights beyond that are the layer.

    They are in a sparse one, once training has taken its zeros a little off zero. The limit would
    fall with them at every step, so it is then taken from their own root mean square.
    """
    limit = clip * used.norm() / used.count_nonzero().clamp(min=1).sqrt()
    beyond = used[used.abs() > limit]
    several = 2 * len(beyond) > max(2, min(len(used), used[0].numel()))  # and no lone outliers
    if several and beyond.norm() ** 2 > _BULK * used.norm() ** 2:
        limit = clip * beyond.square().mean().sqrt()
    weight.data.clamp_(-limit, limit)  # .data, as the layer may be in this graph already


@dataclass
class _Prepare(OwnHook):
    """Before a layer: clip its weights, and pass its input by position."""

    clip: float | None

    def __call__(
        self, layer: Any, args: tuple[Tensor, ...], kwargs: dict[str, Tensor]
    ) -> tuple[tuple[Tensor, ...], dict[str, Tensor]] | None:
        if not layer.training:
            return None
        if self.clip and (weight := _stored_weight(layer)) is not None and weight.requires_grad:
            _clip(weight, layer.weight.detach(), self.clip)
        return (*args, *kwargs.values()), {}


@dataclass
class _InParts(OwnHook):
    """The ``forward`` of a layer whose products no hook can reach, such as an LSTM's.

    A call draws one chip, which serves every step of a sequence. ``by_part`` has the chip of each
    part, or None for one that stays digital; ``perturb`` is for a part that it does not list.
    """

    layer: nn.Module = field(repr=False)
    prepare: _Prepare
    perturb: RandomChip | None
    by_part: Mapping[str, RandomChip | None] | None = None

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(partial(type(self.layer).forward, self.layer))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        layer, clip = self.layer, self.prepare.clip
        if not layer.training:
            return type(layer).forward(layer, *args, **kwargs)
        linear_map, recipe = linear_map_of(layer), recipe_of(layer)
        chips = self.by_part or {}
        for matrix, chip in zip_longest(_matrices(layer), chips.values(), fillvalue=self.perturb):
            if (
                clip
                and type(chip) is RandomChip
                and isinstance(matrix, Tensor)
                and matrix.requires_grad
                and is_stored(matrix)
            ):
                _clip(matrix, matrix.detach(), clip)

        def product(name: str, part: nn.Module) -> Callable[[Tensor], Tensor]:
            chip = chips.get(name, self.perturb)
            return part.forward if chip is None else chip.draw(part)

        if linear_map:
            return product("", linear_map.as_linear(layer))(*args, *kwargs.values())
        assert recipe is not None
        parts = {name: product(name, part) for name, part in recipe.split(layer).items()}
        return recipe.compute(layer, parts, *args, **kwargs)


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
