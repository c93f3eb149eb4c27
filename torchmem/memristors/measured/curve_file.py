"""Conductances from a text file, as laboratories and spreadsheets save them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import islice
from os import PathLike

import numpy as np

from torchmem import _checks
from torchmem.memristors.measured.choice import Choice, Reading
from torchmem.memristors.measured.columns import (
    MEASURED,
    UNITS,
    Column,
    bare,
    exponent,
    measured_in,
    read_voltage_unit,
    volts_in,
    with_unit_below,
)
from torchmem.memristors.measured.other_files import check_pulse_trains
from torchmem.memristors.measured.runs import Array, Run
from torchmem.memristors.measured.table import Table, read_table
from torchmem.memristors.measured.text import Cell, is_gap, is_number, parse_numbers

# In S. Conductances may be in the paper's own unit, which reaches 3.6; the others may not.
_IMPLAUSIBLE = {"conductance": 5, "resistance": 0.05, "current": 0.05}
_SI = {"conductance": "siemens", "resistance": "ohms", "current": "amperes"}
_OVERFLOW = 9e37  # instruments that speak SCPI send 9.9e37 for a value out of range
_NORMALISED = "conductance_range=(lowest, highest), in S, if they are normalised"


@dataclass(frozen=True)
class _Series:
    """The cells of one run. Without an axis, each is one pulse."""

    axis: Column | None
    column: Column
    counts: list[Cell]
    cells: list[Cell]


def read_runs(
    path: str | PathLike[str], reading: Reading, by_pulse: bool
) -> tuple[list[Run], bool]:
    """The runs, and whether their axes are fluxes. ``by_pulse`` decides if the file has both."""
    table = read_table(path, reading.decimal, reading.layout)
    choice = Choice(table, reading, by_pulse)
    pairs = choice.pairs()
    check_pulse_trains(path, table, pairs, reading)
    ragged = len(pairs) > 1 or reading.columns is not None or table.kind == "row"
    found = [_series(table, axis, column, ragged) for axis, column in pairs]
    _check_alignment(table, found)
    cells = [cell for series in found for cell in series.counts + series.cells]
    numbers = iter(parse_numbers(cells, reading.decimal, table.delimiter))

    runs, doubts = [], []
    for series in found:
        counts, values = (list(islice(numbers, len(c))) for c in (series.counts, series.cells))
        column = _settled(table, series.column, reading)
        run = Run(
            _in_si(table, series.axis, counts) if series.axis else np.arange(float(len(values))),
            _in_si(table, column, values),
            np.array([line for line, _ in series.cells]),
            "line",
            f"column {column.label}" if len(found) > 1 else "",
        )
        if table.kind == "row":
            name = f"line {series.cells[0][0]}"
            run = replace(run, places=np.arange(1, len(values) + 1), counted="value", name=name)
        runs.append(replace(run, values=_conductances(table, run, column, reading)))
        doubts += _doubts(column, run.values, runs[-1].values, reading)
    unread = [
        f"the {table.kind} {column.label} looks like a train, but its name does not say so, and it "
        f"is left out; pass columns= with the {table.kind}s to read"
        for column in choice.left_out(pairs)
    ]
    for doubt in doubts[:1] + unread[:1] + _other_voltages(table, found, reading)[:1]:
        _checks.warn(f"{path}: {doubt}")
    return runs, any(s.axis and s.axis.quantity == "flux" for s in found)


def _series(table: Table, axis: Column | None, column: Column, ragged: bool) -> _Series:
    """``ragged`` lets the measurements start after their axis does, and end before it."""
    chosen = [axis, column] if axis else [column]
    rows = list(zip(*(table.cells[each.position] for each in chosen), strict=True))
    numeric = [at for at, row in enumerate(rows) if any(is_number(text) for _, text in row)]
    if not numeric:
        raise table.question(f"there are no numbers in {table.kind} {column.label}")
    # Words above the numbers are units, and words below them a footer. Among them, they are a
    # fault that must be heard of.
    start, end = numeric[0], numeric[-1] + 1
    if not axis:  # every value counts a pulse, so none may be passed over
        start = min(start, _first_row_of_numbers(table))
        end = _end_of_values(table, rows, end)
    for row in rows[:start]:
        chosen = [
            with_unit_below(c, text, line) for c, (line, text) in zip(chosen, row, strict=True)
        ]
    rows = rows[start:end]
    if ragged and axis:
        filled = [at for at, row in enumerate(rows) if not is_gap(row[-1][1])]
        rows = rows[filled[0] : filled[-1] + 1] if filled else rows
    for row in rows:
        for each, (line, text) in zip(chosen, row, strict=True):
            if not is_number(text):
                fault = f"{text!r} is not a number" if text else "the value is missing"
                raise ValueError(f"line {line}, {table.kind} {each.label}: {fault}")
    counts = [row[0] for row in rows] if axis else []
    return _Series(chosen[0] if axis else None, chosen[-1], counts, [row[-1] for row in rows])


def _first_row_of_numbers(table: Table) -> int:
    rows = enumerate(zip(*table.cells, strict=True))
    return next(at for at, row in rows if any(is_number(text) for _, text in row))


def _end_of_values(table: Table, rows: list[tuple[Cell, ...]], end: int) -> int:
    """Words that have numbers beside them are no footer, but a damaged value."""
    for at in range(end, len(rows)):
        beside = table.kind == "row" or any(is_number(cells[at][1]) for cells in table.cells)
        if beside and not is_gap(rows[at][0][1]):
            return at + 1
    return end


def _check_alignment(table: Table, found: list[_Series]) -> None:
    if table.kind == "row":
        return
    lines = {line for series in found for line, _ in series.cells}
    # A name of two words moves those on its right, which only a plain header makes harmless.
    plain = all(s.axis and s.column.plain and s.column.quantity == "conductance" for s in found)
    if table.delimiter == " " and not plain and not any(text for _, text in table.cells[-1]):
        raise table.question(
            "the header has more words than the rows have values; put names of several words in "
            "quotes, or separate by commas or tabs"
        )
    # Where spaces separate, a gap moves the values on its right into the wrong columns.
    if table.delimiter == " " and (len(found) > 1 or not found[0].axis):
        first = next(at for at, (line, _) in enumerate(table.cells[0]) if line in lines)
        last = [cells for cells in table.cells if is_number(cells[first][1])][-1]
        if short := [line for line, text in last if line in lines and not text]:
            raise ValueError(
                f"line {short[0]} has fewer values than those above it, and spaces do not show "
                "which column has ended; separate by commas or tabs, or fill the gaps with NaN"
            )
    # Without an axis, nothing else keeps a row of totals from being taken for one more pulse.
    words = [(line, t) for line, t in table.cells[0] if line in lines and not is_gap(t)]
    words = [(line, text) for line, text in words if not is_number(text)]
    if not found[0].axis and 0 < 2 * len(words) < sum(is_number(t) for _, t in table.cells[0]):
        raise ValueError(f"line {words[0][0]}: {words[0][1]!r} is not a number")


def _settled(table: Table, column: Column, reading: Reading) -> Column:
    """The column with its quantity and unit, from the header and the keywords together."""
    where = f"{table.kind} {column.label}"
    quantity = column.quantity or reading.stated
    if quantity is None:
        raise table.question(
            "no header names what the numbers are; pass quantity='conductance' or 'resistance' "
            "(and unit= unless they are in S or Ω), or measured_at= with the volts at which "
            f"currents were read, or {_NORMALISED}"
        )
    if reading.stated not in (None, quantity):
        raise table.question(
            f"{where} holds a {quantity}, but the keywords are for a {reading.stated}; leave them "
            f"out, or overrule the header with columns={{{reading.stated!r}: {column.position}}}"
        )
    unit, has_unit = bare(reading.unit or ""), measured_in(column.unit)
    differs = unit and exponent(quantity, unit) != exponent(quantity, column.unit)
    if has_unit and (differs or reading.normalised):
        keyword = "conductance_range" if reading.normalised else f"unit={reading.unit!r}"
        raise table.question(f"the header gives {where} a unit that contradicts {keyword}")
    return replace(
        column, quantity=quantity, unit="" if reading.normalised else unit or column.unit
    )


def _in_si(table: Table, column: Column, values: list[Decimal]) -> Array:
    assert column.quantity is not None
    if (power := exponent(column.quantity, column.unit)) is None:
        remedy = f", in the header or as unit=; or pass {_NORMALISED}"
        raise table.question(
            f"the unit {column.unit!r} of the {table.kind} {column.label} is unknown; use "
            f"{UNITS[column.quantity]}{remedy * (column.quantity in MEASURED)}"
        )
    return np.array([float(value.scaleb(power)) for value in values])


def _conductances(table: Table, run: Run, column: Column, reading: Reading) -> Array:
    values = run.values

    def forbid(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            at = int(bad.argmax())
            raise ValueError(f"{run.place(at)} has {values[at]:g}, {cause}")

    forbid(np.abs(values) > _OVERFLOW, "an instrument's overflow value; remove it")
    if reading.normalised:
        return values
    if column.quantity == "current":
        if reading.measured_at is None:
            raise table.question(
                f"{table.kind} {column.label} holds currents; pass measured_at= with the voltage "
                "at which they were read"
            )
        sign = np.sign(np.median(values))
        forbid(values * sign <= 0, "but currents at one voltage must all have one sign")
        return np.abs(values / float(reading.measured_at))
    forbid(
        values <= 0, f"but a {column.quantity} must be positive (Assumption 2); pass {_NORMALISED}"
    )
    return 1 / values if column.quantity == "resistance" else values


def _doubts(column: Column, values: Array, conductances: Array, reading: Reading) -> list[str]:
    assert column.quantity is not None
    at = int(conductances.argmax())
    if column.unit or reading.normalised or conductances[at] <= _IMPLAUSIBLE[column.quantity]:
        return []
    return [
        f"the column {column.label} has no unit, so {values[at]:g} is taken as "
        f"{_SI[column.quantity]}; pass unit=, or give it in the header, as in 'conductance (µS)'"
    ]


def _other_voltages(table: Table, found: list[_Series], reading: Reading) -> list[str]:
    """Where the file contradicts ``measured_at``. A name may also give the pulses' voltage."""
    if reading.measured_at is None:
        return []
    named = [(series.column, volts_in(series.column.name)) for series in found]
    for column in table.columns:
        if unit := read_voltage_unit(column.name):
            named += [(column, unit * abs(volts)) for volts in table.roughly(column)]
    given = float(reading.measured_at)
    return [
        f"the {table.kind} {column.label} gives {volts:g} V, but all currents are taken as read at "
        f"measured_at={given:g}"
        for column, volts in named
        if volts is not None and abs(volts / abs(given) - 1) > 0.05
    ]
