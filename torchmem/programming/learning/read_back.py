"""Finding out what a circuit has learnt, as a write would verify it."""

from __future__ import annotations

from torch import Tensor

from torchmem.chip.simulator import SimulatedChip
from torchmem.nn.circuits.wiring import Wiring
from torchmem.programming.algorithms.listings import read_circuit
from torchmem.programming.algorithms.schedules import schedule_for
from torchmem.programming.bench_setup import reading_bench, settings_by_layer
from torchmem.programming.settings import WriteSettings


def read_back(wiring: Wiring, layer: int) -> Tensor:
    """One layer's memductances, as finely as it was last written with the chip's instrument.

    The reads are brief, and what little flux they leave is not stored.
    """
    member, epsilons = wiring.members[layer], list[float | None]([None] * len(wiring.members))
    own = wiring.members[0].hardware.instrument
    if (last := member.last_write) and last.instrument == (own and repr(own)):
        epsilons[layer] = last.epsilon
    options = WriteSettings(epsilon=epsilons, alpha=[None] * len(epsilons))
    settings = settings_by_layer(options, [wiring])[layer]
    bench = reading_bench(SimulatedChip(wiring, streams="read back: "), settings.datasheet)
    schedule = schedule_for(settings.datasheet, layer, "parallel").routed(bench.routed)
    return bench.shown(layer, read_circuit(bench, [schedule], settings.repeats or 1, True, int)[0])
