"""Memristive layers for PyTorch: a trained model as a simulated circuit.

Importing this package gives every ``torch.nn.Module`` the method ``to_memristive``.
"""

import torch as _torch

from torchmem import _former_names, presets
from torchmem.analysis import (
    Comparison,
    Cost,
    Lifetime,
    Technology,
    compare,
    cost,
    lifetime,
    plot,
    simulate,
    sweep,
    to_spice,
)
from torchmem.chip import age, calibrate, compensate_drift, set_imperfections, stream
from torchmem.circuit.imperfections import Imperfections
from torchmem.circuit.instrument import Instrument
from torchmem.circuit.solver import Solver
from torchmem.circuit.statistics import Statistics
from torchmem.convert import Summary, retune, summary, to_digital, to_memristive
from torchmem.encoding.settings import Encoding
from torchmem.errors import (
    AccuracyWarning,
    CheckpointError,
    ConversionError,
    DigitalLayerWarning,
    SolverError,
    WriteError,
)
from torchmem.memristors import (
    ArctanMemristor,
    HPMemristor,
    Memristor,
    PulsedMemristor,
    SwitchingMemristor,
    TabulatedMemristor,
    VTEAMMemristor,
    YakopcicMemristor,
)
from torchmem.nn import (
    MemristiveConv1d,
    MemristiveConv2d,
    MemristiveConv3d,
    MemristiveLinear,
    MemristiveSequential,
    ScaledSigmoid,
    Trace,
    configure,
)
from torchmem.nn.composites.linear_maps import register_linear
from torchmem.programming import Programmer, WriteReport
from torchmem.training import ChipOptimizer, noise_aware

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "ArctanMemristor",
    "CheckpointError",
    "ChipOptimizer",
    "Comparison",
    "ConversionError",
    "Cost",
    "DigitalLayerWarning",
    "Encoding",
    "HPMemristor",
    "Imperfections",
    "Instrument",
    "Lifetime",
    "MemristiveConv1d",
    "MemristiveConv2d",
    "MemristiveConv3d",
    "MemristiveLinear",
    "MemristiveSequential",
    "Memristor",
    "Programmer",
    "PulsedMemristor",
    "ScaledSigmoid",
    "Solver",
    "SolverError",
    "Statistics",
    "Summary",
    "SwitchingMemristor",
    "TabulatedMemristor",
    "Technology",
    "Trace",
    "VTEAMMemristor",
    "WriteError",
    "WriteReport",
    "YakopcicMemristor",
    "age",
    "calibrate",
    "compare",
    "compensate_drift",
    "configure",
    "cost",
    "lifetime",
    "noise_aware",
    "plot",
    "presets",
    "register_linear",
    "retune",
    "set_imperfections",
    "simulate",
    "stream",
    "summary",
    "sweep",
    "to_digital",
    "to_memristive",
    "to_spice",
]

_former_names.install()
_torch.nn.Module.to_memristive = to_memristive  # type: ignore[attr-defined]
