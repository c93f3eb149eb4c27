"""What a column's name says: its quantity and its unit."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from decimal import Decimal

MEASURED = ("conductance", "resistance", "current")  # of several in a file, the first is taken
AXES = ("pulse", "flux")
UNITS = {
    "conductance": "S, mS, µS, nS or pS",
    "resistance": "Ω, kΩ, MΩ or GΩ (or ohm, kohm, …)",
    "current": "A, mA, µA, nA or pA",
    "flux": "V·s, mV·s, V·µs or Wb",
    "pulse": "none",
    "voltage": "V or mV",
    "time": "s, ms, µs, ns, min, h or d",
}

_UNIT_PATTERNS = {  # the group is the prefix
    "conductance": (r"(\w*)siemens", r"(\w*)s"),
    "resistance": (r"(\w*)(?:ω|ohms?)",),
    "current": (r"(\w*?)(?:a|amps?|amperes?)",),
    "flux": (r"(\w*)(?:vs|wb|webers?|voltseconds?|vsec)", r"v(\w)s"),
    "pulse": (r"()(?:au|1|count)",),
    "voltage": (r"(\w*?)(?:v|volts?)",),
    "time": (r"(\w*?)(?:s|secs?|seconds?)",),
}
# Letter case is not trusted. No memristor has megasiemens or milliohms, which decides what M is.
_SMALL = {"": 0, "m": -3, "milli": -3, "u": -6, "μ": -6, "micro": -6, "n": -9, "nano": -9}
_SMALL |= {"p": -12, "pico": -12}
_LARGE = {"": 0, "k": 3, "kilo": 3, "m": 6, "meg": 6, "mega": 6, "g": 9, "giga": 9}
_SECONDS = {"min(?:s|utes?)?": 60, "h(?:rs?|ours?)?": 3600, "d(?:ays?)?": 86_400}

_NAMES = {
    "conductance": r"conductance|memductance|cond|g|w",
    "flux": r"flux(?: linkage)?|phi|φ",
    "pulse": r"(?:(?:number|no) of )?pulses?(?: ?(?:number|num|no|nr|count|index|n))?|n",
    "resistance": r"resistance|memristance|res|r",
    "current": r"current|curr|i",
}
_CONDITIONS = {
    "voltage": r"(?:applied |bias |sweep )?(?:voltage|volts?|bias|v|u)",
    "time": r"(?:elapsed |retention )?(?:time|age|seconds|t(?= ?[(\[/]?(?:m?s|min|h)))",
    "target": r"(?:[gr] ?)?target(?: (?:conductance|resistance|g|r))?",
    "level": r"(?:target )?(?:level|state)",
    "cell": r"(?:cell|device|address)(?: (?:id|no|number|index))?(?=$)",
}
_AGE = r"(?:@|\bat|\bafter|\bt ?=)? ?(?<![\d.,^-])(\d+(?:\.\d+)?(?:e\d)?) ?(m?s|%s)\b"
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
        return self.quantity is not None and in_si(self.quantity, self.unit) is not None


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
    if decorated and (decorated.has_known_unit or decorated.quantity in MEASURED):
        return replace(decorated, plain=plain is not None)
    # "LTP (µS)" names a train, and leaves the quantity to its unit. "cycle (s)" may be a time.
    if re.search(rf"\b(?:{_TRAIN})", text) and (unit := bare(stem)) != "s":
        return replace(unknown, quantity=measured_in(unit) if unit == unknown.unit else None)
    return unknown


def _parse(column: Column, text: str) -> Column | None:
    for quantity, pattern in _NAMES.items():
        # The name, perhaps its symbol as in "conductance G", and then a unit.
        names = rf"{_ADJECTIVES}(?:{pattern})(?:[ ,]+(?:{pattern}))?"
        if match := re.fullmatch(rf"{names}(?![^\W\d_])(.*)", text):
            return replace(column, quantity=quantity, unit=bare(match[1]))
    return None


def _unit_in(text: str) -> str:
    """The unit of a name that is otherwise not understood."""
    if match := re.search(r"[(\[]([^(\[]*)[)\]]$", text):
        return bare(match[1])
    last = bare(re.split("[ /]", text)[-1]) if re.search("[ /]", text) else ""
    return last if measured_in(last) else ""


def volts_in(name: str) -> float | None:
    """The size of the voltage in a name such as "I @ 0.2 V"."""
    match = re.search(r"(?<![\w.,])(\d+(?:[.,]\d+)?) ?(m?)v\b", _words(name))
    return float(match[1].replace(",", ".")) / (1000 if match[2] else 1) if match else None


def as_condition(column: Column) -> Column:
    """The column as a voltage, time, target, level or cell, if its name is that of one."""
    text = "time" if column.name == "t" else _words(column.name)
    for quantity, name in _CONDITIONS.items():
        if match := re.fullmatch(rf"(?:{name}) ?\d*( ?[(\[/ ].*)?", text):
            return replace(column, quantity=quantity, unit=bare(match[1] or ""))
    return column


def without_age(column: Column) -> tuple[Column, float | None]:
    """What a name such as "G after 2 h (µS)" says of the readings, and its age in seconds."""
    text = _words(column.name)
    if not (match := re.search(_AGE % "|".join(_SECONDS), text)):
        return column, None
    rest = column_named(text.replace(match[0], " ").replace("( )", ""), column.position)
    return replace(rest, name=column.name), float(match[1]) * float(in_si("time", match[2]) or 1)


def read_voltage_unit(name: str) -> float | None:
    """In V, the unit of a column that holds the voltages of the reads. None for any other."""
    match = re.fullmatch(r"(?:v ?read|read ?v(?:olt(?:age|s))?)\W*(m?)v?\W*", _words(name))
    return (1e-3 if match[1] else 1.0) if match else None


def _words(name: str) -> str:
    return re.sub(r"[_\s]+", " ", name.casefold()).strip(" #")


def with_unit_below(column: Column, text: str, line: int) -> Column:
    """The column with the unit that stands in a row of its own below the header."""
    unit = bare(text)
    if unit and column.unit and unit != column.unit:
        raise ValueError(f"line {line}: {text!r} under {column.name!r} is not a number")
    return replace(column, unit=unit or column.unit)


def bare(unit: str) -> str:
    """A unit without its letter case, spaces and signs."""
    return re.sub(r"^in |[\s()\[\]/*·⋅×.,#_-]", "", unit.strip().casefold())


def in_si(quantity: str, unit: str) -> Decimal | None:
    """What a bare unit is in SI, or None if the quantity has no such unit."""
    if not unit:
        return Decimal(1)
    for name, seconds in _SECONDS.items():
        if quantity == "time" and re.fullmatch(name, unit):
            return Decimal(seconds)
    prefixes = _LARGE if quantity == "resistance" else _SMALL
    for pattern in _UNIT_PATTERNS[quantity]:
        if (match := re.fullmatch(pattern, unit)) and match[1] in prefixes:
            return Decimal(10) ** prefixes[match[1]]
    return None


def measured_in(unit: str) -> str | None:
    """The measured quantity that has this bare unit."""
    return next((q for q in MEASURED if unit and in_si(q, unit) is not None), None)
