"""Choosing how a circuit is read and written, and making its neurons ready for that."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from torchmem import _checks
from torchmem.chip.paths import Paths
from torchmem.chip.terminals import Block, Terminals
from torchmem.nn.circuits.wiring import Wiring
from torchmem.programming.algorithms.bench import Bench
from torchmem.programming.algorithms.listings import Write, write_cells
from torchmem.programming.datasheet import Datasheet
from torchmem.programming.faults import FaultFinder, TallyFinder, TallyingBench
from torchmem.programming.settings import LayerSettings, WriteSettings, drawn_settings
from torchmem.programming.verify.bench import SaturatedBench
from torchmem.programming.verify.loop import StallFinder, write_verify
from torchmem.programming.verify.settings import verify_settings
from torchmem.programming.verify.whole_pulses import MissFinder, whole_pulse_settings, write_whole

# What a mid-range memristor and its neuron multiply a path's voltage by; see Datasheet.relays.
# At 2, which is the paper's gain of 1, each memristor upstream moves half as far as the next. At 5,
# even one at the bottom of its range passes on all it gets, but Theorem 3's bound would be slower.
_TRANSFERS = {"reading": 1.0, "proportional": 2.0, "adaptive": 5.0}

_NULLING_STEPS = 16
_NULLING_REPEATS = 100


def settings_by_layer(options: WriteSettings, circuits: Sequence[Wiring]) -> list[LayerSettings]:
    """The settings of every layer of a network, with the defaults filled in."""
    found: list[LayerSettings] = []
    for wiring in circuits:
        datasheet = Datasheet.of(wiring, options.instrument)
        pulsed = verify_settings if datasheet.needs_verifying else WriteSettings.for_layer
        pulsed = whole_pulse_settings if datasheet.whole_pulses else pulsed
        fill_in = drawn_settings if datasheet.kind.drawn else pulsed
        for layer in range(len(datasheet.layers)):
            found.append(fill_in(options, datasheet, layer, len(found)))
    return found


def reading_bench(terminals: Terminals, datasheet: Datasheet) -> Bench:
    if datasheet.needs_verifying:
        return SaturatedBench(terminals, datasheet)
    return _nulled(Bench(terminals, datasheet, datasheet.relays(_TRANSFERS["reading"])))


def writing_bench(terminals: Terminals, settings: LayerSettings, keep_gains: bool) -> Bench:
    """For the circuit of any layer's ``settings``.

    The paper's controller works through the network's gains, unless new ones are due.
    """
    datasheet, controller = settings.datasheet, settings.controller
    if datasheet.needs_verifying:
        return SaturatedBench(terminals, datasheet)
    transfer = None if keep_gains and controller == "proportional" else _TRANSFERS[controller]
    for spec in datasheet.layers[:-1] if transfer is None else ():
        _checks.positive(f"the gain of {_checks.label(spec.name)}", spec.gain)
    kind = TallyingBench if datasheet.may_have_faults else Bench
    return _nulled(kind(terminals, datasheet, datasheet.relays(transfer, settings.max_voltage)))


def method_for(datasheet: Datasheet) -> tuple[Write, type[FaultFinder] | None]:
    """What writes a batch on that bench, and what finds the cells that cannot arrive."""
    if datasheet.whole_pulses:
        return write_whole, MissFinder
    if datasheet.needs_verifying:
        return write_verify, StallFinder
    return write_cells, TallyFinder if datasheet.may_have_faults else None


def _nulled(bench: Bench) -> Bench:
    for layer in range(len(bench.relays)):
        if bench.datasheet.layers[layer].flaws.offset:
            _null_offset(bench, layer)
    return bench


def _null_offset(bench: Bench, layer: int) -> None:
    """Trim the neurons after ``layer`` until, with the sources at 0 V, they pass on nothing.

    Otherwise the offset would swamp the small pulses that end a write. The current is zero at
    the right trim whatever the memductance that carries it, so a secant method finds that trim.
    """
    paths = Paths(torch.zeros(1, layer + 3, dtype=torch.long, device=bench.datasheet.device))
    # Until it is nulled, the offset itself moves the flux, so these signals are very short.
    silence = Block(0.0, bench.datasheet.tau * 1e-6, _NULLING_REPEATS)

    def current_at(trim: float) -> float:
        bench.relays[layer] = replace(bench.relays[layer], trim=trim)
        bench.terminals.set_relays(bench.relays)
        return float(bench.terminals.block(paths, silence)[0, -1])

    trim, current = 0.0, current_at(0.0)
    other = math.copysign(0.1, current)
    other_current = current_at(other)
    for _ in range(_NULLING_STEPS):
        if current in (0.0, other_current):
            break
        step = current * (trim - other) / (current - other_current)
        other, other_current = trim, current
        trim -= max(-0.5, min(0.5, step))
        current = current_at(trim)
    current_at(trim)
