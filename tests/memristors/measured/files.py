"""Made-up measurements, and files that hold them."""

from itertools import zip_longest

import numpy as np

from tests.support import FIXTURES
from torchmem.memristors.measured.choice import Reading
from torchmem.memristors.measured.curve_file import read_runs

CURVES = FIXTURES / "curves"


def read(path, **keywords):
    """Each run's axis and conductances, as lists."""
    runs, _ = read_runs(path, Reading(**keywords), by_pulse=False)
    return [(run.axis.tolist(), run.values.tolist()) for run in runs]


def as_columns(trains, names=(), delimiter=",", gap=""):
    rows = zip_longest(*([f"{value:.6e}" for value in train] for train in trains), fillvalue=gap)
    return "".join(delimiter.join(row) + "\n" for row in [names, *rows] if row)


def ramps(rising, count=12):
    """Trains of unequal length between 1.6 and 2.5 mS. Those that rise end at their steepest."""
    random, trains = np.random.default_rng(0), []
    for _ in range(count):
        x = np.linspace(0, 1, random.integers(92, 97))
        shape = 0.35 * x + 0.65 * x**2 if rising else 1 - x
        trains.append(1e-3 * (1.62 + 0.85 * shape + 0.01 * random.normal()))
    return trains


def write_ramps(path, rising):
    """As CrossSim's files are: a column of currents at 0.1 V for each ramp."""
    trains = ramps(rising)
    names = [f"rmp{number + 1}" for number in range(len(trains))]
    path.write_text(as_columns([0.1 * train for train in trains], names))
    return path


def write_normalised(path):
    """As aihwkit's file is: no header, a column for each branch, and much correlated noise."""
    x, white = np.linspace(0, 1, 400), np.random.default_rng(0).normal(size=(2, 402))
    up, down = (0.13 * np.convolve(noise, [0.75, 0.55, 0.35], "valid") for noise in white)
    path.write_text(as_columns([2 * x - 1 + up, 2 * np.exp(-3 * x) - 1 + down]))
    return path
