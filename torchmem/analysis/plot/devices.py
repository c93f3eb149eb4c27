"""A device law by itself."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from torchmem import _checks
from torchmem.analysis.plot.axes import Axes, as_array, axes_for, prefixed
from torchmem.dynamics.pulses.sine import states_under_sine
from torchmem.memristors import Memristor, SwitchingMemristor
from torchmem.memristors.kinds import kind_of
from torchmem.nn.state.buffers import checked_memristor


def memductance_curve(memristor: Memristor | None = None, ax: Axes | None = None) -> Axes:
    """W(φ), with the range that weights are mapped to."""
    law = checked_memristor(memristor)
    (floor, ceiling), working = law.reachable, law.working_range
    y, y_unit = prefixed(ceiling, "S")
    if kind_of(law).holds:
        flux, x, x_label = torch.linspace(0, 1, 1001, dtype=torch.float64), 1.0, "state"
    else:
        ends = floor + 0.1 * (working[0] - floor), ceiling - 0.1 * (ceiling - working[1])
        first, last = law.flux(torch.tensor(ends, dtype=torch.float64)).tolist()
        margin = (last - first) / 10
        flux = torch.linspace(first - margin, last + margin, 1001, dtype=torch.float64)
        x, x_unit = prefixed(last - first, "V·s")
        x_label = f"flux φ ({x_unit})"
    ax = axes_for(ax, x_label, f"memductance W ({y_unit})")
    ax.plot(x * as_array(flux), y * as_array(law.memductance(flux)), label=type(law).__name__)
    ax.axhspan(y * working[0], y * working[1], color="0.9", zorder=0, label="working range")
    if ceiling > 50 * floor and not kind_of(law).holds:
        ax.set_yscale("log")
    ax.legend(loc="upper left")
    return ax


def hysteresis(
    memristor: Memristor | None = None,
    amplitude: float | None = None,
    frequencies: Sequence[float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The pinched I–V loop under V = amplitude·sin(2πft), which narrows as f rises.

    Each loop starts at the bottom of the working range. By default the amplitude is the read
    voltage, and the slowest of three loops crosses that range. For a device with thresholds the
    default amplitude is twice the larger threshold.
    """
    law = checked_memristor(memristor)
    if (kind := kind_of(law)).drawn:
        raise ValueError(
            "a cell that is drawn from statistics never moves, so it has no hysteresis"
        )
    usual = min(2 * max(map(abs, kind.thresholds)), law.write_voltage)
    volts = _checks.optional_positive("amplitude", amplitude) or usual or law.read_voltage
    start, end = law.flux(torch.tensor(law.working_range, dtype=torch.float64)).tolist()
    angle = torch.linspace(0, 2 * math.pi, 801, dtype=torch.float64)
    voltage = volts * angle.sin()
    if frequencies is None:
        speed = volts / math.pi  # the mean over a period, of the positive half alone
        if isinstance(law, SwitchingMemristor):
            rates = kind.rate(angle.new_tensor((start + end) / 2), voltage)
            speed = float(rates.clamp(min=0).mean()) or 1 / law.read_time
        frequencies = [speed / (end - start) * factor for factor in (1, 3, 10)]
    currents = []
    for frequency in frequencies:
        period = 1 / _checks.positive("a frequency", frequency)
        if isinstance(law, SwitchingMemristor):
            states = states_under_sine(law, start, volts, period, len(angle))
        else:
            states = start + volts * period / (2 * math.pi) * (1 - angle.cos())
        currents.append(kind.current(states, voltage))
    scale, unit = prefixed(max(float(current.max()) for current in currents), "A")
    ax = axes_for(ax, "voltage V (V)", f"current I ({unit})")
    for frequency, current in zip(frequencies, currents, strict=True):
        label = f"{float(f'{frequency:.3g}'):,.12g} Hz"
        ax.plot(as_array(voltage), scale * as_array(current), label=label)
    ax.locator_params(nbins=5)
    ax.legend(loc="upper left")
    return ax
