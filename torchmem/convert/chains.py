"""``coupled="trace"``: the circuits and batch norms that a model's own ``forward`` implies."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import fx, nn

from torchmem import _checks
from torchmem.convert.graphs import Graphs, module_of, trace
from torchmem.convert.inspection import count_references, is_used_apart
from torchmem.convert.options import LayerOptions
from torchmem.convert.traced_neurons import neuron_after, readers
from torchmem.errors import AccuracyWarning
from torchmem.nn import MemristiveLinear
from torchmem.nn.activations import is_inert
from torchmem.nn.circuits import links
from torchmem.nn.circuits.wiring import Member, Wiring
from torchmem.nn.composites.base import Composite
from torchmem.nn.interop.digital import ON_ONE_CROSSBAR, BatchNorm
from torchmem.nn.sequential import circuits_of, composed, kind_of

UNTRACED = "_torchmem_untraced"
"""The attribute that tells the summary why a module's ``forward`` could not be traced."""


def _single_calls(graphs: Graphs) -> dict[fx.Node, nn.Module]:
    """The calls of modules that are called once: one array cannot stand at two places."""
    calls = {node: module for node in graphs.nodes if (module := module_of(node)) is not None}
    counts = Counter(calls.values())
    return {node: module for node, module in calls.items() if counts[module] == 1}


def norms_after_layers(model: nn.Module) -> Iterator[tuple[nn.Module, nn.Module]]:
    """Each layer with the batch norm that alone reads its output, however the model is called."""
    if not any(isinstance(module, BatchNorm) for module in model.modules()):
        return
    graphs = trace(model)
    calls = _single_calls(graphs)
    for node, layer in calls.items():
        if isinstance(layer, ON_ONE_CROSSBAR) and node not in graphs.assumed:
            norm = calls.get(after[0]) if len(after := readers(node)) == 1 else None
            if not isinstance(norm, BatchNorm) or graphs.read & {*layer.modules(), *norm.modules()}:
                continue
            if not is_used_apart(model, layer, norm, untraced=graphs.failures):
                yield layer, norm


def couple(net: nn.Module, options: Mapping[str, LayerOptions]) -> None:
    """Link the chains of layers that asked for tracing, and warn of others that needed it."""
    circuits = [w for w in circuits_of(net) if isinstance(w.members[0].layer, MemristiveLinear)]
    members = {member.layer: member for wiring in circuits for member in wiring.members}
    chosen: dict[nn.Module, LayerOptions] = {
        layer: options[member.origin.layer] for layer, member in members.items() if member.origin
    }
    traced = {layer for layer, own in chosen.items() if own.coupled == "trace"}
    at_stake = [
        wiring
        for wiring in circuits
        if chosen[wiring.members[0].layer].coupled is True
        and not links.sums_digitally(wiring.members[0].layer)
    ]
    warns = len(at_stake) > 1 and any(links.coupling_matters(w.members) for w in at_stake)
    if not (traced or warns):
        return
    graphs, references = trace(net), count_references(net)

    def joins(source: Any, target: Any) -> bool:
        ours, theirs = chosen[source], chosen[target]
        private = references[source] <= 1 and references[target] <= 1
        alike = kind_of(source) == kind_of(target)
        agree = ours.coupled == theirs.coupled and ours.shares_signal_with(theirs)
        return private and alike and agree

    missed = []
    for chain in _chains(graphs, members, joins):
        if not _extends(chain, circuits):
            continue
        if chain[0].layer in traced:
            links.link(chain)
            for member in chain:
                member.neuron.requires_grad_(False)  # now a fixed part of the chip
        elif len(chain) > 1 and links.coupling_matters(chain):
            missed += [chain] * (not any(links.sums_digitally(member.layer) for member in chain))
    for module, reason in graphs.failures.items():
        if len(traced.intersection(_own_layers(module, graphs))) > 1:
            vars(module)[UNTRACED] = reason
    if missed:
        _warn(missed)


def _chains(
    graphs: Graphs,
    members: Mapping[Any, Member],
    joins: Callable[[nn.Module, nn.Module], bool],
) -> Iterator[list[Member]]:
    calls = {node: layer for node, layer in _single_calls(graphs).items() if layer in members}
    taken: set[fx.Node] = set()
    for node in calls:
        chain: list[Member] = []
        while node not in taken:
            taken.add(node)
            layer = calls[node]
            assert isinstance(layer, MemristiveLinear)
            neuron, end = neuron_after(node)
            parts = [neuron] if is_inert(layer.activation) else [layer.activation, neuron]
            chain.append(Member(members[layer].name, layer, composed(parts)))
            after = readers(end)
            if len(after) == 1 and after[0] in calls and joins(layer, calls[after[0]]):
                node = after[0]
        if chain:
            yield chain


def _extends(chain: list[Member], circuits: list[Wiring]) -> bool:
    """Whether the chain takes in whole circuits, and is more than a Sequential has made of it."""
    layers = {member.layer for member in chain}
    touched = [w.members for w in circuits if any(m.layer in layers for m in w.members)]
    if len(chain) == 1 == len(touched[0]):
        return is_inert(touched[0][0].neuron) and not is_inert(chain[0].neuron)
    return len(touched) > 1 and sum(map(len, touched)) == len(chain)


def _own_layers(module: nn.Module, graphs: Graphs) -> Iterator[nn.Module]:
    """The linear layers that this module's code may chain, and no other untraced module's."""
    for child in module.children():
        if isinstance(child, MemristiveLinear):
            yield child
        elif child not in graphs.failures and not isinstance(child, Composite):
            yield from _own_layers(child, graphs)


def _warn(chains: list[list[Member]]) -> None:
    first = " → ".join(repr(member.name) for member in chains[0])
    more = f" (and {len(chains) - 1} more such chains)" if len(chains) > 1 else ""
    _checks.warn(
        f"the layers {first}{more} follow one another, but are not one circuit as they would be in "
        "an nn.Sequential. With converters, an offset or a timing skew, that changes the outputs. "
        'Pass coupled="trace" to couple them, or coupled=False to keep layers apart',
        AccuracyWarning,
    )
