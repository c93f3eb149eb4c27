"""Pretrained networks on real chips, beside aihwkit. Every model gets the same options."""

import importlib.util
import statistics
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from torch import nn

import torchmem as tm
from benchmarks import peers
from benchmarks.tasks import TASKS, Task

YEAR = 365 * 86_400
CONVERTERS = tm.Imperfections(dac_bits=8, adc_bits=8)
CHIP = {"tile": (1024, 512), "include": "all", "encoding": "auto", "progress": False}
PCM = tm.presets.pcm() | CHIP | {"imperfections": CONVERTERS}

Scores = Iterator[tuple[str, float]]


def _convert(task: Task, seed: int, options: dict) -> nn.Module:
    samples, digital = task.calibration, list(task.digital_layers)
    return task.model.to_memristive(**options, exclude=digital, calibration=samples, seed=seed)


def _retuned(task: Task, net: nn.Module) -> float:
    return task.score(tm.retune(net, task.model, task.calibration))


def new(task: Task, seed: int) -> Scores:
    yield "new", task.score(_convert(task, seed, PCM))


def retuned(task: Task, seed: int) -> Scores:
    yield "new", task.score(net := _convert(task, seed, PCM))
    yield "retuned", _retuned(task, net)
    yield "retuned after a year", _retuned(task, tm.age(net, YEAR))


def copies(task: Task, seed: int) -> Scores:
    options = PCM | {"encoding": tm.Encoding(copies=4)}
    yield "retuned, four copies", _retuned(task, _convert(task, seed, options))


def oxide(task: Task, seed: int) -> Scores:
    if not seed:
        net = _convert(task, seed, tm.presets.oxide() | CHIP)
        yield "retuned, oxide, written pulse by pulse", _retuned(task, net)


def aihwkit(task: Task, seed: int, aged: bool = False) -> Scores:
    if importlib.util.find_spec("aihwkit"):
        net = peers.at_its_best(task.model, task.digital_layers, seed)
        yield "aihwkit, new", task.score(peers.drifted(net, 1.0))
        if aged:
            yield "aihwkit, compensated after a year", task.score(peers.drifted(net, YEAR))


NAMES = list(TASKS)
PLAN = {
    "resnet18": (retuned, copies, oxide, partial(aihwkit, aged=True)),
    "distilgpt2": (retuned, partial(aihwkit, aged=True)),
}


@torch.no_grad()
def report(name: str, data: Path | None, chips: int) -> None:
    if not (data and (data / "imagenet").is_dir() and (data / "text").is_dir()):
        print("not run: --data needs a folder with imagenet/ and text/; see benchmarks/tasks.py")
        return
    task, scores = TASKS[name](data), defaultdict(list)
    print(f"{name}, {task.what}: digital {task.score(task.model):.2f}", flush=True)
    for rows in PLAN.get(name, (new, aihwkit)):
        for seed in range(chips):
            for row, score in rows(task, seed):
                scores[row].append(score)
        for row, found in scores.items():
            each = ", ".join(f"{score:.2f}" for score in found)
            print(f"  {row}: {statistics.mean(found):.2f} ({each})", flush=True)
        scores.clear()
