"""Which cells of a layer are due in ``write``, ``write_cell``, ``program`` and ``refresh``."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from torchmem.chip.paths import Paths
from torchmem.nn.state.hardware import STUCK
from torchmem.programming.algorithms.bench import Bench
from torchmem.programming.algorithms.listings import read_circuit
from torchmem.programming.algorithms.record import WriteRecord
from torchmem.programming.algorithms.schedules import Schedule
from torchmem.programming.layer_writer import LayerWriter
from torchmem.programming.remapping import write_and_remap
from torchmem.programming.wire_compensation import LayOut, compensate_wires


def every_cell(bench: Bench, writer: LayerWriter) -> Iterator[WriteRecord]:
    """Every cell to the memductance that the user gave. A faulty one is reported, no more."""
    yield from writer.one_pass(bench, writer.schedule())


def one_cell(path: Paths, own: bool, bench: Bench, writer: LayerWriter) -> Iterator[WriteRecord]:
    """The cell at the end of ``path``, which may be changed unless it is the user's ``own``."""
    path = bench.routed(path, detours=not own, strict=True)
    schedule = Schedule(writer.settings.layer, [path], [path.nodes.new_zeros(1)])
    yield from writer.one_pass(bench, schedule)


def weights(lay_out: LayOut | None, bench: Bench, writer: LayerWriter) -> Iterator[WriteRecord]:
    """The closed cells of a layout. With ``lay_out``, it is adjusted to the wires as well."""
    wanted, spec = writer.switches, writer.settings.spec
    if spec.memristor.reachable[0] == 0 and spec is not bench.datasheet.layers[-1]:
        wanted = wanted.clone()
        wanted[: spec.outputs] = True  # paths run through these, even where a weight is zero
    yield from write_and_remap(bench, writer, wanted)
    if lay_out is not None:
        yield from compensate_wires(bench, writer, lay_out)


def moved_cells(bench: Bench, writer: LayerWriter) -> Iterator[WriteRecord]:
    """The closed cells that measure more than ε from the targets that they were last given.

    The layer is measured when its turn comes, so what the later layers' writes moved is seen too.
    """
    _survey(bench, writer, writer.switches & (writer.faults != STUCK))
    moved = writer.errors.abs() > writer.settings.epsilon
    writer.progress(int(writer.switches.count_nonzero() - moved.count_nonzero()))
    yield from write_and_remap(bench, writer, moved)


def _survey(bench: Bench, writer: LayerWriter, wanted: Tensor) -> None:
    repeats = writer.settings.repeats or 1
    with writer.metered(bench):
        schedule = writer.schedule(wanted).routed(bench.routed)
        found = read_circuit(bench, [schedule], repeats, True, int)
    writer.errors = ((writer.targets - found[0]) * wanted).to(writer.errors.dtype)
    writer.reads += repeats * int(wanted.count_nonzero())
    writer.chip_time += found.chip_time
