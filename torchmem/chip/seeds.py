"""Seeds for chips that were given none.

They follow from the state of torch's global generator, which is random unless the script has seeded
it. That generator is never advanced, so the seeds that each state has given are counted here.
"""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import torch


@dataclass
class _History:
    """What sets a seed apart from others that come from the same state of the generator.

    Attributes:
        given: How many seeds each state has given.
        forks: How often this process has forked.
        lineage: By the seed of a generator that came through forks, the numbers of those forks.
    """

    given: Counter[int] = field(default_factory=Counter)
    forks: int = 0
    lineage: dict[int, tuple[int, ...]] = field(default_factory=dict)


_history = _History()


def next_seed() -> int:
    copy = torch.Generator("cpu").set_state(torch.get_rng_state())
    state = int(torch.randint(2**62, (), generator=copy, device="cpu"))
    _history.given[state] += 1
    place = (_history.given[state], *_history.lineage.get(torch.initial_seed(), ()))
    return int(np.random.SeedSequence(state, spawn_key=place).generate_state(1)[0])


@contextmanager
def separate_seeds() -> Iterator[None]:
    """Inside, seeds come as in a new process. Afterwards, they go on as if none had been given."""
    global _history
    outer, _history = _history, _History()
    try:
        yield
    finally:
        _history = outer


def _count_fork() -> None:
    _history.forks += 1


def _branch_off() -> None:
    """The workers of a pool inherit one generator, and must not all draw the same chips."""
    global _history
    seed = torch.initial_seed()
    _history = _History(lineage={seed: (*_history.lineage.get(seed, ()), _history.forks)})


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_count_fork, after_in_child=_branch_off)
