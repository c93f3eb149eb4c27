"""Finding the table in a file: its separator, its header, and which way its trains run."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import dropwhile, islice, takewhile
from os import PathLike

import numpy as np

from torchmem.memristors.measured.columns import (
    AXES,
    MEASURED,
    Column,
    bare,
    column_named,
    measured_in,
)
from torchmem.memristors.measured.runs import FEWEST_POINTS, Array
from torchmem.memristors.measured.sheets import sheet_lines
from torchmem.memristors.measured.text import (
    DELIMITERS,
    Cell,
    Record,
    check_size,
    has_reading,
    is_gap,
    is_number,
    lines_of,
    read_bytes,
    reading,
    records,
    split,
)

_MOST_TITLE_LINES = 200
_SAMPLE = 300  # rows, which are enough to tell the separator
_MOST_SHOWN = 8


@dataclass(frozen=True)
class Table:
    """Columns of equal length. If the file has a train in each row, its rows are the columns."""

    columns: list[Column]
    cells: list[list[Cell]]
    delimiter: str
    kind: str = "column"  # or "row"
    titles: list[str] = field(default_factory=list)  # the cells above the header
    stray: str = ""  # what to say of a few rows that are longer than the header
    decimal: str | None = None
    _numbers: dict[int, Array] = field(default_factory=dict, init=False)

    @cached_property
    def numeric(self) -> list[Column]:
        """The columns that hold mostly numbers."""
        return [
            column
            for column, cells in zip(self.columns, self.cells, strict=True)
            if 2 * sum(is_number(text) for _, text in cells) > sum(not is_gap(t) for _, t in cells)
        ]

    def roughly(self, column: Column) -> Array:
        """Its numbers, by the likelier decimal mark. Good for telling what a column is."""
        if (at := column.position) not in self._numbers:
            found = ([reading(t, mark) for _, t in self.cells[at]] for mark in self.decimal or ".,")
            numbers = ([float(value) for value in each if value is not None] for each in found)
            self._numbers[at] = np.array(max(numbers, key=len)).clip(-1e38, 1e38)
        return self._numbers[at]

    def question(self, message: str) -> ValueError:
        """An error that shows what was found."""
        shown = []
        for column, cells in islice(zip(self.columns, self.cells, strict=True), _MOST_SHOWN):
            texts = [text[:20] for _, text in cells if text]
            values = "  ".join(texts if len(texts) < 5 else [*texts[:3], "…", texts[-1]])
            shown.append(
                f"\n  {column.position}: {f'{column.name!r} ' * bool(column.name)}{values}"
            )
        more = f"\n  … {len(self.columns)} in all" * (len(self.columns) > _MOST_SHOWN)
        return ValueError(f"{message}. The {self.kind}s are:{''.join(shown)}{more}")


def read_table(
    path: str | PathLike[str], decimal: str | None, layout: str | None, sheet: str | None
) -> Table:
    data = read_bytes(path)
    if (lines := sheet_lines(data, sheet)) is not None:
        return replace(_find_table(lines, decimal, layout, (",",)), decimal=decimal)
    return replace(_find_table(lines_of(data), decimal, layout, DELIMITERS), decimal=decimal)


def _find_table(
    lines: list[str], decimal: str | None, layout: str | None, delimiters: tuple[str, ...]
) -> Table:
    if layout != "rows":
        for counts in (_is_plain, lambda column: column.quantity is not None):
            if found := _named_header(lines, counts, delimiters):
                header, delimiter = found
                rows = list(records(lines, delimiter))
                body = [row for row in rows if row.line > header.line]
                return _of_columns(_names(header, delimiter), body, delimiter, rows)

    delimiter = _delimiter(lines, decimal) if len(delimiters) > 1 else delimiters[0]
    rows = list(records(lines, delimiter))
    if not any(_count(row) for row in rows if not row.is_comment):
        first = next((line.strip() for line in lines if line.strip()), "")
        raise ValueError(f"there are no numbers in the file, which starts with {first[:60]!r}")
    names, body = _header_and_body(rows, delimiter)
    if (layout or _layout(names, body, delimiter)) == "rows":
        return _of_rows([row for row in rows if not row.is_comment], delimiter)
    return _of_columns(names, body, delimiter, rows)


def _is_plain(column: Column) -> bool:
    return column.plain and column.quantity in ("conductance", *AXES)


def _count(row: Record) -> int:
    return sum(map(is_number, row.cells))


def _width(cells: list[str]) -> int:
    return max((at + 1 for at, cell in enumerate(cells) if cell), default=0)


def _names(header: Record, delimiter: str) -> list[str]:
    return split(header.text.lstrip("#%").lstrip(" "), delimiter)


def _named_header(
    lines: list[str], counts: Callable[[Column], bool], delimiters: tuple[str, ...]
) -> tuple[Record, str] | None:
    """The last line above the numbers that names an axis and a measurement, as a title may too."""
    headers: dict[int, tuple[Record, str, list[int]]] = {}
    for delimiter in delimiters:
        for row in records(lines[:_MOST_TITLE_LINES], delimiter):
            names = enumerate(_names(row, delimiter))
            named = [column_named(name, at) for at, name in names if not is_number(name)]
            named = list(filter(counts, named))
            if len({column.quantity in AXES for column in named}) == 2:
                headers.setdefault(row.line, (row, delimiter, [c.position for c in named]))
    order = sorted(headers)
    for line, following in zip(order, [*order[1:], len(lines) + 1], strict=False):
        header, delimiter, positions = headers[line]
        for row in records(lines[line : following - 1], delimiter):
            if sum(is_number(row.cells[at]) for at in positions if at < len(row.cells)) >= 2:
                return header, delimiter
    return None


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The one that gets the most digits into cells that are numbers."""
    samples = {
        delimiter: [row for row in records(lines[:_SAMPLE], delimiter) if not row.is_comment]
        for delimiter in DELIMITERS
    }
    digits = {
        delimiter: sum(
            sum(map(str.isdigit, cell)) for row in rows for cell in row.cells if has_reading(cell)
        )
        for delimiter, rows in samples.items()
    }
    # Spaces and commas also find the numbers in a title, so they need more than a narrow lead.
    numeric = {d: [row for row in rows if _count(row)] for d, rows in samples.items()}
    fitting = [
        delimiter
        for delimiter, rows in numeric.items()
        if digits[delimiter] >= 0.8 * max(digits.values())
        and 2 * sum(len(row.cells) > 1 for row in rows) > len(rows)
    ]
    whole = [row for row in samples["\t"] if has_reading(row.text.strip('" '))]
    best = fitting[0] if fitting else "\t"
    if best not in (",", " ") or not whole:
        return best

    # Each line is one number, as 1,5 or 1 500 can be, or else two.
    body = [row for row in numeric[best] if all(map(is_number, filter(None, row.cells)))]
    if not {row.line for row in body} <= {row.line for row in whole}:
        return best
    above = [row for row in samples[best] if row.line < whole[0].line]
    if above and not _count(above[-1]):
        return best if _width(above[-1].cells) == max(len(row.cells) for row in body) else "\t"
    if best == "," and not decimal and not any("." in row.text for row in body):
        row = next(row for row in whole if "," in row.text)
        raise ValueError(
            f"line {row.line}: {row.text!r} may be one number or two; pass decimal=',' for one, "
            "or decimal='.' for two"
        )
    return "\t" if decimal == best else best


def _header_and_body(rows: list[Record], delimiter: str) -> tuple[list[str], list[Record]]:
    """The names, or none if there is no header, and the rows below."""
    data = [row for row in rows if not row.is_comment]
    votes: Counter[int] = Counter()
    for row in [row for row in data if _count(row)][:_SAMPLE]:
        votes.update({at: 1 if is_number(c) else -1 for at, c in enumerate(row.cells) if c})

    def is_data(row: Record) -> bool:
        cells = [c for at, c in enumerate(row.cells) if votes[at] > 0 and not is_gap(c)]
        return is_number(row.cells[0]) or 2 * sum(map(is_number, cells)) > len(cells)

    first = next(filter(is_data, data), None) or next(filter(_count, data))
    above, body = rows[: rows.index(first)], rows[rows.index(first) :]
    if _is_numbering(first):
        return first.cells, body[1:]
    width = _width(first.cells)
    for at, row in reversed(list(enumerate(above))):
        names = _names(row, delimiter)
        wide_enough = len(names) == width or (len(names) > width and delimiter != " ")
        named = any(column_named(name, 0).quantity for name in names)
        if row.is_comment and not (wide_enough and (named or len(names) == width > 1)):
            continue
        if at and all(map(_is_unit, names)) and len(_names(above[at - 1], delimiter)) >= width:
            continue
        # A title that a spreadsheet has padded with separators is no header.
        if wide_enough and (named or 2 * sum(map(bool, names)) > width or not names[0]):
            return names, rows[at + 1 :]
        if named and delimiter == "," and len(names) > 1:  # decimal commas, as the error will say
            return names, rows[at + 1 :]
        break
    return [], body


def _is_word(text: str) -> bool:
    return not (is_number(text) or is_gap(text))


def _is_unit(text: str) -> bool:
    return bool(measured_in(bare(text)) or re.fullmatch(r"|[(\[].*[)\]]|m?V|-|#", text))


def _is_numbering(row: Record) -> bool:
    """Whether it is the header that pandas writes for columns without names."""
    cells = row.cells[not row.cells[0] :]
    counts = ([str(start + at) for at in range(len(cells))] for start in (0, 1))
    return len(row.cells) > 2 and cells in counts


def _layout(names: list[str], body: list[Record], delimiter: str) -> str:
    rows = [row for row in body if _count(row) and not row.is_comment]
    longest = max(map(_count, rows), default=0)
    if longest < FEWEST_POINTS:
        return "columns"
    labels = [row.cells[0] for row in rows if not is_number(row.cells[0]) and row.cells[0]]
    labelled = len(labels) == len(rows)
    named = labelled and any(column_named(x, 0).quantity in MEASURED for x in labels)
    if len(rows) < FEWEST_POINTS or named or (labelled and not names and longest > len(rows)):
        return "rows"
    lengths = [_width(row.cells) for row in rows]
    # Columns that end early leave rows that only ever get shorter.
    ragged = not names and lengths != sorted(lengths, reverse=True) and delimiter != " "
    numbered = not names or is_number(names[-1])
    if (longest > len(rows) and (labelled or numbered)) or ragged:
        raise _of_columns(names, body, delimiter, body).question(
            "a train may be a row or a column; pass layout='rows' or layout='columns'"
        )
    return "columns"


def _of_columns(names: list[str], body: list[Record], delimiter: str, whole: list[Record]) -> Table:
    titles = [cell for row in whole[: -len(body) - 1][-1:] for cell in row.cells]
    rows = [row for row in body if not row.is_comment and row.cells != names]
    names = names or [""] * max(_width(row.cells) for row in rows if _count(row))
    check_size(len(rows) * len(names), "the table, with its empty cells,")
    stray = ""
    if long := [row for row in rows if any(row.cells[len(names) :]) and _count(row)]:
        first = long[0]
        stray = f"line {first.line} has {len(first.cells)} values, but the header has {len(names)}"
        if 4 * len(long) > len(rows):
            hint = "; if commas are decimal marks, separate by semicolons" * (delimiter == ",")
            raise ValueError(stray + hint)
    cells = [
        [(row.line, row.cells[at] if at < len(row.cells) else "") for row in rows]
        for at in range(len(names))
    ]
    columns = [column_named(name, at) for at, name in enumerate(names)]
    return Table(columns, cells, delimiter, titles=titles, stray=stray)


def _of_rows(rows: list[Record], delimiter: str) -> Table:
    def is_named(row: Record) -> bool:
        measured = column_named(row.cells[0], 0).quantity in MEASURED
        return measured and (_count(row) > 1 or (_width(row.cells) > 4 and delimiter != " "))

    def is_title(row: Record) -> bool:
        return _count(row) < FEWEST_POINTS and not is_named(row) and not is_number(row.cells[0])

    trains = [row for row in dropwhile(is_title, rows) if _count(row) or is_named(row)]
    if not trains:
        raise ValueError(f"no row has the {FEWEST_POINTS} numbers that a train needs")
    length = max(len(row.cells) for row in trains)
    check_size(length * len(trains), "the table, with its empty cells,")
    # Words that lead every one of several rows are labels, and no damaged values.
    words = min(len(list(takewhile(_is_word, row.cells))) for row in trains) * (len(trains) > 1)
    columns, cells = [], []
    for at, row in enumerate(trains):
        label = list(takewhile(lambda cell: not is_number(cell), row.cells[:2]))
        if len(label) == 2 and (is_gap(label[1]) or not (_is_unit(label[1]) or delimiter == " ")):
            label.pop()  # not part of the name, but a first value that is damaged
        label = max(label, row.cells[:words], key=len)
        values = row.cells[len(label) :]
        column = column_named(" ".join(label).rstrip(":="), at)
        understood = len(label) < 3 or column.has_known_unit
        columns.append(column if understood else Column(at, column.name))
        cells.append([(row.line, text) for text in values + [""] * (length - len(values))])
    return Table(columns, cells, delimiter, "row")
