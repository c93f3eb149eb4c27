"""Whatever is done to a file, a reader gives a result or a ValueError."""

import contextlib
import random
import re

import numpy as np
import pytest

import torchmem as tm
from tests.memristors.measured.files import CURVES, as_columns, read
from torchmem.memristors.measured.choice import Reading
from torchmem.memristors.measured.conditions import read_sweep

N = np.arange(24)
FILES = [
    *(path.read_text() for path in sorted(CURVES.glob("made_up*"))),
    as_columns([N, np.sin(N / 4), np.sin(N / 4) * (1 + N / 9)], ["t (ms)", "V", "I (uA)"], ";"),
    as_columns([N // 3, N // 12 + 1, N % 3, 2 - N / 99], ["cell", "target", "time", "G (uS)"]),
    as_columns([N // 8, 1 + N, 2 + N], ["level", "R 0 s (kΩ)", "R 1 h (kΩ)"], "\t"),
]
PIECES = [
    *'\n\n,,;;\t ."#|-(%\0',
    "",
    "NaN",
    "1e999",
    "1e-999",
    "0",
    "pulse",
    "G",
    "V",
    "time",
    "²",
    "٣",
]
KEYWORDS = [
    *[{}] * 4,
    *({"columns": columns} for columns in (0, [0, 1], {"current": 1}, {"resistance": [1, 2]})),
    *({"unit": "uS"}, {"measured_at": 0.1}, {"decimal": ","}, {"decimal": "."}),
]
READERS = [
    read,
    lambda path, **keywords: read(path, layout="rows", **keywords),
    lambda path, **keywords: read_sweep(path, Reading(**keywords)),
    tm.Statistics.from_csv,
]


def damaged(chance):
    parts = re.split(r"([\n,;\t ])", chance.choice(FILES))
    for _ in range(chance.randint(1, 4)):
        at = int(len(parts) * chance.random() ** 2)
        new = chance.choice([[], [chance.choice(PIECES)], chance.choices(parts or [""], k=3)])
        parts[at : at + chance.choice([0, 1, 1, 1, 8, 999])] = new
    return "".join(parts).encode(chance.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), "replace")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("count", [50, pytest.param(3000, marks=pytest.mark.exhaustive)])
def test_a_damaged_file_gives_a_result_or_a_value_error(count, tmp_path):
    chance, path, results = random.Random(count), tmp_path / "a.csv", 0
    for _ in range(count):
        path.write_bytes(damaged(chance))
        for reader in READERS:
            with contextlib.suppress(ValueError):
                results += bool(reader(path, **chance.choice(KEYWORDS)))
    assert results > count / 10
