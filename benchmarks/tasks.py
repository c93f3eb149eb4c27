"""Pretrained models, each with samples to calibrate on and others to be scored on.

The data folder holds `imagenet/` (a picture of 256×256 for each class, in the classes' order) and
`text/` (`wikitext2_valid.txt`, `wikitext2_test.txt` and `sst2_dev.tsv`).
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from torchvision.io import ImageReadMode, decode_image

from examples.pretrained import perplexity, windows

IMAGENET = ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))


@dataclass(frozen=True)
class Task:
    model: nn.Module
    calibration: Any
    score: Callable[[nn.Module], float]
    what: str
    digital_layers: tuple[str, ...] = ()


def images(data: Path, classes: range, norm: tuple = IMAGENET) -> Tensor:
    files = sorted((data / "imagenet").glob("*.jpg"))
    x = torch.stack([decode_image(files[n], ImageReadMode.RGB)[:, 16:240, 16:240] for n in classes])
    mean, spread = torch.tensor(norm)[..., None, None]
    return (x / 255 - mean) / spread


def _classifier(model: nn.Module, data: Path, every: int, norm: tuple = IMAGENET) -> Task:
    labels = range(0, 1000, every)  # even, and the samples are odd
    x = images(data, labels, norm)

    def score(net: nn.Module) -> float:
        outputs = (net(batch) for batch in x.split(10))
        found = torch.cat([getattr(y, "logits", y).argmax(1) for y in outputs])
        return 100 * float((found == torch.tensor(labels)).double().mean())

    samples = list(images(data, range(1, 1000, 32), norm).split(8))
    return Task(model.eval(), samples, score, f"% right of {len(x)} images")


def resnet18(data: Path) -> Task:
    import timm

    return _classifier(timm.create_model("resnet18.a1_in1k", pretrained=True), data, 2)


def vit(data: Path) -> Task:
    name = "google/vit-base-patch16-224"
    model = transformers.AutoModelForImageClassification.from_pretrained(name)
    return _classifier(model, data, 10, ((0.5,) * 3,) * 2)


def _wikitext(name: str, data: Path) -> tuple[Any, Tensor, Tensor]:
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    valid, test = (
        (data / "text" / f"wikitext2_{part}.txt").read_text()[:50_000] for part in ("valid", "test")
    )
    return tokenizer, windows(tokenizer, valid, 2048), windows(tokenizer, test, 4096)


def distilgpt2(data: Path) -> Task:
    _, samples, x = _wikitext(name := "distilbert/distilgpt2", data)
    model = transformers.AutoModelForCausalLM.from_pretrained(name).eval()
    what = f"perplexity on {x.numel():,} tokens"
    return Task(model, list(samples.split(1)), lambda net: perplexity(net, x), what, ("lm_head",))


def roberta(data: Path) -> Task:
    tokenizer, samples, x = _wikitext(name := "FacebookAI/roberta-base", data)
    for ids in (samples, x):
        ids[:, 0], ids[:, -1] = tokenizer.cls_token_id, tokenizer.sep_token_id
    hidden = torch.arange(x.shape[1]) % 7 == 3
    masked = x.masked_fill(hidden, tokenizer.mask_token_id)

    def score(net: nn.Module) -> float:
        found = torch.cat([net(row).logits[:, hidden].argmax(2) for row in masked.split(1)])
        return 100 * float((found == x[:, hidden]).double().mean())

    model = transformers.AutoModelForMaskedLM.from_pretrained(name).eval()
    what = f"% right of {x[:, hidden].numel()} masked tokens"
    return Task(model, list(samples.split(1)), score, what, ("lm_head.decoder",))


def _sentiment(
    model: nn.Module, data: Path, inputs: Callable[[list[str]], dict], answer: Callable, **more: Any
) -> Task:
    lines = (data / "text" / "sst2_dev.tsv").read_text().splitlines()
    rows = [sorted(line.split("\t"), key=len) for line in lines]
    rows = [(sentence, int(label)) for label, sentence in rows if label.isdigit()]
    samples = [inputs([sentence for sentence, _ in rows[n : n + 8]]) for n in range(0, 48, 8)]
    rest = sorted(rows[48:], key=lambda row: len(row[0]))  # for little padding

    def score(net: nn.Module) -> float:
        right = 0
        for start in range(0, len(rest), 32):
            sentences, labels = zip(*rest[start : start + 32], strict=True)
            found = answer(net(**inputs(list(sentences))).logits).argmax(1)
            right += int((found == torch.tensor(labels)).sum())
        return 100 * right / len(rest)

    return Task(model.eval(), samples, score, f"% right of {len(rest)} sentences", **more)


def distilbert(data: Path) -> Task:
    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(name)

    def inputs(texts: list[str]) -> dict:
        return dict(tokenizer(texts, padding=True, return_tensors="pt"))

    return _sentiment(model, data, inputs, lambda logits: logits)


def t5(data: Path) -> Task:
    tokenizer = transformers.AutoTokenizer.from_pretrained(name := "google-t5/t5-small")
    model = transformers.AutoModelForSeq2SeqLM.from_pretrained(name)
    words = [tokenizer(word).input_ids[0] for word in ("negative", "positive")]

    def inputs(texts: list[str]) -> dict:
        asked = tokenizer([f"sst2 sentence: {t}" for t in texts], padding=True, return_tensors="pt")
        return {**asked, "decoder_input_ids": torch.zeros(len(texts), 1, dtype=torch.long)}

    return _sentiment(model, data, inputs, lambda y: y[:, 0, words], digital_layers=("lm_head",))


TASKS = {task.__name__: task for task in (resnet18, distilgpt2, distilbert, vit, t5, roberta)}
