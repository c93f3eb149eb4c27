"""Which cells of a layer are due in ``write``, ``write_cell``, ``program`` and ``refresh``."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from torchmem.chip.paths import Paths
from torchmem.circuit.mapping import Layout
from torchmem.nn.state.hardware import STUCK
from torchmem.programming.algorithms.bench import Bench
from torchmem.programming.algorithms.listings import read_circuit
from torchmem.programming.algorithms.record import WriteRecord
from torchmem.programming.algorithms.schedules import Schedule
from torchmem.programming.layer_writer import LayerWriter
from torchmem.programming.remapping import write_and_remap
from torchmem.programming.settings import LayerSettings
from torchmem.programming.wire_compensation import LayOut, compensate_wires


class EveryCell(LayerWriter):
    """Every cell to the memductance that the user gave. A faulty one is reported, no more."""

    def batches(self, bench: Bench) -> Iterator[WriteRecord]:
        yield from self.one_pass(bench, self.schedule())


class OneCell(LayerWriter):
    """The cell at the end of ``path``, which may be changed unless it is the user's ``own``."""

    def __init__(
        self, settings: LayerSettings, targets: Tensor, history: bool, path: Paths, own: bool
    ) -> None:
        super().__init__(settings, targets, history)
        self._path, self._own = path, own

    def batches(self, bench: Bench) -> Iterator[WriteRecord]:
        path = bench.routed(self._path, detours=not self._own, strict=True)
        yield from self.one_pass(
            bench, Schedule(self.settings.layer, [path], [path.nodes.new_zeros(1)])
        )


class Weights(LayerWriter):
    """The closed cells of a layout. With ``lay_out``, it is adjusted to the wires as well."""

    def __init__(
        self, settings: LayerSettings, layout: Layout, history: bool, lay_out: LayOut | None
    ) -> None:
        super().__init__(settings, layout.memductance, history)
        self.switches, self.gain, self.digital = layout.switches, layout.gain, layout.digital
        self._layout, self._lay_out = layout, lay_out

    def batches(self, bench: Bench) -> Iterator[WriteRecord]:
        wanted, spec = self._layout.switches, self.settings.spec
        if spec.memristor.reachable[0] == 0 and spec is not bench.datasheet.layers[-1]:
            wanted = wanted.clone()
            wanted[: spec.outputs] = True  # paths run through these, even where a weight is zero
        yield from write_and_remap(bench, self, wanted)
        if self._lay_out is not None:
            yield from compensate_wires(bench, self, self._layout, self._lay_out)


class MovedCells(LayerWriter):
    """The closed cells that measure more than ε from the targets that they were last given.

    The layer is measured when its turn comes, so what the later layers' writes moved is seen too.
    ``faults`` is None if the layer was never written.
    """

    def __init__(
        self,
        settings: LayerSettings,
        targets: Tensor,
        history: bool,
        switches: Tensor,
        faults: Tensor | None,
    ) -> None:
        super().__init__(settings, targets, history)
        self.switches, self.carried_far = switches, faults is not None
        if faults is not None:
            self.faults = faults.clone()

    def batches(self, bench: Bench) -> Iterator[WriteRecord]:
        assert self.switches is not None
        self._survey(bench, self.switches & (self.faults != STUCK))
        moved = self.errors.abs() > self.settings.epsilon
        self.progress(int(self.switches.count_nonzero() - moved.count_nonzero()))
        yield from write_and_remap(bench, self, moved)

    def _survey(self, bench: Bench, wanted: Tensor) -> None:
        repeats = self.settings.repeats or 1
        with self.metered(bench):
            found = read_circuit(
                bench, [self.schedule(wanted).routed(bench.routed)], repeats, True, int
            )
        self.errors = ((self.targets - found[0]) * wanted).to(self.errors.dtype)
        self.reads += repeats * int(wanted.count_nonzero())
        self.chip_time += found.chip_time
