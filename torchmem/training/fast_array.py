"""Tiki-Taka's second crossbar, which averages the gradients for the one that holds the weights.

Outer products are pulsed into it. An asymmetric device forgets, since its pulses pull it towards
one point, and so a pair comes to stand at about Σ gradients / Σ |gradients| of the recent past.
Its columns are read in turn, and summed digitally into the unsent steps of the weights. Each
column's *chopper* is a sign on both the pulses and the reads. It flips now and then, which cancels
what a pair shows for no gradient at all. This is c-TTv2.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmem.chip.fabrication import fabricate
from torchmem.chip.paths import Paths
from torchmem.chip.simulator import SimulatedChip
from torchmem.circuit.pairs import difference
from torchmem.errors import CheckpointError
from torchmem.nn.circuits.wiring import Member, Wiring
from torchmem.nn.handle import Handle
from torchmem.nn.linear import MemristiveLinear
from torchmem.programming.algorithms.listings import read_cells
from torchmem.programming.datasheet import Datasheet
from torchmem.programming.learning.bench import LedgerBench
from torchmem.programming.learning.coincidences import Outer, coincide, outers_of
from torchmem.programming.learning.ledger import Ledger
from torchmem.programming.learning.outer import Descent
from torchmem.programming.learning.settings import StepSettings

_RATE = 0.25  # pulses for the largest entry of a usual sample's product
_CHOP = 4.0  # pulses a cell between two flips, over the number of states
_MEMORY = 0.9  # of the usual sample's size, from step to step
_NUMBER = 1 << 24  # added to the layer's number, so that its cells are drawn anew


class FastArray:
    """Pairs of the layer's own device and imperfections. They start blank, and are never written.

    Attributes:
        ledger: Its switches and its bill. Nothing is believed of its cells.
        columns: For each, its chopper; the mean size of the steps since its last read; and the
            pulses a cell since its last flip.
        usual: The largest entry of a sample's product, on recent average.
        turn: The column that is read next.
    """

    def __init__(self, handle: Handle) -> None:
        (_, columns), hardware, like = handle.shape, handle.hardware, handle.layer.gain
        sizes, law = (columns, handle.weight_shape[0]), handle.layer.memristor
        self.layer = MemristiveLinear(*sizes, False, None, law, True, like.device, like.dtype)
        own, number = Handle(handle.name, self.layer), hardware.number + _NUMBER
        own.refit(seed=hardware.seed, number=number)
        if hardware.imperfections is not None:
            fabricate(own, replace(hardware.imperfections, drift=0.0), hardware.seed, number)
        self.columns = like.new_tensor([[1.0], [0.0], [0.0]]).repeat(1, columns)
        self.usual, self.turn = 0.0, 0

    def set_up(self, wiring: Wiring) -> None:
        """Take the instrument and settings of the circuit that holds the weights."""
        (member,) = wiring.members
        own = Member(member.name, self.layer, self.layer.activation)
        own.refit(instrument=member.hardware.instrument)
        self._wiring = Wiring((own,), wiring.settings)
        settings = StepSettings.of(Datasheet.of(self._wiring), 0, None, verified=False)
        self.ledger = Ledger(settings, self.layer, vars(self).get("ledger"))

    def step(self, descent: Descent, has_bias: bool) -> Tensor:
        """Take in the outer products. Returns the weights' step, of about the size of SGD's."""
        outers, chip = outers_of(descent, has_bias), SimulatedChip(self._wiring)
        bench, (choppers, unread, unflipped) = LedgerBench(chip, [self.ledger]), self.columns
        peaks = torch.cat([outer.peaks for outer in outers])
        peak = float(peaks.mean())
        self.usual = _MEMORY * (self.usual or peak) + (1 - _MEMORY) * peak
        noise, rows = chip.noise(0, "coincidences"), unread.new_zeros(self.layer.out_features)
        for outer in outers:
            chopped = Outer(_RATE / self.usual * outer.errors, choppers * outer.inputs, outer.first)
            for _ in coincide(bench, chopped, noise.generator(rows.device)):
                pass
            # Σ |gradients| is taken for a product of a row's size and a column's.
            errors, inputs = outer.errors.abs(), outer.inputs.abs()
            rows[outer.first : outer.first + errors.shape[1]] += inputs.sum(1) @ errors
            sizes = errors.sum(1) @ inputs / len(rows)
            unread += descent.rate * sizes
            unflipped += _RATE / self.usual * sizes

        due = self.turn + torch.arange(min(len(peaks), len(unread)), device=rows.device)
        due, self.turn = due % len(unread), (self.turn + len(due)) % len(unread)
        steps = torch.zeros_like(descent.steps)
        shown = self._read(bench, due).to(steps) * choppers[due]
        steps[:, due] = shown * torch.outer(rows / rows.mean(), unread[due]).to(steps)
        whole = self.ledger.settings.whole
        assert whole is not None
        flips = due[unflipped[due] >= _CHOP * whole.states]
        choppers[flips] *= -1
        unread[due], unflipped[flips] = 0, 0
        for change in chip.changes():
            change()
        return steps

    def _read(self, bench: LedgerBench, columns: Tensor) -> Tensor:
        """What the pairs of these columns stand for, from −1 to 1. A column is read at once."""
        ledger, settings, before = self.ledger, self.ledger.settings.verify, bench.energy
        rows = torch.arange(settings.spec.rows, device=columns.device)
        paths = Paths(torch.cartesian_prod(rows, columns).flip(1))
        signal = bench.signal(paths.layers, 1, brief=True)
        found = read_cells(bench, paths, signal).view(len(rows), -1)
        ledger.reads += len(paths)
        ledger.chip_time += 4 * signal.tau * len(columns)
        ledger.energy += bench.energy - before
        return (difference(found, 2) / (settings.usable[1] - settings.usable[0])).clamp_(-1, 1)

    def state_dict(self) -> dict[str, Any]:
        return self.ledger.state_dict() | {
            "layer": copy.deepcopy(self.layer.state_dict()),
            "noise": Handle("", self.layer).hardware.noise_state(),
            "columns": self.columns.clone(),
            "usual": self.usual,
            "turn": self.turn,
        }

    def misfit(self, state: dict[str, Any]) -> str | None:
        if misfit := self.ledger.misfit(state, "layer", "noise", "columns", "usual", "turn"):
            return misfit
        try:
            copy.deepcopy(self.layer).load_state_dict(state["layer"])
        except CheckpointError as error:
            return str(error)
        return None

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.ledger.load_state_dict(state)
        self.layer.load_state_dict(state["layer"])
        Handle("", self.layer).hardware.restore_noise(state["noise"])
        self.columns.copy_(state["columns"])
        self.usual, self.turn = state["usual"], state["turn"]
