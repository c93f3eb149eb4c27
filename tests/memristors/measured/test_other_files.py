"""A file of another kind is named, and a pulse train that resembles one is read."""

import ast

import numpy as np
import pytest

from tests.memristors.measured.files import as_columns, read

N = np.arange(1.0, 41)
VOLTS = 0.05 * np.r_[1:21, 20:0:-1]
LOG = [N, 2e-5 * N**-0.05]
TRAINS = [2e-6 + 8e-6 * (1 - np.exp(-N * rate)) for rate in (0.04, 0.1, 0.25)]
CYCLE = np.r_[TRAINS[1][:20], TRAINS[1][19::-1]]


@pytest.mark.parametrize(
    ("text", "keywords", "kind"),
    [
        (as_columns([VOLTS, VOLTS / 1e4], ["V1", "I1"]), {"measured_at": 1}, "I–V sweep"),
        (as_columns([VOLTS - 0.5, VOLTS - 0.5], ["Bias [V]", "I (mA)"]), {}, "I–V sweep"),
        (as_columns(LOG, ["time", "G (S)"]), {}, "retention log"),
        (as_columns(LOG, ["t (s)", "G (S)"]), {}, "retention log"),
        ("0.6 V,0.8 V,1 V\n" + as_columns(TRAINS, ["G (S)"] * 3), {}, "of 0.6, 0.8, 1 V"),
    ],
)
def test_another_kind_of_file_is_refused_by_name(text, keywords, kind, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=f"seems to be .*{kind}"):
        read(tmp_path / "a.csv", **keywords)


@pytest.mark.parametrize(
    ("columns", "keywords", "kind"),
    [
        ([VOLTS, VOLTS / 1e4], {"columns": 1, "measured_at": 1}, "I–V sweep"),
        (LOG, {"unit": "S"}, "retention log"),
    ],
)
def test_a_doubt_warns_until_the_roles_are_given(columns, keywords, kind, tmp_path):
    (tmp_path / "a.csv").write_text(as_columns(columns))
    with pytest.warns(UserWarning, match=f"{kind}.*pass columns=") as said:
        found = read(tmp_path / "a.csv", **keywords)
    roles = ast.literal_eval(str(said[0].message).rpartition("columns=")[2])
    assert read(tmp_path / "a.csv", **keywords | {"columns": roles}) == found


@pytest.mark.parametrize(
    "text",
    [
        as_columns([np.where(N > 20, -1.5, 2), CYCLE], ["V", "I"]),
        as_columns([1 + 0.001 * np.sin(N), CYCLE], ["V", "I"]),
        as_columns([1 + 1e-4 * VOLTS, CYCLE], ["V", "I"]),
        "2 V,-1.5 V\n" + as_columns([TRAINS[0], TRAINS[1][::-1]], ["I", "I"]),
    ],
)
def test_the_voltages_of_pulses_and_reads_are_no_sweep(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    assert len(read(tmp_path / "a.csv", measured_at=1)[0][1]) == 40
