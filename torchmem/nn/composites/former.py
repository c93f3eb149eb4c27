"""What a linear layer remembers of the class that it was."""

from __future__ import annotations

from dataclasses import dataclass

from torch import nn

FORMER = "_torchmem_former"
"""The attribute that holds a ``Former``, or None if the layer's class cannot be made again."""


@dataclass(frozen=True)
class Former:
    """The class that a linear layer was, and the names of its two parameters."""

    kind: type[nn.Module]
    weight: str
    bias: str | None
    transposed: bool
