"""How finely a layer learns, and the pulse that moves a nominal cell by one such step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchmem import _checks
from torchmem.circuit.mapping import level_step, nearest_levels
from torchmem.programming.datasheet import Datasheet, LayerSheet
from torchmem.programming.settings import WriteSettings
from torchmem.programming.verify.settings import VerifySettings, least_move, verify_settings
from torchmem.programming.verify.whole_pulses import WholePulseSettings, whole_pulse_settings

_STEPS = 50  # across the working range, by default
_MOST_PULSES = 20  # in one visit of a cell


@dataclass(frozen=True)
class StepSettings:
    """One layer's settings.

    Attributes:
        epsilon: The least change of a memductance that is sent.
        verify: How its cells are read, and written when that is verified.
    """

    epsilon: float
    verify: VerifySettings

    @classmethod
    def of(
        cls, datasheet: Datasheet, layer: int, epsilon: float | None, verified: bool
    ) -> StepSettings:
        def settings(tolerance: float | None) -> VerifySettings:
            options = WriteSettings(epsilon=[tolerance], alpha=[None])
            if datasheet.whole_pulses:
                return whole_pulse_settings(options, datasheet, layer, 0)
            return replace(verify_settings(options, datasheet, layer, 0), max_pulses=_MOST_PULSES)

        spec, usual = datasheet.layers[layer], settings(None)
        where, (low, high) = _checks.label(spec.name), spec.memristor.working_range
        if isinstance(usual, WholePulseSettings):
            if epsilon is not None or spec.flaws.levels:
                raise ValueError(
                    f"whole pulses decide the steps of {where}, so leave epsilon and levels unset"
                )
            return cls(max(usual.step, usual.epsilon * verified), usual)
        if levels := spec.flaws.levels:
            if epsilon is not None:
                raise ValueError(f"{where} moves from level to level, so leave epsilon unset")
            step = level_step(spec.memristor, levels)
            return cls(step, settings(max(step / 8, usual.epsilon)))
        least = least_move(usual.meter, datasheet.device, *usual.sides)
        if epsilon is None:
            epsilon = max((high - low) / _STEPS, least, usual.epsilon * verified)
        elif not least <= epsilon <= (high - low) / 2:
            raise ValueError(
                f"epsilon is a change of memductance, which on {where} must be from {least:.3g}, "
                f"the least that a pulse moves, to {(high - low) / 2:.3g}; got {epsilon:.3g}"
            )
        finest = min(usual.epsilon, epsilon) if verified else usual.epsilon
        return cls(epsilon, settings(max(epsilon / 2, finest)))

    @property
    def spec(self) -> LayerSheet:
        return self.verify.spec

    @property
    def whole(self) -> WholePulseSettings | None:
        """``verify``, if only whole pulses are sent."""
        return self.verify if isinstance(self.verify, WholePulseSettings) else None

    @cached_property
    def working(self) -> tuple[float, float]:
        return self.spec.memristor.working_range

    @cached_property
    def ends(self) -> tuple[float, float]:
        """The memductances beyond which no cell is sent."""
        return self.working if self.spec.flaws.levels else self.verify.usable

    def is_central(self, memductances: Tensor) -> bool:
        """Whether no step of ε would take any of these out of the working range, or near an end."""
        (low, high), (floor, ceiling), step = self.working, self.ends, self.epsilon
        least, most = map(float, memductances.aminmax())
        inside = max(low, floor + step) < least - step and most + step < min(high, ceiling - step)
        return inside and not (self.spec.flaws.levels or self.whole)  # whose steps differ in size

    def snapped(self, memductances: Tensor) -> Tensor:
        levels = self.spec.flaws.levels
        return nearest_levels(memductances, self.spec.memristor, levels) if levels else memductances

    def slopes(self, memductances: Tensor) -> Tensor:
        """dW/dφ of a nominal flux-controlled cell."""
        position, nudge = self.verify.sides[1].position, 1e-3 * self.spec.middle
        return 2 * nudge / (position(memductances + nudge) - position(memductances - nudge))

    @cached_property
    def middle_slope(self) -> float:
        return float(self.slopes(self._grid.new_tensor([self.spec.middle])))

    @cached_property
    def _grid(self) -> Tensor:
        device = self.verify.datasheet.device
        return torch.linspace(*self.working, 33, dtype=torch.float64, device=device)

    @cached_property
    def _longest_doses(self) -> list[float]:
        """Those of a step where the working range is flattest.

        Where a law is flatter still, a cell that only seems to be there would be thrown far.
        """
        above, below = self._grid + self.epsilon / 2, self._grid - self.epsilon / 2
        sides = self.verify.sides
        return [float((side.position(above) - side.position(below)).abs().max()) for side in sides]

    def pulses(self, before: Tensor, moves: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The amplitudes and widths for these ``moves``, and what share of each they will make."""
        settings = self.verify
        if whole := self.whole:
            return *whole.pulses(moves), whole.moves(before, moves) / moves.abs()
        if not (settings.datasheet.kind.holds or settings.shortest):  # both ways are alike
            start, end = settings.sides[1].position(torch.cat([before, before + moves])).chunk(2)
            needed, (volts, speed) = (end - start).abs_(), self._usual[1]
            dose = needed.clamp(max=self._longest_doses[1])
            return torch.full_like(dose, volts), dose / speed, dose / needed
        found, rising = before.new_empty(3, len(before)), moves > 0
        sides = settings.sides, self._longest_doses, self._usual, (~rising, rising)
        for side, longest, (volts, speed), due in zip(*sides, strict=True):
            if not len(places := due.nonzero().squeeze(1)):
                continue
            start = before[places]
            needed = torch.sub(*side.position(torch.stack([start + moves[places], start])))
            dose = needed.clamp(max=longest)
            voltages, widths = torch.full_like(dose, volts), dose / speed
            if settings.shortest:  # a pulse that cannot be shorter has to be weaker
                weaker = side.voltage(dose / settings.shortest).minimum(voltages)
                voltages = settings.meter.on_grid(weaker, settings.max_voltage)
                speeds = side.speed(voltages)
                widths = (dose / speeds).clamp_(settings.shortest, side.longest)
                dose = widths * speeds
            found[:, places] = torch.stack([voltages, widths, dose / needed])
        return found[0], found[1], found[2]

    @cached_property
    def _usual(self) -> list[tuple[float, float]]:
        """Each polarity's amplitude, as the source has it, and the speed that it gives."""
        settings, found = self.verify, []
        for side in settings.sides:
            volts = settings.meter.on_grid(
                self._grid.new_tensor([side.usual]), settings.max_voltage
            )
            found.append((float(volts), float(side.speed(volts))))
        return found
