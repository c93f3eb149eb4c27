"""Whole chips in one line: ``model.to_memristive(**torchmem.presets.pcm())``.

Each preset is a new, plain dict of options, so it can be merged with others and swept.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from torchmem import _checks
from torchmem.circuit.imperfections import Imperfections
from torchmem.circuit.instrument import Instrument
from torchmem.circuit.statistics import Statistics
from torchmem.encoding.settings import Encoding
from torchmem.memristors import VTEAMMemristor

__all__ = ["hermes", "oxide", "pcm", "rram", "standard_pcm"]

_DAY = 86_400.0
_SHARES = np.unique(np.concatenate([np.linspace(0, 1, 41), np.geomspace(1e-3, 0.5, 40)]).round(6))


def _drawn(statistics: Statistics) -> dict[str, Any]:
    """One memristor of a pair holds the weight, and the other is at 0."""
    return {
        "statistics": statistics,
        "imperfections": Imperfections(),
        "mapping": "low",
        "digital_bias": True,
    }


def pcm() -> dict[str, Any]:
    """Phase-change memory from 0 to 25 µS, with digital biases and no converters.

    Measured: programming error, drift and 1/f noise, on a million devices, by Nandakumar and others
    (ICECS 2019) and Joshi and others (Nature Communications 11, 2473, 2020). The numbers are those
    of aihwkit's fit. Made up: the read voltage and τ, which matter only for energy, and that the
    fit is trusted for ten years.
    """
    u = _SHARES.clip(1e-7)
    return _drawn(
        Statistics(
            name="PCM",
            conductances=25e-6 * _SHARES,
            error=1e-6 * (0.26348 + 1.9650 * u - 1.1731 * u**2),
            drift=(0.0244 - 0.0155 * np.log(u)).clip(0.049, 0.1),
            drift_spread=(-0.0059 - 0.0125 * np.log(u)).clip(0.008, 0.045),
            noise=(0.0088 / (u**0.65).clip(1e-3)).clip(max=0.2),
            drift_start=20.0,
            read_time=250e-9,
            longest=3653 * _DAY,
        )
    )


def standard_pcm() -> dict[str, Any]:
    """The tile of Rasch and others (Nature Communications 14, 2023), a benchmark of the field.

    It has the measured cells of ``pcm``. The rest is that paper's model, and no chip's: 512 inputs
    a tile, 8-bit converters, an ADC that ends at 10 cells' current and has a noise of 0.04 cells',
    a scale for each output, and static ranges. Its short-term noise of the weights is stood in for
    by a read noise that is as large on the paper's test matrix. Its wires are left out.
    """
    flaws = Imperfections(dac_bits=8, adc_bits=8, adc_range=10, output_noise=0.04, read_noise=0.028)
    encoding = Encoding(clip=None, equalise=None, centre=False, ranging="static")
    return pcm() | {"imperfections": flaws, "tile": (1024, 512), "default_encoding": encoding}


# For each number of devices in a cell: its top in µS, t₀ in s, and the programming error in µS.
# Then the spread of ν and the 1/f noise, each as: up to which u it follows ln u, the slope, offset
# and floor there, and the polynomial beyond.
_HERMES: dict[int, tuple[Any, ...]] = {
    1: (
        10.35, 200.0, (0.15781817, 2.32443916, -2.16310839, 0.68841818),
        (0.3039, -0.0120, -0.0023, 0.0124, (0.0104, 0.0116, -0.0165)),
        (0.1591, -0.0078, 0.0038, 0.0179, (0.0088, 0.0768, -0.1352, 0.0664)),
    ),
    2: (
        20.7, 300.0, (0.16603222, 4.71806468, -8.48101252, 4.68961419),
        (0.3055, -0.0117, -0.0057, 0.0091, (0.0073, 0.0093, -0.0118)),
        (0.16, -0.0117, -0.0069, 0.015, (0.0123, 0.0211, -0.0280, 0.0069)),
    ),
}  # fmt: skip


def hermes(devices: int = 2) -> dict[str, Any]:
    """IBM's HERMES chip, with one or two phase-change devices in a cell, and ``encoding="auto"``.

    Measured: programming error, drift and 1/f noise, by Le Gallo and others (Nature Electronics 6,
    2023). The numbers are those of aihwkit's fit. From the chip too: 256×256 weights a tile, and
    8-bit converters. Made up: the read voltage and τ, that the fit is trusted for ten years, and
    the encoding, which is torchmem's.
    """
    if _checks.integer("devices", devices) not in _HERMES:
        raise ValueError(f"devices must be 1 or 2, got {devices}")
    top, start, error, spread, noise = _HERMES[devices]
    u = _SHARES.clip(1e-7)

    def curve(
        joint: float, slope: float, offset: float, floor: float, beyond: Any, most: float = 0.04
    ) -> Any:
        return np.where(
            u < joint, (slope * np.log(u) + offset).clip(floor, most), polyval(u, beyond)
        )

    statistics = Statistics(
        name="HERMES" + ", one device" * (devices == 1),
        conductances=1e-6 * top * _SHARES,
        error=1e-6 * polyval(u, error),
        drift=curve(0.0945, -0.0387, -0.0182, 0.072, (0.0736, -0.0126, -0.0436), most=0.13),
        drift_spread=curve(*spread),
        noise=curve(*noise),
        drift_start=start,
        read_time=512e-9,
        longest=3653 * _DAY,
    )
    flaws = Imperfections(dac_bits=8, adc_bits=8)
    return _drawn(statistics) | {
        "imperfections": flaws,
        "tile": (512, 256),
        "default_encoding": Encoding(),
    }


def rram() -> dict[str, Any]:
    """The resistive RAM of NeuRRAM, from 0 to 40 µS, with digital biases and no converters.

    Measured: the error after a second, a day and two days, by Wan and others (Nature 608, 2022).
    The numbers are those of aihwkit's fit, which has no read noise; no other age is covered. Made
    up: the read voltage and τ, and that a cell's error keeps its sign from one age to the next.
    """
    coefficients = (
        (0.348, 16.030, -43.853, 45.393, -16.815),
        (0.701, 22.086, -50.773, 47.095, -16.458),
        (0.782, 20.274, -43.507, 37.062, -11.934),
    )
    u = np.linspace(0, 1, 65)
    errors = [1e-6 * polyval(u, row) for row in coefficients]
    times = 1.0, _DAY, 2 * _DAY
    return _drawn(Statistics(name="RRAM", conductances=40e-6 * u, error=errors, times=times))


def oxide() -> dict[str, Any]:
    """An oxide chip that is simulated pulse by pulse. It needs ``calibration=``.

    From NeuRRAM: conductances from 1 to 40 µS, written to ±1 µS with one read at 0.2 V after each
    pulse, on 256×256 arrays. From IBM's HERMES chip: 8-bit converters, and a product in some
    hundreds of nanoseconds (τ is 100 ns). Made up: the VTEAM dynamics, every spread and noise, and
    the instrument's bits and shortest pulse.
    """
    device = VTEAMMemristor(
        r_on=25e3, r_off=1e6, v_on=-1.0, v_off=1.2, k_on=-1e-2, k_off=1e-2,
        alpha_on=3, alpha_off=3, thickness=10e-9, resistance="exponential",
    )  # fmt: skip
    flaws = Imperfections(
        variation=0.1,
        threshold_variation=0.1,
        write_noise=0.3,
        read_noise=0.01,
        dac_bits=8,
        adc_bits=8,
    )
    return {
        "memristor": device,
        "imperfections": flaws,
        "instrument": Instrument(meter_bits=8, source_bits=8, max_reads=1, shortest_pulse=10e-9),
        "epsilon": 1e-6,
        "tile": (256, 256),
        "tau": 100e-9,
    }
