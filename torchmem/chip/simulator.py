"""The simulator behind the terminals."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchmem._tensors import largest, picked, side_by_side
from torchmem.chip.paths import Paths
from torchmem.chip.terminals import Block, Relay
from torchmem.circuit import pairs, wires
from torchmem.circuit.crossbar import Crossbar, Defects
from torchmem.circuit.periphery import Noise
from torchmem.circuit.signal import BlockSignal
from torchmem.dynamics.pulses import thresholds
from torchmem.dynamics.pulses.flux import Tolerance, advance
from torchmem.dynamics.pulses.path import Flow, PathCells, flow
from torchmem.dynamics.pulses.thresholds import ThresholdCells
from torchmem.memristors.switching import scatters
from torchmem.nn.circuits.wiring import Member, Wiring
from torchmem.nn.handle import Handle
from torchmem.nn.layer import CrossbarLayer
from torchmem.nn.sequential import circuits_of
from torchmem.nn.state.undo import AllOrNothing

# Feedback corrects what a write pulse misses, but a read has nothing to correct it.
_PULSE = Tolerance(relative=1e-7, absolute=1e-9)
_READ = Tolerance(relative=1e-10, absolute=1e-12)

_FEW_MOVES, _FEW_CELLS = 256, 1 << 15

# What ``store_moved`` leaves for the next chip, which then need not copy the whole layer.
_spare_fluxes: WeakKeyDictionary[Crossbar, Tensor] = WeakKeyDictionary()


class _Array:
    """One layer of the chip, with a float64 flux of its own."""

    moved: list[Tensor] | None = None  # the cells that have moved, while they are few
    _linked: tuple[Tensor, Defects | None, Tensor | None, Tensor | None] | None = None

    def __init__(self, member: Member, streams: str) -> None:
        self.layer, self.crossbar = member.layer, member.crossbar(keep=False)
        self.flaws = member.flaws
        self.noise = member.hardware.noise(streams + "programming")
        spare = _spare_fluxes.pop(self.crossbar, None)
        self.flux = self.crossbar.flux.to(torch.float64, copy=True) if spare is None else spare
        self.pulsed = None if member.layer.age is None else torch.zeros_like(self.crossbar.switches)
        self.moved = []
        self._solved: Crossbar | None = None
        self.series = None
        if self.crossbar.wires:
            self.series = wires.series_resistance(
                self.crossbar.wires, self.crossbar.tiling, self.flux
            )

    def link(self, cells: Tensor, relay: Callable[[Tensor], Tensor] | None = None) -> PathCells:
        """These memristors as they are now."""
        bar, flux = self.crossbar, picked(self.flux, cells)
        if self._linked is None or self._linked[0] is not cells:  # a read often follows its pulse

            def pick(values: Tensor) -> Tensor:
                return picked(values, cells).double()

            series, factors = (v if v is None else pick(v) for v in (self.series, bar.thresholds))
            self._linked = cells, bar.defects and bar.defects.select(pick), series, factors
        _, defects, series, factors = self._linked
        if not bar.kind.holds:
            return PathCells(bar.memristor, bar.flux_scale, flux, defects, series, relay)
        return ThresholdCells(bar.memristor, 1.0, flux, defects, series, relay, factors)  # type: ignore[arg-type]

    def scattered(self, link: PathCells, across: Tensor, moved: Tensor) -> Tensor:
        """What a write pulse really moves: with the chip's write noise, and the device's own."""
        spread: Tensor | float = self.flaws.write_noise
        if (own := self.crossbar.kind.scatter(link.flux, across)) is not None:
            spread = (own.square() + spread**2).sqrt()
        if isinstance(spread, float) and not spread:
            return moved
        return self._normal(moved).mul_(spread).add_(1).mul_(moved)

    def measured(self, currents: Tensor, repeats: int) -> Tensor:
        """The mean of ``repeats`` noisy measurements, drawn as the one normal number that it is."""
        if not self.flaws.read_noise:
            return currents
        spread = self.flaws.read_noise / math.sqrt(repeats)
        return currents.addcmul(currents, self._normal(currents), value=spread)

    def _normal(self, like: Tensor) -> Tensor:
        """float32 takes a fifth of the time. Seeds of flux-controlled chips stay with float64."""
        dtype = torch.float32 if self.crossbar.kind.holds else like.dtype
        generator = self.noise.generator(like.device)
        return torch.randn(
            like.shape, generator=generator, dtype=dtype, device=like.device
        ).double()

    def effective(self, switches: Tensor) -> Tensor:
        """The conductances through the wires. The last solution is kept while it holds."""
        last = self._solved
        if last is None or not (last.flux.equal(self.flux) and last.switches.equal(switches)):
            last = self._solved = replace(self.crossbar, flux=self.flux.clone(), switches=switches)
        return last.effective()

    def move(self, cells: Tensor, excursion: Tensor) -> None:
        flux = self.flux.view(-1).scatter_add_(0, cells, excursion)
        if self.crossbar.kind.holds:
            flux.scatter_(0, cells, picked(flux, cells).clamp_(0, 1))
        if self.moved is not None:
            self.moved.append(cells if excursion.all() else cells[excursion != 0])
            if len(self.moved) > _FEW_MOVES or sum(map(len, self.moved)) > _FEW_CELLS:
                self.moved = None

    def stored_flux(self) -> Tensor:
        """For the layer's buffer, in which a stuck memristor keeps the value that it had."""
        flux, thresholds = self.flux.to(self.layer.flux.dtype), self.crossbar.thresholds
        return flux if thresholds is None else flux.where(thresholds.isfinite(), self.layer.flux)


@dataclass(frozen=True)
class _Transit:
    """A block signal along paths: the flow and excursions at T/2, and the flux left at the end.

    The lists are empty if the signal stays between the thresholds.
    """

    middle: Flow
    moved: list[Tensor]
    left: list[Tensor]


class SimulatedChip:
    """The ``Terminals`` of a network that is one circuit.

    The chip works on its own float64 copy of the fluxes. The network changes only in ``store``.
    Paths that share no memristor do not affect each other, so they are integrated together.
    ``streams`` is put before the names of its noise streams, so that the usual ones do not advance.

    Attributes:
        energy: What the memristors on paths have dissipated so far, in joules.
    """

    _pulsed: tuple[Paths, list[tuple[_Array, Tensor]]] | None = None  # by pulse_each, with places

    def __init__(self, net: nn.Module | Wiring, *, streams: str = "") -> None:
        wirings = [net] if isinstance(net, Wiring) else circuits_of(net)
        if len(wirings) != 1:
            raise ValueError(f"a chip is one circuit, but this network has {len(wirings)}")
        self._arrays = [_Array(member, streams) for member in wirings[0].members]
        self._skew, self._streams = wirings[0].skew, streams
        self._relays: Sequence[Relay] = ()
        self.energy = 0.0

    def store(self) -> None:
        """Put the chip's fluxes into the network's buffers."""
        with AllOrNothing(*(array.layer for array in self._arrays)):
            for change in self.changes():
                change()

    def changes(self) -> list[Callable[[], None]]:
        """What ``store`` does, as steps that hold on to no more than the network will."""
        return [
            partial(_store, array.layer, array.stored_flux(), array.pulsed)
            for array in self._arrays
        ]

    def noise(self, layer: int, purpose: str) -> Noise:
        """A stream of random numbers that the chip's seed decides."""
        return Handle("", self._arrays[layer].layer).hardware.noise(self._streams + purpose)

    def set_relays(self, relays: Sequence[Relay]) -> None:
        self._relays = relays

    def pulse(self, paths: Paths, voltages: Tensor, duration: float) -> Tensor:
        places, links, moved = self._pulse(
            paths, voltages, torch.full_like(voltages, duration), None
        )
        return self._measured(places, flow(_moved(links, moved), voltages).currents, repeats=1)

    def _pulse(
        self, paths: Paths, voltages: Tensor, durations: Tensor, limits: Tensor | None
    ) -> tuple[list[tuple[_Array, Tensor]], list[PathCells], list[Tensor]]:
        places = self._places(paths)
        links = self._links(paths, places)
        if limits is not None:
            links[-2] = replace(links[-2], limits=limits)
        moved, energy = _advance(links, voltages, durations, _PULSE)
        across = flow(links, voltages).across if any(scatters(li.law) for li in links) else moved
        self.energy += energy
        for at, (array, cells) in enumerate(places):
            if array.crossbar.kind.holds and not largest(moved[at]):
                continue
            moved[at] = array.scattered(links[at], across[at], moved[at])
            array.move(cells, moved[at])
            if array.pulsed is not None:
                array.pulsed.view(-1).index_fill_(0, cells[moved[at] != 0], True)
        return places, links, moved

    def block(self, paths: Paths, signal: Block) -> Tensor:
        places = self._places(paths)
        transit = self._transit(paths, places, signal)
        for (array, cells), left in zip(places, transit.left, strict=False):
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
                closed = (
                    rows != pairs.cells_of(paths.rows(layer), array.crossbar.outputs, 2)[1, :, None]
                )
            link, voltage = array.link(cells), transit.middle.columns[at][:, None]
            if isinstance(link, ThresholdCells) and not (
                link.holds(voltage) and link.holds(-voltage)
            ):
                raise ValueError("whole columns can be read only between the thresholds")
            link = link.moved_by(transit.moved[at][:, None]) if transit.moved else link
            currents.append(array.measured(link.conduct(voltage)[1] * closed, signal.repeats))
            if transit.left:
                array.move(cells.flatten(), (transit.left[at][:, None] * closed).flatten())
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
        block = BlockSignal(signal.tau, self._skew)
        if flows := thresholds.at_rest(links, source):
            watts = [float(found.power.sum()) for found in flows]
            joules = sum(p.length * watts[0 if p.sign > 0 else -1] for p in block.phases)
            self.energy += signal.repeats * block.tau * joules
            return _Transit(flows[0], [], [])
        moved = [[torch.zeros_like(source) for _ in places]]
        for phase in block.phases:
            duration = torch.full_like(source, phase.length * block.tau)
            gained, energy = _advance(
                _moved(links, moved[-1]), phase.sign * source, duration, _READ
            )
            moved.append([before + more for before, more in zip(moved[-1], gained, strict=True)])
            self.energy += signal.repeats * energy
        left = [signal.repeats * flux for flux in moved[4]]
        return _Transit(flow(_moved(links, moved[2]), source), moved[2], left)

    def _places(self, paths: Paths) -> list[tuple[_Array, Tensor]]:
        if self._pulsed is not None and self._pulsed[0] is paths:
            return self._pulsed[1]
        arrays = ((layer, self._arrays[layer]) for layer in paths.layers)
        return [(array, paths.cells(layer, array.flux.shape[1])) for layer, array in arrays]

    def _links(self, paths: Paths, places: list[tuple[_Array, Tensor]]) -> list[PathCells]:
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
        found = zip(places, currents, strict=True)
        return side_by_side([array.measured(current, repeats) for (array, _), current in found])


def pulse_each(
    chip: SimulatedChip, paths: Paths, voltages: Tensor, durations: Tensor, limits: Tensor | None
) -> None:
    """Many calls of ``chip.pulse`` in one, for speed, and without their measurements.

    Each path has its own duration, and with ``limits`` its own limit on its last relay.
    """
    chip._pulsed = paths, chip._pulse(paths, voltages, durations, limits)[0]


def crossbars_of(chip: SimulatedChip) -> list[Crossbar]:
    """The layers as they were when the chip was made."""
    return [array.crossbar for array in chip._arrays]


def store_moved(chip: SimulatedChip) -> list[Crossbar]:
    """``chip.store``, but fast if little has moved.

    The network must be as it was when the chip was made, and the chip is used up. Returns each
    layer's new crossbar.
    """
    found = []
    for array in chip._arrays:
        handle, crossbar = Handle("", array.layer), array.crossbar
        if array.moved is None:
            _store(array.layer, array.stored_flux(), array.pulsed)
            crossbar = handle.crossbar()
        else:
            if array.moved and len(cells := torch.cat(array.moved)):
                crossbar = handle.store_cells(crossbar, cells, picked(array.flux, cells))
                array.flux.put_(cells, picked(crossbar.flux, cells).double())  # as it was rounded
            if array.pulsed is not None:
                _store(array.layer, None, array.pulsed)
            if not array.flux.is_inference():
                _spare_fluxes[crossbar] = array.flux
        found.append(crossbar)
    return found


def _store(layer: CrossbarLayer, flux: Tensor | None, pulsed: Tensor | None) -> None:
    Handle("", layer).store(flux)
    if pulsed is not None and layer.age is not None:
        layer.age = layer.age * ~pulsed


def _moved(links: Sequence[PathCells], excursions: Sequence[Tensor]) -> list[PathCells]:
    return [link.moved_by(flux) for link, flux in zip(links, excursions, strict=True)]


def _advance(
    links: Sequence[PathCells], source: Tensor, duration: Tensor, tolerance: Tolerance
) -> tuple[list[Tensor], float]:
    if switching := [link for link in links if isinstance(link, ThresholdCells)]:
        return thresholds.advance(switching, source, duration, tolerance)
    return advance(links, source, duration, tolerance)
