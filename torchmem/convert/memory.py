"""Refusing a conversion that cannot fit in memory, before any of it is done."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path

from torch import nn

from torchmem.convert.options import LayerOptions, Selection
from torchmem.errors import ConversionError

_WORK = 48  # bytes for each weight of the layer that is being laid out


def check_memory(model: nn.Module, selection: Selection) -> None:
    """The estimate errs low, so that what is refused would really have failed."""
    kept, largest, total = sum(p.nbytes for p in model.parameters() if p.is_cpu), 0, 0
    for name, module in model.named_modules():
        matrices = [p for p in module.parameters(recurse=False) if p.ndim > 1 and p.is_cpu]
        if not matrices or not selection.converts(name, module):
            continue
        own = selection.options[name]
        planes = own.encoding.copies * own.encoding.slices if own.encoding else 1
        for matrix in matrices:
            weights = planes * matrix.numel()
            kept += weights * _bytes_of_a_weight(own, max(4, matrix.element_size())) - matrix.nbytes
            largest, total = max(largest, weights), total + matrix.numel()
    if (needed := kept + _WORK * largest) > 2**26 and needed > (free := free_bytes()):
        raise ConversionError(
            f"converting {total:,} weights needs about {needed / 2**30:.2g} GiB of memory, and "
            f"{free / 2**30:.2g} GiB are free. Leave some layers digital with exclude=[...], or "
            "use fewer copies; a chip that is drawn from statistics needs least"
        )


def _bytes_of_a_weight(options: LayerOptions, number: int) -> int:
    """Its cells' buffers, and the weight at rest."""
    flaws, sides = options.flaws, 1 + options.differential
    cell = number * (1 + bool(flaws.variation) + bool(flaws.threshold_variation)) + 1
    cell += 8 * bool(flaws.drift) + bool(flaws.stuck_on or flaws.stuck_off)
    targets = 1 if options.statistics else sides * (options.imperfections is not None)
    return sides * cell + number * (targets + 1)


def free_bytes() -> float:
    """What this process may still take; infinite where the system does not say, as Linux does."""
    return min(_limits(), default=math.inf)


def _limits() -> Iterator[float]:
    def read(path: str, pattern: str) -> float:
        try:
            found = re.search(pattern, Path(path).read_text(), re.MULTILINE)
        except OSError:
            return math.nan
        return float(found[1]) if found else math.nan

    def kilobytes(path: str, key: str) -> float:
        return 1024 * read(path, rf"^{key}:\s*(\d+)")

    group = "/sys/fs/cgroup/memory"
    limits = (
        kilobytes("/proc/meminfo", "MemAvailable") + kilobytes("/proc/meminfo", "SwapFree"),
        read(f"{group}.max", r"^(\d+)") - read(f"{group}.stat", r"^anon (\d+)"),
        read("/proc/self/limits", r"^Max address space\s+(\d+)")
        - kilobytes("/proc/self/status", "VmSize"),
        read("/proc/self/limits", r"^Max data size\s+(\d+)")
        - kilobytes("/proc/self/status", "VmData"),
    )
    return (max(0.0, limit) for limit in limits if not math.isnan(limit))
