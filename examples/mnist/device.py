"""How well would a network learn on your device? Its fit, and each update rule on whole pulses."""

import argparse
import ast
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

import torchmem as tm
from examples.figures import panels, save
from examples.mnist.data import Digits, add_data_arguments, load_digits
from examples.mnist.learn import on_chip, score

UPDATES = ("outer", "tiki-taka", "mixed")
BATCH, RATE, IMAGES, POINTS = 64, 0.3, 60_000, 12


def made_up(states: int, soft: bool) -> tm.PulsedMemristor:
    """A device from 1 to 10 µS, which a pulse moves by 1/states of that in the middle.

    A soft-bounded one moves in proportion to what is left of its way, so it is asymmetric
    everywhere else. The other moves alike everywhere.
    """
    if soft:
        shares = 1 - np.exp(-2 * np.arange(3 * states + 1) / states)
    else:
        shares = np.linspace(0, 1, states + 1)
    return tm.PulsedMemristor(1e-6 + 9e-6 * shares, 10e-6 - 9e-6 * shares)


def learner(
    device: tm.Memristor, update: str | None, digits: Digits, seed: int = 0
) -> tuple[nn.Module, Any]:
    """A new 784-64-10 MLP and its SGD. ``update=None`` keeps it digital."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))
    if update is None:
        return model, torch.optim.SGD(model.parameters(), lr=RATE)
    instrument, x = tm.Instrument(whole_pulses=True), digits.train_images[:1000]
    net = on_chip(model, seed, memristor=device, instrument=instrument, calibration=x)
    return net, tm.ChipOptimizer(net, torch.optim.SGD, update, lr=RATE)


def scores(net: nn.Module, optimiser: Any, digits: Digits, images: int) -> Iterator[float]:
    """The test accuracy at the start and at even stages, with a cosine schedule."""
    count, generator = len(digits.train_labels), torch.Generator().manual_seed(0)
    epochs = [torch.randperm(count, generator=generator) for _ in range(-(-images // count))]
    batches = torch.cat(epochs)[:images].split(BATCH)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, len(batches))
    yield score(net, digits)
    for stage in np.array_split(range(len(batches)), POINTS):
        for batch in (batches[number] for number in stage):
            optimiser.zero_grad()
            logits = net(digits.train_images[batch])
            nn.functional.cross_entropy(logits, digits.train_labels[batch]).backward()
            optimiser.step()
            schedule.step()
        yield score(net, digits)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.mnist.device", description=__doc__)
    parser.add_argument(
        "files", nargs="*", type=Path, help="pulse trains: one file, or one for each branch"
    )
    parser.add_argument(
        "--read",
        nargs="+",
        default=[],
        metavar="KEYWORD=VALUE",
        help="for PulsedMemristor.from_csv, as in: unit=uS 'pulse_voltages=(-1.5, 1.2)'",
    )
    parser.add_argument("--states", type=int, default=30, help="of the made-up device")
    parser.add_argument("--symmetric", action="store_true", help="give it no soft bounds")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--updates", nargs="+", choices=(*UPDATES, "verified"), default=UPDATES)
    parser.add_argument("--images", type=int, default=IMAGES, help="how many to train on")
    parser.add_argument("--out", type=Path, default=Path("figures"), metavar="DIR")
    add_data_arguments(parser)
    options = parser.parse_args(arguments)
    if len(options.files) > 2 or options.images < POINTS or (options.read and not options.files):
        parser.error(f"give at most two files, --read only with one, and at least {POINTS} images")
    try:
        keywords = dict(map(_keyword, options.read))
        device = (
            tm.PulsedMemristor.from_csv(*options.files, **keywords)
            if options.files
            else made_up(options.states, not options.symmetric)
        )
    except (OSError, TypeError, ValueError) as error:
        parser.error(f"{error}\nGive a keyword as --read KEYWORD=VALUE")
    digits = load_digits(options.data, options.download)
    print(f"{'' if options.files else 'A made-up '}{device}\n784-64-10 ReLU MLP on {digits.source}")

    curves = {}
    for update in (None, *options.updates):
        net, optimiser = learner(device, update, digits, options.seed)
        curves[update] = list(scores(net, optimiser, digits, options.images))
        print(f"\n{update or 'digital'}: {curves[update][-1]:.2f}%", flush=True)
        if update is not None:
            print(optimiser.cost)

    figure, (left, right) = panels(1, 2, (11.5, 4))
    tm.plot.fit(device, left)
    digital = curves.pop(None)
    tm.plot.learning(
        curves, digital, x=f"stages of about {options.images // POINTS:,} images", ax=right
    )
    lowest = min(min(curve[2:]) for curve in (digital, *curves.values()))
    right.set(title="SGD with whole pulses", ylim=(max(0, lowest - 5), 100))
    save(figure, options.out, "device")


def _keyword(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except (SyntaxError, ValueError):
        return name, value


if __name__ == "__main__":
    main()
