"""Models of a hundred million weights. They are random, which does not change the work."""

import importlib.util
from itertools import pairwise

import numpy as np
import torch
import transformers
from torch import nn

import torchmem as tm
from benchmarks import peers
from benchmarks.case import Cases, row
from benchmarks.measure import against, in_fresh_process, once, rise, touch

PCM = tm.presets.pcm() | {"include": "all", "progress": False}
_MOST_MEGABYTES = 3000  # more than a hundred million weights need


@torch.no_grad()
def _gpt2(how: str) -> tuple[float, float]:
    """Seconds to convert, and the memory that it and a run add to a digital run, in weights."""
    torch.manual_seed(0)
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config()).eval()
    tokens, times = torch.randint(50_000, (8, 1, 256)), []
    weights = sum(p.nbytes for p in model.transformer.h.parameters()) / 2**20
    if how == "aihwkit":
        importlib.import_module("aihwkit.nn.conversion")
        peers.with_linears(model)

    def convert() -> nn.Module:
        if how == "aihwkit":
            return peers.aged("pcm", model, 1.0, compensated=False, seed=0, digital=("lm_head",))
        more = {"encoding": "auto", "calibration": list(tokens)} if how == "auto" else {}
        return model.to_memristive(**PCM, exclude="lm_head", **more)

    def work() -> None:
        nets: list[nn.Module] = []
        times.append(once(lambda: nets.append(convert())))
        nets[0](tokens[0])

    digital, peak = rise(lambda: model(tokens[0])), rise(work)
    return times[0], (peak - digital) / weights


def gpt2(_: Cases) -> None:
    found = {how: in_fresh_process(_gpt2, how) for how in ("plain", "auto")}
    theirs = (float("nan"),) * 2
    if importlib.util.find_spec("aihwkit"):
        theirs = in_fresh_process(_gpt2, "aihwkit")
    row("gpt2 on aihwkit's PCM: converting", f"{theirs[0]:.3g} s")
    row("  peak memory above the digital run", "", f"{theirs[1]:.1f}× weights")
    for how, name, goals in (
        ("plain", "on presets.pcm()", ("≤ 1, aim 0.33", "≤ 6 and aihwkit, aim 3")),
        ("auto", 'with encoding="auto" and 2,048 tokens', ("≤ 3, aim 1", "")),
    ):
        time, memory = found[how]
        row(f"gpt2 {name}", f"{time:.3g} s", f"{time / theirs[0]:.2f}× aihwkit", goals[0])
        row("  peak memory above the digital run", "", f"{memory:.1f}× weights", goals[1])


@torch.no_grad()
def vit(_: Cases) -> None:
    model = transformers.ViTForImageClassification(transformers.ViTConfig()).eval()
    x = torch.randn(2, 3, 224, 224)
    net = model.to_memristive(**PCM, calibration=x)
    time, ratio = against(lambda: tm.cost(net, x), lambda: model(x))
    row(
        "cost of ViT-base on pcm(), two images",
        f"{time:.3g} s",
        f"{ratio:.3g}× digital",
        "≤ 6, aim 3",
    )


@torch.no_grad()
def _of_size(layers: int, warm: bool) -> tuple[float, float]:
    def model_of(count: int, width: int) -> nn.Module:
        return nn.Sequential(*(nn.Linear(width, width) for _ in range(count)))

    model_of(1, 8).to_memristive(**PCM)(torch.randn(64, 8))  # whatever is set up once
    model, x, times = model_of(layers, 1000), torch.randn(64, 1000), []
    if warm:
        touch(_MOST_MEGABYTES)
    peak = rise(lambda: times.append(once(lambda: model.to_memristive(**PCM)(x))))
    return times[0], peak


def sizes(_: Cases) -> None:
    """The median of five fresh processes for each size, in turns.

    First on the machine as it is; then on memory that has just been in use, which costs every size
    the same for each page.
    """
    first, again = touch(_MOST_MEGABYTES), touch(_MOST_MEGABYTES)
    row(
        "merely touching 3 GB of memory as it is",
        f"{first:.3g} s",
        f"{first / again:.1f}× just used",
    )
    for warm, where in ((False, "as it is"), (True, "just used")):
        runs = [{n: in_fresh_process(_of_size, n, warm) for n in (1, 10, 100)} for _ in range(5)]
        found = {n: np.median([run[n] for run in runs], axis=0) for n in runs[0]}
        for (few, less), (many, more) in pairwise(found.items()):
            name = f"pcm(), {few} to {many} million weights, memory {where}"
            row(name, f"{more[0]:.3g} s", f"{more[0] / less[0]:.1f}× the time", "≤ 10")
            row("", f"{more[1]:.0f} MB", f"{more[1] / less[1]:.1f}× the memory", "≤ 10")
