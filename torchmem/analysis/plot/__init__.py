"""Plots, as ``torchmem.plot``. Each takes the axes to draw on, or makes some, and returns them.

They need matplotlib: the ``plot`` extra. Units are SI, or for a law without units,
such as the arctan law, the paper's.
"""

from torchmem.analysis.plot.bills import bill
from torchmem.analysis.plot.devices import hysteresis, memductance_curve
from torchmem.analysis.plot.fits import fit
from torchmem.analysis.plot.in_time import memductances, signals, write_convergence
from torchmem.analysis.plot.layers import crossbar, weights
from torchmem.analysis.plot.studies import learning, over_time, sweep, trade_offs

__all__ = [
    "bill",
    "crossbar",
    "fit",
    "hysteresis",
    "learning",
    "memductance_curve",
    "memductances",
    "over_time",
    "signals",
    "sweep",
    "trade_offs",
    "weights",
    "write_convergence",
]
