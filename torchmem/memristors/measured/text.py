"""A file's bytes as lines, its lines as cells, and its cells as numbers."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from os import PathLike

Cell = tuple[int, str]
"""A line number, and the text that stands there."""

MOST_BYTES = 10_000_000
DELIMITERS = ("\t", ";", ",", "|", " ")

_MOST_LINES_IN_A_CELL = 50
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/?[AV]\b|##+$)")  # a spreadsheet's #DIV/0! is no comment
_MARKS = (
    *((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32")),
    *((codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")),
)
# Between spaces, "pulse number" is one name, and a unit in brackets stays with the name before it.
_SPACED = re.compile(
    r'"([^"]*)"(?!\S)|'
    r"((?:pulse (?=(?:number|no|index)\b)|abs\.? (?=current))?\S+(?: ?[(\[][^)\]]*[)\]])?)",
    re.IGNORECASE,
)
_GROUPED = r"[1-9]\d{0,2}(?:%s\d{3})+"
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,' ]*|[.,]\d+)(?:e[+-]?\d{1,3})?")
_READINGS = {
    mark: re.compile(rf"([+-]?)({_GROUPED % group}|\d*)(?:[{mark}](\d*))?(e[+-]?\d{{1,3}})?")
    for mark, group in ((".", "[,' ]"), (",", "[.' ]"))
}
_GAP = re.compile(r"|nan|n/?a|#n/a|null|none|-+")


@dataclass(frozen=True)
class Record:
    """A row of a file. It starts in ``line``, and a quoted cell may carry it over several."""

    line: int
    text: str
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return _COMMENT.match(self.cells[0]) is not None


@contextmanager
def naming(*paths: object) -> Iterator[None]:
    """Put the files' names before the message of a ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{' and '.join(map(str, paths))}: {error}") from None


def read_bytes(path: str | PathLike[str]) -> bytes:
    if not isinstance(path, str | bytes | PathLike):  # open would take 1 for a descriptor
        raise TypeError(f"path must be the path of one file, got {path!r}")
    with open(path, "rb") as file:
        data = file.read(MOST_BYTES + 1)
    check_size(len(data), "the file")
    return data


def check_size(size: int, what: str = "the file, when unpacked,") -> None:
    if size > MOST_BYTES:
        raise ValueError(f"{what} is larger than {MOST_BYTES // 10**6} MB; thin the points out")


def lines_of(data: bytes) -> list[str]:
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF")):
        raise ValueError("this is an old workbook or an archive; save the sheet as .xlsx or CSV")
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and data.count(0) > len(data) // 4:  # UTF-16 without its mark
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    # Only the header can hold more than ASCII, and there a wrong guess gives an unknown unit.
    for encoding in encodings or ("utf-8-sig", "cp1252", "latin-1"):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        return re.split(r"\r\n|\r|\n", normalised(text))
    raise ValueError(f"the file looks like {encodings[0]}, but is not valid in that encoding")


def normalised(text: str) -> str:
    return unicodedata.normalize("NFKC", re.sub("[\ufeff\u200b\x1a]", "", text))


def split(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [quoted or plain for quoted, plain in _SPACED.findall(text)] or [""]
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [""])
    except csv.Error as error:
        raise ValueError(f"the file is not a table: {error}") from None
    return [cell.strip() for cell in cells] or [""]


def records(lines: list[str], delimiter: str) -> Iterator[Record]:
    """The rows that are not blank."""
    at = 0
    while at < len(lines):
        count = _lines_of_row(lines, at, delimiter) if '"' in lines[at] else 1
        text = " ".join(lines[at : at + count])
        if any(cells := split(text, delimiter)):
            yield Record(at + 1, text, cells)
        at += count


def _lines_of_row(lines: list[str], at: int, delimiter: str) -> int:
    ahead = lines[at : at + _MOST_LINES_IN_A_CELL]
    reader = csv.reader(ahead, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        next(reader)
    except csv.Error:
        return 1
    if reader.line_num == 1 or _COMMENT.match(ahead[0]):
        return 1
    # A stray quote or a ditto mark must not swallow rows of numbers.
    closing = ahead[reader.line_num - 1]
    first, *inner, last = (
        {place for place, cell in enumerate(split(line, delimiter)) if is_number(cell)}
        for line in [*ahead[: reader.line_num - 1], closing.partition('"')[0], closing]
    )
    swallows = any(len(places) > 1 for places in inner) or (first and first <= last)
    return 1 if swallows else reader.line_num


def _tidy(text: str) -> str:
    return text.strip().casefold().replace("−", "-").replace("’", "'")


def is_number(text: str) -> bool:
    """Whether it is meant as a number. It may still have no reading."""
    return _NUMBER.fullmatch(_tidy(text)) is not None


def is_gap(text: str) -> bool:
    """Whether it is what programs fill a short column with."""
    return _GAP.fullmatch(_tidy(text)) is not None


def reading(text: str, mark: str) -> Decimal | None:
    """The value if ``mark`` is the decimal mark, or None if it then has none."""
    match = _READINGS[mark].fullmatch(_tidy(text))
    if not match or not (match[2] or match[3]):
        return None
    whole = re.sub(r"\D", "", match[2])
    if match[4] and whole != match[2]:  # nobody groups the digits of a mantissa
        return None
    return Decimal(f"{match[1]}{whole}.{match[3] or 0}{match[4] or ''}")


def has_reading(text: str) -> bool:
    return any(reading(text, mark) is not None for mark in ".,")


def parse_numbers(cells: list[Cell], decimal: str | None, delimiter: str) -> list[Decimal]:
    """The cells' values. One decimal mark must serve for all of them."""
    readings, obstacles = [], []
    for mark in decimal or ".,":
        values = []
        for line, text in cells:
            if (value := reading(text, mark)) is None:
                obstacles.append(f"{text!r} in line {line} has no reading with the mark {mark!r}")
                break
            values.append(value)
        else:
            readings.append(values)
    if not readings:
        raise ValueError(f"no one decimal mark fits the file: {', and '.join(obstacles)}")
    for (line, text), one, other in zip(cells, readings[0], readings[-1], strict=True):
        # Between commas, a point is the decimal mark; elsewhere 1.234 may be a thousand and more.
        if one != other and not (delimiter == "," and "," not in text):
            raise ValueError(
                f"line {line}: {text!r} may be {one} or {other}; pass decimal='.' or decimal=','"
            )
    return readings[0]
