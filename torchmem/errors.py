"""The exceptions and warnings of torchmem. Bad arguments raise ValueError or TypeError."""

from __future__ import annotations

from typing import Any


class ConversionError(ValueError):
    """A model, or a part of it, cannot become a circuit."""


class CheckpointError(RuntimeError):
    """A ``state_dict`` does not fit the network. Nothing was loaded."""


class SolverError(RuntimeError):
    """The ODE solver could not finish a phase."""


class WriteError(RuntimeError):
    """A write did not converge, and the network is as it was.

    Attributes:
        report: The ``WriteReport`` that tells how far it came.
    """

    def __init__(self, message: str, report: Any = None) -> None:
        super().__init__(message)
        self.report = report


class DigitalLayerWarning(UserWarning):
    """A layer with weights is computed digitally although nobody asked for that."""


class AccuracyWarning(UserWarning):
    """A result may be less exact than its settings suggest."""
