"""Each layout that laboratories use gives its numbers, or a question that names a keyword."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchmem as tm
from tests.memristors.measured.files import CURVES, as_columns, read, write_normalised, write_ramps

from_csv = tm.TabulatedMemristor.from_csv
G = [2.5e-6, 5e-6, 8e-6, 10e-6, 12.5e-6]


def rows(header, row):
    values = ({"n": n, "g": g * 1e6, "r": 1e-3 / g, "i": g * 2e5} for n, g in enumerate(G))
    return "\n".join([header, *(row.format(**value) for value in values)]).lstrip("\n") + "\n"


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return tmp_path / "a.csv"

    return save


def ends(law):
    return law.points[1].min(), law.points[1].max()


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        (rows("G (uS)", "{g:g}"), {}),
        (rows("Device 7, March\nPoints,5\n\nG\nuS", "{g:g}") + "End of data\n", {}),
        (rows("# G (uS)", "{g:g}"), {}),
        (rows("G (uS)", "{g:.1f}").replace(".", ","), {}),
        (rows("", "{g:.1f}").replace(".", ","), {"unit": "uS", "decimal": ","}),
        (rows("", "{g:g}e-6"), {"quantity": "conductance"}),
        (rows("", "{n} {g:g}"), {"unit": "µS"}),
        (rows(",G_read_uS", "{n},{g:g}"), {}),
        (rows("pulse_idx,G_LTP (uS)", "{n},{g:g}"), {}),
        (rows("PulseIdx;LTP [µS]", "{n};{g:g}"), {}),
        (rows("pulse number  R (kOhm)", "{n}  {r:g}"), {}),
        (rows("n,Resistance / MΩ", "{n},{r:g}e-3"), {}),
        (rows("n,R (k?)", "{n},{r:g}"), {"unit": "kΩ"}),
        (rows("i,R (kΩ),I (uA)", "{n},{r:g},1"), {}),
        (rows("n,R (kΩ),I (uA)", "{n},1,{i:g}"), {"measured_at": 0.2}),
        (rows("n,I_read @ -0.2 V (µA)", "{n},-{i:g}"), {"measured_at": -0.2}),
        (rows("n,Ch1 (uA)", "{n},{i:g}"), {"measured_at": 0.2}),
        (rows("t,G (uS)", "{n}.5,{g:g}"), {"columns": "g (us)"}),
        (rows("", "-1,{n},{r:g},{g:g}"), {"columns": 3, "unit": "uS"}),
        (rows("", "-1,{n},{r:g},{g:g}"), {"columns": (1, 2), "unit": "kohm"}),
        (
            rows("a,b (nA)", "{n},{i:g}e3"),
            {"columns": {"pulse": 0, "current": 1}, "measured_at": 0.2},
        ),
        ("G (uS),2.5,5,8,10,12.5\n", {}),
        ("Title\npulse\t0\t1\t2\t3\t4\nGup\tuS\t2.5\t5\t8\t10\t12.5\n", {}),
        ("2.5 5 8 10 12.5\n", {"unit": "uS"}),
    ],
)
def test_every_layout_gives_the_same_points(text, keywords, saved):
    ((pulses, values),) = read(saved(text), **keywords)
    assert pulses == [0, 1, 2, 3, 4]
    assert values == pytest.approx(G, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        (rows("", "{g:g}"), {}, "quantity=.*measured_at=.*conductance_range="),
        (rows("", "{g:.1f}").replace(".", ","), {"unit": "uS"}, "one number or two.*decimal="),
        (rows("", "{r:g},{g:g}"), {"unit": "uS"}, r"columns=.*\n  0: 400  200 .*\n  1: 2.5  5 "),
        (rows("", "{r:g},{g:g}"), {"unit": "uS", "columns": [0, 1]}, "share no values"),
        (rows("", "{n}0,{g:g}"), {"unit": "uS"}, "column 0 may count the pulses.*'pulse'"),
        (rows("n,I", "{n},{i:g}"), {}, "holds currents; pass measured_at="),
        (rows("n,I", "{n},{i:g}").replace("1.6", "-1.6"), {"measured_at": 1}, "line 4.*one sign"),
        (rows("n,R", "{n},{r:g}").replace("125", "9.91e37"), {}, "line 4.*overflow"),
        (rows("n,R", "{n},{r:g}").replace("125", "0"), {}, "line 4.*must be positive"),
        (rows("n,R", "{n},{r:g}"), {"measured_at": 1}, "holds a resistance.*columns="),
        (rows("G (uS)", "{g:g}"), {"unit": "nS"}, "contradicts unit='nS'"),
        (rows("G (uS)", "{g:g}"), {"conductance_range": (1, 2)}, "contradicts conductance_range"),
        (rows("G (a.u.)", "{g:g}"), {}, "unit 'au'.*conductance_range="),
        (rows("G/1000", "{g:g}"), {}, "unit '1000'"),
        (rows("G (10^-6 S)", "{g:g}"), {}, "unit .* is unknown"),
        (rows("log G", "{g:g}"), {}, "quantity="),
        (rows("G (uS)", "{g:g}"), {"columns": "H"}, "names 'H'.*\n  0: 'G"),
        (rows("G (uS)", "{g:g}"), {"quantity": "ohms"}, "quantity must be one of"),
        (rows("G (uS)", "{g:g}"), {"unit": "V"}, "unit must be one of"),
        (rows("G", "{g:g}"), {"unit": "uS", "measured_at": 1}, "conductance, but measured_at"),
        (rows("G", "{g:g}"), {"conductance_range": (2, 1)}, "lowest < highest"),
        (rows("G (uS)", "{g:g}").replace("8", "NaN"), {}, "line 4.*'NaN' is not a number"),
        (rows("G1,G2", "{g:g},{g:g}").replace("8,8", "8,"), {}, "line 4, column 'G2'.*missing"),
        (rows("G1,G2", "{g:g},{g:g}").replace("2.5,2.5", ",2.5"), {}, "line 2.*missing"),
        (rows("G1,G2", "{g:g},{g:g}") + "OVER,13\n", {}, "line 7.*'OVER' is not a number"),
        (rows("G1,G2", "{g:g},{g:g}") + "Sum,38\n", {"columns": 1}, "line 7.*'Sum'"),
        (rows("G1 G2", "{g:g} {g:g}") + "13\n", {}, "line 7 has fewer values"),
        ("1,2,3,4,5.5\n" * 4, {"unit": "uS"}, "layout='rows' or layout='columns'"),
        ("G1,w,x,y,z\nG2,1,2,3,4\n", {}, "no numbers in row 'G1'"),
        (rows("n probe tip R T", "{n} 1 {r:g} 300"), {}, "more words than the rows have values"),
        ("G (uS),1,2,,4,5\n", {}, "line 1, row 'G.*missing"),
    ],
)
def test_what_is_unclear_is_asked(text, keywords, message, saved):
    with pytest.raises(ValueError, match=f"a.csv: .*{message}"):
        from_csv(saved(text), 1e-3, **keywords)


def test_a_few_ohms_without_a_unit_warn(saved):
    with pytest.warns(UserWarning, match="2.5 is taken as ohms; pass unit="):
        read(saved(rows("R", "{g:g}")))


def test_each_train_may_have_its_own_pulse_column(saved):
    text = rows("pulse_up,G_up (uS),pulse_down,G_down (nS)", "{n},{g:g},1{n},{r:g}") + "5,13,,\n"
    (up, rising), (down, falling) = read(saved(text))
    assert (up, down) == ([0, 1, 2, 3, 4, 5], [10, 11, 12, 13, 14])
    assert (rising[-1], falling[-1]) == (13e-6, 80e-9)


@given(
    st.lists(st.integers(6, 20), min_size=1, max_size=5),
    st.sampled_from([",", ";", "\t", "|", ", "]),
    st.sampled_from(["", "NaN"]),
    st.sampled_from(["named", "numbered", "no header", "rows"]),
    st.booleans(),
)
def test_trains_come_back_as_they_were_saved(
    tmp_path_factory, lengths, delimiter, gap, form, comma
):
    trains = [np.linspace(1e-6 * (1 + at / 10), 9e-6, count) for at, count in enumerate(lengths)]
    names = [f"G{at}" if form == "named" else f"rmp{at}" for at in range(len(trains))]
    text = as_columns(trains, () if form == "no header" else names, delimiter, gap)
    if form == "rows":
        cells = zip(*(line.split(delimiter) for line in text.splitlines()), strict=True)
        text = "\n".join(map(delimiter.join, cells))
    path = tmp_path_factory.mktemp("trains") / "a.csv"
    path.write_text(text.replace(".", ",") if comma and "," not in delimiter else text)
    found = read(
        path, quantity="conductance", decimal="," if comma and "," not in delimiter else "."
    )
    assert len(found) == len(trains)
    for (_, values), train in zip(found, trains, strict=True):
        np.testing.assert_allclose(values, train, rtol=1e-6)


@pytest.mark.parametrize("columns", [None, "rmp3", [0, 5]])
@pytest.mark.parametrize("rising", [True, False])
def test_ramps_of_currents_give_one_law_with_bounds_near_them(rising, columns, tmp_path):
    path, step = write_ramps(tmp_path / "ramps.csv", rising), 1e-3 if rising else -1e-3
    with pytest.raises(ValueError, match=r"(?s)measured_at=.*0: 'rmp1'.*12 in all"):
        from_csv(path, step, columns=columns)
    low, high = from_csv(path, step, columns=columns, measured_at=0.1).bounds
    assert 1.15e-3 < low < 1.65e-3
    assert 2.45e-3 < high < 3.1e-3


@pytest.mark.parametrize("branch", ["rising", "falling"])
def test_normalised_noisy_branches_fit_in_a_given_range(branch, tmp_path):
    path = write_normalised(tmp_path / "a.csv")
    with pytest.raises(ValueError, match="conductance_range="):
        from_csv(path, 1e-3)
    law = from_csv(path, 1e-3, conductance_range=(1e-6, 1e-5), branch=branch)
    assert len(law.points[0]) == 400
    assert 1e-6 < law.working_range[0] < law.working_range[1] < 1e-5


def test_a_run_with_two_branches_names_them_and_asks():
    path = CURVES / "made_up_two_branches.txt"
    with pytest.raises(
        ValueError, match=r"fall in lines 2 to 11, and rise in lines 11 to 21.*branch="
    ):
        from_csv(path, 1e-3)
    assert ends(from_csv(path, 1e-3, branch="rising")) == pytest.approx((6.4e-9, 33.6e-9), rel=1e-3)
    assert ends(from_csv(path, 1e-3, branch="falling")) == pytest.approx((6.4e-9, 14e-9), rel=1e-3)


def test_in_a_column_alone_a_row_is_a_pulse():
    law = from_csv(CURVES / "made_up_one_column.csv", 0.5)
    assert law.points[0].tolist() == [0.5 * pulse for pulse in range(20)]


@pytest.mark.parametrize(("columns", "volts"), [(2, -0.4), (3, 0.4), ((1, 3), -0.4)])
def test_a_steep_fall_without_a_header_fits_once_its_column_is_named(columns, volts):
    path = CURVES / "made_up_no_header.dat"
    with pytest.raises(ValueError, match=r"(?s)columns=.*0: -0.4 .*3: 1.2002E-04"):
        from_csv(path, -1e-3)
    law = from_csv(path, -1e-3, columns=columns, measured_at=volts)
    assert ends(law) == pytest.approx((1.3333e-7, 3.0005e-4), rel=1e-4)
    assert law.bounds[1] < 3.4e-4


@pytest.mark.parametrize(("branch", "points"), [("rising", 22), ("falling", 28)])
def test_labelled_rows_are_two_trains_of_each_branch(branch, points):
    assert len(from_csv(CURVES / "made_up_rows.txt", 1e-3, branch=branch).points[0]) == points


def test_decorated_headers_and_a_note_of_two_lines_need_no_keyword():
    law = from_csv(CURVES / "made_up_notes.csv", 1e-3)
    assert (len(law.points[0]), ends(law)) == (8, (2e-6, 15.22e-6))


@pytest.mark.parametrize(
    "text",
    [
        rows("n,I @0.2V (uA)", "{n},{i:g}"),
        rows("n;I (uA) at 200 mV", "{n};{i:g}"),
        rows("n,Vread (V),I (uA)", "{n},-0.201,-{i:g}"),
        rows("n,read_voltage [mV],V,I (uA)", "{n},200,3,{i:g}"),
    ],
)
def test_a_read_voltage_in_the_file_is_held_against_the_one_given(text, saved):
    assert read(saved(text), measured_at=0.2)[0][1] == pytest.approx(G, rel=1e-12, abs=0)
    with pytest.warns(UserWarning, match=r"gives 0.2(01)? V, but .* measured_at=0.1"):
        read(saved(text), measured_at=0.1)


def test_a_train_that_is_left_out_for_its_name_is_named(saved):
    path = saved(rows("n,G1 (uS),G2 (uS),again,T", "{n},{g:g},{g:g},{g:g},{r:g}"))
    with pytest.warns(UserWarning, match="column 'again' looks like a train.*columns=") as caught:
        assert len(read(path)) == 2
    assert len(caught) == 1
    assert len(read(path, columns=[1, 2])) == 2
    assert len(read(path, columns=[1, 2, 3], unit="uS")) == 3
    assert len(read(saved(rows("n,G1 (uS),G2 (uS),T", "{n},{g:g},{g:g},{r:g}")))) == 2
