"""Files whose measurements stand beside their conditions: I–V sweeps, and logs of written cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from torchmem import _checks
from torchmem.memristors.measured.choice import Choice, Reading
from torchmem.memristors.measured.columns import (
    AXES,
    MEASURED,
    Column,
    as_condition,
    measured_in,
    without_age,
)
from torchmem.memristors.measured.curve_file import as_conductances, read_series
from torchmem.memristors.measured.runs import READERS, Array, Run, sweeps, vector
from torchmem.memristors.measured.table import Table
from torchmem.memristors.measured.text import is_gap, naming

Path = str | PathLike[str]


def _roles(
    table: Table, reading: Reading, roles: tuple[str, ...], example: str
) -> list[dict[str, Column]]:
    """For each column of measurements, that under ``"measured"`` and those of its conditions."""
    named = [as_condition(column) for column in table.columns]
    choice, wanted = Choice(replace(table, columns=named), reading), reading.columns
    by_role = isinstance(wanted, Mapping)  # then no other column is looked at
    found = [column for column in named if column.quantity in roles and not by_role]
    measured: list[Column] = []
    for role, keys in wanted.items() if by_role else ():
        _checks.one_of("a key of columns", role, (*roles, *MEASURED))
        given = [replace(column, quantity=role) for column in choice.find(keys)]
        (measured if role in MEASURED else found).extend(given)
    if wanted is not None and not by_role:
        measured = [column for column in choice.find(wanted) if column.quantity not in roles]
    if not (measured := measured or choice.measured()):
        raise table.question(f"name the columns, as in columns={example}. {READERS}")

    groups = []
    for column in measured:
        group = {}
        for role in roles:
            all_ = [c for c in found if c.quantity == role and c.position != column.position]
            if len(all_) > 1 and (len(measured) == 1 or all_[0].position > column.position):
                raise choice.either(all_, f"the {role}", f"columns=, as in columns={example}")
            # Of several, each measurement takes the nearest on its left.
            for each in all_[:1] + [c for c in all_ if c.position < column.position]:
                group[role] = each
        groups.append(group | {"measured": column})
    return groups


def read_sweep(path: Path, reading: Reading) -> tuple[Array, Array, Array | None]:
    """Voltages, currents and times. Cycles that stand side by side are put one after another."""
    table, example = reading.table(path), "{'time': 0, 'voltage': 1, 'current': 2}"
    groups = _roles(table, reading, ("time", "voltage"), example)
    if "voltage" not in groups[0]:
        raise table.question(f"no header names a voltage; pass columns={example}. {READERS}")
    found = read_series(table, [list(group.values()) for group in groups], reading)
    volts = np.concatenate([series.beside["voltage"] for series in found])
    currents = np.concatenate([series.run.values for series in found])
    if not all("time" in series.beside for series in found):
        return volts, currents, None
    return volts, currents, np.concatenate([series.beside["time"] for series in found])


def read_cells(paths: list[Path], reading: Reading, **given: Any) -> dict[str, Any]:
    """The arguments of ``Statistics.from_readings``, with one entry for each reading.

    ``given`` holds the ``targets``, ``levels`` and ``times`` that the files do not.
    """
    found = []
    for path in paths:
        with naming(path):
            found += _columns_of_cells(path, reading)
    with naming(*paths):
        # Beside a column of times, each column is a cell. Otherwise it is an age, and a row a cell.
        logs = "times" in found[0] and np.ndim(found[0]["times"]) > 0
        for name, value in ((k, v) for k, v in given.items() if v is not None):
            values = np.atleast_1d(
                value if name == "levels" else vector(name, np.atleast_1d(value))
            )
            across = name == "times" or (logs and len(values) == len(found))
            for at, each in enumerate(found):
                wanted = len(found) if across else len(each["conductances"])
                if len(values) != wanted and (len(values) > 1 or name == "times"):
                    part = "column of readings" if across else "row"
                    raise ValueError(
                        f"{name} needs a value for each {part}: {wanted}, not {len(values)}"
                    )
                if name != "times":
                    each.pop("levels" if name == "targets" else "targets", None)
                each[name] = values[at] if across else values
        if len(found) > 1 and not all("times" in each for each in found):
            raise ValueError(
                f"there are {len(found)} columns of readings; pass times= with the age of each, in "
                f"seconds, or choose one with columns=. {READERS}"
            )
        joined = {
            name: np.concatenate([np.broadcast_to(e[name], len(e["conductances"])) for e in found])
            for name in found[0]
            if all(name in each for each in found)
        }
        order = np.argsort(joined.pop("cells"), kind="stable") if "cells" in joined else slice(None)
        return {"targets": None} | {name: values[order] for name, values in joined.items()}


def _columns_of_cells(path: Path, reading: Reading) -> list[dict[str, Any]]:
    table = reading.table(path)
    columns, ages = zip(*map(without_age, table.columns), strict=True)
    table = replace(table, columns=list(columns))
    example = "{'target': 0, 'time': 1, 'conductance': 2}, or with 'level', 'cell' or 'resistance'"
    groups = _roles(table, reading, ("time", "target", "level", "cell"), example)
    for other in table.numeric if reading.columns is None else ():
        swept = as_condition(other).quantity == "voltage" and sweeps(table.roughly(other))
        if swept or (other.quantity in AXES and len(groups[0]) == 1):
            doubt = f"{other.label} suggests that these cells are not at rest"
            raise table.question(f"{doubt}; if they are, choose with columns=. {READERS}")
    for group in groups:
        if "level" in group and measured_in(group["level"].unit):
            group.setdefault("target", group.pop("level"))
    chosen = [[g[role] for role in ("time", "measured") if role in g] for g in groups]
    series = read_series(table, chosen, reading)
    runs, found = as_conductances(path, table, series, reading, zero=True), []
    for group, each, run in zip(groups, series, runs, strict=True):
        cells: dict[str, Any] = {"conductances": run.values}
        if (times := each.beside.get("time", ages[each.column.position])) is not None:
            cells["times"] = times
        if target := group.get("target"):
            cells["targets"] = _by_line(_targets(path, table, target, each.column, reading), run)
        for role in ("cell",) if target else ("cell", "level"):
            if role in group:
                cells[f"{role}s"] = _by_line(dict(table.cells[group[role].position]), run)
        found.append(cells)
    return found


def _targets(
    path: Path, table: Table, target: Column, readings: Column, how: Reading
) -> dict[int, float]:
    """Without a unit of their own, they are in that of the readings."""
    if quantity := measured_in(target.unit):
        how = replace(
            how,
            quantity=quantity,
            unit=None,
            measured_at=how.measured_at if quantity == "current" else None,
        )
    column = replace(
        target, quantity=quantity or readings.quantity, unit=target.unit or readings.unit
    )
    (run,) = as_conductances(path, table, read_series(table, [[column]], how), how, zero=True)
    return dict(zip(run.places.tolist(), run.values.tolist(), strict=True))


def _by_line(values: dict[int, Any], run: Run) -> np.ndarray:
    for line in run.places.tolist():
        if is_gap(str(values.get(line, ""))):
            raise ValueError(f"line {line} does not say which cell or target it is of")
    return np.array([values[line] for line in run.places.tolist()])
