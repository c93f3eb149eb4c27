"""Modules that own the buffers and call the circuit."""

from torchmem.nn.activations import ScaledSigmoid
from torchmem.nn.circuits.trace import Trace
from torchmem.nn.conv import MemristiveConv1d, MemristiveConv2d, MemristiveConv3d
from torchmem.nn.linear import MemristiveLinear
from torchmem.nn.sequential import MemristiveSequential
from torchmem.nn.state.settings import configure

__all__ = [
    "MemristiveConv1d",
    "MemristiveConv2d",
    "MemristiveConv3d",
    "MemristiveLinear",
    "MemristiveSequential",
    "ScaledSigmoid",
    "Trace",
    "configure",
]
