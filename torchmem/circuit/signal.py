"""The block signal Q: −1, +1, +1, −1 over four phases, with time 0 at its start."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

SIGNS = (-1.0, 1.0, 1.0, -1.0)

DEFAULT_STROKE = 0.05
"""Flux scales that a signal of 1 moves a memristor in the default τ."""


@dataclass(frozen=True)
class Phase:
    """A stretch of constant Q. Time and ∫Q are in units of τ."""

    sign: float
    start: float
    length: float
    integral_before: float

    def integral(self, progress: float) -> float:
        """∫Q since the signal began, once ``progress`` (0 to 1) of this phase has passed."""
        return self.integral_before + self.sign * self.length * progress


@dataclass(frozen=True)
class BlockSignal:
    """The paper's Q(t − T/2), with T = 4τ. Positive phases are longer by ``skew``·τ.

    A ``plain`` signal is the baseline that other chips use: one positive phase, read at its end.
    """

    tau: float
    skew: float = 0.0
    plain: bool = False

    @property
    def decoded(self) -> int:
        """The phase at whose end the output is read."""
        return 0 if self.plain else 1

    @property
    def read_at(self) -> float:
        """That moment, in seconds."""
        return self.duration / (1 if self.plain else 2)

    @property
    def phases(self) -> list[Phase]:
        phases, start, integral = [], 0.0, 0.0
        for sign in (1.0,) if self.plain else SIGNS:
            phases.append(Phase(sign, start, 1 + self.skew * (sign > 0), integral))
            start, integral = start + phases[-1].length, phases[-1].integral(1)
        return phases

    @property
    def duration(self) -> float:
        """T, in seconds."""
        return self.tau * sum(phase.length for phase in self.phases)

    @property
    def peak(self) -> float:
        """The largest |∫Q|, in units of τ."""
        return max(abs(phase.integral(1)) for phase in self.phases)

    def locate(self, times: Tensor, rounding: float = 0.0) -> tuple[Tensor, Tensor]:
        """The phase of each time, and the progress within it.

        As in the paper, both edges belong to the positive pulse. A time within ``rounding``
        (relative) of an edge counts as that edge.
        """
        phases = self.phases
        edges = times.new_tensor([phase.start for phase in phases] + [self.duration / self.tau])
        scaled = times / self.tau
        nearest = edges[(scaled[:, None] - edges).abs().argmin(1)]
        scaled = nearest.where((scaled - nearest).abs() <= rounding * nearest, scaled)
        outside = ~((scaled >= 0) & (scaled <= edges[-1]))
        if outside.any():
            raise ValueError(
                f"times must lie within the block signal, from 0 to {self.duration:.6g} "
                f"(tau = {self.tau:.6g}), got {float(times[outside][0]):.6g}"
            )
        which = torch.zeros_like(scaled, dtype=torch.long)
        if not self.plain:
            which = (scaled >= edges[1]).long() + (scaled > edges[2]) + (scaled > edges[3])
        return which, torch.clamp((scaled - edges[which]) / edges.diff()[which], 0, 1)
