"""What the controller believes of one layer, from its reads and from the pulses that it sent."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchmem._former_names import renamed
from torchmem._tensors import picked
from torchmem.nn.layer import CrossbarLayer
from torchmem.programming.learning.settings import StepSettings

READ_AFTER = 8
"""Steps of ε after which a cell is read, so that its pulses suit the place where it really is."""

_TENSORS = ("cells", "switches", "blind", "slopes", "pulses", "held", "wanted", "full", "dead")
_NUMBERS = ("gain", "reads", "chip_time", "energy", "growths", "immobile")


class Ledger:
    """A *pair* is a weight's flat index in (outputs, columns), even if it has one memristor.

    Attributes:
        cells: (sides, pairs): the memductances. Flat, it has the order of the layer's buffers.
        polarity: (sides, 1): the sign with which each cell counts in its weight.
        blind: How far each cell has been sent since it was read, in steps of ε.
        slopes: Each cell's dW/dφ when it was read; 0 for a device with thresholds.
        held: The weight that each pair stands for.
        wanted: The optimiser's weights. Their distance from ``held`` is the steps not yet sent.
        full: The pairs that were at the end of their range when they were last moved.
        immobile: How many of those stayed there when the gain last grew.
        dead: The pairs that stay switched off, because a write found no use for them.
        rewired: Whether the layer has yet to be told of new switches or a new gain.
    """

    def __init__(self, settings: StepSettings, layer: CrossbarLayer, old: Ledger | None) -> None:
        spec, switches = settings.spec, layer.switches
        self.settings, self.gain = settings, float(layer.gain)
        self.switches = switches.bool().reshape(spec.sides, -1).clone()
        self.cells = torch.zeros_like(self.switches, dtype=torch.float64)
        self.blind, self.slopes = torch.zeros_like(self.cells), torch.zeros_like(self.cells)
        self.pulses = torch.zeros_like(self.switches, dtype=torch.int64)
        self.held = torch.zeros_like(self.cells[0], dtype=spec.dtype)
        self.wanted = self.held.clone()
        self.full, self.dead = (torch.zeros_like(self.switches[0]) for _ in range(2))
        self.reads, self.chip_time, self.energy, self.growths, self.immobile = 0, 0.0, 0.0, 0, 0
        self.polarity = self.cells.new_tensor([[1.0], [-1.0]][: spec.sides])
        self._starts = torch.arange(spec.sides, device=switches.device)[:, None] * len(self.held)
        self.rewired = False
        if old is not None:
            self.load_state_dict(old.state_dict())

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(renamed(state, scale="settings"))

    @property
    def quantum(self) -> float:
        """What a weight moves when one of its cells moves by ε."""
        return self.settings.epsilon * self.gain

    def cells_of(self, pairs: Tensor) -> Tensor:
        """(sides, pairs): flat indices, which ascend if the pairs do."""
        return pairs + self._starts

    def unsent(self, pairs: Tensor) -> Tensor:
        return picked(self.wanted, pairs).sub_(picked(self.held, pairs))

    def due(self, pairs: Tensor | None = None, share: float = 1.0) -> Tensor:
        """Those of ``pairs``, or of all, whose unsent steps are this share of a quantum."""
        unsent = self.wanted - self.held if pairs is None else self.unsent(pairs)
        places = _at_least(unsent.abs_(), share * self.quantum)
        return picked(pairs, places) if pairs is not None and places.numel() else places

    def far_gone(self) -> Tensor:
        """The cells to read when one has to be: those that are halfway to it, or more."""
        return _at_least(self.blind.view(-1), READ_AFTER / 2)

    def enter_reads(self, cells: Tensor, measured: Tensor, keep_unsent: bool) -> None:
        self.blind.put_(cells, torch.zeros_like(measured))
        if not self.settings.verify.datasheet.kind.holds:
            self.slopes.put_(cells, self.settings.slopes(measured))
        self.believe(cells, measured, keep_unsent)

    def believe(self, cells: Tensor, memductances: Tensor, keep_unsent: bool) -> None:
        """With ``keep_unsent``, the wanted weights follow. If not, the change counts as sent."""
        self.cells.put_(cells, memductances)
        self.reckon(cells % self.held.numel(), keep_unsent)

    def reckon(self, pairs: Tensor | None, keep_unsent: bool) -> None:
        """Bring ``held`` up to date, for all pairs if None. A pair may be named twice."""
        if pairs is None:
            sides = self.cells * self.switches
        else:
            cells = self.cells_of(pairs)
            sides = picked(self.cells, cells).mul_(picked(self.switches, cells))
        held = (torch.sub(*sides) if len(sides) > 1 else sides[0]).mul_(self.gain).to(self.held)
        if pairs is None:
            if keep_unsent:
                self.wanted.sub_(self.held).add_(held)
            self.held.copy_(held)
            return
        if keep_unsent:
            self.wanted.put_(pairs, self.unsent(pairs).add_(held))
        self.held.put_(pairs, held)

    def state_dict(self) -> dict[str, Any]:
        tensors = {name: getattr(self, name).clone() for name in _TENSORS}
        return tensors | {name: getattr(self, name) for name in _NUMBERS}

    def misfit(self, state: dict[str, Any], *more: str) -> str | None:
        """Why ``state`` cannot be loaded, or None. It must have the keys ``more`` too."""
        if missing := [name for name in (*_TENSORS, *_NUMBERS, *more) if name not in state]:
            return f"it lacks {missing[0]!r}"
        for name in _TENSORS:
            ours, theirs = getattr(self, name), torch.as_tensor(state[name])
            if theirs.shape != ours.shape:
                return f"its {name!r} has shape {tuple(theirs.shape)}, not {tuple(ours.shape)}"
            if not theirs.isfinite().all():
                return f"its {name!r} has NaN or infinite values"
        return None

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in _TENSORS:
            getattr(self, name).copy_(state[name])
        for name in _NUMBERS:
            setattr(self, name, state[name])


def _at_least(values: Tensor, bound: float) -> Tensor:
    """Their indices. This looks at a whole layer in every step, and NumPy is eight times faster."""
    if values.device.type == "cpu":
        return torch.from_numpy((values.numpy() >= bound).nonzero()[0])
    return (values >= bound).nonzero().squeeze(1)
