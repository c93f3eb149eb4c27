"""The simulator behind the terminals."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

from torchmem.chip.paths import Paths
from torchmem.chip.terminals import Block, Relay
from torchmem.circuit import wires
from torchmem.circuit.crossbar import Crossbar
from torchmem.circuit.signal import BlockSignal
from torchmem.dynamics.path import Flow, Link, flow
from torchmem.dynamics.pulse import Tolerance, advance
from torchmem.nn.handle import Handle
from torchmem.nn.layer import CrossbarLayer
from torchmem.nn.sequential import circuits_of
from torchmem.nn.wiring import Member, Wiring

# Feedback corrects what a write pulse misses, but a read has nothing to correct it.
_PULSE = Tolerance(relative=1e-7, absolute=1e-9)
_READ = Tolerance(relative=1e-10, absolute=1e-12)


class _Array:
    """One layer of the chip, with a float64 flux of its own."""

    def __init__(self, member: Member) -> None:
        self.layer, self.crossbar = member.layer, member.crossbar(keep=False)
        self.flaws = member.flaws
        self.noise = member.hardware.noise("programming")
        self.flux = self.crossbar.flux.to(torch.float64, copy=True)
        self.pulsed = None if member.layer.age is None else torch.zeros_like(self.crossbar.switches)
        self._solved: Crossbar | None = None
        self.series = None
        if resistance := self.crossbar.wire_resistance:
            self.series = wires.series_resistance(resistance, self.crossbar.tiling, self.flux)

    def link(self, cells: Tensor, relay: Callable[[Tensor], Tensor] | None = None) -> Link:
        """These memristors as they are now."""
        bar = self.crossbar
        defects = bar.defects and bar.defects.select(lambda values: values.take(cells).double())
        series = None if self.series is None else self.series.take(cells)
        return Link(bar.memristor, bar.flux_scale, self.flux.take(cells), defects, series, relay)

    def measured(self, currents: Tensor, repeats: int) -> Tensor:
        """The mean of ``repeats`` noisy measurements, drawn as the one normal number that it is."""
        if not self.flaws.read_noise:
            return currents
        spread = self.flaws.read_noise / math.sqrt(repeats) * currents
        return currents + spread * self.noise.normal(currents)

    def effective(self, switches: Tensor) -> Tensor:
        """The conductances through the wires. The last solution is kept while it holds."""
        last = self._solved
        if last is None or not (last.flux.equal(self.flux) and last.switches.equal(switches)):
            last = self._solved = replace(self.crossbar, flux=self.flux.clone(), switches=switches)
        return last.effective()

    def move(self, cells: Tensor, excursion: Tensor) -> None:
        self.flux.view(-1).index_add_(0, cells.flatten(), excursion.flatten())


@dataclass(frozen=True)
class _Transit:
    """A block signal along paths: the flow and excursions at T/2, and the flux left at the end."""

    middle: Flow
    moved: list[Tensor]
    left: list[Tensor]


class SimulatedChip:
    """The ``Terminals`` of a network that is one circuit.

    The chip works on its own float64 copy of the fluxes. The network changes only in ``store``.
    Paths that share no memristor do not affect each other, so they are integrated together.

    Attributes:
        energy: What the memristors on paths have dissipated so far, in joules.
    """

    def __init__(self, net: nn.Module | Wiring) -> None:
        wirings = [net] if isinstance(net, Wiring) else circuits_of(net)
        if len(wirings) != 1:
            raise ValueError(f"a chip is one circuit, but this network has {len(wirings)}")
        self._arrays = [_Array(member) for member in wirings[0].members]
        self._skew = wirings[0].skew
        self._relays: Sequence[Relay] = ()
        self.energy = 0.0

    def store(self) -> None:
        """Put the chip's fluxes into the network's buffers."""
        for change in self.changes():
            change()

    def changes(self) -> list[Callable[[], None]]:
        """What ``store`` does, as steps that hold on to no more than the network will."""
        return [
            partial(_store, array.layer, array.flux.to(array.layer.flux.dtype), array.pulsed)
            for array in self._arrays
        ]

    def set_relays(self, relays: Sequence[Relay]) -> None:
        self._relays = relays

    def pulse(self, paths: Paths, voltages: Tensor, duration: float) -> Tensor:
        places = self._places(paths)
        links = self._links(paths, places)
        moved, energy = advance(links, voltages, duration, _PULSE)
        self.energy += energy
        for at, (array, cells) in enumerate(places):
            if spread := array.flaws.write_noise:
                moved[at] = moved[at] * (1 + spread * array.noise.normal(voltages))
            array.move(cells, moved[at])
            if array.pulsed is not None:
                array.pulsed.view(-1).index_fill_(0, cells, True)
        return self._measured(places, flow(_moved(links, moved), voltages).currents, repeats=1)

    def block(self, paths: Paths, signal: Block) -> Tensor:
        places = self._places(paths)
        transit = self._transit(paths, places, signal)
        for (array, cells), left in zip(places, transit.left, strict=True):
            array.move(cells, left)
        return self._measured(places, transit.middle.currents, signal.repeats)

    def block_columns(self, paths: Paths, signal: Block) -> list[Tensor]:
        places, currents = self._places(paths), []
        if any(array.series is not None for array, _ in places):
            raise ValueError("with wire_resistance, the cells of a column cannot be told apart")
        transit = self._transit(paths, places, signal)
        for at, (layer, (array, _)) in enumerate(zip(paths.layers, places, strict=True)):
            rows = torch.arange(len(array.flux), device=array.flux.device)
            cells = rows * array.flux.shape[1] + paths.columns(layer)[:, None]
            closed = torch.ones_like(cells, dtype=torch.bool)
            if layer != paths.layers[-1]:
                closed = rows != paths.rows(layer)[:, None] + array.crossbar.outputs
            conducting = array.link(cells).memductance(transit.moved[at][:, None]) * closed
            voltage = transit.middle.columns[at][:, None]
            currents.append(array.measured(conducting * voltage, signal.repeats))
            array.move(cells, transit.left[at][:, None] * closed)
        return currents

    def block_array(self, paths: Paths, switches: Tensor, signal: Block) -> tuple[Tensor, Tensor]:
        """The last layer is solved at T/2 alone, where Lemma 1 has its flux back at the start."""
        places = self._places(paths)
        middle, (array, _) = self._transit(paths, places, signal).middle, places[-1]
        rows = (
            array.effective(switches).T[paths.columns(paths.layers[-1])]
            * middle.columns[-1][:, None]
        )
        before = self._measured(places, middle.currents, signal.repeats)[:, :-1]
        return before, array.measured(rows, signal.repeats)

    def _transit(
        self, paths: Paths, places: list[tuple[_Array, Tensor]], signal: Block
    ) -> _Transit:
        """Integrate all four phases once. Each repeat leaves as much flux again."""
        links = self._links(paths, places)
        source = places[0][0].flux.new_full((len(paths),), signal.amplitude)
        moved = [[torch.zeros_like(source) for _ in places]]
        block = BlockSignal(signal.tau, self._skew)
        for phase in block.phases:
            duration = phase.length * block.tau
            now = _moved(links, moved[-1])
            gained, energy = advance(now, phase.sign * source, duration, _READ)
            moved.append([before + more for before, more in zip(moved[-1], gained, strict=True)])
            self.energy += signal.repeats * energy
        left = [signal.repeats * flux for flux in moved[4]]
        return _Transit(flow(_moved(links, moved[2]), source), moved[2], left)

    def _places(self, paths: Paths) -> list[tuple[_Array, Tensor]]:
        arrays = ((layer, self._arrays[layer]) for layer in paths.layers)
        return [(array, paths.cells(layer, array.flux.shape[1])) for layer, array in arrays]

    def _links(self, paths: Paths, places: list[tuple[_Array, Tensor]]) -> list[Link]:
        links = []
        for layer, (array, cells) in zip(paths.layers, places, strict=True):
            relay = None
            if layer != paths.layers[-1]:
                neuron = self._relays[layer]
                relay = partial(neuron, offset=array.flaws.offset - neuron.trim)
            links.append(array.link(cells, relay))
        return links

    @staticmethod
    def _measured(
        places: list[tuple[_Array, Tensor]], currents: list[Tensor], repeats: int
    ) -> Tensor:
        pairs = zip(places, currents, strict=True)
        return torch.stack([array.measured(current, repeats) for (array, _), current in pairs], 1)


def _store(layer: CrossbarLayer, flux: Tensor, pulsed: Tensor | None) -> None:
    Handle("", layer).store(flux)
    if pulsed is not None and layer.age is not None:
        layer.age = layer.age * ~pulsed


def _moved(links: Sequence[Link], excursions: Sequence[Tensor]) -> list[Link]:
    return [link.moved_by(flux) for link, flux in zip(links, excursions, strict=True)]
