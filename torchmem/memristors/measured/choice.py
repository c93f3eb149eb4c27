"""Which columns of a table hold the measurements, and which count the pulses."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from torchmem import _checks
from torchmem.memristors.measured.columns import (
    AXES,
    MEASURED,
    UNITS,
    Column,
    as_condition,
    bare,
    measured_in,
)
from torchmem.memristors.measured.runs import FEWEST_POINTS, READERS, Array
from torchmem.memristors.measured.table import Table, read_table

_BY_ROLE = "columns={'pulse': …, 'conductance': …}, or 'flux', 'resistance' or 'current'"


@dataclass(frozen=True)
class Reading:
    """The keywords of ``from_csv``, which ``TabulatedMemristor.from_csv`` describes."""

    columns: Any = None
    quantity: str | None = None
    unit: str | None = None
    measured_at: float | None = None
    conductance_range: Any = None
    layout: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.', ',' or None, got {self.decimal!r}")
        if self.layout is not None:
            _checks.one_of("layout", self.layout, ("rows", "columns"))
        if self.quantity is not None:
            _checks.one_of("quantity", self.quantity, MEASURED)
        if self.unit is not None and not measured_in(bare(str(self.unit))):
            known = "; ".join(UNITS[quantity] for quantity in MEASURED)
            raise ValueError(f"unit must be one of {known}; got {self.unit!r}")
        volts = self.measured_at
        if volts is not None and not 0 < abs(_checks.number("measured_at", volts)) < math.inf:
            raise ValueError(f"measured_at must be a finite voltage other than 0, got {volts}")
        if self.normalised and (self.unit or volts):
            raise ValueError(
                "conductance_range is for numbers without a unit, so it cannot go with unit or "
                "measured_at"
            )
        if len(set(self._claims().values())) > 1:
            said = ", but ".join(f"{who} means a {what}" for who, what in self._claims().items())
            raise ValueError(said)

    def _claims(self) -> dict[str, str]:
        claims = {
            f"quantity={self.quantity!r}": self.quantity,
            f"unit={self.unit!r}": measured_in(bare(self.unit or "")),
            "measured_at": None if self.measured_at is None else "current",
            "conductance_range": "conductance" if self.normalised else None,
        }
        return {who: what for who, what in claims.items() if what}

    def table(self, path: str | PathLike[str]) -> Table:
        table = read_table(path, self.decimal, self.layout, self.sheet)
        if table.stray and self.columns is None:
            raise ValueError(f"{table.stray}; if the last are strays, choose with columns=")
        if table.stray:
            _checks.warn(f"{path}: {table.stray}; the last are passed over")
        return table

    @property
    def normalised(self) -> bool:
        return self.conductance_range is not None

    @property
    def stated(self) -> str | None:
        """The quantity that the keywords name or imply."""
        return next(iter(self._claims().values()), None)


class Choice:
    """Takes the columns that the user has named, or the only ones that can be meant.

    ``by_pulse`` picks the axis of a file that has both a flux and a pulse column.
    """

    def __init__(self, table: Table, reading: Reading, by_pulse: bool = True) -> None:
        self.table, self.reading, self.by_pulse = table, reading, by_pulse

    def pairs(self) -> list[tuple[Column | None, Column]]:
        """Each column of measurements, after its axis. Without one, a row is a pulse."""
        wanted = self.reading.columns
        if isinstance(wanted, Mapping):
            axes, measured = self._by_role(wanted)
        elif wanted is not None:
            axes, measured = self._listed(self.find(wanted))
        elif measured := self.measured():
            axes = self._axes(measured)
        else:
            raise self.table.question(
                f"no header names a {self.reading.stated or 'conductance, resistance or current'}; "
                f"pass columns= with the number or name of each {self.table.kind} of measurements, "
                f"and quantity= to say what they are. {READERS}"
            )
        if len(axes) < 2:
            return [(axes[0] if axes else None, column) for column in measured]
        # A pair of columns for each train, as plotting programs keep them.
        left = [[axis for axis in axes if axis.position < c.position][-1:] for c in measured]
        if (len(measured) == 1 and wanted is None) or not all(left):
            raise self.either(axes, f"the {axes[0].quantity} column", _BY_ROLE)
        return [(axis, column) for (axis,), column in zip(left, measured, strict=True)]

    def measured(self) -> list[Column]:
        """The columns of measurements, or none if the file does not tell them."""
        return self._named() or self._unnamed()

    def left_out(self, pairs: list[tuple[Column | None, Column]]) -> list[Column]:
        """Beside several trains that were found by name, those that look like one more."""
        measured = [column for _, column in pairs]
        if self.reading.columns is not None or len(measured) < 2:
            return []
        taken = {column.position for pair in pairs for column in pair if column}
        others = [c for c in self.table.numeric if c.position not in taken and not c.quantity]
        return [
            column
            for column in others
            if column.unit in ("", measured[0].unit)
            and not self._is_counter(column)
            and self._overlap([column, measured[0]], 0.75)
        ]

    def find(self, wanted: Any) -> list[Column]:
        several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        found: list[Column] = []
        for key in wanted if several else [wanted]:
            if isinstance(key, str):
                name = key.strip().casefold()
                matches = [c for c in self.table.columns if c.name.casefold() == name]
                matches = [c for c in matches if c.name == key] or matches
            else:
                position = _checks.integer("a column that is not given by its name", key)
                matches = [c for c in self.table.columns if c.position == position]
            if not matches:
                raise self.table.question(f"columns= names {key!r}, which is not in the file")
            found += [column for column in matches if column not in found]
        if not found:
            raise self.table.question("columns= is empty")
        return found

    def _by_role(self, roles: Mapping[str, Any]) -> tuple[list[Column], list[Column]]:
        axes: list[Column] = []
        measured: list[Column] = []
        for role, wanted in roles.items():
            _checks.one_of("a key of columns", role, (*AXES, *MEASURED))
            for column in self.find(wanted):
                # What follows a name that is not understood is no unit of a count.
                unit = "" if role == "pulse" and column.quantity != role else column.unit
                chosen = replace(column, quantity=role, unit=unit)
                (axes if role in AXES else measured).append(chosen)
        if not measured or set(AXES) <= roles.keys():
            raise self.table.question(f"name one axis at most, and a measurement: {_BY_ROLE}")
        return axes, measured

    def _listed(self, chosen: list[Column]) -> tuple[list[Column], list[Column]]:
        axes = [column for column in chosen if column.quantity in AXES]
        counters = [column for column in chosen if self._is_counter(column)]
        if not axes and len(counters) == 1 < len(chosen):
            axes = [replace(counters[0], quantity="pulse", unit="")]
        measured = [c for c in chosen if c.position not in [axis.position for axis in axes]]
        if not measured:
            raise self.table.question(f"columns= names no measurement; pass {_BY_ROLE}")
        unnamed = [column for column in measured if column.quantity is None]
        if len(unnamed) > 1 and not axes and not self._overlap(unnamed, 0):
            raise self.table.question(
                f"the chosen columns share no values, so not all may be trains; pass {_BY_ROLE}"
            )
        return axes or self._axes(measured), measured

    def _named(self) -> list[Column]:
        """The columns whose names announce a measurement."""
        for quantity in [self.reading.stated] if self.reading.stated else MEASURED:
            found = [column for column in self.table.columns if column.quantity == quantity]
            # A lone i is as often an index as a current.
            found = [c for c in found if c.name != "i" or not _counts(self.table.roughly(c))]
            found = [column for column in found if column.plain] or found
            # Trains differ in a number or a branch, and perhaps in their units.
            kinds = {(re.split(r"\W", c.stem)[0], bool(c.unit), c.has_known_unit) for c in found}
            if len(kinds) > 1:
                raise self.either(found, f"the {quantity} column", "columns= with one or several")
            if found:
                return found
        return []

    def _unnamed(self) -> list[Column]:
        """All columns of numbers, if they can only be trains of one device."""
        numeric = [c for c in self.table.numeric if c.quantity in (None, *MEASURED)]
        counters = [column for column in numeric if self._is_counter(column)]
        found = [c for c in numeric if c not in counters] if len(counters) == 1 else numeric
        alike = self.table.kind == "row" or len({column.stem for column in found}) == 1
        return found if len(found) == 1 or (found and alike and self._overlap(found, 0.5)) else []

    def _axes(self, measured: list[Column]) -> list[Column]:
        taken = [column.position for column in measured]
        others = [column for column in self.table.columns if column.position not in taken]
        # A name such as "pulse_v" is not that of a count.
        others = [c for c in others if c.quantity != "pulse" or c.has_known_unit]
        for plain in (True, False):
            for quantity in AXES if self.by_pulse else reversed(AXES):
                found = [c for c in others if c.quantity == quantity and (c.plain or not plain)]
                if found:
                    return found
        others = [
            Column(c.position, c.name) if c.quantity else c
            for c in self.table.numeric
            if c.position not in taken and c.quantity in (None, "pulse")
        ]
        counters = [column for column in others if self._is_counter(column)]
        for column in counters if len(counters) == 1 else []:
            timed = as_condition(column).quantity == "time" and self.reading.columns is None
            if np.diff(np.unique(self.table.roughly(column)))[0] == 1 and not timed:
                return [replace(column, quantity="pulse", unit="")]
        # Were such a column the axis, counting rows would stretch or reverse the curve.
        if self.reading.columns is None:
            counters += [column for column in others if _is_monotone(self.table.roughly(column))]
        if counters:
            doubt = (
                f"{self.table.kind} {counters[0].label} may count the pulses. If it does, pass "
                f"{_BY_ROLE}; if each value is one pulse, leave 'pulse' out of that"
            )
            if as_condition(counters[0]).quantity == "time":
                doubt = f"this seems to be a retention log, for Statistics.from_csv; but {doubt}"
            if self.reading.columns is None:
                raise self.table.question(doubt)
            _checks.warn(f"each value is taken as one pulse, but {doubt}")
        return []

    def either(self, columns: list[Column], role: str, remedy: str) -> ValueError:
        listed = " and ".join(column.label for column in columns[:3])
        return self.table.question(f"{listed} could each be {role}; pass {remedy}")

    def _is_counter(self, column: Column) -> bool:
        return column.quantity is None and not column.unit and _counts(self.table.roughly(column))

    def _overlap(self, columns: list[Column], share: float) -> bool:
        """Whether the values common to all make up more than this share of the usual range."""
        values = [self.table.roughly(column) for column in columns]
        if not all(map(len, values)):
            return False
        lows, highs = np.array([(each.min(), each.max()) for each in values]).T
        return bool(highs.min() - lows.max() > share * np.median(highs - lows))


def _counts(values: Array) -> bool:
    """Whether these are whole numbers in even steps from the start, in any order."""
    distinct = np.unique(values)
    if len(distinct) < FEWEST_POINTS or (distinct % 1).any():
        return False
    steps = np.diff(distinct)
    return bool((steps == steps[0]).all() and distinct[0] in (0, 1, steps[0]))


def _is_monotone(values: Array) -> bool:
    steps = np.diff(values)
    return len(values) >= FEWEST_POINTS and bool((steps > 0).all() or (steps < 0).all())
