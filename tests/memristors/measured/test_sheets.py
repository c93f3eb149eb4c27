"""Workbooks and MATLAB files are read as their text would be, and within the same limit."""

import sys
import zipfile

import numpy as np
import pytest
from scipy.io import savemat

from tests.memristors.measured.files import read

G = [2.125, 5.5, 8.25, 10.0, 12.5]
WANTED = [([0, 1, 2, 3, 4], [float(f"{g}e-6") for g in G])]


def workbook(path, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


ROWS = [
    ["Device 7, 3 V"],
    [],
    ["pulse", "G\n（µS）", "note"],
    *([n, g, 'a, "b"'] for n, g in enumerate(G)),
]


def test_a_workbook_gives_its_only_sheet_of_numbers_or_asks(tmp_path):
    assert read(workbook(tmp_path / "a.xlsx", notes=[["dried for 2 h"]], data=ROWS)) == WANTED
    path = workbook(tmp_path / "b.xlsx", first=[[1, 2]], second=ROWS)
    with pytest.raises(ValueError, match="sheet= with one of 'first', 'second'"):
        read(path)
    assert read(path, sheet="second") == WANTED
    with pytest.raises(ValueError, match=r"line 9.*'#DIV/0!' is not a number"):
        read(workbook(tmp_path / "c.xlsx", data=[*ROWS, [5, "#DIV/0!"]]))


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    path = workbook(tmp_path / "a.xlsx", data=ROWS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"torchmem\[excel\]"):
        read(path)


@pytest.mark.parametrize(
    ("variables", "keywords"),
    [
        ({"G": G, "pulse": np.arange(5), "note": "dry", "volts": 0.2}, {}),
        ({"run": {"pulse": np.c_[:5], "G": np.c_[G]}}, {}),
        ({"data": np.c_[np.arange(5), G]}, {}),
        ({"G1": np.ones(9), "G2": G}, {"sheet": "G2"}),
    ],
)
def test_a_matlab_files_variables_are_columns(variables, keywords, tmp_path):
    savemat(tmp_path / "a.mat", variables, do_compression=True)
    assert read(tmp_path / "a.mat", unit="uS", **keywords) == WANTED


def test_the_limit_holds_for_what_a_file_unpacks_to(tmp_path):
    savemat(tmp_path / "a.mat", {"G": np.zeros(2_000_000)}, do_compression=True)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 11_000_000)
    repeated = workbook(tmp_path / "b.xlsx", data=[["1" * 30_000]] * 400)
    for path in (tmp_path / "a.mat", tmp_path / "a.xlsx", repeated):
        assert path.stat().st_size < 100_000
        with pytest.raises(ValueError, match="when unpacked, is larger than 10 MB"):
            read(path)


def test_a_damaged_matlab_file_is_refused(tmp_path):
    savemat(path := tmp_path / "a.mat", {"G": G})
    data = bytearray(path.read_bytes())
    data[-48] = 200  # the type of the numbers
    path.write_bytes(data)
    with pytest.raises(ValueError, match="MATLAB file cannot be read: it is damaged"):
        read(path)
