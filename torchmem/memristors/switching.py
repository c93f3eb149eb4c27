"""The base class of devices that switch only beyond a threshold."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmem import _checks
from torchmem.memristors.base import Memristor, derived
from torchmem.memristors.switching_survey import SwitchingSurvey, behaviour, survey


class _Default:
    """An attribute that is computed unless a subclass or an instance sets its own."""

    def __init__(self, compute: Callable[[Any], float]) -> None:
        self._compute = compute

    def __get__(self, law: Any, _: type | None = None) -> Any:
        return self if law is None else self._compute(law)


def safe_voltage(thresholds: tuple[float, float]) -> float:
    """A voltage that moves no cell, even one whose thresholds are far below the nominal ones."""
    return 0.4 * min(-thresholds[0], thresholds[1])


class SwitchingMemristor(Memristor):
    """A device whose state holds between two thresholds: d state/dt = rate(state, V).

    The state runs from 0 (least conducting) to 1, and stops at both ends. A positive voltage
    raises it. It is kept in a layer's ``flux`` buffer. A subclass gives ``bounds``, ``thresholds``
    and ``rate``::

        class LinearSwitch(SwitchingMemristor):
            bounds = (1e-6, 40e-6)
            thresholds = (-1.0, 0.8)

            def rate(self, state, voltage):
                return 1e6 * ((voltage - 0.8).clamp(min=0) + (voltage + 1.0).clamp(max=0))

    It may also give ``memductance``, ``current`` and ``scatter``. All of these act element by
    element on tensors that broadcast, leave those unchanged, and are called with states from 0 to 1
    only. A window function may close at the end ahead, but not at the one behind.
    """

    thresholds: tuple[float, float]
    """(negative, positive), in volts: between them the state holds."""

    read_voltage: float = _Default(lambda law: min(0.2, safe_voltage(law.thresholds)))  # type: ignore[assignment]
    """The voltage that stands for a signal of 1: 0.2 V, or 40% of a threshold if that is less."""

    write_voltage: float = _Default(lambda law: 2.5 * max(map(abs, law.thresholds)))  # type: ignore[assignment]
    """The largest voltage that a write puts across a memristor: 2.5 times the larger threshold."""

    read_time: float = 100e-9
    """The default τ, in seconds."""

    _reaches_its_ends = True

    @abstractmethod
    def rate(self, state: Tensor, voltage: Tensor) -> Tensor:
        """d state/dt, per second: zero between the thresholds, else of the voltage's sign."""

    def memductance(self, state: Tensor) -> Tensor:
        """I/V at a small voltage, which is what stands for a weight. By default, linear."""
        low, high = self.bounds
        return low + (high - low) * state

    def current(self, state: Tensor, voltage: Tensor) -> Tensor:
        """I, in amperes. By default the device is ohmic."""
        return self.memductance(state) * voltage

    def scatter(self, state: Tensor, voltage: Tensor) -> Tensor | None:
        """The relative standard deviation of a write pulse's move, from cycle to cycle."""
        return None

    def spice(self, state: str) -> str:
        """``memductance`` as an ngspice expression. The default is for the default."""
        if overrides(self, SwitchingMemristor, "memductance"):
            return super().spice(state)
        low, high = map(float, self.bounds)
        return f"{low!r} + {high - low!r}*{state}"

    def spice_rate(self, state: str, voltage: str) -> str:
        """``rate`` as an ngspice expression. Needed by ``to_spice``."""
        raise NotImplementedError(_no_form(self, "rate"))

    def spice_current(self, state: str, voltage: str) -> str:
        """``current`` as an ngspice expression. Needed by ``to_spice`` unless it is ohmic."""
        if overrides(self, SwitchingMemristor, "current"):
            raise NotImplementedError(_no_form(self, "current"))
        return f"({self.spice(state)})*{voltage}"

    @property
    def flux_scale(self) -> float:
        """The whole range of the state."""
        return 1.0

    @property
    def working_range(self) -> tuple[float, float]:
        """From 5% to 85% of the range, which leaves room for cells that conduct less."""
        low, high = self.reachable
        return low + 0.05 * (high - low), low + 0.85 * (high - low)

    def check(self) -> None:
        """Raise ValueError, naming the rule, if the device breaks one."""
        (least, most), name = self.reachable, type(self).__name__
        for attribute in ("read_voltage", "read_time"):
            _checks.positive(f"{name}.{attribute}", getattr(self, attribute))
        low, high = self.working_range
        if not least * (1 - 1e-9) <= low < high <= most * (1 + 1e-9):
            raise ValueError(
                f"{name}.working_range must rise, within its memductances from {least:.6g} to "
                f"{most:.6g}; got ({low:.6g}, {high:.6g})"
            )

    def _survey(self) -> SwitchingSurvey:
        return derived(self, "survey", lambda: survey(self))

    def _invert(self, memductance: Tensor) -> Tensor:
        return super()._invert(memductance.clamp(*self.reachable)).clamp(0, 1)

    def _identity(self) -> object:
        if type(self).__module__.startswith("torchmem."):
            return super()._identity(), self.thresholds, self.write_voltage
        return behaviour(self).numpy().tobytes()


def _no_form(law: Memristor, what: str) -> str:
    return (
        f"the {what} of {type(law).__name__} has no SPICE form; give it a method "
        f"spice_{what}(self, state, voltage) that returns an ngspice expression"
    )


def overrides(law: Memristor, kind: type, method: str) -> bool:
    """Whether a subclass of ``kind``, or the instance, has put another method in its place."""
    return method in vars(law) or getattr(type(law), method) is not getattr(kind, method)


def scatters(law: Memristor) -> bool:
    return isinstance(law, SwitchingMemristor) and overrides(law, SwitchingMemristor, "scatter")


def switching_survey(law: SwitchingMemristor) -> SwitchingSurvey:
    return law._survey()


def rate_of(law: SwitchingMemristor, state: Tensor, voltage: Tensor) -> Tensor:
    """``law.rate`` in the shape of both arguments, even if it ignores the state."""
    return torch.broadcast_tensors(law.rate(state, voltage), state)[0]
