"""The memristors on a path: dφ^1/dt = P⁰ and dφ^(κ+1)/dt = σ(W(φ^κ)·dφ^κ/dt)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

from torch import Tensor

from torchmem._tensors import largest
from torchmem.circuit.crossbar import Defects
from torchmem.memristors import Memristor
from torchmem.memristors.charge import charge

L = TypeVar("L", bound="PathCells")

_MOST_ITERATIONS = 50  # it takes under ten, unless rounding hides that it has arrived


@dataclass(frozen=True)
class PathCells:
    """One layer's memristors on a batch of paths. The paths are the last dimension of any tensor.

    Attributes:
        flux: Where each is before it moves.
        series: The wire in series with each, or None.
        relay: The next column's voltage for a row current, or None in the last layer.
        limits: What each path's relay is held within, if that differs from path to path.
    """

    law: Memristor
    flux_scale: float
    flux: Tensor
    defects: Defects | None
    series: Tensor | None
    relay: Callable[[Tensor], Tensor] | None
    limits: Tensor | None = field(default=None, kw_only=True)

    def __getitem__(self: L, paths: Tensor) -> L:
        def pick(values: Tensor) -> Tensor:
            return values.index_select(-1, paths)

        series = None if self.series is None else pick(self.series)
        defects = self.defects and self.defects.select(pick)
        limits = None if self.limits is None else pick(self.limits)
        return replace(self, flux=pick(self.flux), defects=defects, series=series, limits=limits)

    def moved_by(self: L, excursion: Tensor) -> L:
        return replace(self, flux=self.flux + excursion)

    @cached_property
    def memductance(self) -> Tensor:
        nominal = self.law.memductance(self.flux)
        return nominal if self.defects is None else self.defects(nominal)

    def conduct(self, column: Tensor) -> tuple[Tensor, Tensor]:
        """The voltage across each memristor and its current, at this voltage of its column."""
        across = self.across(column)
        return across, self.memductance * across

    def passed_on(self, current: Tensor) -> Tensor:
        assert self.relay is not None
        voltage = self.relay(current)
        return voltage if self.limits is None else voltage.clamp(-self.limits, self.limits)

    def charge(self, excursion: Tensor) -> Tensor:
        """What passes through each memristor while it moves by ``excursion``."""
        nominal = charge(self.law, self.flux + excursion).sub_(self._charge)
        if self.defects is None:
            return nominal
        return nominal.mul_(self.defects.scale).addcmul_(self.defects.fixed, excursion)

    @cached_property
    def _charge(self) -> Tensor:
        return charge(self.law, self.flux)

    def excursion(self, sent: Tensor, tolerance: float) -> Tensor:
        """How far each memristor moves when its column's voltage has the integral ``sent``.

        The wire takes R times the charge, so Δφ + R·Δg(φ) = ∫V dt. The left side is convex, since
        W rises, and Newton's method converges from anywhere.
        """
        if self.series is None:
            return sent
        moved = self.across(sent)
        for _ in range(_MOST_ITERATIONS):
            missing = (sent - moved).addcmul_(self.series, self.charge(moved), value=-1)
            step = self.moved_by(moved).across(missing)
            moved += step
            if largest(step.div_(moved.abs().add_(self.flux_scale))) <= tolerance:
                break
        return moved

    def across(self, column: Tensor) -> Tensor:
        """What the wire leaves the memristor of its column's voltage."""
        return column if self.series is None else column / (self.series * self.memductance).add_(1)


@dataclass(frozen=True)
class Flow:
    """Per layer, with an entry per path: column voltage, memristor voltage, and current."""

    columns: list[Tensor]
    across: list[Tensor]
    currents: list[Tensor]

    @property
    def power(self) -> Tensor:
        total = self.across[0] * self.currents[0]
        for voltage, current in zip(self.across[1:], self.currents[1:], strict=True):
            total.addcmul_(voltage, current)
        return total


def flow(links: Sequence[PathCells], source: Tensor) -> Flow:
    """The paper's f^κ and J^κ."""
    result, voltage = Flow([], [], []), source
    for link in links:
        across, current = link.conduct(voltage)
        result.columns.append(voltage)
        result.across.append(across)
        result.currents.append(current)
        if link.relay is not None:
            voltage = link.passed_on(result.currents[-1])
    return result
