"""Device laws: flux-controlled ones, and those with thresholds."""

from torchmem.memristors.arctan import ArctanMemristor
from torchmem.memristors.base import Memristor
from torchmem.memristors.hp import HPMemristor
from torchmem.memristors.pulsed import PulsedMemristor
from torchmem.memristors.switching import SwitchingMemristor
from torchmem.memristors.tabulated import TabulatedMemristor
from torchmem.memristors.vteam import VTEAMMemristor
from torchmem.memristors.yakopcic import YakopcicMemristor

__all__ = [
    "ArctanMemristor",
    "HPMemristor",
    "Memristor",
    "PulsedMemristor",
    "SwitchingMemristor",
    "TabulatedMemristor",
    "VTEAMMemristor",
    "YakopcicMemristor",
]
