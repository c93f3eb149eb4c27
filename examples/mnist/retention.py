"""Accuracy from a second to a year on the measured PCM and RRAM chips."""

import argparse
from pathlib import Path

import torch

import torchmem as tm
from examples.figures import panels, save
from examples.mnist.data import add_data_arguments, load_digits
from examples.mnist.models import accuracy, trained


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.mnist.retention", description=__doc__)
    add_data_arguments(parser)
    parser.add_argument("--out", type=Path, default=Path("figures"), metavar="DIR")
    parser.add_argument("--seeds", type=int, default=5, help="chips of each kind")
    options = parser.parse_args(arguments)
    digits = load_digits(options.data, options.download)
    model, images = trained("relu", digits), digits.test_images
    with torch.no_grad():
        wanted = model(images)
    metrics = {
        "accuracy (%)": lambda net: accuracy(net(images), digits.test_labels),
        "rms error of the outputs (%)": lambda net: 100 * net(images).dist(wanted) / wanted.norm(),
    }
    figure, axes = panels(1, 2, (11, 4))
    for name, preset in (("PCM", tm.presets.pcm()), ("RRAM", tm.presets.rram())):
        chips = [model.to_memristive(seed=seed, **preset) for seed in range(options.seeds)]
        for ax, (label, metric) in zip(axes, metrics.items(), strict=True):
            tm.plot.over_time(chips, metric, label=name, ax=ax).set_ylabel(label)
    axes[0].axhline(accuracy(wanted, digits.test_labels), color="grey", lw=1, label="digital")
    axes[0].legend()
    figure.suptitle(f"784-256-128-10 ReLU MLP, mean ± sd of {options.seeds} chips")
    save(figure, options.out, "retention")


if __name__ == "__main__":
    main()
