"""Clocks and a memory gauge."""

import mmap
import multiprocessing
import re
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TypeVar

import torch

T = TypeVar("T")


def once(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def seconds(work: Callable[[], object], budget: float = 3.0) -> float:
    """The median time of as many runs as fit the budget, three at least, after a warm-up."""
    work()
    times = [once(work) for _ in range(3)]
    while sum(times) < budget:
        times.append(once(work))
    return statistics.median(times)


def against(
    work: Callable[[], object], baseline: Callable[[], object], budget: float = 3.0
) -> tuple[float, float]:
    """Seconds of ``work``, and its ratio to ``baseline``, in turns so that drift hits both.

    Work that takes over a second needs no warm-up, and is run three times and not five.
    """
    pairs: list[tuple[float, float]] = []
    first = once(work)
    slow = first > 1
    while len(pairs) < (3 if slow else 5) or sum(map(sum, pairs)) < budget:
        time = first if slow and not pairs else once(work)
        baseline()  # to bring its own data back into the cache
        pairs.append((time, once(baseline)))
    return statistics.median(a for a, _ in pairs), statistics.median(a / b for a, b in pairs)


def peak_megabytes(net: torch.nn.Module, x: torch.Tensor, repeat: int = 1) -> float:
    """How far a first ``net(x)``, without ``no_grad``, lifts a fresh process above its load.

    NaN where the system has no /proc.
    """
    if not Path("/proc/self/clear_refs").exists():
        return float("nan")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "case.pt"
        torch.save((net, x), path)
        return in_fresh_process(_peak, path, repeat)


def peak_of_writing(
    build: Callable[[], tuple[torch.nn.Module, torch.Tensor]],
) -> tuple[float, float]:
    """Megabytes of a model's weights, and how far converting and running it lifts a process."""
    if not Path("/proc/self/clear_refs").exists():
        return float("nan"), float("nan")
    return in_fresh_process(_writing_peak, build)


def in_fresh_process(work: Callable[..., T], *arguments: object) -> T:
    """Not in a ``Pool``, which kills its process, and so leaks the semaphore of tqdm's lock."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        return executor.submit(work, *arguments).result()


def _peak(path: Path, repeat: int) -> float:
    net, x = torch.load(path, weights_only=False)
    x = torch.cat([x] * repeat)
    return rise(lambda: net(x))


def _writing_peak(build: Callable[[], tuple[torch.nn.Module, torch.Tensor]]) -> tuple[float, float]:
    model, x = build()
    weights = sum(parameter.nbytes for parameter in model.parameters()) / 2**20
    return weights, rise(lambda: model.to_memristive(progress=False)(x))


def touch(megabytes: int) -> float:
    """Use so much new memory, and give it back. Returns the seconds that took.

    A virtual machine may return idle memory to its host, and is then several times slower to use
    it. In turns with large work, small work fits in what is still at hand, and the large does not.
    """
    size, step = megabytes << 20, mmap.PAGESIZE
    with mmap.mmap(-1, size, access=mmap.ACCESS_COPY) as memory:
        ones = b"1" * (size // step)
        return once(lambda: memory.__setitem__(slice(0, size, step), ones))


def rise(work: Callable[[], object]) -> float:
    """Megabytes by which ``work`` lifts the process at its peak. NaN where there is no /proc."""
    if not Path("/proc/self/clear_refs").exists():
        work()
        return float("nan")

    def megabytes(key: str) -> float:
        return int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    loaded = megabytes("VmRSS")
    work()
    return megabytes("VmHWM") - loaded
