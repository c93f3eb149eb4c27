"""A file of another kind is named, and a pulse train that resembles one is read."""

import ast

import numpy as np
import pytest

import torchmem as tm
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


@pytest.mark.parametrize(
    ("reader", "text", "right"),
    [
        (read, as_columns([VOLTS, VOLTS / 1e4], ["V", "I"]), "VTEAMMemristor"),
        (read, as_columns(LOG, ["time", "G"]), "Statistics"),
        (read, as_columns([CYCLE, CYCLE], ["target", "G"]), "Statistics"),
        (read, as_columns([N / 7, VOLTS, CYCLE]), "VTEAMMemristor"),
        (
            tm.PulsedMemristor.from_csv,
            as_columns([2e-6 + 1e-6 * np.sin(N**2)], ["G"]),
            "Statistics",
        ),
        (tm.VTEAMMemristor.from_csv, as_columns([N, CYCLE], ["pulse", "I"]), "PulsedMemristor"),
        (tm.Statistics.from_csv, as_columns([N, CYCLE], ["pulse", "G"]), "PulsedMemristor"),
        (tm.Statistics.from_csv, as_columns([N, VOLTS, CYCLE], ["t", "V", "I"]), "VTEAMMemristor"),
    ],
)
def test_a_file_is_sent_to_its_reader(reader, text, right, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=f"{right}.from_csv"):
        reader(tmp_path / "a.csv")


ROW = ",".join(f"{value:.6e}" for value in CYCLE)


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        (f"Gprog,{ROW}\nGerase,{ROW}\n", {"unit": "S"}),
        (f"cell7,w=1e-6,set,{ROW}\ncell7,w=2e-6,reset,{ROW}\n", {"quantity": "conductance"}),
        (as_columns([np.where(N > 20, -1.5, 2), CYCLE], ["pulse_v", "G"]), {}),
        (as_columns([N, CYCLE], ["pulse (th)", "G"]), {}),
    ],
)
def test_labels_and_other_columns_do_not_block_a_file(text, keywords, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    for _, values in read(tmp_path / "a.csv", **keywords):
        np.testing.assert_allclose(values, CYCLE, rtol=1e-6)


def test_a_stray_cell_is_passed_over_once_the_columns_are_chosen(tmp_path):
    (tmp_path / "a.csv").write_text(as_columns([N, CYCLE], ["pulse", "G"]).rstrip() + ",0.5")
    with pytest.raises(ValueError, match=r"line 41 has 3 values.*columns="):
        read(tmp_path / "a.csv")
    with pytest.warns(UserWarning, match="line 41.*passed over"):
        assert read(tmp_path / "a.csv", columns="G")[0][1] == pytest.approx(CYCLE, rel=1e-6)
