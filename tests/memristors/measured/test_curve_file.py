"""Files as people save them give the curve of a clean one, or a message that names the cause."""

import pytest
import torch

import torchmem as tm
from tests.memristors.measured.files import read

FLUX = [0, 0.05, 0.1, 0.15, 0.2]
SIEMENS = [2.5e-6, 6.25e-6, 11e-6, 14.5e-6, 16.125e-6]
MICRO = ["2.5", "6.25", "11", "14.5", "16.125"]


def table(header="flux (V·s),conductance (µS)", row="{f},{g}", end="\n"):
    rows = [row.format(f=f, g=g, n=n) for n, (f, g) in enumerate(zip(FLUX, MICRO, strict=True))]
    return end.join([header, *rows]) + end


def european(text):
    return text.replace(",", ";").replace(".", ",")


FORMS = {
    "clean": table().encode(),
    "byte-order mark": table().encode("utf-8-sig"),
    "utf-16": table().encode("utf-16"),
    "utf-16 big-endian, no mark": table().encode("utf-16-be"),
    "utf-32": table().encode("utf-32"),
    "code page": table(end="\r\n").encode("cp1252"),
    "old mac": table(end="\r").encode(),
    "semicolons and decimal commas": european(table()).encode(),
    "quoted decimal commas": european(table('"flux","G [uS]"', '"{f}","{g}"'))
    .replace(";", ",")
    .encode(),
    "tabs": table().replace(",", "\t").encode(),
    "spaces": table("flux (Vs)   conductance (uS)", "  {f}    {g}").encode(),
    "titles": ("sep=,\nDevice 7, 2026-03-01\nFlux, conductance\n\n" + table()).encode(),
    "blank rows": table(end="\n\n,\n").encode(),
    "upper case": table("FLUX (VS),CONDUCTANCE (US)").encode(),
    "upper-case micro": table("flux,conductance (µS)".upper()).encode(),
    "other order": table("Conductance / μS, Flux / Wb", "{g}, {f}").encode(),
    "rows reversed": "\n".join(table().splitlines()[:1] + table().splitlines()[:0:-1]).encode(),
    "identifiers": table("flux_Vs,conductance_uS").encode(),
    "units below": table("Flux,Conductance\nV s,microsiemens").encode(),
    "numpy comment": table("# phi G(S)", "{f:e} {g}e-6").encode(),
    "more columns": table(
        ",pulse width (s),flux,G (µS),G std (µS),", "{n},1,{f},{g},0.1,"
    ).encode(),
    "comments": table(end="\n# 9,9 was a bad reading\n").encode(),
    "footer": (table() + "\nEnd of data\n").encode(),
    "decorated": table("flux,G up (µS)").encode(),
    "a plain name beside a decorated one": table("flux,LTD G,G (uS),R", "{f},1,{g},2").encode(),
    "line break in a name": table('flux,"conductance\n(µS)"').encode(),
    "line break in a note": table("note,flux,G (uS)", '"one,\r\n\r\n2",{f},{g}').encode(),
    "ditto marks": table("flux,G (uS),note", '{f},{g},"').encode(),
    "a stray quote": ('"Device 7\n' + table("flux,G (uS),size", '{f},{g},2"')).encode(),
    "millivolts": table("flux (mV·s),conductance (nS)", "{f}e3,{g}E+03").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_points(form, tmp_path):
    (tmp_path / "curve.csv").write_bytes(FORMS[form])
    ((flux, conductance),) = read(tmp_path / "curve.csv")
    assert sorted(zip(flux, conductance, strict=True)) == list(zip(FLUX, SIEMENS, strict=True))


@pytest.mark.parametrize(
    "name", ["Pulse", "pulse number", "Pulse #", "pulse_no", "Number of pulses"]
)
def test_a_file_of_pulses_gives_the_curve_of_its_arrays(name, tmp_path):
    (tmp_path / "a.csv").write_text(table(f"{name};G (uS)", "{n};{g}"), encoding="utf-8")
    law, grid = tm.TabulatedMemristor.from_csv(tmp_path / "a.csv", 0.05), torch.linspace(0, 0.2, 9)
    wanted = tm.TabulatedMemristor(FLUX, SIEMENS)
    torch.testing.assert_close(law.memductance(grid), wanted.memductance(grid), rtol=1e-5, atol=0)


def test_many_siemens_without_a_unit_warn(tmp_path):
    (tmp_path / "a.csv").write_text("Units: uS\n" + table("flux,G"))
    with pytest.warns(UserWarning, match="16.125 is taken as siemens"):
        tm.TabulatedMemristor.from_csv(tmp_path / "a.csv")


AMBIGUOUS = "pulse;conductance (nS)\n1;1.250\n2;2.500\n3;3.125\n4;4.000\n"


@pytest.mark.parametrize(("decimal", "first"), [(".", 1.25e-9), (",", 1.25e-6)])
def test_the_decimal_mark_can_be_given(decimal, first, tmp_path):
    (tmp_path / "a.csv").write_text(AMBIGUOUS)
    assert read(tmp_path / "a.csv", decimal=decimal)[0][1][0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (AMBIGUOUS, "line 2: '1.250' may be 1.250 or 1250.*decimal="),
        ("flux;G\n0.5;1,5\n", "no one decimal mark"),
        ("flux,G\n0,5,1,5\n", "line 2 has 4 values.*semicolons"),
        (table("flux,G max (µS)"), "unit 'maxμs'"),
        (table("flux,G (kΩ)"), "unit .* is unknown"),
        (table("flux,G,conductance", "{f},{g},{g}"), "'G' and 'conductance' could each be"),
        (table("time,current"), "'time' may count the pulses"),
        (table().partition("\n")[2], "no header names"),
        (table("pulse,G (uS)", "{n},{g}"), "need flux_per_pulse"),
        (table().replace("6.25", ""), "line 3, column 'conductance .*missing"),
        (table().replace("6.25", "NaN"), "line 3.*'NaN' is not a number"),
        (table().replace("0.1,11", "reset,done"), "line 4.*'reset' is not a number"),
        (table().replace("0.05,", "#DIV/0!,"), "line 3.*'#DIV/0!' is not a number"),
        ("flux,conductance\n", "no numbers"),
        ("", "no numbers"),
        ("PK\x03\x04", "workbook"),
        pytest.param(table() + " " * 10_000_000, "larger than 10 MB", id="huge"),
    ],
)
def test_a_file_that_is_unclear_is_refused_with_its_cause(content, message, tmp_path):
    (tmp_path / "bad.csv").write_text(content, encoding="utf-8")
    with pytest.raises(ValueError, match=f"bad.csv: .*{message}"):
        tm.TabulatedMemristor.from_csv(tmp_path / "bad.csv")
