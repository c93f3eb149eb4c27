"""What stays digital in a network: how much of it matters, and what would put it on crossbars."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor, nn

from torchmem.convert.eligibility import INCLUDE, is_lookup_or_norm, why_digital
from torchmem.convert.inspection import layers_only_read, mentions_linear, unregistered_modules
from torchmem.convert.rewrite import LEFT_DIGITAL
from torchmem.nn import MemristiveLinear
from torchmem.nn.circuits.gradients import lent_parameters
from torchmem.nn.handle import Handle
from torchmem.nn.layer import CrossbarLayer
from torchmem.nn.sequential import members_of

_NAMED = 2  # layers of one kind that a message names
_TABLES = re.compile(r"(^|_)(pos|position(al|s)?|pe|emb\w*|tokens?|cls|bias|table)(_|$)")


@dataclass(frozen=True)
class DigitalEntry:
    """A layer whose weights are not on a crossbar.

    Attributes:
        weights: How many of its ``parameters`` are weights of matrix products.
        selector: What to name in ``exclude`` to accept it, and keep the crossbars inside it.
    """

    name: str
    kind: str
    parameters: int
    reason: str
    weights: int = 0
    selector: str = ""


def digital_layers(net: nn.Module) -> list[DigitalEntry]:
    """The modules of ``net`` that have parameters of their own, neurons aside."""
    passed: set[nn.Module] = set()
    if any(isinstance(module, CrossbarLayer) for module in net.modules()):
        members = members_of(net)
        passed.update(part for member in members for part in member.neuron.modules())
    entries = []
    for name, module in net.named_modules():
        if (parametrizations := module._modules.get("parametrizations")) is not None:
            passed.update(parametrizations.modules())
        if module in passed or not (count := _size((own := _own_weights(module)).values())):
            continue
        matrices = _matrices(module, own)
        reason = vars(module).get(LEFT_DIGITAL) or why_digital(module) or "not converted"
        holds_crossbars = any(isinstance(part, CrossbarLayer) for part in module.modules())
        selector = f"{name}.{next(iter(matrices or own))}".lstrip(".") if holds_crossbars else name
        weights = _size(matrices.values())
        entries.append(DigitalEntry(name, type(module).__name__, count, reason, weights, selector))
    for name, module in unregistered_modules(net):
        if count := _size(module.parameters()):
            reason = "torch does not know of it; hold it in an nn.ModuleList or nn.ModuleDict"
            weights = sum(_size(_matrices(m, _own_weights(m)).values()) for m in module.modules())
            entries.append(DigitalEntry(name, type(module).__name__, count, reason, weights, name))
    return entries


def _size(tensors: Iterable[Tensor]) -> int:
    return sum(tensor.numel() for tensor in tensors)


def _own_weights(module: nn.Module) -> dict[str, Tensor]:
    """Its parameters, and weights that it keeps in another form."""
    tensors: dict[str, Tensor] = dict(module.named_parameters(recurse=False))
    if (parametrizations := module._modules.get("parametrizations")) is not None:
        tensors |= {k.replace(".", "_"): v for k, v in parametrizations.named_parameters()}
    if (lent := lent_parameters(module)) is not None:
        tensors = {k: v for k, v in tensors.items() if k not in lent.parameters}
    if not tensors and not isinstance(module, CrossbarLayer):
        tensors = {k: v for k, v in module.named_buffers(recurse=False) if "weight" in k}
    quantized = type(module).__module__.startswith("torch.ao.")
    if quantized and callable(weight := getattr(module, "weight", None)):
        tensors["weight"] = weight()
    return tensors


def _matrices(module: nn.Module, own: dict[str, Tensor]) -> dict[str, Tensor]:
    """Those that it multiplies signals with.

    A class of the user's does not say so. There, whatever has a matrix's shape counts, unless it is
    shaped or named like a table that is added to the signal, such as a position embedding.
    """
    if is_lookup_or_norm(module):
        return {}

    def is_matrix(name: str, tensor: Tensor) -> bool:
        if "weight" in name and not _TABLES.search(name):
            return tensor.ndim > 1
        spread = sum(size > 1 for size in tensor.shape)
        return spread > 1 and len(tensor) > 1 and not _TABLES.search(name)

    return {name: tensor for name, tensor in own.items() if is_matrix(name, tensor)}


def idle_crossbars(net: nn.Module) -> Iterator[DigitalEntry]:
    """Crossbars whose owner never calls them, but computes with their weights digitally."""
    for prefix, owner in net.named_modules():
        children = {k: m for k, m in owner.named_children() if isinstance(m, CrossbarLayer)}
        for key in sorted(layers_only_read(owner) & children.keys()) if children else ():
            handle = Handle(f"{prefix}.{key}".lstrip("."), children[key])
            can_run = isinstance(handle.layer, MemristiveLinear) and mentions_linear(owner)
            if can_run and handle.origin and handle.origin.included:
                continue
            kind = type(handle.layer).__name__.removeprefix("Memristive")
            reason = f"{type(owner).__name__} uses the weight without calling the crossbar"
            reason += f"; {INCLUDE}" * can_run
            yield DigitalEntry(handle.name, kind, 0, reason, handle.weight_count, handle.name)


def by_reason(entries: Iterable[DigitalEntry]) -> list[list[DigitalEntry]]:
    """The entries with matrix products in groups, from the most weights to the fewest."""
    groups: dict[str, list[DigitalEntry]] = {}
    for entry in entries:
        if entry.weights:
            groups.setdefault(entry.reason, []).append(entry)
    return sorted(groups.values(), key=lambda group: -sum(entry.weights for entry in group))


def named(entries: Sequence[DigitalEntry]) -> str:
    """The first few, by names that are safe to exclude."""
    names = [
        f"{repr(name) if (name := entry.selector or entry.name) else 'the model'} ({entry.kind})"
        for entry in entries[:_NAMED]
    ]
    return ", ".join(names) + (f" and {more} more" if (more := len(entries[_NAMED:])) else "")


def listing(entries: Sequence[DigitalEntry]) -> str:
    """The largest remainders with their reasons, and then the layers that are no products."""
    groups = by_reason(entries)
    texts = [f"{named(group)}: {group[0].reason}" for group in groups[:_NAMED]]
    if more := sum(map(len, groups[_NAMED:])):
        texts.append(f"{more} more, which torchmem.summary(net) lists")
    if rest := [entry for entry in entries if not entry.weights]:
        texts.append(f"{named(rest)}: no matrix product")
    return "; ".join(texts)
