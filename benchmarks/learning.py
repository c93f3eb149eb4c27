"""Training on the chip: the time of an epoch, and accuracy beside the same recipe run digitally."""

import argparse
from pathlib import Path

import numpy as np

import torchmem as tm
from benchmarks.case import Cases, row
from benchmarks.measure import once
from examples.mnist.data import Digits, add_data_arguments, load_digits
from examples.mnist.learn import (
    ADAM,
    FAULTY,
    NOISY_HP,
    SGD,
    curve,
    epoch,
    on_chip,
    score,
    untrained,
)
from examples.mnist.models import trained

_IMAGES, _PARTS = 60_000, 15
STUDIES = ("adam", "mixed", "measured", "oxide", "verified", "coupled", "sgd", "outer")
STUDIES += ("coupled-outer", "faults")


def learning(cases: Cases) -> None:
    """Epochs of 60,000 images from scratch: the median of three trainings."""
    digits = cases.digits
    repeats = _IMAGES // len(digits.train_labels)
    images, labels = (
        digits.train_images.repeat(repeats, 1, 1, 1),
        digits.train_labels.repeat(repeats),
    )
    parts = [
        Digits("", x, y, x, y)
        for x, y in zip(images.chunk(_PARTS), labels.chunk(_PARTS), strict=True)
    ]
    found = np.median([_two_epochs(parts) for _ in range(3)], axis=0)
    names = "first epoch of blind pulses, noisy HP law", "  second epoch"
    for name, (time, ratio) in zip(names, found, strict=True):
        row(name, f"{time:.3g} s", f"{ratio:.3g}× digital", "≤ 5, aim 3")


def _two_epochs(parts: list[Digits]) -> list[tuple[float, float]]:
    """Each one's seconds, and its ratio to the digital model's, whose parts take turns with it."""
    model, net, found = untrained(), on_chip(untrained(), **NOISY_HP), []
    runs = [(model, ADAM.on(model, None)), (net, ADAM.on(net, "mixed"))]
    for seed in range(2):
        times = [[once(lambda: epoch(*run, part, seed)) for run in runs] for part in parts]  # noqa: B023
        digital, chip = map(sum, zip(*times, strict=True))
        found.append((chip, chip / digital))
    return found


def study(name: str, digits: Digits, epochs: int, curves: list[Path] | None, seed: int) -> None:
    calibrated = {"calibration": digits.train_images[:1000]}
    if name == "faults":
        model = trained("relu", digits)
        print(f"\ndigital: {score(model, digits):.2f}%")
        net = on_chip(model, seed, imperfections=FAULTY, write=False)
        curve(name, net, ADAM, "mixed", digits, epochs=1)
        return
    if name == "measured" and curves is None:
        print("\nmeasured: not run; give the SET and RESET files with --curves")
        return
    law = tm.PulsedMemristor.from_csv(*curves, measured_at=0.1) if name == "measured" else None
    method, update, chip = {
        "adam": (ADAM, None, {}),
        "mixed": (ADAM, "mixed", NOISY_HP),
        "measured": (ADAM, "mixed", {"memristor": law} | calibrated),
        "oxide": (ADAM, "mixed", tm.presets.oxide() | calibrated),
        "verified": (ADAM, "verified", NOISY_HP),
        "coupled": (ADAM, "mixed", NOISY_HP | {"coupled": True}),
        "sgd": (SGD, None, {}),
        "outer": (SGD, "outer", {}),
        "coupled-outer": (SGD, "outer", {"coupled": True}),
    }[name]
    model = untrained(seed)
    curve(name, on_chip(model, seed, **chip) if update else model, method, update, digits, epochs)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.learning", description=__doc__)
    add_data_arguments(parser)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES)
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--curves", type=Path, nargs=2, metavar=("SET", "RESET"))
    options = parser.parse_args()
    digits = load_digits(options.data, options.download)
    print(f"784-256-128-10 ReLU MLP on {digits.source}")
    for name in options.only:
        study(name, digits, options.epochs, options.curves, options.seed)


if __name__ == "__main__":
    main()
