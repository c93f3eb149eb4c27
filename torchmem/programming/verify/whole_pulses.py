"""Write-verify with one rising and one falling pulse, which are never resized."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchmem import _checks
from torchmem._tensors import Interpolant
from torchmem.chip.paths import Paths
from torchmem.nn.state.hardware import MISSED
from torchmem.programming.algorithms.listings import read_cells
from torchmem.programming.algorithms.record import WriteRecord
from torchmem.programming.datasheet import Datasheet
from torchmem.programming.settings import WriteSettings
from torchmem.programming.verify.bench import SaturatedBench
from torchmem.programming.verify.doses import Polarity
from torchmem.programming.verify.loop import StallFinder
from torchmem.programming.verify.settings import VerifySettings, verify_settings

_POINTS = 513
_WIDENING = 1.25  # of a cell's tolerance, each time that it overshoots
_PROGRESS = 0.9  # of a cell's error: the most that a spell of pulses may leave


@dataclass(frozen=True)
class WholePulse:
    """The pulse of one polarity.

    Attributes:
        move: How far it takes a nominal cell, as a function of the memductance. Both ways positive.
        count: A scale of memductances on which it moves a nominal cell by 1.
    """

    volts: float
    width: float
    move: Interpolant
    count: Interpolant

    @classmethod
    def of(cls, side: Polarity, volts: float, width: float, settings: VerifySettings) -> WholePulse:
        device = settings.datasheet.device
        grid = torch.linspace(*settings.usable, _POINTS, dtype=torch.float64, device=device)
        counts = side.position(grid) / (side.speed(grid.new_tensor([volts])) * width)
        order = counts.argsort()
        after = Interpolant(counts[order], grid[order])(counts + 1)
        moves = (after.clamp_(*settings.spec.memristor.reachable) - grid).abs_()
        return cls(volts, width, Interpolant(grid, moves), Interpolant(grid, counts))


@dataclass(frozen=True, kw_only=True)
class WholePulseSettings(VerifySettings):
    """``epsilon`` is the furthest that a cell may be left off. Most come nearer.

    Attributes:
        step: The mean of what the two pulses do in the middle of the working range.
        finest: The settings that say how near is near enough, however small the pulses.
    """

    falling: WholePulse
    rising: WholePulse
    step: float
    finest: VerifySettings

    @property
    def states(self) -> float:
        """How many such steps there are between the ends of the range."""
        return (self.usable[1] - self.usable[0]) / self.step

    def pulses(self, signs: Tensor) -> tuple[Tensor, Tensor]:
        """The amplitudes and widths."""
        down, up, rising = self.falling, self.rising, signs > 0
        volts = torch.full_like(signs, down.volts).masked_fill_(rising, up.volts)
        return volts, torch.full_like(signs, down.width).masked_fill_(rising, up.width)

    def moves(self, memductances: Tensor, signs: Tensor) -> Tensor:
        """How far pulses of these signs take nominal cells."""
        at = memductances.clamp(*self.usable)
        return self.rising.move(at).where(signs > 0, self.falling.move(at))

    def needed(self, memductances: Tensor, targets: Tensor) -> Tensor:
        """How many pulses take nominal cells to their targets."""
        ends = torch.stack([targets, memductances]).clamp_(*self.usable)
        return torch.sub(*self.rising.count(ends)).maximum(torch.sub(*self.falling.count(ends)))


def whole_pulse_settings(
    options: WriteSettings, datasheet: Datasheet, layer: int, number: int
) -> WholePulseSettings:
    """As ``verify_settings``."""

    def with_epsilon(epsilon: float | None) -> VerifySettings:
        changed = replace(options, epsilon=[epsilon] * len(options.epsilon))
        return verify_settings(changed, datasheet, layer, number)

    if options.period is not None:
        raise ValueError("whole pulses have their own widths, so leave period unset")
    finest = with_epsilon(None)
    falling, rising = _stated_pulses(finest)
    low, high = finest.spec.memristor.working_range
    grid = torch.linspace(low, high, 33, dtype=torch.float64, device=datasheet.device)
    middle = grid.new_tensor([finest.spec.middle])
    step = float(falling.move(middle) + rising.move(middle)) / 2
    largest = float(falling.move(grid).maximum(rising.move(grid)).max())
    default = 0.75 * largest + finest.epsilon
    if (epsilon := options.epsilon[number] or default) < largest / 2:
        raise ValueError(
            f"epsilon {epsilon:.3g} is finer than whole pulses can write "
            f"{_checks.label(finest.spec.name)}, as one moves a cell by up to {largest:.3g}; use "
            f"at least {0.51 * largest:.3g}, or leave it unset"
        )
    enough = epsilon if epsilon > default else min(epsilon, max(step / 8, finest.epsilon))
    finest = with_epsilon(enough)
    most = options.max_pulses or 200 + math.ceil(40 * (high - low) / step)
    shared = {field.name: getattr(finest, field.name) for field in fields(finest)}
    shared |= {"epsilon": epsilon, "max_pulses": most}
    return WholePulseSettings(**shared, falling=falling, rising=rising, step=step, finest=finest)


def _stated_pulses(settings: VerifySettings) -> list[WholePulse]:
    """The instrument's, or else those that the device was measured with."""
    instrument, law = settings.meter.instrument, settings.spec.memristor
    where = f"{_checks.label(settings.spec.name)}, which has {law!r}"
    voltages = instrument.pulse_voltages or getattr(law, "pulse_voltages", None)
    widths = instrument.pulse_widths or getattr(law, "pulse_widths", None)
    if not (voltages and widths):
        raise ValueError(
            f"no pulse was measured for {where}; state one, as in Instrument(whole_pulses=True, "
            "pulse_voltages=(-2.0, 1.5), pulse_widths=1e-7)"
        )
    pulses = []
    for side, volts, width in zip(settings.sides, voltages, widths, strict=True):
        given = float(settings.meter.on_grid(torch.tensor(abs(volts)).double(), math.inf))
        given = given if settings.meter.voltage_step else abs(volts)
        if not side.threshold < given or abs(volts) > settings.max_voltage * (1 + 1e-9):
            raise ValueError(
                f"a whole pulse of {volts:g} V cannot write {where}: it must be beyond the "
                f"threshold of {side.threshold:g} V, and at most {settings.max_voltage:g} V"
            )
        if width < settings.shortest:
            raise ValueError(
                f"a pulse of {width:g} s is below shortest_pulse={settings.shortest:g}"
            )
        pulses.append(WholePulse.of(side, given, width, settings))
    return pulses


def write_whole(bench: SaturatedBench, record: WriteRecord, hasty: bool = False) -> None:
    """Pulse and read, for as long as one more pulse would bring a nominal cell nearer.

    A cell is stalled if a spell of pulses that should have been plenty has hardly helped. ``hasty``
    makes the spells short, which suits a cell that will be visited again.
    """
    settings, paths, targets = record.settings, record.paths, record.targets
    assert isinstance(settings, WholePulseSettings)
    signal = bench.signal(paths.layers, settings.repeats, brief=True)
    least, most = settings.finest.tolerances(targets), settings.tolerances(targets)
    share = torch.full_like(targets, 0.5)  # of a pulse's move, that a cell may be off

    def is_off(cells: Tensor, measured: Tensor) -> Tensor:
        errors = targets[cells] - measured
        allowed = (share[cells] * settings.moves(measured, errors)).minimum(most[cells])
        return errors.abs() > allowed.maximum(least[cells])

    def spell(cells: Tensor, measured: Tensor) -> Tensor:
        needed = settings.needed(measured, targets[cells])
        return needed + 3 if hasty else 2 * needed + 16

    cells, none = torch.arange(len(paths), device=targets.device), torch.zeros_like(targets)
    found = read_cells(bench, paths, signal)[:, -1]
    left, gap = spell(cells, found), (targets - found).abs_()
    cells = cells[record.enter(cells, none, none, found, is_off(cells, found))]
    for _ in range(settings.max_pulses):
        if not len(cells):
            return
        signs, along = (targets[cells] - record.measured[cells]).sign_(), paths[cells]
        voltages, widths = settings.pulses(signs)
        bench.send(along, signs, voltages, widths)
        found = read_cells(bench, along, signal)[:, -1]
        errors = targets[cells] - found
        share[cells[errors * signs < 0]] *= _WIDENING
        left[cells] -= 1
        if (stalled := left[cells] <= 0).any():
            over = cells[stalled]
            left[over], now = spell(over, found[stalled]), errors[stalled].abs_()
            stalled[stalled.clone()], gap[over] = now > _PROGRESS * gap[over], now
        off = is_off(cells, found)
        cells = cells[record.enter(cells, signs * voltages, widths, found, off, stalled)]


class MissFinder(StallFinder):
    """Takes a stalled cell as it is. It may be stuck, at its end, too slow or too coarse."""

    counts_reads = False

    def take_back(self, paths: Paths, cells: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
        return torch.zeros_like(cells), torch.zeros_like(targets), self.ends.take(cells)

    def diagnose(self, cells: Tensor, rest: Tensor, targets: Tensor) -> Tensor:
        return torch.full_like(super().diagnose(cells, rest, targets), MISSED)
