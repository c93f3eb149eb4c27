"""What is a crossbar in a network, what is digital, and why."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchmem._table import table
from torchmem.convert.eligibility import why_digital
from torchmem.convert.inspection import unregistered_modules
from torchmem.convert.provenance import writing_notes
from torchmem.convert.rewrite import LEFT_DIGITAL
from torchmem.dynamics.wired_transient import MOST_MEMRISTORS
from torchmem.nn.activations import is_inert
from torchmem.nn.hardware import OUT_OF_RANGE, STUCK
from torchmem.nn.layer import CrossbarLayer
from torchmem.nn.sequential import circuits_of, members_of
from torchmem.nn.wiring import Wiring


@dataclass(frozen=True)
class CrossbarEntry:
    """A layer that is a crossbar.

    Attributes:
        circuit: Layers with the same number are one coupled circuit.
        closed: How many of the memristors have their switch closed.
        pulses, write_error: Of the layer's last write. None if its fluxes were set directly.
        folded: The name of the batch norm that is folded in, or None.
        tiles: How many arrays the layer is split over.
        stuck, out_of_range: How many such cells the last write found.
    """

    name: str
    kind: str
    circuit: int
    rows: int
    columns: int
    closed: int
    neuron: str
    pulses: int | None
    write_error: float | None
    folded: str | None
    tiles: int
    stuck: int
    out_of_range: int

    @property
    def memristors(self) -> int:
        return self.rows * self.columns


@dataclass(frozen=True)
class DigitalEntry:
    """A layer whose weights are not on a crossbar."""

    name: str
    kind: str
    parameters: int
    reason: str


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as a table. ``notes`` say what a reader should know of how the chip is simulated."""

    crossbars: tuple[CrossbarEntry, ...]
    digital: tuple[DigitalEntry, ...]
    notes: tuple[str, ...] = ()

    @property
    def memristors(self) -> int:
        return sum(layer.memristors for layer in self.crossbars)

    @property
    def pulses(self) -> int:
        """The pulses of every layer's last write."""
        return sum(layer.pulses or 0 for layer in self.crossbars)

    def __repr__(self) -> str:
        rows = [
            {
                "crossbar": layer.name or "(model)",
                "kind": layer.kind + (f" + batch norm {layer.folded}" if layer.folded else ""),
                "neuron": layer.neuron,
                "circuit": layer.circuit,
                "array": f"{layer.rows}x{layer.columns}",
                "tiles": layer.tiles,
                "memristors": layer.memristors,
                "closed": layer.closed,
                "pulses": layer.pulses,
                "last write error": "not written" if layer.pulses is None else layer.write_error,
                "stuck": layer.stuck,
                "out of range": layer.out_of_range,
            }
            for layer in self.crossbars
        ]
        for column, usual in (("tiles", 1), ("stuck", 0), ("out of range", 0)):
            if all(row[column] == usual for row in rows):
                rows = [{key: row[key] for key in row if key != column} for row in rows]
        lines = [table(rows)]
        if self.digital:
            rows = [
                {
                    "digital": layer.name or "(model)",
                    "kind": layer.kind,
                    "parameters": layer.parameters,
                    "why": layer.reason,
                }
                for layer in self.digital
            ]
            lines.append(table(rows))
        left = sum(layer.parameters for layer in self.digital)
        lines.append(f"{self.memristors:,} memristors; {left:,} parameters stay digital")
        return "\n".join([*lines, *self.notes])


def summary(net: nn.Module) -> Summary:
    """The crossbars of ``net``, with their sizes and write errors, and what is digital."""
    crossbars, circuits = [], circuits_of(net)
    for number, wiring in enumerate(circuits):
        for member in wiring.members:
            layer, last = member.layer, member.last_write
            crossbars.append(
                CrossbarEntry(
                    member.name,
                    type(layer).__name__.removeprefix("Memristive"),
                    number,
                    *member.shape,
                    closed=int(layer.switches.count_nonzero()),
                    neuron="linear" if is_inert(member.neuron) else member.neuron._get_name(),
                    pulses=last.pulses if last else None,
                    write_error=last.max_error if last else None,
                    folded=member.origin.norm if member.origin else None,
                    tiles=len(member.tiling),
                    stuck=_count(layer.faults, STUCK),
                    out_of_range=_count(layer.faults, OUT_OF_RANGE),
                )
            )
    return Summary(tuple(crossbars), tuple(digital_layers(net)), tuple(_notes(circuits)))


def _notes(circuits: list[Wiring]) -> Iterator[str]:
    yield from writing_notes([member for wiring in circuits for member in wiring.members])
    ode = [wiring for wiring in circuits if wiring.settings.engine == "ode"]
    if any(member.flaws.wires for wiring in ode for member in wiring.members):
        large = [
            str(at) for at, wiring in enumerate(circuits) if wiring in ode and wiring.is_too_wired
        ]
        which = f"circuit {', '.join(large)}, with over {MOST_MEMRISTORS:,} memristors, and "
        yield (
            f"For {which if large else ''}large batches at the default tau, net(x) solves the "
            "wires at rest and does not integrate. Where Lemma 1 holds, that closed form is exact."
        )


def _count(faults: Tensor | None, kind: int) -> int:
    return 0 if faults is None else int((faults == kind).count_nonzero())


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
        if module not in passed and (count := _own_weights(module)):
            reason = vars(module).get(LEFT_DIGITAL) or why_digital(module) or "not converted"
            entries.append(DigitalEntry(name, type(module).__name__, count, reason))
    for name, module in unregistered_modules(net):
        if count := sum(parameter.numel() for parameter in module.parameters()):
            reason = "torch does not know of it; hold it in an nn.ModuleList or nn.ModuleDict"
            entries.append(DigitalEntry(name, type(module).__name__, count, reason))
    return entries


def _own_weights(module: nn.Module) -> int:
    """Its parameters, and weights that it keeps in another form."""
    tensors: list[Tensor] = list(module.parameters(recurse=False))
    if (parametrizations := module._modules.get("parametrizations")) is not None:
        tensors += parametrizations.parameters()
    if not tensors and not isinstance(module, CrossbarLayer):
        tensors = [
            buffer for name, buffer in module.named_buffers(recurse=False) if "weight" in name
        ]
    quantized = type(module).__module__.startswith("torch.ao.")
    if quantized and callable(weight := getattr(module, "weight", None)):
        tensors.append(weight())
    return sum(tensor.numel() for tensor in tensors)


class SummaryRepr:
    """Stands in for ``extra_repr``, so that ``print(net)`` shows the summary in any class.

    The reference is weak because a cycle would keep a large network alive after its last use.
    """

    def __init__(self, net: nn.Module) -> None:
        self._net = weakref.ref(net)

    def __call__(self) -> str:
        net = self._net()
        if net is None or not any(isinstance(m, CrossbarLayer) for m in net.modules()):
            return ""
        return "\n".join(filter(None, [type(net).extra_repr(net), repr(summary(net))]))

    def __reduce__(self) -> tuple[Any, ...]:
        net = self._net()
        return SummaryRepr, (nn.Module() if net is None else net,)
