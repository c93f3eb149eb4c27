"""Making up for the voltage that the wires drop."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmem import _checks
from torchmem.chip.paths import Paths
from torchmem.circuit import pairs
from torchmem.circuit.mapping import Layout
from torchmem.errors import AccuracyWarning
from torchmem.nn.circuits.wiring import Member
from torchmem.nn.state.hardware import STUCK
from torchmem.programming.algorithms.bench import Bench
from torchmem.programming.algorithms.record import WriteRecord
from torchmem.programming.layer_writer import LayerWriter
from torchmem.programming.remapping import relative_rms, write_and_remap

LayOut = Callable[[Tensor], Layout]
"""Maps a weight matrix, with the bias as its last column, to the layer."""

_WIRE_PASSES = 12
_WIRE_TOLERANCE = 0.01  # root mean square of the weights' errors, over that of the weights
_WIRE_SHORTFALL = 0.1  # the same, beyond which the result deserves a warning
_BEYOND_FLOOR = 1.5  # times the error that the write and its measurement would have without wires


def check_compensable(member: Member) -> None:
    member.kind.check_use(member.label, compensate_wires=True)
    law = member.layer.memristor
    if member.flaws.wires and not member.kind.is_nearly_ohmic:
        raise ValueError(
            f"compensate_wires measures a matrix of conductances, but the current of {law!r} "
            f"bends, so {member.label} has none"
        )


def compensate_wires(bench: Bench, writer: LayerWriter, lay_out: LayOut) -> Iterator[WriteRecord]:
    """Adjust targets and gain until the weights measured at the terminals are the wanted ones.

    The wires weaken each weight by a factor that depends on its place and on all other cells.
    So each pair's difference is corrected by its measured error over its measured factor, the gain
    rises to make room for that, and the layer is written and measured again.
    """
    spec, layout = writer.settings.spec, writer.layout
    sides, allowed = spec.sides, layout.switches
    wanted = layout.gain * pairs.difference(layout.memductance * allowed, sides)
    request, passes = wanted, list[_Pass]()
    while True:
        conductance = _measure_array(bench, writer)
        measured = writer.gain * pairs.difference(conductance, sides)
        passes.append(_Pass.of(writer, request, measured - wanted, wanted))
        stalled = len(passes) > 1 and passes[-1].error > 0.97 * passes[-2].error
        if stalled or passes[-1].error <= _WIRE_TOLERANCE or len(passes) > _WIRE_PASSES:
            break
        nominal = pairs.total(writer.targets * writer.switches, sides)
        factor = (pairs.total(conductance, sides) / nominal).nan_to_num(1, 1, 1).clamp(0.02, 1)
        request = (request + (wanted - measured) / factor).where(pairs.total(allowed, sides) > 0, 0)
        if sides == 1:
            request = request.clamp(min=wanted / 2)
        yield from _rewrite(bench, writer, lay_out(request))

    harmless = (found for found in passes if found.unsigned_error <= passes[0].unsigned_error)
    if (best := min(harmless, key=lambda found: found.error)) is not passes[-1]:
        yield from _rewrite(bench, writer, lay_out(best.request))
    writer.weight_error = best.error
    if best.error > max(_WIRE_SHORTFALL, _BEYOND_FLOOR * passes[0].floor):
        _checks.warn(
            f"compensating for the wires of {_checks.label(spec.name)} left its weights off by "
            f"{best.error:.0%}; {_cause(writer, best)}",
            AccuracyWarning,
        )


@dataclass(frozen=True)
class _Pass:
    """The weights that were asked for, and how far the measured ones then were off.

    Attributes:
        error: The root mean square, relative. It is what inputs of both signs would show.
        unsigned_error: What inputs from 0 to 1 would show. Small errors of one sign add up there.
        floor: The ``error`` that ε and the meter account for.
        in_faulty_pairs: The share of the squared error that lies in pairs with a faulty cell.
    """

    request: Tensor
    error: float
    unsigned_error: float
    floor: float
    in_faulty_pairs: float

    @classmethod
    def of(cls, writer: LayerWriter, request: Tensor, errors: Tensor, weights: Tensor) -> _Pass:
        settings = writer.settings
        square = errors.square().sum() / 12 + errors.sum(1).square().sum() / 4
        # A write leaves a cell anywhere within about ε/2.
        cells = (settings.spread(writer.targets).square() + settings.epsilon**2 / 12).sqrt()
        faulty = pairs.total(writer.faults != 0, settings.spec.sides) > 0
        return cls(
            request,
            relative_rms(errors, weights),
            float(square.sqrt()),
            relative_rms(writer.gain * cells * writer.switches, weights),
            relative_rms(errors * faulty, errors) ** 2,
        )


def _cause(writer: LayerWriter, best: _Pass) -> str:
    spec = writer.settings.spec
    law, stuck = spec.memristor, int((writer.faults == STUCK).count_nonzero())
    faults = int(writer.faults.count_nonzero())
    if 1 / law.reachable[1] + spec.longest_wire > 1 / law.working_range[1] and stuck <= faults / 2:
        return (
            f"the range of {law!r} is too narrow for these wires, which put up to "
            f"{spec.longest_wire:.3g} Ω in series with a cell. Use smaller tiles, or a device with "
            "a wider range"
        )
    if faults and best.in_faulty_pairs > 0.5:
        return f"most of that is due to its {faults} faulty cells"
    return "use smaller tiles or mapping='low'"


def _rewrite(bench: Bench, writer: LayerWriter, layout: Layout) -> Iterator[WriteRecord]:
    writer.targets, writer.switches, writer.gain = layout.memductance, layout.switches, layout.gain
    yield from write_and_remap(bench, writer, layout.switches)


def _measure_array(bench: Bench, writer: LayerWriter) -> Tensor:
    """The layer's effective conductances, with its switches set as for inference."""
    spec, layer = writer.settings.spec, writer.settings.layer
    columns = torch.arange(spec.columns, device=bench.datasheet.device)
    zeros = torch.zeros_like(columns)
    paths = Paths(torch.stack([*[zeros] * layer, columns, zeros], 1))
    groups = [paths]
    if layer and spec.columns > spec.inputs:
        groups = [paths[: spec.inputs], Paths(paths.nodes[spec.inputs :, -2:], first=layer)]
    repeats, found = writer.settings.repeats or 1, []
    with writer.metered(bench):
        for group in map(bench.routed, groups):
            signal = bench.signal(group.layers, repeats, brief=True)
            found.append(bench.block_array(group, writer.switches, signal))
            writer.reads += repeats * len(group)
            writer.chip_time += 4 * signal.tau * repeats * len(group)
    return torch.cat(found).T
