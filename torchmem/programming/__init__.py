"""Reading and writing memristors from outside the chip: Algorithms 1 to 4."""

from torchmem.chip.paths import Paths
from torchmem.chip.simulator import SimulatedChip
from torchmem.chip.terminals import ArrayTerminals, Block, Relay, Terminals
from torchmem.programming.programmer import Programmer
from torchmem.programming.reports import CellHistory, LayerReport, Readout, WriteReport

__all__ = [
    "ArrayTerminals",
    "Block",
    "CellHistory",
    "LayerReport",
    "Paths",
    "Programmer",
    "Readout",
    "Relay",
    "SimulatedChip",
    "Terminals",
    "WriteReport",
]
