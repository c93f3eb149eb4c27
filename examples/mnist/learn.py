"""Training on the chip: from scratch, and to learn around faults."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

import torchmem as tm
from examples.figures import panels, save
from examples.mnist.data import Digits, add_data_arguments, load_digits
from examples.mnist.models import accuracy, mlp, trained

BATCH = 128
NOISY_HP = {
    "memristor": tm.HPMemristor(),
    "imperfections": tm.Imperfections(variation=0.1, write_noise=0.3),
}
FAULTY = tm.Imperfections(variation=0.1, stuck_on=0.025, stuck_off=0.025)


@dataclass(frozen=True)
class Method:
    """A recipe that runs alike on a digital model and on a chip."""

    optimizer: Callable[..., torch.optim.Optimizer]
    lr: float

    def on(self, net: nn.Module, update: str | None) -> Any:
        """``update=None`` is for a digital model."""
        if update is None:
            return self.optimizer(net.parameters(), lr=self.lr)
        return tm.ChipOptimizer(net, self.optimizer, update, lr=self.lr)


ADAM, SGD = Method(torch.optim.Adam, 1e-3), Method(torch.optim.SGD, 0.2)


def untrained(seed: int = 0) -> nn.Sequential:
    torch.manual_seed(seed)
    return mlp(nn.ReLU)


def on_chip(model: nn.Module, seed: int = 0, **options: Any) -> nn.Module:
    defaults = {"coupled": False, "engine": "closed_form", "progress": False, "seed": seed}
    return model.to_memristive(**defaults | options)


@torch.no_grad()
def score(net: nn.Module, digits: Digits) -> float:
    return accuracy(net(digits.test_images), digits.test_labels)


def epoch(net: nn.Module, optimiser: Any, digits: Digits, seed: int, schedule: Any = None) -> None:
    order = torch.randperm(len(digits.train_labels), generator=torch.Generator().manual_seed(seed))
    for batch in order.split(BATCH):
        optimiser.zero_grad()
        logits = net(digits.train_images[batch])
        nn.functional.cross_entropy(logits, digits.train_labels[batch]).backward()
        optimiser.step()
        if schedule is not None:
            schedule.step()


def learning(net: nn.Module, optimiser: Any, digits: Digits, epochs: int) -> Iterator[float]:
    """The test accuracy at the start and after each epoch, with a cosine schedule."""
    steps = epochs * -(-len(digits.train_labels) // BATCH)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    yield score(net, digits)
    for number in range(epochs):
        epoch(net, optimiser, digits, number, schedule)
        yield score(net, digits)


def curve(
    name: str, net: nn.Module, method: Method, update: str | None, digits: Digits, epochs: int
) -> list[float]:
    optimiser = method.on(net, update)
    scores = list(learning(net, optimiser, digits, epochs))
    print(f"\n{name}: {scores[0]:.2f}% to {scores[-1]:.2f}%", flush=True)
    if update is not None:
        print(optimiser.cost)
    return scores


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.mnist.learn", description=__doc__)
    add_data_arguments(parser)
    parser.add_argument("--out", type=Path, default=Path("figures"), metavar="DIR")
    parser.add_argument("--epochs", type=int, default=6)
    options = parser.parse_args(arguments)
    digits = load_digits(options.data, options.download)
    print(f"784-256-128-10 ReLU MLP on {digits.source}")
    figure, axes = panels(1, 3, (13, 4))

    def run(name: str, net: nn.Module, method: Method, update: str | None = None) -> list[float]:
        return curve(name, net, method, update, digits, options.epochs)

    digital = run("Adam, digital", untrained(), ADAM)
    chip = run("Adam, blind pulses, HP law", on_chip(untrained(), **NOISY_HP), ADAM, "mixed")
    tm.plot.learning({"blind pulses": chip}, digital, ax=axes[0])
    axes[0].set(title="Adam: HP law, variation, write noise")

    digital = run("SGD, digital", untrained(), SGD)
    chip = run("SGD, outer products, arctan law", on_chip(untrained()), SGD, "outer")
    tm.plot.learning({"outer products": chip}, digital, ax=axes[1])
    axes[1].set(title="SGD: arctan law")

    model = trained("relu", digits)
    faulty = on_chip(model, imperfections=FAULTY, write=False)
    chip = run("A trained model, set blindly on a faulty chip", faulty, ADAM, "mixed")
    tm.plot.learning({"blind pulses": chip}, [score(model, digits)] * len(chip), ax=axes[2])
    axes[2].set(title="Trained: 10% variation, 5% stuck cells")
    save(figure, options.out, "learning")


if __name__ == "__main__":
    main()
