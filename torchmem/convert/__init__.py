"""From a torch model to a programmed memristive one, and back."""

from torchmem.convert.from_chip import to_digital
from torchmem.convert.retuning import retune
from torchmem.convert.summary import Summary, summary
from torchmem.convert.to_chip import to_memristive

__all__ = ["Summary", "retune", "summary", "to_digital", "to_memristive"]
