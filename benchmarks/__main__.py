"""Speed and memory from MNIST to GPT-2, as ratios within this run."""

import argparse
import os
import platform
from functools import partial

import torch

from benchmarks import large, learning, ordinary, real, tanh, writing
from benchmarks.case import IMAGES, Cases
from examples.mnist.data import add_data_arguments, load_digits

GROUPS = {
    group.__name__: group
    for group in (
        *(tanh.engines, tanh.programming, tanh.imperfect, tanh.scaling, tanh.others),
        *(ordinary.defaults, ordinary.writes, ordinary.other_writes),
        *(ordinary.small_batches, ordinary.memory, real.thresholds, real.resnet, real.bill),
        learning.learning,
        writing.writing,
        *(large.gpt2, large.vit, large.sizes),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add_data_arguments(parser)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--whole-resnet", action="store_true", help="write all of it, not a stage")
    options = parser.parse_args()
    GROUPS["writing"] = partial(writing.writing, whole=options.whole_resnet)
    digits = load_digits(options.data, options.download)
    cases = Cases(digits)
    print(f"{IMAGES:,} test images from {digits.source}")
    print(f"torch {torch.__version__}, {platform.machine()}, {os.cpu_count()} cores, float32")
    for name in options.only:
        print(f"\n[{name}]")
        GROUPS[name](cases)


if __name__ == "__main__":
    main()
