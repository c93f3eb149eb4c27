"""A bench whose neurons saturate, so that the cells upstream need only conduct.

Each neuron on a path has so much gain that any current drives it to its voltage limit. The limits
then say what each memristor gets, whatever those before it conduct, and whatever the noise and the
offsets: the read voltage upstream, which is below a threshold, and the pulse on the last column.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchmem import _checks
from torchmem._tensors import Interpolant, largest
from torchmem.chip.meter import MeteredChip
from torchmem.chip.paths import Paths
from torchmem.chip.simulator import SimulatedChip, pulse_each
from torchmem.chip.terminals import Block, Relay, Terminals
from torchmem.memristors.kinds import kind_of
from torchmem.programming.algorithms.bench import Bench
from torchmem.programming.algorithms.listings import read_cells
from torchmem.programming.datasheet import Datasheet
from torchmem.programming.verify.layer_instrument import LayerInstrument

_FEED = 0.1  # of the read voltage: what a flux-controlled path carries during a pulse
_DETOURS = 48


class SaturatedBench(Bench):
    """A simulated chip is given the instrument's meter. A real one is taken to have it."""

    def __init__(self, terminals: Terminals, datasheet: Datasheet) -> None:
        self.meters = [LayerInstrument.of(datasheet, at) for at in range(len(datasheet.layers))]
        self._reading = [meter.read_voltage for meter in self.meters]
        self.may_be_cut = any(spec.memristor.reachable[0] == 0 for spec in datasheet.layers[:-1])
        self._feeding = self._reading
        if not datasheet.kind.holds:
            self._feeding = [m.at_most(_FEED * m.read_voltage) for m in self.meters]
        self._chip = terminals if type(terminals) is SimulatedChip else None
        if datasheet.instrument is not None and isinstance(terminals, SimulatedChip):
            ranges = [meter.clips_at * meter.read_voltage for meter in self.meters]
            terminals = MeteredChip(terminals, datasheet.instrument, ranges)
        relays = []
        for at, curve in enumerate(datasheet.curves):
            low, high = datasheet.layers[at].memristor.reachable
            faintest = max(low / 1000, 1e-9 * high) * self._feeding[at]
            volts = 1000 * datasheet.layers[at + 1].memristor.write_voltage
            relays.append(
                Relay(curve, 10 / faintest, volts, self._reading[at + 1], datasheet.device)
            )
        super().__init__(terminals, datasheet, relays)

    def tau(self, repeats: int, brief: bool) -> float:
        instrument = self.meters[0].instrument
        if repeats > (instrument.max_reads or repeats):
            raise ValueError(f"repeats={repeats} is more than {instrument!r} can average")
        tau = self.datasheet.tau if self.datasheet.kind.holds else super().tau(repeats, brief)
        return max(tau, instrument.shortest_pulse or 0.0)

    def signal(self, layers: range, repeats: int, brief: bool) -> Block:
        return Block(self._reading[layers[0]], self.tau(repeats, brief), repeats)

    def send(self, paths: Paths, sign: float | Tensor, voltages: Tensor, widths: Tensor) -> None:
        """A pulse of its own amplitude and width for each cell.

        A source sets each path's amplitude, but a width and a neuron's limit hold for a whole call
        of the terminals. So the paths go in groups, unless the simulator can take them all at once.
        """
        limits, source = None, sign * voltages
        if len(paths.layers) > 1:
            limits, source = voltages, sign * torch.full_like(voltages, self._feeding[paths.first])
        if self._chip is not None:
            self._feed(paths, 0.0 if limits is None else largest(limits))
            pulse_each(self._chip, paths, source, widths, limits)
        else:
            kinds = torch.stack([widths, widths if limits is None else limits], 1)
            kinds, numbers = kinds.unique(dim=0, return_inverse=True)
            groups = numbers.argsort(stable=True).split(numbers.bincount().tolist())
            for (width, limit), group in zip(kinds.tolist(), groups, strict=True):
                self._feed(paths, limit)
                self.terminals.pulse(paths[group], source[group], width)
        if limits is not None:
            self.terminals.set_relays(self.relays)

    def _feed(self, paths: Paths, volts: float) -> None:
        """Set the neurons on these paths to feed the last, and that one to give ``volts``."""
        if len(paths.layers) > 1:
            limits = self._feeding[1:]
            limits[paths.layers[-2]] = volts
            pairs = zip(self.relays, limits, strict=True)
            self.terminals.set_relays([replace(relay, limit=limit) for relay, limit in pairs])

    def shown(self, layer: int, memductances: Tensor) -> Tensor:
        self.meters[layer].warn_if_clipped(memductances)
        return super().shown(layer, memductances)

    def routed(self, paths: Paths, *, detours: bool = True, strict: bool = False) -> Paths:
        if not self.may_be_cut or len(paths.layers) == 1 or not len(paths):
            return paths
        nodes, generator = paths.nodes.clone(), torch.Generator().manual_seed(0)
        cut = torch.arange(len(paths), device=nodes.device)
        for attempt in range(1 + _DETOURS * detours):
            for at in range(nodes.shape[1] - 2) if attempt else ():
                inputs = self.datasheet.layers[at].inputs
                drawn = torch.randint(inputs, cut.shape, generator=generator, device="cpu")
                nodes[cut, at] = drawn.to(nodes.device)
            along = read_cells(self, Paths(nodes[cut]), self.signal(paths.layers, 1, brief=True))
            floors = [
                4 * meter.noise(along[0, 0] * 0) for meter in self.meters[: along.shape[1] - 1]
            ]
            cut = cut[(along[:, :-1] <= torch.stack(floors)).any(1)]
            if not len(cut):
                break
        if strict and len(cut):
            name = self.datasheet.layers[paths.layers[-1]].name
            raise ValueError(
                f"no current gets to column {int(nodes[cut[0], -2])} of {_checks.label(name)}: a "
                "memristor before it does not conduct at all. Write the earlier layers first"
            )
        return Paths(nodes)

    def _voltages(self, paths: Paths, source: Tensor, currents: Tensor) -> Tensor:
        return source.new_tensor(self._reading[paths.first : paths.layers.stop]).expand(
            len(paths), -1
        )

    def _memductances(self, layer: int, chords: Tensor) -> Tensor:
        kind, volts = kind_of(self.datasheet.layers[layer].memristor), self._reading[layer]
        if (found := kind.bend) is None:
            return chords
        nominal = kind.current(states := found.fluxes[::16], states.new_tensor(volts)) / volts
        return Interpolant(nominal.to(chords.device), found.memductances[::16].to(chords.device))(
            chords
        )
