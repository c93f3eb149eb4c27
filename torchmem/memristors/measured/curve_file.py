"""Conductances from a text file, as laboratories and spreadsheets save them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from os import PathLike

import numpy as np

from torchmem import _checks
from torchmem.memristors.measured.choice import Choice, Reading
from torchmem.memristors.measured.columns import (
    MEASURED,
    UNITS,
    Column,
    bare,
    in_si,
    measured_in,
    read_voltage_unit,
    volts_in,
    with_unit_below,
)
from torchmem.memristors.measured.other_files import check_pulse_trains
from torchmem.memristors.measured.runs import Array, Run
from torchmem.memristors.measured.table import Table
from torchmem.memristors.measured.text import Cell, is_gap, is_number, parse_numbers

# In S. Conductances may be in the paper's own unit, which reaches 3.6; the others may not.
_IMPLAUSIBLE = {"conductance": 5, "resistance": 0.05, "current": 0.05}
_SI = {"conductance": "siemens", "resistance": "ohms", "current": "amperes"}
_OVERFLOW = 9e37  # instruments that speak SCPI send 9.9e37 for a value out of range
_NORMALISED = "conductance_range=(lowest, highest), in S, for normalised pulse trains"

Block = tuple[list[Column], list[tuple[Cell, ...]]]
"""Some columns, and their rows."""


@dataclass(frozen=True)
class Series:
    """A column of measurements in SI, and by their quantity the columns that go with it."""

    column: Column
    run: Run
    beside: dict[str, Array]


def read_runs(
    path: str | PathLike[str], reading: Reading, by_pulse: bool
) -> tuple[list[Run], bool]:
    """The runs, and whether their axes are fluxes. ``by_pulse`` decides if the file has both."""
    table = reading.table(path)
    choice = Choice(table, reading, by_pulse)
    pairs = choice.pairs()
    check_pulse_trains(path, table, pairs, reading)
    found = read_series(table, [[c for c in pair if c] for pair in pairs], reading)
    runs = as_conductances(path, table, found, reading)
    for column in choice.left_out(pairs)[:1]:
        _checks.warn(
            f"{path}: the {table.kind} {column.label} looks like a train, but its name does not "
            f"say so, and it is left out; pass columns= with the {table.kind}s to read"
        )
    return runs, any("flux" in series.beside for series in found)


def read_series(table: Table, groups: list[list[Column]], reading: Reading) -> list[Series]:
    """The measurements come last in each group. Without any other column, each is one pulse."""
    ragged = len(groups) > 1 or reading.columns is not None or table.kind == "row"
    blocks = [_block(table, group, ragged) for group in groups]
    _check_alignment(table, blocks)
    cells = [cell for _, rows in blocks for row in rows for cell in row]
    numbers = iter(parse_numbers(cells, reading.decimal, table.delimiter))
    found = []
    for (*others, column), rows in blocks:
        *beside, values = zip(*([next(numbers) for _ in row] for row in rows), strict=True)
        column = _settled(table, column, reading)
        named = {str(c.quantity): _in_si(table, c, v) for c, v in zip(others, beside, strict=True)}
        run = Run(
            next(iter(named.values()), np.arange(float(len(rows)))),
            _in_si(table, column, values),
            np.array([row[0][0] for row in rows]),
            "line",
            f"column {column.label}" if len(blocks) > 1 else "",
        )
        if table.kind == "row":
            name = f"line {run.places[0]}"
            run = replace(run, places=np.arange(1, len(rows) + 1), counted="value", name=name)
        for each in (run.values, *named.values()):
            _forbid(
                run, each, np.abs(each) > _OVERFLOW, "an instrument's overflow value; remove it"
            )
        found.append(Series(column, run, named))
    return found


def as_conductances(
    path: object, table: Table, found: list[Series], reading: Reading, zero: bool = False
) -> list[Run]:
    """``zero`` allows cells that do not conduct."""
    runs = [replace(s.run, values=_conductances(table, s, reading, zero)) for s in found]
    doubts = [d for s, run in zip(found, runs, strict=True) for d in _doubts(s, run, reading)]
    for doubt in doubts[:1] + _other_voltages(table, found, reading)[:1]:
        _checks.warn(f"{path}: {doubt}")
    return runs


def _block(table: Table, chosen: list[Column], ragged: bool) -> Block:
    """``ragged`` lets the measurements start after their axis does, and end before it."""
    column, axis = chosen[-1], len(chosen) > 1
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
    return chosen, rows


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


def _check_alignment(table: Table, blocks: list[Block]) -> None:
    if table.kind == "row":
        return
    lines = {row[0][0] for _, rows in blocks for row in rows}
    alone = len(blocks[0][0]) == 1
    # A name of two words moves those on its right, which only a plain header makes harmless.
    plain = not alone and all(c[-1].plain and c[-1].quantity == "conductance" for c, _ in blocks)
    if table.delimiter == " " and not plain and not any(text for _, text in table.cells[-1]):
        raise table.question(
            "the header has more words than the rows have values; put names of several words in "
            "quotes, or separate by commas or tabs"
        )
    # Where spaces separate, a gap moves the values on its right into the wrong columns.
    if table.delimiter == " " and (len(blocks) > 1 or alone):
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
    if alone and 0 < 2 * len(words) < sum(is_number(t) for _, t in table.cells[0]):
        raise ValueError(f"line {words[0][0]}: {words[0][1]!r} is not a number")


def _settled(table: Table, column: Column, reading: Reading) -> Column:
    """The column with its quantity and unit, from the header and the keywords together."""
    where = f"{table.kind} {column.label}"
    quantity = column.quantity or reading.stated
    if quantity is not None and quantity not in MEASURED:
        raise table.question(f"{where} holds a {quantity}, and no measurements; choose another")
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
    differs = unit and in_si(quantity, unit) != in_si(quantity, column.unit)
    if has_unit and (differs or reading.normalised):
        keyword = "conductance_range" if reading.normalised else f"unit={reading.unit!r}"
        raise table.question(f"the header gives {where} a unit that contradicts {keyword}")
    return replace(
        column, quantity=quantity, unit="" if reading.normalised else unit or column.unit
    )


def _in_si(table: Table, column: Column, values: Iterable[Decimal]) -> Array:
    assert column.quantity is not None
    if (factor := in_si(column.quantity, column.unit)) is None:
        remedy = f", in the header or as unit=; or pass {_NORMALISED}"
        raise table.question(
            f"the unit {column.unit!r} of the {table.kind} {column.label} is unknown; use "
            f"{UNITS[column.quantity]}{remedy * (column.quantity in MEASURED)}"
        )
    return np.array([float(value * factor) for value in values])


def _forbid(run: Run, values: Array, bad: np.ndarray, cause: str) -> None:
    if bad.any():
        at = int(bad.argmax())
        raise ValueError(f"{run.place(at)} has {values[at]:g}, {cause}")


def _conductances(table: Table, series: Series, reading: Reading, zero: bool) -> Array:
    column, run, values = series.column, series.run, series.run.values
    allowed = (values == 0) & (zero and column.quantity != "resistance")
    if reading.normalised:
        return values
    if column.quantity == "current":
        if reading.measured_at is None:
            raise table.question(
                f"{table.kind} {column.label} holds currents; pass measured_at= with the voltage "
                "at which they were read"
            )
        wrong = (values * np.sign(values.sum() if zero else np.median(values)) <= 0) & ~allowed
        _forbid(run, values, wrong, "but currents at one voltage must all have one sign")
        return np.abs(values / float(reading.measured_at))
    cause = f"but a {column.quantity} must be positive (Assumption 2)"
    _forbid(run, values, (values <= 0) & ~allowed, cause + f"; pass {_NORMALISED}" * (not zero))
    return 1 / values if column.quantity == "resistance" else values


def _doubts(series: Series, run: Run, reading: Reading) -> list[str]:
    column, values, conductances = series.column, series.run.values, run.values
    assert column.quantity is not None
    at = int(conductances.argmax())
    if column.unit or reading.normalised or conductances[at] <= _IMPLAUSIBLE[column.quantity]:
        return []
    return [
        f"the column {column.label} has no unit, so {values[at]:g} is taken as "
        f"{_SI[column.quantity]}; pass unit=, or give it in the header, as in 'conductance (µS)'"
    ]


def _other_voltages(table: Table, found: list[Series], reading: Reading) -> list[str]:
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
