"""Which columns of a table hold the measurements, and which count the pulses."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchmem import _checks
from torchmem.memristors.measured import units
from torchmem.memristors.measured.columns import Column
from torchmem.memristors.measured.notation import is_gap, is_number, roughly
from torchmem.memristors.measured.reading import Reading
from torchmem.memristors.measured.runs import FEWEST_POINTS, Array
from torchmem.memristors.measured.table import Table

_BY_ROLE = "columns={'pulse': …, 'conductance': …}, or 'flux', 'resistance' or 'current'"


class Choice:
    """Takes the columns that the user has named, or the only ones that can be meant.

    ``by_pulse`` picks the axis of a file that has both a flux and a pulse column.
    """

    def __init__(self, table: Table, reading: Reading, by_pulse: bool) -> None:
        self.table, self.reading, self.by_pulse = table, reading, by_pulse
        self._numbers: dict[int, Array] = {}

    def pairs(self) -> list[tuple[Column | None, Column]]:
        """Each column of measurements, after its axis. Without one, a row is a pulse."""
        wanted = self.reading.columns
        if isinstance(wanted, Mapping):
            axes, measured = self._by_role(wanted)
        elif wanted is not None:
            axes, measured = self._listed(self._find(wanted))
        else:
            measured = self._named() or self._unnamed()
            axes = self._axes(measured)
        if len(axes) < 2:
            return [(axes[0] if axes else None, column) for column in measured]
        # A pair of columns for each train, as plotting programs keep them.
        left = [[axis for axis in axes if axis.position < c.position][-1:] for c in measured]
        if (len(measured) == 1 and wanted is None) or not all(left):
            raise self._either(axes, f"the {axes[0].quantity} column", _BY_ROLE)
        return [(axis, column) for (axis,), column in zip(left, measured, strict=True)]

    def left_out(self, pairs: list[tuple[Column | None, Column]]) -> list[Column]:
        """Beside several trains that were found by name, those that look like one more."""
        measured = [column for _, column in pairs]
        if self.reading.columns is not None or len(measured) < 2:
            return []
        taken = {column.position for pair in pairs for column in pair if column}
        others = [c for c in self._numeric() if c.position not in taken and not c.quantity]
        return [
            column
            for column in others
            if column.unit in ("", measured[0].unit)
            and not self._is_counter(column)
            and self._overlap([column, measured[0]], 0.75)
        ]

    def _find(self, wanted: Any) -> list[Column]:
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
            _checks.one_of("a key of columns", role, (*units.AXES, *units.MEASURED))
            for column in self._find(wanted):
                # What follows a name that is not understood is no unit of a count.
                unit = "" if role == "pulse" and column.quantity != role else column.unit
                chosen = replace(column, quantity=role, unit=unit)
                (axes if role in units.AXES else measured).append(chosen)
        if not measured or set(units.AXES) <= roles.keys():
            raise self.table.question(f"name one axis at most, and a measurement: {_BY_ROLE}")
        return axes, measured

    def _listed(self, chosen: list[Column]) -> tuple[list[Column], list[Column]]:
        axes = [column for column in chosen if column.quantity in units.AXES]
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
        for quantity in [self.reading.stated] if self.reading.stated else units.MEASURED:
            found = [column for column in self.table.columns if column.quantity == quantity]
            # A lone i is as often an index as a current.
            found = [c for c in found if c.name != "i" or not _counts(self._values(c))]
            found = [column for column in found if column.plain] or found
            # Trains differ in a number or a branch, and perhaps in their units.
            kinds = {(re.split(r"\W", c.stem)[0], bool(c.unit), c.has_known_unit) for c in found}
            if len(kinds) > 1:
                raise self._either(found, f"the {quantity} column", "columns= with one or several")
            if found:
                return found
        return []

    def _unnamed(self) -> list[Column]:
        """All columns of numbers, if they can only be trains of one device."""
        numeric = [c for c in self._numeric() if c.quantity not in units.AXES]
        counters = [column for column in numeric if self._is_counter(column)]
        found = [c for c in numeric if c not in counters] if len(counters) == 1 else numeric
        if len(found) == 1 or (
            found and len({column.stem for column in found}) == 1 and self._overlap(found, 0.5)
        ):
            return found
        raise self.table.question(
            f"no header names a {self.reading.stated or 'conductance, resistance or current'}; "
            f"pass columns= with the number or name of each {self.table.kind} of measurements, "
            "and quantity= to say what they are"
        )

    def _axes(self, measured: list[Column]) -> list[Column]:
        taken = [column.position for column in measured]
        others = [column for column in self.table.columns if column.position not in taken]
        for plain in (True, False):
            for quantity in units.AXES if self.by_pulse else reversed(units.AXES):
                found = [c for c in others if c.quantity == quantity and (c.plain or not plain)]
                if found:
                    return found
        others = [c for c in self._numeric() if c.position not in taken and c.quantity is None]
        counters = [column for column in others if self._is_counter(column)]
        for column in counters:
            if np.diff(np.unique(self._values(column)))[0] == 1 and len(counters) == 1:
                return [replace(column, quantity="pulse", unit="")]
        # Were such a column the axis, counting rows would stretch or reverse the curve.
        if self.reading.columns is None:
            counters += [column for column in others if _is_monotone(self._values(column))]
        if counters:
            raise self.table.question(
                f"{self.table.kind} {counters[0].label} may count the pulses. If it does, pass "
                f"{_BY_ROLE}; if each value is one pulse, leave 'pulse' out of that"
            )
        return []

    def _either(self, columns: list[Column], role: str, remedy: str) -> ValueError:
        listed = " and ".join(column.label for column in columns[:3])
        return self.table.question(f"{listed} could each be {role}; pass {remedy}")

    def _numeric(self) -> list[Column]:
        columns = zip(self.table.columns, self.table.cells, strict=True)
        return [
            column
            for column, cells in columns
            if 2 * sum(is_number(text) for _, text in cells) > sum(not is_gap(t) for _, t in cells)
        ]

    def _values(self, column: Column) -> Array:
        if (at := column.position) not in self._numbers:
            self._numbers[at] = np.array(roughly(self.table.cells[at], self.reading.decimal))
        return self._numbers[at]

    def _is_counter(self, column: Column) -> bool:
        return column.quantity is None and not column.unit and _counts(self._values(column))

    def _overlap(self, columns: list[Column], share: float) -> bool:
        """Whether the values common to all make up more than this share of the usual range."""
        values = [self._values(column) for column in columns]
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
