"""A trained model with its test images, and the rows that are printed about it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import nn

import torchmem as tm
from benchmarks.measure import against
from examples.mnist.data import Digits
from examples.mnist.models import trained

IMAGES = 10_000


@dataclass(frozen=True)
class Case:
    model: nn.Sequential
    images: torch.Tensor

    @torch.no_grad()
    def digital(self) -> torch.Tensor:
        return self.model(self.images)

    def convert(self, **options: object) -> tm.MemristiveSequential:
        return self.model.to_memristive(progress=False, **options)

    def report(
        self, name: str, work: Callable[[], object], goal: str = "", budget: float = 3.0
    ) -> float:
        time, ratio = against(work, self.digital, budget)
        row(name, f"{time:.3g} s", f"{ratio:.3g}× digital", goal)
        return time


def row(name: str, measured: str, ratio: str = "", goal: str = "") -> None:
    print(f"{name:<52}{measured:>14}{ratio:>22}   {goal}".rstrip(), flush=True)


@dataclass(frozen=True, eq=False)
class Cases:
    """Trains each model when it is first asked for."""

    digits: Digits

    @functools.cache  # noqa: B019 (there is one instance)
    def __getitem__(self, name: str) -> Case:
        model = trained(name, self.digits)
        images = self.digits.test_images.repeat(IMAGES // len(self.digits.test_images), 1, 1, 1)
        if isinstance(model[0], nn.Flatten):
            return Case(model[1:], images.flatten(1))
        return Case(model, images)
