"""Tools that look at a network and change nothing."""

from torchmem.analysis import plot
from torchmem.analysis.comparison import Comparison, compare
from torchmem.analysis.costs import Cost, Technology, cost
from torchmem.analysis.disturbance import Lifetime, lifetime
from torchmem.analysis.simulation import simulate
from torchmem.analysis.spice import to_spice
from torchmem.analysis.sweeps import sweep

__all__ = [
    "Comparison",
    "Cost",
    "Lifetime",
    "Technology",
    "compare",
    "cost",
    "lifetime",
    "plot",
    "simulate",
    "sweep",
    "to_spice",
]
