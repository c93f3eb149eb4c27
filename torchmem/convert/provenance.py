"""How a chip came by its conductances, in a line or two for the summary."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from torchmem.nn.handle import Handle
from torchmem.nn.state.hardware import MISSED


def writing_notes(layers: Sequence[Handle]) -> Iterator[str]:
    for statistics in dict.fromkeys(filter(None, (layer.hardware.statistics for layer in layers))):
        yield f"Drawn from {statistics!r}, and not simulated pulse by pulse."
    writes = [layer.last_write for layer in layers if layer.last_write]
    for instrument in dict.fromkeys(write.instrument for write in writes):
        own = [write for write in writes if write.instrument == instrument]
        cells, costs = sum(write.cells or 0 for write in own), []
        if cells:  # a checkpoint of format 1 does not say
            pulses, reads = sum(w.pulses for w in own), sum(w.reads or 0 for w in own)
            checks = f" and {reads / cells:,.1f} reads" * bool(reads)
            costs.append(f"{pulses / cells:.1f} pulses{checks} a cell")
        costs.append(f"{sum(write.chip_time for write in own):.3g} s on the chip")
        used = instrument or "an ideal instrument (see instrument=)"
        yield f"Simulated pulse by pulse, with {used}: {', '.join(costs)}."
    faults = (layer.layer.faults for layer in layers)
    if missed := sum(int((kinds == MISSED).sum()) for kinds in faults if kinds is not None):
        yield f"{missed:,} cells used up their pulses, and were made up for by their partners."
