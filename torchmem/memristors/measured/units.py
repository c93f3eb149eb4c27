"""The quantities that a file can hold, and their units."""

from __future__ import annotations

import re

MEASURED = ("conductance", "resistance", "current")  # of several in a file, the first is taken
AXES = ("pulse", "flux")
KNOWN = {
    "conductance": "S, mS, µS, nS or pS",
    "resistance": "Ω, kΩ, MΩ or GΩ (or ohm, kohm, …)",
    "current": "A, mA, µA, nA or pA",
    "flux": "V·s, mV·s, V·µs or Wb",
    "pulse": "none",
}

_PATTERNS = {  # the group is the prefix
    "conductance": (r"(\w*)siemens", r"(\w*)s"),
    "resistance": (r"(\w*)(?:ω|ohms?)",),
    "current": (r"(\w*?)(?:a|amps?|amperes?)",),
    "flux": (r"(\w*)(?:vs|wb|webers?|voltseconds?|vsec)", r"v(\w)s"),
    "pulse": (r"()(?:au|1|count)",),
}
# Letter case is not trusted. No memristor has megasiemens or milliohms, which decides what M is.
_SMALL = {"": 0, "m": -3, "milli": -3, "u": -6, "μ": -6, "micro": -6, "n": -9, "nano": -9}
_SMALL |= {"p": -12, "pico": -12}
_LARGE = {"": 0, "k": 3, "kilo": 3, "m": 6, "meg": 6, "mega": 6, "g": 9, "giga": 9}


def bare(unit: str) -> str:
    """A unit without its letter case, spaces and signs."""
    return re.sub(r"^in |[\s()\[\]/*·⋅×.,#_-]", "", unit.strip().casefold())


def exponent(quantity: str, unit: str) -> int | None:
    """The power of ten that turns a bare unit into SI, or None if the quantity has no such unit."""
    if not unit:
        return 0
    prefixes = _LARGE if quantity == "resistance" else _SMALL
    for pattern in _PATTERNS[quantity]:
        if (match := re.fullmatch(pattern, unit)) and match[1] in prefixes:
            return prefixes[match[1]]
    return None


def measured_in(unit: str) -> str | None:
    """The measured quantity that has this bare unit."""
    return next((q for q in MEASURED if unit and exponent(q, unit) is not None), None)
