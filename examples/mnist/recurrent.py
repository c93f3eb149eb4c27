"""An LSTM that reads digits row by row, on a phase-change chip over a year.

It is trained twice from the same start: as usual, and with the chip's errors in every step.
"""

import argparse
import copy
from pathlib import Path

import torch
from torch import nn

import torchmem as tm
from examples.figures import panels, save
from examples.mnist.data import Digits, add_data_arguments, load_digits
from examples.mnist.models import accuracy

HOUR, DAY = 3600, 86_400
AGES = {"1 min": 60, "1 hour": HOUR, "1 day": DAY, "1 month": 30 * DAY, "1 year": 365 * DAY}
CHIP = tm.presets.pcm() | {"include": "all"}


class RowReader(nn.Module):
    def __init__(self, width: int = 32):
        super().__init__()
        self.lstm, self.head = nn.LSTM(28, width, batch_first=True), nn.Linear(width, 10)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        _, (hidden, _) = self.lstm(images.squeeze(1))
        return self.head(hidden[-1])


def train(model: nn.Module, digits: Digits, steps: int) -> nn.Module:
    torch.manual_seed(1)
    batches = torch.randint(len(digits.train_labels), (steps, 128))
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.02, total_steps=steps)
    for batch in batches:
        optimiser.zero_grad()
        logits = model(digits.train_images[batch])
        nn.functional.cross_entropy(logits, digits.train_labels[batch]).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return model.eval()


def over_time(model: nn.Module, digits: Digits, seed: int) -> list[float]:
    """One chip's accuracy at each age, with its drift compensated."""
    net, now, scores = model.to_memristive(seed=seed, **CHIP), 0, []
    for seconds in AGES.values():
        tm.compensate_drift(tm.age(net, seconds - now))
        now = seconds
        scores.append(accuracy(net(digits.test_images), digits.test_labels))
    return scores


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.mnist.recurrent", description=__doc__)
    add_data_arguments(parser)
    parser.add_argument("--out", type=Path, default=Path("figures"), metavar="DIR")
    parser.add_argument("--steps", type=int, default=800, help="batches to train on")
    parser.add_argument("--chips", type=int, default=10)
    options = parser.parse_args(arguments)
    digits = load_digits(options.data, options.download)

    torch.manual_seed(0)
    usual = RowReader()
    aware = tm.noise_aware(copy.deepcopy(usual), age=AGES["1 year"], **CHIP)
    figure, ax = panels(1, 1, (6.4, 4))
    print(f"Data: {digits.source}\nAccuracy (%), mean ± sd of {options.chips} PCM chips")
    print(f"{'training':12}{'digital':>8}" + "".join(f"{name:>13}" for name in AGES))
    for name, model in (("usual", usual), ("noise-aware", aware)):
        train(model, digits, options.steps)
        with torch.no_grad():
            digital = accuracy(model(digits.test_images), digits.test_labels)
            scores = torch.tensor([over_time(model, digits, seed) for seed in range(options.chips)])
        mean, spread = scores.mean(0), scores.std(0, correction=0)
        cells = (f"{m:.1f} ± {s:.1f}" for m, s in zip(mean, spread, strict=True))
        print(f"{name:12}{digital:8.1f}" + "".join(f"{cell:>13}" for cell in cells))
        bars = ax.errorbar(
            [*AGES.values()], mean, spread, marker="o", capsize=3, label=f"{name} training"
        )
        ax.axhline(digital, color=bars[0].get_color(), linestyle=":", linewidth=1)
    ax.set(xscale="log", xlabel="time since programming", ylabel="accuracy (%)")
    ax.set_xticks(list(AGES.values()), list(AGES))
    ax.set_title(
        f"LSTM on {options.chips} simulated PCM chips, mean ± sd; dotted: digital\n"
        "Drift compensated, digital biases and gates, no converters",
        fontsize=10,
    )
    ax.minorticks_off()
    ax.legend()
    save(figure, options.out, "recurrent")


if __name__ == "__main__":
    main()
