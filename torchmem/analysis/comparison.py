"""Where a network departs from its digital model, layer by layer."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, is_dataclass
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from torchmem._table import table
from torchmem._tensors import largest
from torchmem.nn.digital import eval_copy
from torchmem.nn.sequential import members_of
from torchmem.programming.targets import origins_in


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


@torch.no_grad()
def compare(model: nn.Module, net: nn.Module, x: Any, *more: Any, **keywords: Any) -> Comparison:
    """Run ``model`` and its conversion ``net`` on the same arguments, both in eval mode.

    Each gets its own copy of the tensors, and the same random numbers. Nothing is changed.
    ``net`` may also be a copy of ``model`` in which only some parts have been converted.
    """
    net = eval_copy(net)
    members = members_of(net)
    origins = origins_in(model, members, net)
    model = eval_copy(model)
    with ExitStack() as hooks:
        given = [_record(hooks, model.get_submodule(origin.layer)) for origin in origins]
        wanted = [_record_after(hooks, model, origin.layer, origin.norm) for origin in origins]
        got = [_record(hooks, member.layer) for member in members]
        expected, output = (_call(form, (x, *more), keywords) for form in (model, net))

    layers = []
    for member, inputs, digital, calls in zip(members, given, wanted, got, strict=True):
        if not calls or len(calls) != len(digital):
            layers.append(LayerComparison(member.name, len(calls), math.nan, math.nan))
            continue
        activation = member.layer._modules.get("activation") or nn.Identity()
        reference = [activation(y) for y in digital]
        alone = [member.layer.forward(signal) for signal, _ in inputs]
        errors = _relative([y for _, y in calls], reference), _relative(alone, reference)
        layers.append(LayerComparison(member.name, len(calls), *errors))
    return Comparison(tuple(layers), _relative(list(_tensors(output)), list(_tensors(expected))))


def _call(module: nn.Module, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    def own(value: Any) -> Any:
        return value.clone() if isinstance(value, Tensor) else value

    for part in module.modules():
        if isinstance(part, nn.TransformerEncoder):
            part.use_nested_tensor = False  # that path drops the padded positions
    with torch.random.fork_rng(devices=[]):
        return module(*map(own, arguments), **{key: own(value) for key, value in keywords.items()})


def _record(hooks: ExitStack, module: nn.Module) -> list[tuple[Tensor, Tensor]]:
    """Copies of the input and output of every call; an in-place activation may follow."""
    calls: list[tuple[Tensor, Tensor]] = []

    def keep(_: nn.Module, args: tuple[Tensor, ...], kwargs: dict[str, Tensor], y: Tensor) -> None:
        calls.append(((*args, *kwargs.values())[0].clone(), y.clone()))

    hooks.enter_context(module.register_forward_hook(keep, with_kwargs=True))
    return calls


def _record_after(hooks: ExitStack, model: nn.Module, layer: str, norm: str | None) -> list[Tensor]:
    """The layer's outputs, each passed through the batch norm that the crossbar has folded in."""
    outputs: list[Tensor] = []
    after = (lambda y: y.clone()) if norm is None else model.get_submodule(norm).forward
    hook = model.get_submodule(layer).register_forward_hook(
        lambda *call: outputs.append(after(call[2]))
    )
    hooks.enter_context(hook)
    return outputs


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Mapping | tuple | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _tensors(item)
    elif isinstance(value, SimpleNamespace) or is_dataclass(value):
        yield from _tensors(vars(value))


def _relative(got: Sequence[Tensor], wanted: Sequence[Tensor]) -> float:
    if not wanted or [a.shape for a in got] != [b.shape for b in wanted]:
        return math.nan
    ours, theirs = (torch.cat([t.double().flatten() for t in part]) for part in (got, wanted))
    error = largest((ours - theirs).where(ours != theirs, 0))  # masked logits are −∞ in both
    return error / (largest(theirs.nan_to_num(0, 0, 0)) or 1.0)
