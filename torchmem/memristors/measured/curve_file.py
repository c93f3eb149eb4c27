"""Finding a conductance curve in a text file, as laboratories and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from dataclasses import dataclass
from os import PathLike

from torchmem import _checks
from torchmem.memristors.measured.columns import (
    Column,
    column_named,
    is_number,
    parse_numbers,
    unit_row,
)

MOST_BYTES = 10_000_000

_IMPLAUSIBLE = 5  # siemens; beyond even the arctan law
_MOST_TITLE_LINES = 200
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/?[AV]\b|##+$)")  # a spreadsheet's #DIV/0! is no comment
_DELIMITERS = ("\t", ";", ",", "|", " ")
_MARKS = (
    *((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32")),
    *((codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")),
)


@dataclass(frozen=True)
class Curve:
    """In S and V·s. One of ``flux`` and ``pulses`` is None."""

    conductance: list[float]
    flux: list[float] | None
    pulses: list[float] | None


def read_curve(path: str | PathLike[str], decimal: str | None, by_pulse: bool) -> Curve:
    """``by_pulse`` picks the axis of a file that has both a flux and a pulse column."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.', ',' or None, got {decimal!r}")
    lines = re.split(r"\r\n|\r|\n", _read_text(path))
    header, delimiter, names = _find_header(lines)
    columns = _choose_columns(names, by_pulse)

    rows: list[tuple[int, list[str]]] = []
    for number, line in enumerate(lines[header + 1 :], header + 2):
        cells = _cells(line, delimiter)
        if not any(cells) or _COMMENT.match(cells[0]) or cells == names:
            continue
        if any(cells[len(names) :]):
            hint = "; if commas are decimal marks, separate by semicolons" * (delimiter == ",")
            raise ValueError(
                f"line {number} has {len(cells)} values, but the header has {len(names)}{hint}"
            )
        cells += [""] * (len(names) - len(cells))
        picked = [cells[column.position] for column in columns]
        if not rows and not any(map(is_number, picked)):
            columns = unit_row(columns, picked, number)
        else:
            rows.append((number, picked))
    # Words below the table are a footer. Within it, they are a fault that must be heard of.
    while rows and not any(map(is_number, rows[-1][1])):
        rows.pop()
    if not rows:
        raise ValueError(f"there are no numbers below the header in line {header + 1}")

    axis, conductance = parse_numbers(rows, columns, decimal, delimiter)
    if not columns[1].unit and max(conductance) > _IMPLAUSIBLE:
        _checks.warn(
            f"{path}: the column {columns[1].name!r} has no unit, so {max(conductance):g} is taken "
            "as siemens; give the unit in the header, as in 'conductance (µS)'"
        )
    if columns[0].quantity == "flux":
        return Curve(conductance, axis, None)
    return Curve(conductance, None, axis)


def _read_text(path: str | PathLike[str]) -> str:
    with open(path, "rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise ValueError(f"the file is larger than {MOST_BYTES // 10**6} MB; thin the points out")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("this is a workbook or an archive; save the sheet as CSV")
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and data.count(0) > len(data) // 4:  # UTF-16 without its mark
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    # Only the header can hold more than ASCII, and there a wrong guess gives an unknown unit.
    for encoding in encodings or ("utf-8-sig", "cp1252", "latin-1"):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        return unicodedata.normalize("NFKC", re.sub("[\ufeff\u200b\x1a]", "", text))
    raise ValueError(f"the file looks like {encodings[0]}, but is not valid in that encoding")


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # a unit in brackets stays with the name before it
        return re.findall(r"\S+(?: ?[(\[][^)\]]*[)\]])?", line) or [""]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [""])
    except csv.Error as error:
        raise ValueError(f"the file is not a table: {error}") from None
    return [cell.strip() for cell in cells] or [""]


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The last line above the numbers that names both quantities; a title may name them too."""
    found = None
    for at, line in enumerate(lines[:_MOST_TITLE_LINES]):
        if found and _is_number_row(line, found):
            break
        for delimiter in _DELIMITERS:
            names = _cells(line.lstrip("#%").lstrip(" "), delimiter)
            quantities = {column.quantity for column in _columns(names)}
            if "conductance" in quantities and len(quantities) > 1:
                found = at, delimiter, names
                break
    if found is None:
        first = next((line.strip() for line in lines if line.strip()), "")
        raise ValueError(
            "no header names a conductance column and a flux or pulse column, as in "
            f"'flux (V·s),conductance (µS)'; the file starts with {first[:60]!r}"
        )
    return found


def _is_number_row(line: str, header: tuple[int, str, list[str]]) -> bool:
    cells = _cells(line, header[1])
    positions = [column.position for column in _columns(header[2])]
    return sum(at < len(cells) and is_number(cells[at]) for at in positions) >= 2


def _columns(names: list[str]) -> list[Column]:
    return [column for at, name in enumerate(names) if (column := column_named(name, at))]


def _choose_columns(names: list[str], by_pulse: bool) -> list[Column]:
    """[the flux or pulse column, the conductance column]"""
    columns = _columns(names)
    present = {column.quantity for column in columns}
    axis = next(q for q in (("pulse", "flux") if by_pulse else ("flux", "pulse")) if q in present)
    chosen = []
    for quantity in (axis, "conductance"):
        candidates = [column for column in columns if column.quantity == quantity]
        if len(candidates) > 1:
            listed = " and ".join(repr(column.name) for column in candidates)
            raise ValueError(f"{listed} could each be the {quantity} column; keep one")
        chosen.append(candidates[0])
    return chosen
