"""What a column's name says: its quantity and its unit."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

from torchmem.memristors.measured import units

_NAMES = {
    "conductance": r"conductance|memductance|cond|g|w",
    "flux": r"flux(?: linkage)?|phi|φ",
    "pulse": r"(?:(?:number|no) of )?pulses?(?: ?(?:number|num|no|nr|count|index|n))?|n",
    "resistance": r"resistance|memristance|res|r",
    "current": r"current|curr|i",
}
_ADJECTIVES = r"(?:(?:mean|average|avg|measured|device|read|cumulative|total|applied) )*"
_OTHER_QUANTITY = r"\b(width|length|duration|amplitude|voltage|time|std|sd|error|err|per|step)\b"

# Only words that cannot change what the numbers mean are passed over: not "log", "delta" or "max".
_TRAIN = (
    r"ltp|ltd|up|down|dn|reset|set|potentiation|depression|pot|dep|rising|falling|"
    r"cycle|run|ramp|rmp|train|trial|sweep|cell|device|dev"
)
_FILLER = r"abs|absolute|read|meas|measured|mean|avg|value|idx|id"
_WORD = rf"(?:{_TRAIN}|{_FILLER})"
_DECORATIONS = (
    r"(?:@|\bat) ?[+-]?[\d.,]+ ?m?v\b",
    rf"(?:\b|(?<=^[gri])|(?<=^pulse)){_WORD}(?: ?#?\d+)?\b\.?",
    r"(?<=[^\W\d])(?<!\de) ?#?\d+(?= *$| *[(\[/]| [^\W\d]+$)(?![^(\[]*[)\]])",
    r"\||\( *\)|\[ *\]",
)


@dataclass(frozen=True)
class Column:
    """``unit`` is bare, and may be empty. ``stem`` is what the names of like trains share.

    A ``plain`` name needs nothing passed over to be understood, and wins over a decorated one.
    """

    position: int
    name: str
    quantity: str | None = None
    unit: str = ""
    stem: str = ""
    plain: bool = False

    @property
    def label(self) -> str:
        return repr(self.name) if self.name else str(self.position)

    @property
    def has_known_unit(self) -> bool:
        return self.quantity is not None and units.exponent(self.quantity, self.unit) is not None


def column_named(name: str, position: int) -> Column:
    text = stem = _words(name)
    for decoration in _DECORATIONS:
        stem = re.sub(r" +", " ", re.sub(decoration, " ", stem)).strip()
    unknown = Column(position, name, unit=_unit_in(text), stem=stem)
    if re.search(_OTHER_QUANTITY, text):
        return unknown
    plain, decorated = _parse(unknown, text), _parse(unknown, stem)
    if plain and (plain.has_known_unit or not decorated or not decorated.has_known_unit):
        return replace(plain, plain=True)
    if decorated and (decorated.has_known_unit or decorated.quantity in units.MEASURED):
        return replace(decorated, plain=plain is not None)
    # "LTP (µS)" names a train, and leaves the quantity to its unit. "cycle (s)" may be a time.
    if re.search(rf"\b(?:{_TRAIN})", text) and (unit := units.bare(stem)) != "s":
        return replace(unknown, quantity=units.measured_in(unit) if unit == unknown.unit else None)
    return unknown


def _parse(column: Column, text: str) -> Column | None:
    for quantity, pattern in _NAMES.items():
        # The name, perhaps its symbol as in "conductance G", and then a unit.
        names = rf"{_ADJECTIVES}(?:{pattern})(?:[ ,]+(?:{pattern}))?"
        if match := re.fullmatch(rf"{names}(?![^\W\d_])(.*)", text):
            return replace(column, quantity=quantity, unit=units.bare(match[1]))
    return None


def _unit_in(text: str) -> str:
    """The unit of a name that is otherwise not understood."""
    if match := re.search(r"[(\[]([^(\[]*)[)\]]$", text):
        return units.bare(match[1])
    last = units.bare(re.split("[ /]", text)[-1]) if re.search("[ /]", text) else ""
    return last if units.measured_in(last) else ""


def volts_in(name: str) -> float | None:
    """The size of the voltage in a name such as "I @ 0.2 V"."""
    match = re.search(r"(?<![\w.,])(\d+(?:[.,]\d+)?) ?(m?)v\b", _words(name))
    return float(match[1].replace(",", ".")) / (1000 if match[2] else 1) if match else None


def read_voltage_unit(name: str) -> float | None:
    """In V, the unit of a column that holds the voltages of the reads. None for any other."""
    match = re.fullmatch(r"(?:v ?read|read ?v(?:olt(?:age|s))?)\W*(m?)v?\W*", _words(name))
    return (1e-3 if match[1] else 1.0) if match else None


def _words(name: str) -> str:
    return re.sub(r"[_\s]+", " ", name.casefold()).strip(" #")


def with_unit_below(column: Column, text: str, line: int) -> Column:
    """The column with the unit that stands in a row of its own below the header."""
    unit = units.bare(text)
    if unit and column.unit and unit != column.unit:
        raise ValueError(f"line {line}: {text!r} under {column.name!r} is not a number")
    return replace(column, unit=unit or column.unit)
