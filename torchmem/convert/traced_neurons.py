"""The elementwise steps that follow a layer in a graph, as the module of a neuron."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import fx, nn
from torch.nn import functional

from torchmem.convert.graphs import module_of
from torchmem.nn.activations import Formula, Result, Step, is_inert, neuron_fault
from torchmem.nn.sequential import composed

# Torch's functions take the same options as these modules, for which SPICE has expressions.
_MODULES: dict[str, Callable[..., nn.Module]] = {
    **{"relu": nn.ReLU, "relu6": nn.ReLU6, "leaky_relu": nn.LeakyReLU, "elu": nn.ELU},
    **{"selu": nn.SELU, "celu": nn.CELU, "gelu": nn.GELU, "silu": nn.SiLU, "mish": nn.Mish},
    **{"tanh": nn.Tanh, "sigmoid": nn.Sigmoid, "softplus": nn.Softplus, "softsign": nn.Softsign},
    **{"hardtanh": nn.Hardtanh, "hardswish": nn.Hardswish, "hardsigmoid": nn.Hardsigmoid},
    **{"log_sigmoid": nn.LogSigmoid, "tanhshrink": nn.Tanhshrink, "softshrink": nn.Softshrink},
    **{"contiguous": nn.Identity, "clone": nn.Identity},
}
_DROPOUTS = (
    *(functional.dropout, functional.dropout1d, functional.dropout2d, functional.dropout3d),
    functional.alpha_dropout,
)
_ABOUT_THE_TENSOR = ("size", "dim", "shape", "ndim", "dtype", "device")


def readers(node: fx.Node) -> list[fx.Node]:
    """The nodes that use its values, and not merely its shape."""

    def asks(user: fx.Node) -> object:
        return user.args[1] if user.target is getattr else user.target

    return [user for user in node.users if asks(user) not in _ABOUT_THE_TENSOR]


def neuron_after(start: fx.Node) -> tuple[nn.Module, fx.Node]:
    """The longest stretch after ``start`` that a neuron can be, and the node at which it ends."""
    neuron: nn.Module = nn.Identity().eval()
    end = start
    parts: list[nn.Module] = []
    for stretch in _stretches(start):
        part = _as_module(end, stretch)
        if not is_inert(part) and neuron_fault(part) is not None:
            break
        parts.append(part)
        neuron, end = composed(parts), stretch[-1]
    return nn.Identity().eval() if is_inert(neuron) else neuron, end


def _stretches(start: fx.Node) -> Iterator[list[fx.Node]]:
    """Runs of nodes that depend on ``start`` alone, each ending where one value is left in use."""
    known, stretch = {start}, []
    unread, node = set(readers(start)), start
    while unread:
        node = node.next
        if node not in unread:
            continue
        if node.op == "output" or not known.issuperset(node.all_input_nodes):
            return
        if node.target in _DROPOUTS and node.kwargs.get("training") is not False:
            return  # it stays random in eval mode, however seldom a test would see that
        unread.remove(node)
        known.add(node)
        stretch.append(node)
        if not unread:
            yield stretch
            stretch = []
        unread.update(readers(node))


def _as_module(source: fx.Node, nodes: Sequence[fx.Node]) -> nn.Module:
    if len(nodes) == 1 and (module := _known(nodes[0])) is not None:
        return module
    places: dict[fx.Node, Any] = {node: Result(at) for at, node in enumerate([source, *nodes])}
    steps = []
    for node in nodes:
        args, kwargs = fx.map_arg((node.args, node.kwargs), places.__getitem__)
        module = module_of(node)
        steps.append(Step(node.target if module is None else module, tuple(args), dict(kwargs)))
    formula = Formula(steps)
    formula.training = False
    return formula


def _known(node: fx.Node) -> nn.Module | None:
    """The module that does what this node does to its one input."""
    if (module := module_of(node)) is not None:
        return module if len(node.args) + len(node.kwargs) == 1 else None
    if node.target in _DROPOUTS:
        return nn.Identity().eval()
    name = getattr(node.target, "__name__", str(node.target)).rstrip("_")
    home = getattr(node.target, "__module__", None) or torch.__name__
    if name not in _MODULES or home.partition(".")[0] != torch.__name__ or not node.args:
        return None
    options: dict[str, Any] = {k: v for k, v in node.kwargs.items() if k != "inplace"}
    try:
        return _MODULES[name](*node.args[1:], **options).eval()
    except TypeError:  # an option that only the function has, such as out=
        return None
