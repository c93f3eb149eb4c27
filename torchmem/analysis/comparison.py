"""Where a network departs from its digital model, layer by layer."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from tempfile import TemporaryFile
from typing import Any

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem._table import table
from torchmem._tensors import largest
from torchmem.convert.parts import take_apart
from torchmem.convert.redirect import redirected
from torchmem.errors import AccuracyWarning
from torchmem.nn import MemristiveLinear
from torchmem.nn.circuits.interception import batches
from torchmem.nn.circuits.links import link_of
from torchmem.nn.circuits.wiring import Wiring
from torchmem.nn.composites.kinds import has_parts, in_parts
from torchmem.nn.handle import passing_copy
from torchmem.nn.interop.digital import eval_copy
from torchmem.nn.interop.inputs import Batch, tensors_in
from torchmem.nn.layer import CrossbarLayer
from torchmem.nn.sequential import members_of
from torchmem.programming.targets import origins_in

_IN_MEMORY = 1 << 26  # bytes of the layers' signals

Calls = list[list[Callable[[], Tensor]]]


@dataclass(frozen=True)
class LayerComparison:
    """Errors in a layer's output, relative to the largest value of the digital layer's.

    Attributes:
        calls: How often the network called the layer. With 0, the errors are NaN.
        error: In the running network, and so with the errors of the layers before.
        own_error: When the layer alone is given the digital model's input.
    """

    name: str
    calls: int
    error: float
    own_error: float


@dataclass(frozen=True, repr=False)
class Comparison:
    """Prints as a table. ``error`` is that of the output, relative to its largest value.

    It is NaN if the outputs hold a NaN, no tensor, or tensors of different shapes.
    """

    layers: tuple[LayerComparison, ...]
    error: float

    def __repr__(self) -> str:
        rows: list[dict[str, object]] = [
            {
                "layer": layer.name or "(model)",
                "calls": layer.calls,
                "error": layer.error if layer.calls else "never called",
                "own error": layer.own_error if layer.calls else None,
            }
            for layer in self.layers
        ]
        return f"{table(rows)}\noutput error {self.error:.3g}, relative to the largest output"


@dataclass
class _Gap:
    """The largest difference so far, and the largest value that it is measured against."""

    difference: float = 0.0
    scale: float = 0.0
    seen: bool = False

    def take(self, got: Sequence[Tensor], wanted: Sequence[Tensor]) -> None:
        if [a.shape for a in got] != [b.shape for b in wanted]:
            self.difference = math.nan
            return
        for ours, theirs in zip(got, wanted, strict=True):
            ours, theirs = ours.double(), theirs.double()
            gap = largest((ours - theirs).where(ours != theirs, 0))  # masked logits are −∞ in both
            self.difference = gap if math.isnan(gap) else max(self.difference, gap)
            self.scale, self.seen = max(self.scale, largest(theirs.nan_to_num(0, 0, 0))), True

    @property
    def relative(self) -> float:
        return self.difference / (self.scale or 1.0) if self.seen else math.nan


@torch.no_grad()
def compare(model: nn.Module, net: nn.Module, x: Any, *more: Any, **keywords: Any) -> Comparison:
    """Run ``model`` and its conversion ``net`` on the same arguments, both in eval mode.

    Each gets its own copy of the tensors, and the same random numbers. Nothing is changed.
    ``net`` may also be a copy of ``model`` in which only some parts have been converted.

    ``x`` alone may also be a tuple of arguments, a dict of keyword arguments, or a DataLoader.
    """
    _checks.module("model", model)
    net = passing_copy(net)
    members = members_of(net)
    origins = origins_in(in_parts(model, net), members, net)
    # The layers are watched in parts and on every position, but the output is the model's own.
    model = watched = eval_copy(model)
    if (skips := any(map(_skips_padding, model.modules()))) or has_parts(net):
        watched, names = eval_copy(model), {origin.layer for origin in origins}
        for encoder in filter(_skips_padding, watched.modules()):
            vars(encoder).update(use_nested_tensor=False)
        take_apart(watched, names | {name.rpartition(".")[0] for name in names})
    digital = [watched.get_submodule(origin.layer) for origin in origins]
    norms = [watched.get_submodule(origin.norm) if origin.norm else None for origin in origins]
    lent = [
        layer
        for layer, member in zip(digital, members, strict=True)
        if isinstance(layer, nn.Linear) and member.origin and member.origin.included
    ]
    counts, overall, padding = [0] * len(members), _Gap(), _Gap()
    gaps = [(_Gap(), _Gap()) for _ in members]
    for batch in _calls(model, net, x, more, keywords):
        with ExitStack() as stack:
            spool = _Spool(stack)
            given = [_record(stack, spool, *pair) for pair in zip(digital, norms, strict=True)]
            got = [_record(stack, spool, member.layer, inputs=False) for member in members]
            with redirected(lent):
                expected = _call(watched, batch)
            output = _call(net, batch)
            for at, member in enumerate(members):
                counts[at] += len(got[at])
                _measure(member.layer, given[at], got[at], *gaps[at])
        own = expected if watched is model else _call(model, batch)
        overall.take(list(tensors_in(output)), list(tensors_in(own)))
        padding.take(list(tensors_in(expected)), list(tensors_in(own)))
    if skips and padding.relative > 1e-2:
        _checks.warn(
            "without gradients, torch's TransformerEncoder puts zeros at padded positions, which "
            "the chip computes as in training. The output's error counts that; mask them, or "
            "build the encoder with enable_nested_tensor=False",
            AccuracyWarning,
        )
    layers = (
        LayerComparison(member.name, count, running.relative, alone.relative)
        for member, count, (running, alone) in zip(members, counts, gaps, strict=True)
    )
    return Comparison(tuple(layers), overall.relative)


def _calls(
    model: nn.Module, net: nn.Module, x: Any, more: tuple[Any, ...], keywords: dict[str, Any]
) -> Iterator[Batch]:
    if more or (isinstance(x, tuple) and _runs(model, Batch((x,), keywords))):
        yield Batch((x, *more), keywords)
    else:
        yield from (Batch(b.args, {**b.kwargs, **keywords}) for b in batches(net, x))


def _runs(model: nn.Module, batch: Batch) -> bool:
    """Whether the model takes a tuple as one argument. Its signature often allows both."""
    try:
        _call(model, batch)
    except Exception:  # if the other reading fails too, the user sees that error
        return False
    return True


def _measure(layer: CrossbarLayer, given: Calls, got: Calls, running: _Gap, alone: _Gap) -> None:
    """Of one layer, from its calls in the digital model and in the network."""
    activation = layer._modules.get("activation") or nn.Identity()
    if len(given) != len(got):
        running.difference = alone.difference = math.nan
        return
    for (x, wanted), (y,) in zip(given, got, strict=True):
        reference = [activation(wanted())]
        running.take([y()], reference)
        alone.take([_alone(layer, x())], reference)


def _alone(layer: CrossbarLayer, x: Tensor) -> Tensor:
    if isinstance(layer, MemristiveLinear) and link_of(layer):
        return layer.activation(Wiring.alone(layer).drives(x)[0])
    return layer.forward(x)


def _skips_padding(module: Any) -> bool:
    return isinstance(module, nn.TransformerEncoder) and module.use_nested_tensor


def _call(module: nn.Module, batch: Batch) -> Any:
    with torch.random.fork_rng(devices=[]):
        return batch.mapped(Tensor.clone).given_to(module)


class _Spool:
    """Keeps copies of tensors: in memory while they are few, and then in a temporary file."""

    def __init__(self, stack: ExitStack) -> None:
        self._room, self._file = _IN_MEMORY, cache(lambda: stack.enter_context(TemporaryFile()))  # noqa: SIM115

    def kept(self, values: Tensor) -> Callable[[], Tensor]:
        self._room -= values.nbytes
        if self._room >= 0 or not values.numel():
            copy = values.clone()
            return lambda: copy
        file, shape, dtype, device = self._file(), values.shape, values.dtype, values.device
        start = file.seek(0, os.SEEK_END)
        size = file.write(values.cpu().flatten().contiguous().view(torch.uint8).numpy().data)

        def read() -> Tensor:
            file.seek(start)
            file.readinto(data := bytearray(size))
            return torch.frombuffer(data, dtype=dtype).view(shape).to(device)

        return read


def _record(
    stack: ExitStack,
    spool: _Spool,
    module: nn.Module,
    norm: nn.Module | None = None,
    inputs: bool = True,
) -> Calls:
    """Each call's input and output, the latter after a norm that a crossbar folds in."""
    calls: Calls = []

    def keep(_: nn.Module, args: tuple[Tensor, ...], kwargs: dict[str, Tensor], y: Tensor) -> None:
        signals = [(*args, *kwargs.values())[0]] * inputs + [y if norm is None else norm.forward(y)]
        calls.append([spool.kept(signal.detach()) for signal in signals])

    stack.enter_context(module.register_forward_hook(keep, with_kwargs=True))
    return calls
