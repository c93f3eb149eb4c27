"""What is a crossbar in a network, what is digital, and why."""

from __future__ import annotations

import math
import weakref
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchmem import _checks
from torchmem._table import table
from torchmem.convert import remainder
from torchmem.convert.chains import UNTRACED
from torchmem.convert.remainder import DigitalEntry, digital_layers
from torchmem.convert.rewrite import EXCLUDED
from torchmem.dynamics.transients.wired import MOST_MEMRISTORS
from torchmem.errors import DigitalLayerWarning
from torchmem.nn.activations import is_inert
from torchmem.nn.circuits.wiring import Wiring
from torchmem.nn.handle import Handle
from torchmem.nn.layer import CrossbarLayer
from torchmem.nn.sequential import circuits_of
from torchmem.nn.state.hardware import MISSED, OUT_OF_RANGE, STUCK

_KINDS = 4  # named in the one line on norms and embeddings
_PRINTED_WITH_THE_MODEL = 12  # crossbars; torch's own list of the modules follows anyway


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
        weights: How many it holds, without the bias.
        dac_bits, adc_bits: Of the converters at its input and its output; None where it has none.
        drawn: Whether its cells are drawn from statistics, so that no pulse writes them.
        encoding: The digital steps around it, in words; None if it has none.
        digital_operations: How many additions, products and comparisons those take for a vector.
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
    weights: int = 0
    dac_bits: int | None = None
    adc_bits: int | None = None
    drawn: bool = False
    encoding: str | None = None
    digital_operations: int = 0

    @property
    def memristors(self) -> int:
        return self.rows * self.columns


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as a table. ``notes`` say what a reader should know of how the chip is simulated.

    Attributes:
        idle: Crossbars that never run, because the model computes with their weights digitally.
    """

    crossbars: tuple[CrossbarEntry, ...]
    digital: tuple[DigitalEntry, ...]
    notes: tuple[str, ...] = ()
    idle: tuple[DigitalEntry, ...] = ()

    @property
    def share(self) -> float:
        """Of the weights in matrix products, the fraction on crossbars that run."""
        groups = self.crossbars, self.digital, self.idle
        held, digital, idle = (sum(entry.weights for entry in group) for group in groups)
        return (held - idle) / (held + digital) if held + digital else math.nan

    @property
    def memristors(self) -> int:
        return sum(layer.memristors for layer in self.crossbars)

    @property
    def pulses(self) -> int:
        """The pulses of every layer's last write."""
        return sum(layer.pulses or 0 for layer in self.crossbars)

    def __repr__(self) -> str:
        return self._report(len(self.crossbars))

    def _report(self, most: int) -> str:
        """With the table of crossbars only if there are at ``most`` so many."""
        circuits = len({layer.circuit for layer in self.crossbars})
        lines = [] if math.isnan(self.share) else [_headline(self.share)]
        lines.append(
            f"{_counted(len(self.crossbars), 'crossbar')} in {_counted(circuits, 'circuit')}, "
            f"with {self.memristors:,} memristors."
        )
        lines += [*self._remainder(), *self.notes]
        fits = len(self.crossbars) <= most
        return "\n".join(
            [*lines, self._table() if fits else "torchmem.summary(net) lists the crossbars."]
        )

    def _remainder(self) -> Iterator[str]:
        for group in remainder.by_reason((*self.digital, *self.idle)):
            weights = _counted(sum(entry.weights for entry in group), "weight")
            yield f"Digital: {weights} in {remainder.named(group)}: {group[0].reason}."
        if encoded := [layer for layer in self.crossbars if layer.encoding]:
            operations = sum(layer.digital_operations for layer in encoded)
            share = operations / (2 * sum(layer.weights for layer in encoded))
            yield (
                f"Digital: the encoding of {_counted(len(encoded), 'crossbar')}, with "
                f"{operations:,} operations for one vector through each, which is {share:.1%} of "
                "those in their products."
            )
        if rest := [entry for entry in self.digital if not entry.weights]:
            kinds = Counter(
                entry.kind + " (excluded)" * (entry.reason == EXCLUDED) for entry in rest
            )
            shown = ", ".join(f"{count} {kind}" for kind, count in kinds.most_common(_KINDS))
            shown += ", …" * (len(kinds) > _KINDS)
            parameters = _counted(sum(entry.parameters for entry in rest), "parameter")
            yield f"Digital, and no matrix product: {parameters} in {shown}."

    def _table(self) -> str:
        rows = [
            {
                "crossbar": layer.name or "(model)",
                "kind": layer.kind + (f" + batch norm {layer.folded}" if layer.folded else ""),
                "neuron": layer.neuron,
                "circuit": layer.circuit,
                "DAC bits": layer.dac_bits,
                "ADC bits": layer.adc_bits,
                "array": f"{layer.rows}x{layer.columns}",
                "tiles": layer.tiles,
                "memristors": layer.memristors,
                "closed": layer.closed,
                "pulses": layer.pulses,
                "last write error": _last_write(layer),
                "stuck": layer.stuck,
                "out of range": layer.out_of_range,
                "digital ops": layer.digital_operations,
                "digital steps": layer.encoding,
            }
            for layer in self.crossbars
        ]
        optional = {"DAC bits": None, "ADC bits": None, "tiles": 1, "stuck": 0, "out of range": 0}
        optional |= {"digital ops": 0, "digital steps": None}
        for column, usual in optional.items():
            if all(row[column] == usual for row in rows):
                rows = [{key: row[key] for key in row if key != column} for row in rows]
        return table(rows)


def _last_write(layer: CrossbarEntry) -> str | float | None:
    if layer.pulses is not None:
        return layer.write_error
    return "drawn" if layer.drawn else "not written"


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _headline(share: float) -> str:
    percent = min(round(100 * share, 1), 100 if share == 1 else 99.9)  # 100 only if it is all
    return f"{percent:g}% of the weights in matrix products are on crossbars."


def warn_of_remainder(net: nn.Module, matrices_only: bool) -> None:
    """Name what stays digital although nobody asked for that."""
    unasked = (entry for entry in digital_layers(net) if entry.reason != EXCLUDED)
    if not (left := [entry for entry in unasked if entry.weights or not matrices_only]):
        return
    found = summary(net)
    left += found.idle
    accept = "Name layers in exclude=[...] to accept that"
    if not any(entry.weights for entry in left):
        accept = 'Pass include="all", or name them in exclude=[...], to accept that'
    _checks.warn(
        f"{_headline(found.share)} These stay digital: {remainder.listing(left)}. {accept}",
        DigitalLayerWarning,
    )


def summary(net: nn.Module) -> Summary:
    """The crossbars of ``net``, with their sizes and write errors, and what is digital."""
    crossbars, circuits = [], circuits_of(net)
    for number, wiring in enumerate(circuits):
        for member in wiring.members:
            layer, last, code = member.layer, member.last_write, member.code()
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
                    weights=member.weight_count,
                    dac_bits=member.flaws.dac_bits if member is wiring.members[0] else None,
                    adc_bits=member.flaws.adc_bits if member is wiring.members[-1] else None,
                    drawn=member.kind.drawn,
                    encoding=None if code is None else str(code.choice),
                    digital_operations=code.operations(member.hardware.dac()) if code else 0,
                )
            )
    notes, idle = (*_notes(circuits), *_untraced(net)), tuple(remainder.idle_crossbars(net))
    return Summary(tuple(crossbars), tuple(digital_layers(net)), notes, idle)


def _untraced(net: nn.Module) -> Iterator[str]:
    causes: dict[tuple[str, str], list[str]] = {}
    for name, module in net.named_modules():
        if reason := vars(module).get(UNTRACED):
            causes.setdefault((type(module).__name__, reason), []).append(name)
    for (kind, reason), (name, *more) in causes.items():
        where = (repr(name) if name else "the model") + f" and {len(more)} more" * bool(more)
        yield f"Not traced, so it couples no layers: {kind}.forward, in {where} ({reason})."


def _notes(circuits: list[Wiring]) -> Iterator[str]:
    yield from _provenance([member for wiring in circuits for member in wiring.members])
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


def _provenance(layers: Sequence[Handle]) -> Iterator[str]:
    """How the chip came by its conductances, in a line or two."""
    for statistics in dict.fromkeys(filter(None, (layer.hardware.statistics for layer in layers))):
        yield f"Drawn from {statistics!r}, and not simulated pulse by pulse."
    writes = [layer.last_write for layer in layers if layer.last_write]
    for instrument in dict.fromkeys(write.instrument for write in writes):
        own = [write for write in writes if write.instrument == instrument]
        cells, costs = sum(write.cells or 0 for write in own), []
        if cells:  # a checkpoint of format 1 does not say
            pulses, reads = sum(w.pulses for w in own), sum(w.reads or 0 for w in own)
            checks = f" and {reads / cells:,.1f} reads" * bool(reads)
            costs.append(f"{pulses / cells:.1f} pulses{checks} a cell")
        costs.append(f"{sum(write.chip_time for write in own):.3g} s on the chip")
        used = instrument or "an ideal instrument (see instrument=)"
        yield f"Simulated pulse by pulse, with {used}: {', '.join(costs)}."
    if missed := sum(_count(layer.layer.faults, MISSED) for layer in layers):
        yield f"{missed:,} cells used up their pulses, and were made up for by their partners."


def _count(faults: Tensor | None, kind: int) -> int:
    return 0 if faults is None else int((faults == kind).count_nonzero())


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
        text = summary(net)._report(_PRINTED_WITH_THE_MODEL)
        return "\n".join(filter(None, [text, type(net).extra_repr(net)]))

    def __reduce__(self) -> tuple[Any, ...]:
        net = self._net()
        return SummaryRepr, (nn.Module() if net is None else net,)
