"""Reading and writing memristors from outside the chip: Algorithms 1 to 4."""

from torchmem.chip.paths import Paths
from torchmem.chip.reference import Learnt
from torchmem.chip.simulator import SimulatedChip
from torchmem.chip.terminals import ArrayTerminals, Block, Relay, Terminals
from torchmem.programming.learning.read_back import read_back
from torchmem.programming.programmer import Programmer
from torchmem.programming.reports import CellHistory, LayerReport, Readout, WriteReport

Learnt.reader = read_back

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
