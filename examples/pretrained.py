"""A Hugging Face language model on a chip: its perplexity over time, and a sample of its text."""

import argparse
import copy
import math
import warnings
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
import transformers
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchmem as tm

WINDOW = 512
AGES = {"new": 0, "an hour": 3600, "a day": 86_400, "a month": 30 * 86_400, "a year": 365 * 86_400}
CONVERTERS = tm.Imperfections(dac_bits=8, adc_bits=8)
CHIPS = {
    "pcm": tm.presets.pcm() | {"tile": (1024, 512), "imperfections": CONVERTERS},
    "hermes": tm.presets.hermes(),
    "standard_pcm": tm.presets.standard_pcm(),
}


def default_text() -> str:
    """The prose of the language reference that comes with Python."""
    paragraphs = (part for name in sorted(topics) for part in topics[name].split("\n\n"))
    prose = (" ".join(part.split()) for part in paragraphs if part[:1].isupper())
    return "\n".join(dict.fromkeys(part for part in prose if len(part) > 200))


def window(model: Any) -> int:
    return min(WINDOW, getattr(model.config, "max_position_embeddings", None) or WINDOW)


def windows(tokenizer: Any, text: str, tokens: int, length: int = WINDOW) -> Tensor:
    """The first ``tokens`` of the text, as (windows, length)."""
    ids = tokenizer(text, add_special_tokens=False, verbose=False).input_ids
    if len(ids) < tokens:
        raise ValueError(f"the text has {len(ids):,} tokens, and {tokens:,} are needed")
    return torch.tensor(ids[:tokens]).view(-1, length)


@torch.no_grad()
def perplexity(net: nn.Module, x: Tensor) -> float:
    losses = [nn.functional.cross_entropy(net(row[None]).logits[0, :-1], row[1:]) for row in x]
    return math.exp(sum(losses) / len(x))


def sample(net: Any, tokenizer: Any, prompt: str) -> str:
    start = tokenizer(prompt, return_tensors="pt")
    room = window(net) - (length := start.input_ids.shape[1])
    if not length or room < 1:
        raise ValueError(f"--prompt must have 1 to {window(net) - 1} tokens, and has {length}")
    settings = {"do_sample": False, "no_repeat_ngram_size": 2, "max_new_tokens": min(30, room)}
    ids = net.generate(**start, **settings, pad_token_id=tokenizer.eos_token_id)
    return " ".join(tokenizer.decode(ids[0], skip_special_tokens=True).split())


def plot(digital: float, curves: dict[str, list[float]], title: str, path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, values in curves.items():
        axes.plot(list(AGES), values, "o-", label=name)
    axes.axhline(digital, color="black", linestyle=":", label="digital")
    axes.set(title=title, xlabel="age of the chip", ylabel="perplexity")
    axes.legend()
    figure.savefig(path, dpi=150)


def run(model: Any, tokenizer: Any, options: argparse.Namespace) -> None:
    text = options.text.read_text(encoding="utf-8") if options.text else default_text()
    length, original = window(model), sample(model, tokenizer, options.prompt)
    count = max(1, options.tokens // length)
    x = windows(tokenizer, text, (2 + count) * length, length)
    samples, x = list(x[:2].split(1)), x[2:]
    head = next(n for n, layer in model.named_modules() if layer is model.get_output_embeddings())
    chip = CHIPS[options.chip] | {"include": "all", "exclude": head, "calibration": samples}
    print(f"{options.model} on {options.chip}, with {head} digital")
    print(f"Perplexity on {x.numel():,} tokens, after calibrating on {2 * length:,} others\n")

    found = {"digital": perplexity(model, x)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", '.*encoding="auto"', tm.AccuracyWarning)
        plain = chip | {"default_encoding": None, "seed": options.seed}
        found["no encoding"] = perplexity(model.to_memristive(**plain), x)
    for name, value in found.items():
        print(f"{name:<12}{value:>12,.1f}")

    net = model.to_memristive(**chip, encoding="auto", seed=options.seed)
    curves: dict[str, list[float]] = {"drift compensated": [], "retuned": []}
    print(f"\n{'encoded':<12}{'compensated':>12}{'retuned':>12}")
    then = 0
    for name, age in AGES.items():
        if age:
            tm.compensate_drift(tm.age(net, age - then))
        curves["drift compensated"].append(first := perplexity(net, x))
        tuned = tm.retune(copy.deepcopy(net), model, samples)
        curves["retuned"].append(second := perplexity(tuned, x))
        print(f"{name:<12}{first:>12,.1f}{second:>12,.1f}", flush=True)
        if not age:
            written = sample(net, tokenizer, options.prompt)
        then = age

    print(f"\nDigital:      {original}\nThe new chip: {written}")
    options.out.mkdir(parents=True, exist_ok=True)
    plot(
        found["digital"],
        curves,
        f"{options.model} on {options.chip}",
        options.out / "perplexity.png",
    )
    print(f"\nWrote {options.out / 'perplexity.png'}")


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m examples.pretrained", description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a name, or a folder")
    parser.add_argument("--text", type=Path, help="a UTF-8 file; by default, Python's reference")
    parser.add_argument("--tokens", type=int, default=2048, help="to score, in whole windows")
    parser.add_argument("--chip", choices=CHIPS, default="pcm")
    parser.add_argument("--prompt", default="The best thing about analog computers is")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("figures"))
    return parser


def main(arguments: list[str] | None = None) -> None:
    options = parser().parse_args(arguments)
    if options.tokens < 1:
        raise SystemExit(f"error: --tokens must be at least 1, got {options.tokens}")
    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(options.model)
        model = transformers.AutoModelForCausalLM.from_pretrained(options.model, dtype="float32")
        run(model.eval(), tokenizer, options)
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    main()
