"""One circuit's part in a step of learning."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import torch

from torchmem.chip.simulator import SimulatedChip, crossbars_of, store_moved
from torchmem.nn.circuits.wiring import Wiring
from torchmem.programming.learning import outer, room
from torchmem.programming.learning.desk import Desk
from torchmem.programming.learning.outer import Descent
from torchmem.programming.learning.updates import send_blindly, send_verified, switch_on
from torchmem.training.pupil import Pupil


class Lesson:
    """Works on a chip of its own. The network changes only in ``store``."""

    def __init__(self, wiring: Wiring, pupils: Sequence[Pupil]) -> None:
        self.pupils, self._chip = pupils, SimulatedChip(wiring)
        self._crowded: list[Pupil] = []

    @cached_property
    def _desk(self) -> Desk:
        return Desk(self._chip, [pupil.ledger for pupil in self.pupils])

    def catch_up(self) -> None:
        """Read the layers that are new, or that something else has changed."""
        for layer, crossbar in enumerate(crossbars_of(self._chip)):
            pupil = self.pupils[layer]
            pupil.fetch_digital_bias()
            if not pupil.knows(crossbar):
                pupil.survey(self._desk, layer)
            pupil.left = crossbar

    def descend(self, descents: Mapping[Pupil, Descent | None]) -> None:
        """The outer products. They pass through the neurons, so those must not have learnt yet."""
        for pupil in reversed(self.pupils):
            if (descent := descents.get(pupil)) is not None:
                outer.descend(self._chip, pupil.ledger, descent)

    def give(self, verified: bool, descents: Mapping[Pupil, Descent | None]) -> None:
        """The last layer comes first, as in Algorithm 4, since a pulse moves all on its path."""
        backwards = list(enumerate(self.pupils))[::-1]
        for _, pupil in backwards:
            pupil.collect()
            if (descent := descents.get(pupil)) is not None:
                outer.enter(pupil.ledger, descent)
        for layer, pupil in backwards:
            ledger = pupil.ledger
            moved = due = ledger.due()
            if len(moved) and len(pairs := switch_on(self._desk, layer, moved)):
                (send_verified if verified else send_blindly)(self._desk, layer, pairs)
            if descents.get(pupil) is not None:
                moved = torch.cat([moved, outer.look_after(self._desk, layer)])
            if not len(moved):
                continue
            if room.is_crowded(ledger, moved, pupil.may_grow):
                if pupil.may_grow:
                    room.grow(self._desk, layer, due)
                    moved = ledger.due()
                else:
                    self._crowded.append(pupil)
            room.drop_excess(ledger, moved)

    def store(self) -> None:
        for pupil, crossbar in zip(self.pupils, store_moved(self._chip), strict=True):
            pupil.settle(crossbar)

    def warn(self) -> None:
        for pupil in self._crowded:
            pupil.warn_of_range()
