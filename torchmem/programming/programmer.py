"""The public face of reading and writing."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchmem import _checks, _progress
from torchmem.chip.reference import Learnt
from torchmem.chip.simulator import SimulatedChip
from torchmem.chip.terminals import Terminals
from torchmem.circuit.instrument import Instrument
from torchmem.circuit.mapping import Layout
from torchmem.memristors.base import reaches
from torchmem.nn.circuits.wiring import Member, Wiring
from torchmem.nn.sequential import circuits_of
from torchmem.nn.state.undo import AllOrNothing
from torchmem.programming import tasks
from torchmem.programming.algorithms.bench import Bench
from torchmem.programming.algorithms.column_reads import read_columns
from torchmem.programming.algorithms.listings import Progress, read_cells, read_circuit
from torchmem.programming.algorithms.schedules import path_to, schedule_for
from torchmem.programming.bench_setup import reading_bench, settings_by_layer, writing_bench
from torchmem.programming.datasheet import Datasheet
from torchmem.programming.layer_writer import LayerWriter
from torchmem.programming.mismatches import warn_of_other_differences, warn_of_stale_ranges
from torchmem.programming.network_write import warn_of_large_alpha, write_network
from torchmem.programming.reports import Readout, WriteReport
from torchmem.programming.settings import WriteSettings, per_layer
from torchmem.programming.targets import checked_memductances, layouts_for, on_levels, unreachable
from torchmem.programming.wire_compensation import check_compensable


class Programmer:
    """Reads and writes the memristors of a network, knowing them only by measured currents.

    Layers are numbered from 0 over the network's crossbars. A call that fails or is interrupted
    leaves the network as it was.

    Args:
        net: Any module with memristive layers.
        epsilon: ε, how close a memductance must come to its target, in the memristor's units: one
            value, or one per layer. By default, 2e-6 of the width of the working range; 1e-4 of it
            on a chip with imperfections; and under read noise, a quarter of one read's.
        period: T, the length of a write pulse. By default, the memristor's ``pulse_length``.
        alpha: α of the proportional controller: one value, or one per layer. By default, the
            largest that Theorem 3 allows. A larger one gives a warning.
        probe: The voltage of a cell's first pulse. By default, one that hardly moves the flux.
        schedule: ``"serial"`` handles one memristor at a time, on paths through neuron 0 of every
            earlier layer. ``"parallel"`` reads columns at once and writes diagonals at once.
        controller: ``"proportional"``, the paper's, or ``"adaptive"``, which sizes each pulse from
            the nominal law and the measurements so far. By default the paper's, unless the chip
            has imperfections, a circuit has over four layers or very low gains, or the law is far
            steeper somewhere than in its working range.
        max_voltage: The most that a memristor may get. By default, the memristor's
            ``write_voltage`` for the adaptive controller, and no limit for the paper's.
        max_pulses: Pulses per cell after which a write fails: by default 50,000 for the
            proportional controller and 2,000 for the adaptive one.
        progress: Whether work that takes more than two seconds shows a progress bar.
        terminals: A chip to work on in place of the network's own simulated one. ``net`` then
            only describes it, and its fluxes are neither read nor changed.
        instrument: The meter and source to work with. By default those that the network was
            converted with, or else ideal ones. Your own ``terminals`` are taken to have that meter.

    Devices with thresholds, and any device with a finite instrument, are written by write-verify.
    ``period`` is then the longest pulse, ``epsilon`` follows from the instrument, and
    ``max_pulses`` is 200, or 40 with a finite one. The paper's controller and ``probe`` are
    refused.
    """

    def __init__(
        self,
        net: nn.Module,
        epsilon: float | Sequence[float | None] | None = None,
        period: float | None = None,
        alpha: float | Sequence[float | None] | None = None,
        probe: float | None = None,
        schedule: str = "parallel",
        *,
        controller: str | None = None,
        max_voltage: float | None = None,
        max_pulses: int | None = None,
        progress: bool = True,
        terminals: Terminals | None = None,
        instrument: Instrument | None = None,
    ) -> None:
        if terminals is not None and not isinstance(terminals, Terminals):
            raise TypeError(f"terminals must implement Terminals, got {type(terminals).__name__}")
        self.net, self._terminals = net, terminals
        self._progress = _checks.flag("progress", progress)
        circuits, members = self._circuits()
        self._settings = WriteSettings(
            epsilon=per_layer("epsilon", epsilon, len(members)),
            alpha=per_layer("alpha", alpha, len(members)),
            period=period,
            probe=probe,
            schedule=schedule,
            controller=controller,
            max_voltage=max_voltage,
            max_pulses=max_pulses,
            instrument=instrument,
        )
        layers = iter(() if alpha is None else settings_by_layer(self._settings, circuits))
        for wiring in () if alpha is None else circuits:
            own = [next(layers) for _ in wiring.members]
            warn_of_large_alpha(writing_bench(self._chip(wiring), own[0], keep_gains=True), own)

    def target_fluxes(
        self, model: nn.Module, gain: float | Sequence[float | None] | None = None
    ) -> list[Tensor]:
        """The flux that ``program`` would steer each memristor to: a matrix per layer."""
        _, members = self._circuits()
        layout_of = layouts_for(model, members, per_layer("gain", gain, len(members)), self.net)
        return [
            member.layer.memristor.flux(layout_of(number).memductance).to(member.dtype)
            for number, member in enumerate(members)
        ]

    def program(
        self,
        model: nn.Module,
        gain: float | Sequence[float | None] | None = None,
        *,
        compensate_wires: bool = False,
        history: bool = False,
    ) -> WriteReport:
        """Map the weights of ``model`` to memductances, write them, and set switches and gains.

        A cell that proves stuck or out of range is made up for by its partner, or switched off,
        whichever leaves the smaller error. The report lists such cells.

        Args:
            model: A digital model with the network's architecture. It is not changed.
            gain: A fixed gain, or one per layer. By default, the gain that the layer was
                converted with; without one, its weights are scaled to the working range.
            compensate_wires: Whether to adjust the targets until the weights, as measured at the
                terminals through the wires' resistance, are the model's.
            history: Whether the report keeps every pulse of every cell.
        """
        with AllOrNothing(self.net):
            return self._program(model, gain, compensate_wires, history)

    def _program(
        self, model: nn.Module, gain: Any, compensate_wires: bool, history: bool, new: bool = False
    ) -> WriteReport:
        circuits, members = self._circuits()
        gains = per_layer("gain", gain, len(members))
        ideal = all(member.layer.imperfections is None for member in members)
        if _checks.flag("compensate_wires", compensate_wires) and ideal:
            raise ValueError("compensate_wires needs Imperfections(wire_resistance=...)")
        for member in members if compensate_wires else ():
            check_compensable(member)
        layout_of = layouts_for(model, members, gains, self.net)
        layers = settings_by_layer(self._settings, circuits)
        # Every layout is tried before the first pulse. Only the first circuit's are kept.
        kept: dict[int, Layout] = {}
        new_gains, cells = [], 0
        for number in range(len(members)):
            layout = layout_of(number)
            new_gains.append(layout.gain)
            cells += int(layout.switches.count_nonzero())
            kept |= {number: layout} if number < len(circuits[0].members) else {}
        warn_of_other_differences(self.net, model, members)
        if not compensate_wires:  # which has changed the gains itself
            warn_of_stale_ranges(members, new_gains)

        def writer_for(at: int) -> LayerWriter:
            wired = compensate_wires and members[at].flaws.wires
            lay_out = partial(members[at].lay_out_matrix, gain=gains[at]) if wired else None
            layout = kept.pop(at) if at in kept else layout_of(at)
            writer = LayerWriter(layers[at], layout, partial(tasks.weights, lay_out), history)
            writer.totals_only = new
            return writer

        with self._bar("writing", cells) as bar:
            return write_network(circuits, writer_for, self._terminals, bar, keep_gains=False)

    def write(self, memductances: Sequence[Any], *, history: bool = False) -> WriteReport:
        """Algorithm 4: steer every memristor to its target, given as a matrix per layer.

        Switches and gains stay as they are, except that ``compensate_drift`` is taken back.
        """
        circuits, members = self._circuits()
        targets = checked_memductances(members, memductances)
        layers = settings_by_layer(self._settings, circuits)

        def writer_for(at: int) -> LayerWriter:
            layout = _as_switched(members[at], targets[at])
            return LayerWriter(layers[at], layout, tasks.every_cell, history)

        cells = sum(map(torch.numel, targets))
        with AllOrNothing(self.net), self._bar("writing", cells) as bar:
            return write_network(circuits, writer_for, self._terminals, bar, keep_gains=True)

    def refresh(self, *, history: bool = False) -> WriteReport:
        """Rewrite the memristors that have moved from their targets, and those that this moves.

        For a network with imperfections, whose targets are what was last written or learnt. Without
        an ``epsilon``, that of the last write holds.
        """
        circuits, members = self._circuits()
        last = [member.last_write.epsilon if member.last_write else None for member in members]
        epsilons = [given or then for given, then in zip(self._settings.epsilon, last, strict=True)]
        layers = settings_by_layer(replace(self._settings, epsilon=epsilons), circuits)
        for member in (member for member in members if member.layer.target is None):
            raise ValueError(
                f"{member.label} keeps no targets, since it has no imperfections; use "
                "program(model), or convert with Imperfections()"
            )

        def writer_for(at: int) -> LayerWriter:
            layer = members[at].layer
            assert layer.target is not None
            layout = _as_switched(members[at], layer.target.double())
            writer = LayerWriter(layers[at], layout, tasks.moved_cells, history)
            if layer.faults is not None:  # it has been written before
                writer.faults, writer.carried_far = layer.faults.clone(), True
            return writer

        cells = sum(int(member.layer.switches.count_nonzero()) for member in members)
        with AllOrNothing(self.net), self._bar("writing", cells) as bar:
            Learnt.keep(self.net)
            return write_network(circuits, writer_for, self._terminals, bar, keep_gains=False)

    @torch.no_grad()
    def write_cell(
        self,
        layer: int,
        row: int,
        column: int,
        memductance: float,
        path: Sequence[int] | None = None,
        *,
        history: bool = False,
    ) -> WriteReport:
        """Algorithm 3: steer one memristor. This moves those on its path in the earlier layers.

        ``path`` is the paper's γ: (input, a neuron of each earlier layer, ``row``), whose last
        neuron is ``column``. By default it runs through input and neuron 0.
        """
        circuits, members = self._circuits()
        layers = settings_by_layer(self._settings, circuits)
        member, own = members[_checks.index("layer", layer, len(members))], layers[layer]
        paths = path_to(own.datasheet, own.layer, row, column, path)
        target = _checks.number("memductance", memductance)
        value = paths.nodes.new_full((), target, dtype=torch.float64)
        if not reaches(member.layer.memristor, value):
            raise unreachable(member, (row, column), target)
        member.kind.check_use(member.label, write_cell=True)
        value = on_levels(member, value)

        def writer_for(at: int) -> LayerWriter:
            layout = _as_switched(members[at], value.expand(members[at].shape))
            task = partial(tasks.one_cell, paths, path is not None) if at == layer else None
            return LayerWriter(layers[at], layout, task, history)

        with AllOrNothing(self.net):
            Learnt.keep(self.net)
            report = write_network(
                circuits, writer_for, self._terminals, keep_gains=True, whole_layers=False
            )
            if report.converged:
                member.aim_at(paths.cells(own.layer, member.shape[1]), value[None])
        return report

    @torch.no_grad()
    def read(self, repeats: int = 1) -> Readout:
        """Algorithm 2: measure every memductance. Returns a list with a matrix per layer.

        Each value is the mean of ``repeats`` reads, which matters under read noise. With wire
        resistance, it includes the wire in series with the cell.
        """
        (circuits, members), readout = self._circuits(), Readout()
        repeats = _checks.integer("repeats", repeats, minimum=1)
        with self._bar("reading", sum(member.layer.switches.numel() for member in members)) as bar:
            for wiring in circuits:
                bench = reading_bench(
                    self._chip(wiring), Datasheet.of(wiring, self._settings.instrument)
                )
                found = _read_all(bench, self._settings.schedule, repeats, bar)
                for at, spec in enumerate(bench.datasheet.layers):
                    readout.append(bench.shown(at, found[at].to(spec.dtype)))
                readout.block_signals += found.block_signals
                readout.chip_time += found.chip_time
        return readout

    @torch.no_grad()
    def read_cell(
        self,
        layer: int,
        row: int,
        column: int,
        path: Sequence[int] | None = None,
        repeats: int = 1,
    ) -> float:
        """Algorithm 1: measure one memductance. ``path`` is as in ``write_cell``."""
        circuits, members = self._circuits()
        member = members[_checks.index("layer", layer, len(members))]
        wiring = next(wiring for wiring in circuits if member in wiring.members)
        datasheet = Datasheet.of(wiring, self._settings.instrument)
        paths = path_to(datasheet, wiring.members.index(member), row, column, path)
        bench = reading_bench(self._chip(wiring), datasheet)
        signal = bench.signal(paths.layers, _checks.integer("repeats", repeats, 1), brief=False)
        paths = bench.routed(paths, detours=path is None, strict=True)
        return float(bench.shown(paths.layers[-1], read_cells(bench, paths, signal)[0, -1]))

    def _tolerances(self) -> list[float]:
        return [layer.epsilon for layer in settings_by_layer(self._settings, self._circuits()[0])]

    def _circuits(self) -> tuple[list[Wiring], list[Member]]:
        """The network's circuits as they are now, and all their layers."""
        circuits = circuits_of(self.net)
        if self._terminals is not None and len(circuits) != 1:
            raise ValueError(
                f"terminals belong to one circuit, but the network has {len(circuits)}"
            )
        return circuits, [member for wiring in circuits for member in wiring.members]

    def _chip(self, wiring: Wiring) -> Terminals:
        return SimulatedChip(wiring) if self._terminals is None else self._terminals

    def _bar(self, action: str, cells: int) -> AbstractContextManager[Progress]:
        return _progress.counted(action if self._progress else None, cells)


def epsilons_of(programmer: Programmer) -> list[float]:
    """The ε that each layer is written to."""
    return programmer._tolerances()


def program_new(programmer: Programmer, model: nn.Module, compensate_wires: bool) -> None:
    """``program`` in less memory, for a network that nobody will see if it fails."""
    programmer._program(model, None, compensate_wires, history=False, new=True)


def _as_switched(member: Member, targets: Tensor) -> Layout:
    """``targets`` with the layer's own switches, and its gain from before ``compensate_drift``."""
    fresh = member.hardware.fresh
    gain = fresh[1] if fresh else float(member.layer.gain)
    return Layout(targets, member.layer.switches.bool(), gain)


def _read_all(bench: Bench, kind: str, repeats: int, progress: Progress) -> Readout:
    datasheet = bench.datasheet
    # The cells of a column share its wire, so with wire resistance they are read by diagonals.
    wired = any(spec.flaws.wires for spec in datasheet.layers)
    if kind == "parallel" and not (wired or bench.may_be_cut):
        return read_columns(bench, repeats, progress)
    route, layers = partial(bench.routed, strict=True), range(len(datasheet.layers))
    schedules = [schedule_for(datasheet, layer, kind).routed(route) for layer in layers]
    return read_circuit(bench, schedules, repeats, False, progress)
