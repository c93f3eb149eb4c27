"""Training a model for a chip, or on one."""

from torchmem.training.noise import noise_aware
from torchmem.training.optimizer import ChipOptimizer

__all__ = ["ChipOptimizer", "noise_aware"]
