"""Finding, in a digital model, the weights that each crossbar of a network should hold."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem.circuit.mapping import Layout, nearest_levels
from torchmem.errors import ConversionError
from torchmem.memristors.base import reaches
from torchmem.nn.activations import is_inert, neuron_fault
from torchmem.nn.circuits.wiring import Member
from torchmem.nn.composites.kinds import in_parts
from torchmem.nn.handle import Handle
from torchmem.nn.interop.digital import (
    ON_ONE_CROSSBAR,
    BatchNorm,
    can_fold,
    forward_fault,
    weights_of,
)
from torchmem.nn.layer import Origin
from torchmem.nn.state.checkpoint import describe_activation

Weights = Callable[[int], tuple[Tensor, Tensor | None]]
"""A model's weight and bias for the member of a given number, with any batch norm folded in."""


def layouts_for(
    model: nn.Module,
    members: Sequence[Member],
    gains: Sequence[float | None] = (),
    net: nn.Module | None = None,
) -> Callable[[int], Layout]:
    """What the member of a given number should hold to compute as ``model`` does.

    Layouts are made on demand, as all together they are over four times the size of the model.
    """
    weights = weights_for(model, members, net)
    return lambda number: members[number].lay_out(
        *weights(number), gains[number] if gains else None
    )


def weights_for(model: nn.Module, members: Sequence[Member], net: nn.Module | None) -> Weights:
    _checks.module("model", model)
    model = in_parts(model, net)
    origins = origins_in(model, members, net)

    def weights(number: int) -> tuple[Tensor, Tensor | None]:
        origin = origins[number]
        norm = None if origin.norm is None else model.get_submodule(origin.norm)
        return weights_of(model.get_submodule(origin.layer), norm, origin.layer)

    return weights


def origins_in(
    model: nn.Module, members: Sequence[Member], net: nn.Module | None = None
) -> list[Origin]:
    """The layers of ``model`` that the members stand for.

    Converted layers are found by their place in the network, or else by the names that they
    remember. Any others are matched in order, unless ``net``, the members' network, shows that they
    were put into a copy of the model.
    """
    _checks.module("model", model)
    modules = dict(model.named_modules(remove_duplicate=False))
    in_copy = net is not None and _shares_digital_layers(net, modules)

    def by_place(member: Member) -> Origin | None:
        origin = member.origin
        if origin and member.name in modules and modules[member.name] is modules.get(origin.layer):
            return origin  # one layer with two names, and only the origin knows of a folded norm
        return Origin(member.name) if in_copy else None

    placed = [placed_origin(member) or by_place(member) for member in members]
    named = []
    for wanted in (placed, [member.origin for member in members]):
        origins = [origin for origin in wanted if origin and _is_in(origin, modules)]
        if len(origins) == len(members) and not _are_confused(origins, modules):
            named.append(origins)
    for origins in named:
        shapes = [_weight_shape(modules[origin.layer]) for origin in origins]
        if shapes == [member.weight_shape for member in members]:
            return origins
    # Where only the shapes are wrong, the caller's error can name the layer.
    return named[0] if named else _in_order(model, members, modules)


def placed_origin(handle: Handle) -> Origin | None:
    """A layer's origin, named from the network's root instead of the converted part's."""
    origin = handle.origin
    if origin is None:
        return None
    if not origin.layer:
        return Origin(handle.name)
    if not f".{handle.name}".endswith(f".{origin.layer}"):
        return None
    prefix = handle.name.removesuffix(origin.layer)
    norm, activation = (name and prefix + name for name in (origin.norm, origin.activation))
    return Origin(handle.name, norm, activation)


def _shares_digital_layers(net: nn.Module, modules: dict[str, nn.Module]) -> bool:
    return any(
        isinstance(module, (*ON_ONE_CROSSBAR, BatchNorm))
        and type(modules.get(name)) is type(module)
        for name, module in net.named_modules()
    )


def _are_confused(origins: list[Origin], modules: dict[str, nn.Module]) -> bool:
    """Whether names repeat although the model has a layer for each: parts all count from '0'."""
    layers = sum(isinstance(module, ON_ONE_CROSSBAR) for module in modules.values())
    return len({origin.layer for origin in origins}) < len(origins) <= layers


def _weight_shape(layer: Any) -> tuple[int, ...]:
    """From its attributes, because reading a parametrized weight may change the layer."""
    if isinstance(layer, nn.Linear):
        return layer.out_features, layer.in_features
    return layer.out_channels, layer.in_channels // layer.groups, *layer.kernel_size


def _in_order(
    model: nn.Module, members: Sequence[Member], modules: dict[str, nn.Module]
) -> list[Origin]:
    leaves = [(name, m) for name, m in modules.items() if _is_step(name, m, modules)]
    origins, neurons = [], []
    for (name, module), (next_name, after) in pairwise([*leaves, ("", nn.Identity())]):
        if isinstance(module, ON_ONE_CROSSBAR):
            base = next(kind for kind in ON_ONE_CROSSBAR if isinstance(module, kind))
            if fault := forward_fault(module, base):
                raise ConversionError(f"{_checks.label(name)} cannot be programmed: {fault}")
            folds = isinstance(model, nn.Sequential) and can_fold(module, after)
            origins.append(Origin(name, next_name if folds else None))
            neurons.append(nn.Sequential())
        elif origins and name == origins[-1].norm:
            continue
        elif neurons and (is_inert(module) or neuron_fault(module) is None):
            neurons[-1].append(module)
        elif any(True for _ in module.parameters()):
            raise ConversionError(
                f"{_checks.label(name)} ({type(module).__name__}) has weights that no crossbar of "
                "this network can hold; use to_memristive, which keeps such layers digital"
            )
    if len(origins) != len(members):
        raise ValueError(
            f"the network has {len(members)} crossbars, but the model has {len(origins)} linear "
            "and convolutional layers"
        )
    if type(model) is nn.Sequential:
        for member, neuron in zip(members[:-1], neurons, strict=False):
            _compare_neurons(member, neuron)
    return origins


def _is_in(origin: Origin, modules: dict[str, nn.Module]) -> bool:
    layer = modules.get(origin.layer)
    if not isinstance(layer, ON_ONE_CROSSBAR):
        return False
    if origin.norm is None:
        return True
    norm = modules.get(origin.norm)
    # to_digital leaves no batch norm, or an Identity, where one was folded in.
    return norm is not None and can_fold(layer, norm)


def _is_step(name: str, module: nn.Module, modules: dict[str, nn.Module]) -> bool:
    """Whether this is a leaf, counting a weighted layer's parametrizations as part of it."""
    parts = name.split(".") if name else []
    inside = any(
        isinstance(modules[".".join(parts[:n])], ON_ONE_CROSSBAR) for n in range(len(parts))
    )
    return not inside and (isinstance(module, ON_ONE_CROSSBAR) or not module._modules)


def _compare_neurons(member: Member, digital: nn.Sequential) -> None:
    if digital.state_dict() or member.neuron.state_dict() or member.weight_shape[2:]:
        return
    if describe_activation(digital) != describe_activation(member.neuron):
        names = ", ".join(type(m).__name__ for m in digital if not is_inert(m)) or "none"
        _checks.warn(
            f"the activation of {member.label} is {member.neuron!r}, but the model's "
            f"is {names}; the network will hold the model's weights and compute something else"
        )


def checked_memductances(members: Sequence[Member], memductances: Sequence[object]) -> list[Tensor]:
    """The user's targets as float64 matrices, each of the right shape and within reach."""
    if not hasattr(memductances, "__len__") or len(memductances) != len(members):
        count = len(memductances) if hasattr(memductances, "__len__") else repr(memductances)
        raise ValueError(
            f"memductances must have {len(members)} matrices, one per layer; got {count}"
        )
    targets = []
    for member, matrix in zip(members, memductances, strict=True):
        where, shape = member.label, member.shape
        device = member.device
        target = torch.as_tensor(matrix, dtype=torch.float64, device=device).detach().contiguous()
        if target.shape != shape:
            raise ValueError(
                f"the memductances of {where} must have shape {shape} (rows, columns), "
                f"got {tuple(target.shape)}"
            )
        _checks.finite(f"the memductances of {where}", target)
        if len(outside := (~reaches(member.layer.memristor, target)).nonzero()):
            cell = tuple(outside[0].tolist())
            raise unreachable(member, cell, float(target[cell]))
        targets.append(on_levels(member, target))
    return targets


def on_levels(member: Member, targets: Tensor) -> Tensor:
    levels = member.flaws.levels
    return nearest_levels(targets, member.layer.memristor, levels) if levels else targets


def unreachable(member: Member, cell: tuple[int, ...], target: float) -> ValueError:
    low, high = member.layer.memristor.reachable
    return ValueError(
        f"{member.label}: the target {target:.6g} of cell {cell} is unreachable; "
        f"{member.layer.memristor!r} has memductances between {low:.6g} and {high:.6g}"
    )
