"""One circuit's part in a step of learning."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import torch

from torchmem.chip.simulator import SimulatedChip, crossbars_of, store_moved
from torchmem.memristors.base import identity_of
from torchmem.nn.circuits.gradients import lent_parameters
from torchmem.nn.circuits.wiring import Member, Wiring
from torchmem.nn.layer import CrossbarLayer
from torchmem.programming.datasheet import Datasheet
from torchmem.programming.learning import coincidences, growth, outer
from torchmem.programming.learning.bench import LedgerBench
from torchmem.programming.learning.settings import StepSettings
from torchmem.programming.learning.updates import send_blindly, send_verified, switch_on
from torchmem.training.descent import check_circuit, descent_of
from torchmem.training.learning_layer import LearningLayer

Learners = Mapping[CrossbarLayer, LearningLayer]


class CircuitStep:
    """Works on a chip of its own. The network changes only in ``store``."""

    def __init__(
        self, wiring: Wiring, update: str, learners: Learners, epsilons: Mapping[Any, float | None]
    ) -> None:
        """Reads the layers that are new, or that something else has changed."""
        self.learners = [_learner_of(member, learners) for member in wiring.members]
        self.crowded: list[LearningLayer] = []  # whose weights have run out of range
        self._descents: dict[LearningLayer, outer.Descent] = {}
        self._verified, setup = update == "verified", _setup_of(wiring)
        if any(learner.setup != setup for learner in self.learners):
            check_circuit(wiring, update, sheet := Datasheet.of(wiring))
            for at, (member, learner) in enumerate(zip(wiring.members, self.learners, strict=True)):
                settings = StepSettings.of(sheet, at, epsilons[member.layer], self._verified)
                learner.set_up(settings, wiring, setup)
        self._chip = SimulatedChip(wiring)
        self._bench = LedgerBench(self._chip, [learner.ledger for learner in self.learners])
        for at, crossbar in enumerate(crossbars_of(self._chip)):
            self.learners[at].catch_up(crossbar, self._bench, at)

    def plan(self, groups: Sequence[dict[str, Any]]) -> None:
        """Find the outer products of the step that SGD is about to make."""
        found = ((learner, descent_of(learner, groups)) for learner in reversed(self.learners))
        self._descents = {learner: descent for learner, descent in found if descent}

    def descend(self) -> None:
        """Apply those that pass through the neurons, which must not have learnt yet."""
        for learner, descent in self._descents.items():
            if learner.ledger.settings.whole is None:
                outer.descend(self._chip, learner.ledger, descent)
            elif learner.may_grow:
                self._make_room_at_first(learner)

    def _make_room_at_first(self, learner: LearningLayer) -> None:
        """Coincidences pull weights away from the ends, so a new layer would never seem crowded."""
        ledger = learner.ledger
        if not (ledger.growths or ledger.pulses.any()) and growth.is_new(ledger):
            learner.collect()
            growth.grow(self._bench, 0, growth.FOR_NEW)
            growth.drop_excess(ledger, ledger.due())
            learner.hand_back()

    def give(self, share: float) -> None:
        """Inference mode makes small operations cheaper, but a user's code may need autograd."""
        with torch.inference_mode() if self._bench.datasheet.is_built_in else nullcontext():
            self._give(share)

    def _give(self, share: float) -> None:
        """The last layer comes first, as in Algorithm 4, since a pulse moves all on its path."""
        for learner in self.learners:
            learner.collect()
        for learner, descent in self._descents.items():
            self._enter(learner, descent)
        for layer, learner in reversed(list(enumerate(self.learners))):
            ledger = learner.ledger
            moved = due = ledger.due(share=share)
            if len(moved) and len(pairs := switch_on(self._bench, layer, moved)):
                if self._verified:
                    send_verified(self._bench, layer, pairs)
                elif send_blindly(self._bench, layer, pairs, share):
                    ledger.full.index_fill_(0, pairs, False)
                    moved = moved[:0] if pairs is due else moved
            if learner in self._descents and ledger.settings.whole is None:
                moved = torch.cat([moved, outer.look_after(self._bench, layer)])
            if not len(moved):
                continue
            if growth.is_crowded(ledger, moved, learner.may_grow):
                if learner.may_grow:
                    growth.grow(self._bench, layer, growth.factor_for(ledger, due))
                    moved = ledger.due()
                else:
                    self.crowded.append(learner)
            growth.drop_excess(ledger, moved)

    def _enter(self, learner: LearningLayer, descent: outer.Descent) -> None:
        """Put what the outer products do in the place of the step that SGD has made."""
        ledger = learner.ledger
        if ledger.settings.whole is None:
            outer.enter(ledger, descent)
        elif learner.fast is not None:
            steps = learner.fast.step(descent, learner.handle.has_bias)
            ledger.wanted += steps.sub_(descent.steps).flatten()
        else:
            noise = self._chip.noise(0, "coincidences").generator(ledger.held.device)
            pairs = coincidences.descend(self._bench, descent, noise)
            if growth.is_crowded(ledger, pairs, may_grow=False):
                self.crowded.append(learner)

    def store(self) -> None:
        for learner, crossbar in zip(self.learners, store_moved(self._chip), strict=True):
            learner.settle(crossbar)


def _learner_of(member: Member, learners: Learners) -> LearningLayer:
    if (learner := learners.get(member.layer)) is None:
        raise RuntimeError(f"{member.label} is new in its circuit; make a new ChipOptimizer")
    if lent_parameters(member.layer) is not learner.lent:
        raise RuntimeError(f"a newer ChipOptimizer has taken over {member.label}; step that")
    return learner


def _setup_of(wiring: Wiring) -> tuple[object, object]:
    """What the circuit's cells are, and how they are read and pulsed."""
    members = wiring.members
    cells = [(m.layer, identity_of(m.layer.memristor), m.dtype, m.device, m.flaws) for m in members]
    return cells, (wiring.settings, members[0].hardware.instrument)
