"""What a table's header and cells mean: quantities, units, and numbers in either notation."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from decimal import Decimal

_NAMES = {
    "conductance": r"conductance|memductance|cond|g|w",
    "flux": r"flux(?: linkage)?|phi|φ",
    "pulse": r"(?:(?:number|no) of )?pulses?(?: ?(?:number|num|no|nr|count|index|n))?|n",
}
_ADJECTIVES = r"(?:(?:mean|average|avg|measured|device|read|cumulative|total|applied) )*"
_UNITS = {  # the group is the prefix
    "conductance": (r"(\w*)siemens", r"(\w*)s"),
    "flux": (r"(\w*)(?:vs|wb|webers?|voltseconds?|vsec)", r"v(\w)s"),
    "pulse": (),
}
# Letter case is not trusted, so M is milli: no memristor has megasiemens.
_PREFIXES = {"": 0, "m": -3, "milli": -3, "u": -6, "μ": -6, "micro": -6, "n": -9, "nano": -9}
_PREFIXES |= {"p": -12, "pico": -12}
_OTHER_QUANTITY = r"\b(width|length|duration|amplitude|voltage|time|std|sd|error|err|per|step)\b"

_GROUPED = r"[1-9]\d{0,2}(?:%s\d{3})+"
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,' ]*|[.,]\d+)(?:e[+-]?\d{1,3})?")


@dataclass(frozen=True)
class Column:
    """``unit`` is as the header has it, without spaces and signs; it may be empty."""

    position: int
    name: str
    quantity: str
    unit: str

    def exponent(self) -> int:
        """The power of ten that brings the values to SI units."""
        if not self.unit or (self.quantity == "pulse" and self.unit in ("au", "1", "count")):
            return 0
        for pattern in _UNITS[self.quantity]:
            if (match := re.fullmatch(pattern, self.unit)) and match[1] in _PREFIXES:
                return _PREFIXES[match[1]]
        known = {"conductance": "S, mS, µS, nS or pS", "flux": "V·s, mV·s, V·µs or Wb"}
        raise ValueError(
            f"the unit {self.unit!r} of the column {self.name!r} is unknown; use "
            f"{known.get(self.quantity, 'none')}"
        )


def _bare(unit: str) -> str:
    return re.sub(r"^in |[\s()\[\]/*·⋅×.,#_-]", "", unit.strip().casefold())


def column_named(name: str, position: int) -> Column | None:
    """The column that a header cell announces, or None if it is none of ours."""
    text = re.sub(r"[_\s]+", " ", name.casefold()).strip(" #")
    if re.search(_OTHER_QUANTITY, text):
        return None
    for quantity, pattern in _NAMES.items():
        # The name, perhaps its symbol as in "conductance G", and then a unit.
        names = rf"{_ADJECTIVES}(?:{pattern})(?:[ ,]+(?:{pattern}))?"
        if match := re.fullmatch(rf"{names}(?![^\W\d_])(.*)", text):
            return Column(position, name, quantity, _bare(match[1]))
    return None


def unit_row(columns: list[Column], cells: list[str], line: int) -> list[Column]:
    """The columns with the units that stand in a row of their own below the header."""
    result = []
    for column, cell in zip(columns, cells, strict=True):
        unit = _bare(cell)
        if unit and column.unit and unit != column.unit:
            raise ValueError(f"line {line}: {cell!r} under {column.name!r} is not a number")
        result.append(replace(column, unit=unit or column.unit))
    return result


def _tidy(cell: str) -> str:
    return cell.strip().casefold().replace("−", "-").replace("’", "'")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(_tidy(cell)) is not None


def _reading(cell: str, mark: str) -> Decimal | None:
    """The cell's value if ``mark`` is the decimal mark, or None if it then has none."""
    group = "[,' ]" if mark == "." else "[.' ]"
    pattern = rf"([+-]?)({_GROUPED % group}|\d*)(?:[{mark}](\d*))?(e[+-]?\d{{1,3}})?"
    match = re.fullmatch(pattern, _tidy(cell))
    if not match or not (match[2] or match[3]):
        return None
    whole = re.sub(r"\D", "", match[2])
    if match[4] and whole != match[2]:  # nobody groups the digits of a mantissa
        return None
    return Decimal(f"{match[1]}{whole}.{match[3] or 0}{match[4] or ''}")


def parse_numbers(
    rows: list[tuple[int, list[str]]], columns: list[Column], decimal: str | None, delimiter: str
) -> list[list[float]]:
    """Each column's values in SI units. One decimal mark must serve for the whole table."""
    cells = [
        (line, column, cell)
        for line, row in rows
        for column, cell in zip(columns, row, strict=True)
    ]
    for line, column, cell in cells:
        if not is_number(cell):
            found = f"{cell!r} is not a number" if cell else "the value is missing"
            raise ValueError(f"line {line}, column {column.name!r}: {found}")

    readings, obstacles = {}, []
    for mark in decimal or ".,":
        values = []
        for line, _, cell in cells:
            if (value := _reading(cell, mark)) is None:
                obstacles.append(f"{cell!r} in line {line} has no reading with the mark {mark!r}")
                break
            values.append(value)
        else:
            readings[mark] = values
    if not readings:
        raise ValueError(f"no one decimal mark fits the file: {', and '.join(obstacles)}")
    values, *others = readings.values()
    for (line, _, cell), one, other in zip(cells, values, *others, strict=True) if others else ():
        # Between commas, a point is the decimal mark; elsewhere 1.234 may be a thousand and more.
        if one != other and not (delimiter == "," and "," not in cell):
            raise ValueError(
                f"line {line}: {cell!r} may be {one} or {other}; pass decimal='.' or decimal=','"
            )
    exponents = [column.exponent() for column in columns]
    return [
        [float(value.scaleb(exponent)) for value in values[at :: len(columns)]]
        for at, exponent in enumerate(exponents)
    ]
