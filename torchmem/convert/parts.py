"""Taking layers apart into ordinary ones before a conversion, and putting them back after it."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from torchmem import _checks
from torchmem._tensors import largest
from torchmem.convert.eligibility import carried_by_linear_map, static_methods, why_digital
from torchmem.errors import ConversionError
from torchmem.nn.composites.base import (
    Composite,
    move_weights_back,
    move_weights_out,
    with_parameters,
)
from torchmem.nn.composites.kinds import COMPOSITES, recipe_of, torch_kind
from torchmem.nn.composites.linear_maps import LinearMap, linear_map_of
from torchmem.nn.interop.digital import FORMER, Former, eval_copy, settled
from torchmem.nn.interop.in_place import become, recast
from torchmem.nn.interop.private import flatten_weights


def separable(model: nn.Module, included: Collection[str]) -> Iterator[tuple[str, nn.Module]]:
    """The layers that have to be taken apart to become crossbars, and may be."""
    for name, module in model.named_modules(remove_duplicate=False):
        special = linear_map_of(module) or recipe_of(module)
        if special and why_digital(module, name in included) is None:
            yield name, module


def part_names(model: nn.Module, included: Collection[str]) -> list[str]:
    """The names that parts will have, so that options can select them."""
    return [
        f"{name}.{part}".lstrip(".")
        for name, module in separable(model, included)
        if not linear_map_of(module) and (recipe := recipe_of(module))
        for part in recipe.split(settled(module))
    ]


def take_apart(model: nn.Module, included: Collection[str], excluded: Collection[str] = ()) -> None:
    """In place, on a private copy."""
    layers = {module: name for name, module in separable(model, included) if name not in excluded}
    for layer, name in layers.items():
        if linear_map := linear_map_of(layer):
            _make_linear(name, layer, linear_map)
        elif (recipe := recipe_of(layer)) and (kind := torch_kind(layer)):
            vars(layer).update({key: getattr(layer, key) for key in static_methods(layer, kind)})
            move_weights_out(layer, recipe)
            recast(layer, COMPOSITES[kind])


def _make_linear(name: str, layer: nn.Module, linear_map: LinearMap) -> None:
    check_linear(name, layer, linear_map)
    linear = with_parameters(linear_map.as_linear(settled(layer)))
    carried, former = carried_by_linear_map(layer, linear_map), _former(layer, linear_map)
    become(layer, linear, carried)
    vars(layer)[FORMER] = former


def _former(layer: nn.Module, linear_map: LinearMap) -> Former | None:
    """None if the layer cannot be made again from a weight and a bias."""
    weight, bias = linear_map.weight, linear_map.bias
    own = {name for name, _ in layer.named_parameters()}
    if not isinstance(weight, str) or callable(bias) or own - {bias} != {weight}:
        return None
    return Former(type(layer), weight, bias if bias in own else None, linear_map.transposed)


def check_linear(name: str, layer: nn.Module, linear_map: LinearMap) -> None:
    """Refuse a layer that does not compute what its class was registered as."""
    probe = eval_copy(settled(layer)).float()
    linear: Any = linear_map.as_linear(probe)
    x = 4 * torch.arange(3.0 * linear.in_features, device=linear.weight.device).sin().view(3, -1)
    x = x.float()
    claim = f"{_checks.label(name)} ({type(layer).__name__}) is registered as linear, but"
    with torch.no_grad(), torch.autocast(x.device.type, enabled=False):
        wanted = functional.linear(x, linear.weight, linear.bias)
        try:
            got = probe.forward(x.clone())
        except Exception as error:  # a user's code may fail in any way
            raise ConversionError(
                f"{claim} fails on an input of shape {tuple(x.shape)} ({error}); check the "
                "arguments of register_linear, such as transposed"
            ) from error
    if getattr(got, "shape", None) != wanted.shape or (
        largest(got - wanted) > 1e-4 * largest(wanted)
    ):
        raise ConversionError(
            f"{claim} does not compute x @ weight{'' if linear_map.transposed else '.T'} + bias; "
            "check the arguments of register_linear"
        )


def put_together(model: nn.Module) -> None:
    """The reverse of ``take_apart``, once the parts are digital again."""
    for module in list(model.modules()):
        former = vars(module).pop(FORMER, None)
        if isinstance(module, Composite) and (kind := torch_kind(module)):
            move_weights_back(module)
            recast(module, kind)
            if isinstance(module, nn.RNNBase):
                flatten_weights(module)
        elif former and isinstance(module, nn.Linear):
            _restore(module, former)


def _restore(linear: nn.Linear, former: Former) -> None:
    weight, bias = linear.weight.detach(), linear.bias
    if (bias is None) != (former.bias is None):
        return  # a folded batch norm gave it a bias, for which its class has no place
    del linear._parameters["weight"]
    stored = weight.T.contiguous() if former.transposed else weight
    parameters: dict[str, Any] = {former.weight: nn.Parameter(stored)}
    if former.bias:
        parameters[former.bias] = linear._parameters.pop("bias")
    vars(linear)["_parameters"] = parameters | linear._parameters
    recast(linear, former.kind)
