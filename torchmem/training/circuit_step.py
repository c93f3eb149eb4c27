"""One circuit's part in a step of learning."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import torch

from torchmem.chip.reference import Learnt
from torchmem.chip.simulator import SimulatedChip, crossbars_of, store_moved
from torchmem.nn.circuits.wiring import Wiring
from torchmem.programming.learning import growth, outer
from torchmem.programming.learning.bench import LedgerBench
from torchmem.programming.learning.outer import Descent
from torchmem.programming.learning.updates import send_blindly, send_verified, switch_on
from torchmem.training.learning_layer import LearningLayer


class CircuitStep:
    """Works on a chip of its own. The network changes only in ``store``."""

    def __init__(self, wiring: Wiring, learners: Sequence[LearningLayer]) -> None:
        self.learners, self._chip = learners, SimulatedChip(wiring)
        self._crowded: list[LearningLayer] = []

    @cached_property
    def _bench(self) -> LedgerBench:
        return LedgerBench(self._chip, [learner.ledger for learner in self.learners])

    def catch_up(self) -> None:
        """Read the layers that are new, or that something else has changed."""
        for layer, crossbar in enumerate(crossbars_of(self._chip)):
            learner = self.learners[layer]
            learner.fetch_digital_bias()
            if not learner.knows(crossbar):
                learner.survey(self._bench, layer)
            learner.left = crossbar

    def descend(self, descents: Mapping[LearningLayer, Descent | None]) -> None:
        """The outer products. They pass through the neurons, so those must not have learnt yet."""
        for learner in reversed(self.learners):
            if (descent := descents.get(learner)) is not None:
                outer.descend(self._chip, learner.ledger, descent)

    def give(self, verified: bool, descents: Mapping[LearningLayer, Descent | None]) -> None:
        """The last layer comes first, as in Algorithm 4, since a pulse moves all on its path."""
        backwards = list(enumerate(self.learners))[::-1]
        for _, learner in backwards:
            learner.collect()
            if (descent := descents.get(learner)) is not None:
                outer.enter(learner.ledger, descent)
        for layer, learner in backwards:
            ledger = learner.ledger
            moved = due = ledger.due()
            if len(moved) and len(pairs := switch_on(self._bench, layer, moved)):
                (send_verified if verified else send_blindly)(self._bench, layer, pairs)
            if descents.get(learner) is not None:
                moved = torch.cat([moved, outer.look_after(self._bench, layer)])
            if not len(moved):
                continue
            if growth.is_crowded(ledger, moved, learner.may_grow):
                if learner.may_grow:
                    growth.grow(self._bench, layer, due)
                    moved = ledger.due()
                else:
                    self._crowded.append(learner)
            growth.drop_excess(ledger, moved)

    def store(self, record: Learnt) -> None:
        for learner, (crossbar, cells) in zip(self.learners, store_moved(self._chip), strict=True):
            before = learner.left
            learner.settle(crossbar)
            record.adopt(learner.handle, before, cells)

    def warn(self) -> None:
        for learner in self._crowded:
            learner.warn_of_range()
