"""Pretrained networks on real chips, beside aihwkit. Every model gets the same options."""

import copy
import importlib.util
import statistics
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
import transformers
from torch import nn

import torchmem as tm
from benchmarks import peers
from benchmarks.tasks import TASKS, Task
from examples.pretrained import windows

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


NAMES = [*TASKS, "standard"]
PLAN = {
    "resnet18": (retuned, copies, oxide, partial(aihwkit, aged=True)),
    "distilgpt2": (retuned, partial(aihwkit, aged=True)),
}


def standard(data: Path, chips: int, steps: int = 200) -> None:
    """The product of Rasch and others, and fine-tuning a sentence encoder for that tile."""
    options = tm.presets.standard_pcm() | {"include": "all"}

    def an_hour_old(model: nn.Module, samples: object) -> Iterator[nn.Module]:
        for seed in range(chips):
            net = model.to_memristive(**options, calibration=samples, seed=seed, progress=False)
            yield tm.compensate_drift(tm.age(net, 3600))

    torch.manual_seed(0)
    layer, x = nn.Linear(512, 512, bias=False), 2 * torch.rand(200, 512) - 1
    layer.weight.normal_(std=0.246)
    gaps = ((net(x) - layer(x)).norm(dim=1).mean() for net in an_hour_old(layer, x))
    _show("error of a product, %", [100 * float(g / layer(x).norm(dim=1).mean()) for g in gaps])

    name = "sentence-transformers/all-MiniLM-L6-v2"
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    teacher = transformers.AutoModel.from_pretrained(name, add_pooling_layer=False).eval()
    train, test = (
        windows(tokenizer, (data / "text" / f"wikitext2_{part}.txt").read_text(), count * 32, 32)
        for part, count in (("valid", 8 * steps), ("test", 128))
    )
    for ids in (train, test):
        ids[:, 0], ids[:, -1] = tokenizer.cls_token_id, tokenizer.sep_token_id

    def errors(model: nn.Module) -> list[float]:
        wanted = teacher(test)[0].mean(1)
        found = (net(test)[0].mean(1) for net in an_hour_old(model, train[:64]))
        return [100 * float(y.dist(wanted) / wanted.norm()) for y in found]

    _show(f"error of {name}'s embeddings, %", errors(teacher))
    model = tm.noise_aware(copy.deepcopy(teacher), **options, age=3600).train()
    for module in model.modules():
        if isinstance(module, nn.Dropout) or hasattr(module, "dropout"):
            module.training = False
    optimiser = torch.optim.Adam(model.encoder.parameters(), lr=1e-4)
    falling = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, steps)
    for batch in train[torch.randperm(len(train))].split(8):
        wanted = teacher(batch)[0]
        with torch.enable_grad():
            model.zero_grad()
            nn.functional.mse_loss(model(batch)[0], wanted).backward()
        optimiser.step()
        falling.step()
    _show(f"after {steps} noise-aware steps towards its own outputs", errors(model.eval()))


def _show(row: str, found: list[float]) -> None:
    each = ", ".join(f"{score:.2f}" for score in found)
    print(f"  {row}: {statistics.mean(found):.2f} ({each})", flush=True)


@torch.no_grad()
def report(name: str, data: Path | None, chips: int) -> None:
    if not (data and (data / "imagenet").is_dir() and (data / "text").is_dir()):
        print("not run: --data needs a folder with imagenet/ and text/; see benchmarks/tasks.py")
        return
    if name == "standard":
        standard(data, chips)
        return
    task, scores = TASKS[name](data), defaultdict(list)
    print(f"{name}, {task.what}: digital {task.score(task.model):.2f}", flush=True)
    for rows in PLAN.get(name, (new, aihwkit)):
        for seed in range(chips):
            for row, score in rows(task, seed):
                scores[row].append(score)
        for row, found in scores.items():
            _show(row, found)
        scores.clear()
