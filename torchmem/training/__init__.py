"""Training a model for a chip."""

from torchmem.training.noise import noise_aware

__all__ = ["noise_aware"]
