"""The titanium-dioxide memristor of Strukov, Snider, Stewart and Williams (Nature 453, 2008)."""

from __future__ import annotations

from dataclasses import dataclass, fields

from torch import Tensor

from torchmem.memristors.base import Memristor
from torchmem.memristors.parameters import changed_fields, set_number


@dataclass(frozen=True, kw_only=True, repr=False)
class HPMemristor(Memristor):
    """Linear dopant drift, in SI units: W(φ) = (M₀² − 2kΔR·φ)^(−1/2).

    The doped share x of the film moves as dx/dt = k·I, with k = μ·R_on/D², and the resistance is
    M = R_off − ΔR·x, with ΔR = R_off − R_on. By default the full swing takes 0.805 V·s.

    At either end the memductance holds while the flux goes on counting, so a device that was
    driven past an end needs the same flux back before it moves again. That keeps it an ideal
    flux-controlled memristor, for which Lemma 1 holds; a state that stopped at the end would not
    return after a block signal.

    Attributes:
        r_on, r_off: The two ends of the resistance, in Ω.
        thickness: D, in m.
        mobility: μ, in m²/(V·s).
        r_initial: M₀, the resistance at zero flux, in Ω. By default that of a half-doped film.
        read_voltage: In V: the voltage that stands for a signal of 1.
        write_voltage: In V: the most that a write puts across a memristor.
    """

    r_on: float = 100.0
    r_off: float = 16e3
    thickness: float = 10e-9
    mobility: float = 1e-14
    r_initial: float | None = None
    read_voltage: float = 0.2
    write_voltage: float = 1.0

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            if name != "r_initial" or self.r_initial is not None:
                set_number(self, name)
        if self.r_on >= self.r_off:
            raise ValueError(f"r_on must be below r_off, got {self.r_on:g} and {self.r_off:g}")
        if not self.r_on <= self._initial <= self.r_off:
            raise ValueError(f"r_initial must lie from r_on to r_off, got {self.r_initial:g}")
        object.__setattr__(self, "bounds", (1 / self.r_off, 1 / self.r_on))

    @property
    def _initial(self) -> float:
        return self.r_initial or (self.r_on + self.r_off) / 2

    @property
    def _rate(self) -> float:
        """2kΔR: how fast M² falls with the flux."""
        return 2 * self.mobility * self.r_on / self.thickness**2 * (self.r_off - self.r_on)

    def memductance(self, flux: Tensor) -> Tensor:
        return (self._initial**2 - self._rate * flux).clamp(self.r_on**2, self.r_off**2).rsqrt()

    @property
    def _is_hp(self) -> bool:
        """False for a subclass with a curve of its own, which these closed forms do not fit."""
        return type(self).memductance is HPMemristor.memductance

    def _invert(self, memductance: Tensor) -> Tensor:
        if not self._is_hp:
            return super()._invert(memductance)
        return (self._initial**2 - memductance**-2) / self._rate

    def _charge(self, flux: Tensor) -> Tensor:
        """−2M/(2kΔR), and straight on beyond the ends."""
        squared = flux.mul(-self._rate).add_(self._initial**2)
        inside = squared.clamp(self.r_on**2, self.r_off**2)
        return squared.add_(inside).mul_(inside.rsqrt_()).mul_(-1 / self._rate)

    @property
    def lipschitz(self) -> float:
        return self._rate / 2 / self.r_on**3 if self._is_hp else super().lipschitz

    @property
    def flux_scale(self) -> float:
        """A sixteenth of the full swing. The steepest point, at R_on, is far from any weight."""
        return (self.r_off**2 - self.r_on**2) / self._rate / 16

    @property
    def working_range(self) -> tuple[float, float]:
        """The film from 12.5% to 80% doped: 73% of the swing, and clear of both ends."""
        span = self.r_off - self.r_on
        return 1 / (self.r_off - 0.125 * span), 1 / (self.r_off - 0.8 * span)

    def spice(self, flux: str) -> str:
        if not self._is_hp:
            return super().spice(flux)
        squared = f"{self._initial**2!r} - {self._rate!r}*{flux}"
        return f"1/sqrt(min(max({squared}, {self.r_on**2!r}), {self.r_off**2!r}))"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({changed_fields(self)})"
