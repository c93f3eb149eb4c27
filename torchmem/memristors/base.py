"""The base class of all device laws."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchmem.memristors.survey import Survey, fingerprint, survey

T = TypeVar("T")


def middle_half(low: float, high: float) -> tuple[float, float]:
    """A range without its outer quarters, where a law flattens and writing slows."""
    return low + (high - low) / 4, high - (high - low) / 4


class Memristor(ABC):
    """A flux-controlled memristor: dφ/dt = V and I = W(φ)·V.

    A subclass gives ``bounds`` and ``memductance``::

        class TanhMemristor(Memristor):
            bounds = (1.0, 3.0)

            def memductance(self, flux):
                return 2 + torch.tanh(flux)

    Everything else is then found numerically, and may be overridden where it is known. W must be
    positive (the paper's Assumption 2), and increasing, Lipschitz continuous and bounded
    (Assumption 3). It may be flat only where it has reached an end of its range.
    """

    bounds: tuple[float, float]
    """(W_min, W_max), in siemens or the law's own unit."""

    read_voltage: float = 1.0
    """The voltage that stands for a signal of 1."""

    write_voltage: float = 5.0
    """The largest voltage that the adaptive controller puts across a memristor."""

    _reaches_its_ends = False  # they may lie at an infinite flux

    @abstractmethod
    def memductance(self, flux: Tensor) -> Tensor:
        """W(φ), element by element, in the dtype and on the device of ``flux``."""

    def flux(self, memductance: Tensor) -> Tensor:
        """The inverse of W. Raises ValueError for a memductance that the law does not reach."""
        low, high = self.reachable
        outside = ~reaches(self, memductance)
        if outside.any():
            raise ValueError(
                f"{self!r} reaches memductances between {low:.6g} and {high:.6g} only, "
                f"got {float(memductance[outside][0]):.6g}"
            )
        return self._invert(memductance)

    @property
    def reachable(self) -> tuple[float, float]:
        """The limits of W. They lie inside ``bounds`` if those are not tight."""
        return self._survey().limits

    @property
    def lipschitz(self) -> float:
        """β, the largest slope of W."""
        return self._survey().slope

    @property
    def flux_scale(self) -> float:
        """The flux over which W changes markedly: 1 for the arctan law."""
        if foothill := self._survey().foothill:
            return foothill.flux_scale
        low, high = self.reachable
        return (high - low) / (math.pi * self.lipschitz)

    @property
    def working_range(self) -> tuple[float, float]:
        """The memductances that weights are scaled to: as a rule, the middle half of the range."""
        if foothill := self._survey().foothill:
            return foothill.working_range
        return middle_half(*self.reachable)

    @property
    def pulse_length(self) -> float:
        """The default length T of a write pulse, in seconds."""
        return self.flux_scale / self.read_voltage

    def spice(self, flux: str) -> str:
        """W as an ngspice expression, given the expression of the flux. Needed by ``to_spice``."""
        raise NotImplementedError(
            f"{type(self).__name__} has no SPICE form; give it a method spice(self, flux) that "
            "returns W as an ngspice expression"
        )

    def check(self) -> None:
        """Raise ValueError, naming the assumption, if the law breaks Assumption 2 or 3."""
        self._survey()

    def _invert(self, memductance: Tensor) -> Tensor:
        """``flux`` without its range check."""
        return self._survey().invert(self.memductance, memductance)

    def _survey(self) -> Survey:
        return derived(self, "survey", lambda: survey(self))

    def _identity(self) -> object:
        """A cheap value that changes when the law does."""
        if type(self).__module__.startswith("torchmem."):  # no public attribute shapes its curve
            return type(self).memductance, vars(self).get("memductance"), self.bounds
        return fingerprint(self)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_surveyed"}

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


# Functions and not methods, because a user's law may have attributes of any public name.
def flux_at(law: Memristor, memductance: Tensor) -> Tensor:
    """``law.flux`` without its range check, for memductances that are known to be in range."""
    return law._invert(memductance)


def reaches(law: Memristor, memductance: Tensor) -> Tensor:
    low, high = law.reachable
    if not law._reaches_its_ends:
        return (memductance > low) & (memductance < high)
    rounding = 1e-12 * high
    return (memductance >= low - rounding) & (memductance <= high + rounding)


def stated_write_voltage(law: Memristor) -> float:
    """Infinite for a law that keeps the default, such as the arctan law, which has no volts."""
    stated = any(
        "write_voltage" in vars(owner)
        for owner in (law, *type(law).__mro__)
        if owner is not Memristor
    )
    return law.write_voltage if stated else math.inf


def identity_of(law: Memristor) -> object:
    """Equal for as long as ``law`` is the same object with the same curve."""
    return id(law), law._identity()


def derived(law: Memristor, name: Hashable, build: Callable[[], T]) -> T:
    """``build()``, remembered until the law changes, as it may with one of its attributes."""
    identity = law._identity()
    known: tuple[object, dict[Hashable, Any]] | None = vars(law).get("_surveyed")
    if known is None or known[0] != identity:
        known = vars(law)["_surveyed"] = identity, {}
    if name not in known[1]:
        with torch.inference_mode(False), torch.no_grad():
            known[1][name] = build()
    value: T = known[1][name]
    return value


def surveyed_fluxes(law: Memristor) -> Tensor:
    """Ascending fluxes that are dense where the law bends."""
    return law._survey().fluxes
