"""A file's bytes as lines, and its lines as cells."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike

from torchmem.memristors.measured.notation import is_number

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


@dataclass(frozen=True)
class Record:
    """A row of a file. It starts in ``line``, and a quoted cell may carry it over several."""

    line: int
    text: str
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return _COMMENT.match(self.cells[0]) is not None


def read_lines(path: str | PathLike[str]) -> list[str]:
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
        text = unicodedata.normalize("NFKC", re.sub("[\ufeff\u200b\x1a]", "", text))
        return re.split(r"\r\n|\r|\n", text)
    raise ValueError(f"the file looks like {encodings[0]}, but is not valid in that encoding")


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
