"""Whole chips in one line: ``model.to_memristive(**torchmem.presets.pcm())``.

Each preset is a new, plain dict of options, so it can be merged with others and swept.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from torchmem.circuit.imperfections import Imperfections
from torchmem.circuit.instrument import Instrument
from torchmem.circuit.statistics import Statistics
from torchmem.memristors import VTEAMMemristor

__all__ = ["oxide", "pcm", "rram"]

_DAY = 86_400.0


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
    shares = np.unique(
        np.concatenate([np.linspace(0, 1, 41), np.geomspace(1e-3, 0.5, 40)]).round(6)
    )
    u = shares.clip(1e-7)
    return _drawn(
        Statistics(
            name="PCM",
            conductances=25e-6 * shares,
            error=1e-6 * (0.26348 + 1.9650 * u - 1.1731 * u**2),
            drift=(0.0244 - 0.0155 * np.log(u)).clip(0.049, 0.1),
            drift_spread=(-0.0059 - 0.0125 * np.log(u)).clip(0.008, 0.045),
            noise=(0.0088 / (u**0.65).clip(1e-3)).clip(max=0.2),
            drift_start=20.0,
            read_time=250e-9,
            longest=3653 * _DAY,
        )
    )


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
    errors = [1e-6 * np.polynomial.polynomial.polyval(u, row) for row in coefficients]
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
