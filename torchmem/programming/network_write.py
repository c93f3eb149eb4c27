"""Writing all circuits of a network."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import chain

import torch

from torchmem import _checks
from torchmem.chip.drawing import new_write
from torchmem.chip.reference import renew
from torchmem.chip.simulator import SimulatedChip
from torchmem.chip.terminals import Terminals
from torchmem.errors import AccuracyWarning, WriteError
from torchmem.nn.circuits.wiring import Member, Wiring
from torchmem.nn.layer import LastWrite
from torchmem.programming.algorithms.bench import Bench
from torchmem.programming.algorithms.controllers import largest_alpha_period
from torchmem.programming.algorithms.listings import Progress, write_circuit
from torchmem.programming.bench_setup import method_for, writing_bench
from torchmem.programming.layer_writer import LayerWriter
from torchmem.programming.reports import LayerReport, WriteReport
from torchmem.programming.settings import LayerSettings


@torch.no_grad()
def write_network(
    circuits: Sequence[Wiring],
    writer_for: Callable[[int], LayerWriter],
    terminals: Terminals | None,
    progress: Progress = int,
    *,
    keep_gains: bool,
    whole_layers: bool = True,
) -> WriteReport:
    """Algorithm 4 on each circuit, which changes as soon as it is done.

    A write needs many times the memory of its weights. So the writers, which ``writer_for`` makes
    from a layer's number, exist for one circuit at a time. With ``whole_layers``, each layer gets
    the switches, gain and record of this write. ``progress`` counts first passes, and not what
    makes up for faults and wires.
    """
    reports: list[LayerReport] = []
    layers, lost = sum(len(wiring.members) for wiring in circuits), 0
    for wiring in circuits:
        writers = [writer_for(len(reports) + at) for at in range(len(wiring.members))]
        for writer in writers:
            writer.progress = progress
        try:
            _write_circuit(wiring, writers, terminals, keep_gains)
        except WriteError as error:
            unwritten = map(writer_for, range(len(reports) + len(writers), layers))
            error.report = WriteReport((*reports, *(w.report() for w in chain(writers, unwritten))))
            raise
        for member, writer in zip(wiring.members, writers, strict=True):
            reports.append(writer.report())
            lost += int(writer.blocked.count_nonzero())
            if whole_layers:
                _record(member, writer, reports[-1])
    if lost:
        _checks.warn(
            f"{lost} memristors are stuck or cannot reach their targets; the report's layers list "
            "them. program(model) makes up for such cells",
            AccuracyWarning,
        )
    return WriteReport(tuple(reports))


def _write_circuit(
    wiring: Wiring, writers: Sequence[LayerWriter], terminals: Terminals | None, keep_gains: bool
) -> None:
    if not (due := [writer for writer in writers if writer.task]):
        return
    if (first := wiring.members[0]).kind.drawn:
        first.kind.check_use(first.label, terminals=terminals is not None)
        # It gets no pulse, and its report has the errors that were drawn.
        for member, writer in zip(wiring.members, writers, strict=True):
            writer.errors = new_write(member, writer.targets)
        return
    chip = SimulatedChip(wiring) if terminals is None else terminals
    bench = writing_bench(chip, due[0].settings, keep_gains)
    warn_of_large_alpha(bench, [writer.settings for writer in due])
    write, finder = method_for(bench.datasheet)
    for writer in due:
        writer.finder = None if finder is None else finder(bench, writer.settings)
    # With thresholds a write moves nothing upstream, and paths do better through written cells.
    write_circuit(bench, due[::-1] if first.kind.holds else due, write)
    if terminals is None and isinstance(chip, SimulatedChip):
        for change in chip.changes():
            change()


def _record(member: Member, writer: LayerWriter, done: LayerReport) -> None:
    pulses = int(done.pulses.sum(dtype=torch.int64))
    instrument = writer.settings.datasheet.instrument
    cost = done.reads, done.cells, None if instrument is None else repr(instrument)
    last = LastWrite(pulses, done.chip_time, done.max_error, done.epsilon, *cost)
    keeps = member.layer.imperfections is not None
    targets = writer.attainable_targets().to(done.errors.dtype) if keeps else None
    member.store(None, writer.switches, writer.gain, **writer.layout.digital)
    member.remember(targets, writer.faults, None if member.kind.drawn else last)
    renew(member)


def warn_of_large_alpha(bench: Bench, layers: Sequence[LayerSettings]) -> None:
    for settings in reversed(layers):
        product = (settings.alpha or 0.0) * settings.period
        bound = largest_alpha_period(bench, range(settings.layer + 1)) if product else 0.0
        if product > bound * (1 + 1e-6):
            _checks.warn(
                f"alpha·period = {product:.6g} exceeds Theorem 3's bound of {bound:.6g} for "
                f"{_checks.label(settings.spec.name)}; the write may not converge"
            )
            return
