"""Telling the other files of a laboratory from pulse trains."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from torchmem import _checks
from torchmem.memristors.measured.branches import trend
from torchmem.memristors.measured.choice import Reading
from torchmem.memristors.measured.columns import Column, as_condition, volts_in
from torchmem.memristors.measured.runs import FEWEST_POINTS, Array, sweeps
from torchmem.memristors.measured.table import Table

Pairs = list[tuple[Column | None, Column]]


def check_pulse_trains(path: object, table: Table, pairs: Pairs, reading: Reading) -> None:
    """Refuse a file of another kind. Columns that the user has chosen get a warning at most."""
    (axis, column), doubt = pairs[0], None
    values, taken = table.roughly(column), [c.position for pair in pairs for c in pair if c]
    if isinstance(reading.columns, Mapping) or len(values) < FEWEST_POINTS:
        return
    others = [c for c in table.numeric if c.position not in taken and not c.quantity]
    swept = [c for c in others if _drives(c, table.roughly(c), values)]
    levels = [c for c in table.numeric if as_condition(c).quantity == "target"]
    if swept and (column.quantity or reading.stated) in ("current", None):
        doubt = f"an I–V sweep, since the current follows the voltage in {swept[0].label}"
        doubt += "; VTEAMMemristor.from_csv reads those"
    elif levels and not axis and reading.columns is None:
        doubt = f"cells written to {levels[0].label}; Statistics.from_csv reads those"
    elif volts := _amplitudes(table, pairs):
        doubt = f"trains under unlike pulses, of {volts} V; a device is fitted to those of one kind"
    certain = doubt and reading.columns is None
    if not doubt and axis and not axis.name and _drifts(table.roughly(axis), values):
        doubt = f"a retention log, since it falls as a small power of {table.kind} {axis.label}"
        doubt += "; Statistics.from_csv reads those"
    roles = {axis.quantity: axis.position} if axis else {}
    roles[column.quantity or reading.stated or "current"] = column.position
    message = f"this seems to be {doubt}. For readings after equal pulses, pass columns={roles}"
    if certain:
        raise table.question(message)
    if doubt:
        _checks.warn(f"{path}: {message}")


def _drives(column: Column, volts: Array, currents: Array) -> bool:
    """Whether the column is a voltage that sweeps, and the currents grow with it."""
    if len(volts) != len(currents) or not sweeps(volts):
        return False
    steps = np.abs(np.diff(volts))
    even = np.mean(np.abs(steps - np.median(steps)) < 0.1 * np.median(steps)) > 0.8
    turns = np.ptp(np.sign(np.diff(volts))) == 2
    unnamed = not column.name and even and turns and (volts % 1).any()
    follows = trend(np.abs(currents)[np.argsort(np.abs(volts))]) > 0.5
    return follows and bool(unnamed or as_condition(column).quantity == "voltage")


def _amplitudes(table: Table, pairs: Pairs) -> str:
    """The voltages in the titles or names of trains that start in one direction, if they differ."""
    found: dict[bool, set[float]] = {True: set(), False: set()}
    for _, column in pairs:
        title, values = table.titles[column.position :][:1], table.roughly(column)
        name = column.name * (column.quantity != "current")  # a current's is its read voltage
        if (volts := volts_in(" ".join([*title, name]))) and len(values):
            found[bool(values[len(values) // 3] > values[0])].add(volts)
    most = sorted(found[len(found[True]) > len(found[False])])
    return ", ".join(f"{volts:g}" for volts in most) * (len(most) > 1)


def _drifts(times: Array, values: Array) -> bool:
    if len(times) != len(values) or min(times.min(), values.min()) <= 0 or not np.ptp(values):
        return False
    x, y = np.log(times), np.log(values)
    return bool(np.corrcoef(x, y)[0, 1] < -0.99 and np.ptp(y) < 0.15 * np.ptp(x))
