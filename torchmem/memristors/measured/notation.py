"""Numbers as text, with a decimal point or a decimal comma."""

from __future__ import annotations

import re
from decimal import Decimal

Cell = tuple[int, str]
"""A line number, and the text that stands there."""

_GROUPED = r"[1-9]\d{0,2}(?:%s\d{3})+"
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,' ]*|[.,]\d+)(?:e[+-]?\d{1,3})?")
_READINGS = {
    mark: re.compile(rf"([+-]?)({_GROUPED % group}|\d*)(?:[{mark}](\d*))?(e[+-]?\d{{1,3}})?")
    for mark, group in ((".", "[,' ]"), (",", "[.' ]"))
}
_GAP = re.compile(r"|nan|n/?a|#n/a|null|none|-+")


def _tidy(text: str) -> str:
    return text.strip().casefold().replace("−", "-").replace("’", "'")


def is_number(text: str) -> bool:
    """Whether it is meant as a number. It may still have no reading."""
    return _NUMBER.fullmatch(_tidy(text)) is not None


def is_gap(text: str) -> bool:
    """Whether it is what programs fill a short column with."""
    return _GAP.fullmatch(_tidy(text)) is not None


def _reading(text: str, mark: str) -> Decimal | None:
    """The value if ``mark`` is the decimal mark, or None if it then has none."""
    match = _READINGS[mark].fullmatch(_tidy(text))
    if not match or not (match[2] or match[3]):
        return None
    whole = re.sub(r"\D", "", match[2])
    if match[4] and whole != match[2]:  # nobody groups the digits of a mantissa
        return None
    return Decimal(f"{match[1]}{whole}.{match[3] or 0}{match[4] or ''}")


def has_reading(text: str) -> bool:
    return any(_reading(text, mark) is not None for mark in ".,")


def roughly(cells: list[Cell], decimal: str | None) -> list[float]:
    """The numbers among the cells, by the likelier mark. Good for telling what a column is."""
    readings = (
        [float(value) for _, text in cells if (value := _reading(text, mark)) is not None]
        for mark in decimal or ".,"
    )
    return max(readings, key=len)


def parse_numbers(cells: list[Cell], decimal: str | None, delimiter: str) -> list[Decimal]:
    """The cells' values. One decimal mark must serve for all of them."""
    readings, obstacles = [], []
    for mark in decimal or ".,":
        values = []
        for line, text in cells:
            if (value := _reading(text, mark)) is None:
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
