"""The cards of a netlist. docs/spice.md explains its node names."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import product

from torchmem.analysis.spice.expressions import converter_expression, own_expression
from torchmem.circuit.crossbar import Crossbar
from torchmem.circuit.network import Circuit, Stage
from torchmem.circuit.periphery import Converter
from torchmem.circuit.signal import BlockSignal
from torchmem.circuit.wires import Wires
from torchmem.memristors import Memristor
from torchmem.memristors.kinds import CellKind, DrawnKind, ThresholdKind

EDGE = 1e-6
"""Half the time that Q takes to change, in units of τ."""


def comment(text: str) -> str:
    """``text`` as inert words: no line break, and nothing that ngspice reads inside comments."""
    return "* " + "".join(
        c if c.isascii() and (c.isalnum() or c in " _.,:()=+-/") else "?" for c in text
    )


def number(value: float) -> str:
    return f"{value:.12g}"


def block_signal(signal: BlockSignal, moments: Sequence[float]) -> Iterator[str]:
    """Each edge is symmetric about its nominal time, so that ∫Q is that of the ideal signal.

    The ``moments`` become corners too, so that ngspice lands on them and does not interpolate.
    """
    tau = signal.tau
    edges = (-1.0, math.inf) if signal.plain else (signal.phases[1].start, signal.phases[3].start)
    corners = {0.0, *(edge + side for edge in edges for side in (-EDGE, EDGE) if not signal.plain)}
    for time in sorted(moment / tau for moment in moments):
        if all(abs(time - corner) > 10 * EDGE for corner in corners - {0.0}):
            corners.add(time)
    yield comment("The block signal Q.")
    yield "Vq q 0 PWL("
    for time in sorted(corners):
        yield f"+ {number(tau * time)} {1 if edges[0] < time < edges[1] else -1}"
    yield "+ )"


def subcircuit(name: str, kind: CellKind, tau: float) -> Iterator[str]:
    """A cell of this kind. Raises NotImplementedError if its law has no SPICE form."""
    yield from _SUBCIRCUITS[type(kind)](name, kind.law, tau)
    yield ".ends"


def _flux_cell(name: str, law: Memristor, tau: float) -> Iterator[str]:
    scale = number(law.flux_scale)
    yield comment(
        f"A memristor and its switch. Node moved holds its flux gain, in units of {scale} Vs."
    )
    yield f".subckt {name} column row flux0=0 closed=1 scale=1 fixed=0"
    yield f"Gflux 0 moved column row {{closed/{scale}}}"
    yield "Cflux moved 0 1 ic=0"
    curve = own_expression(law, "FLUX").replace("FLUX", f"(flux0 + {scale}*V(moved))")
    yield f"Bcurrent column row I=closed*(scale*({curve}) + fixed)*V(column,row)"


def _threshold_cell(name: str, law: Memristor, tau: float) -> Iterator[str]:
    current = own_expression(law, "STATE", "VOLTS", method="spice_current")
    rate = own_expression(law, "STATE", "VOLTS", method="spice_rate")
    state, volts = "min(max(flux0 + V(moved), 0), 1)", "V(column,row)"
    yield comment(
        "A memristor with thresholds, and its switch. Node moved holds its gain of state."
    )
    yield f".subckt {name} column row flux0=0 closed=1 scale=1 felt=1"
    moving = rate.replace("STATE", f"({state})").replace("VOLTS", f"(felt*{volts})")
    yield f"Brate rate 0 V={number(tau)}*closed*({moving})"
    yield comment("The rate fades within a millionth of an end, where the state stops.")
    rising, falling = "min(1, 1e6*(1 - flux0 - V(moved)))", "min(1, 1e6*(flux0 + V(moved)))"
    yield f"Bmove 0 moved I=(max(V(rate), 0)*{rising} + min(V(rate), 0)*{falling})/{number(tau)}"
    yield "Cmove moved 0 1 ic=0"
    flowing = current.replace("STATE", f"({state})").replace("VOLTS", f"({volts})")
    yield f"Bcurrent column row I=closed*scale*({flowing})"


def _drawn_cell(name: str, law: Memristor, tau: float) -> Iterator[str]:
    conductance = own_expression(law, "flux0")
    yield comment("A cell that never moves, and its switch.")
    yield f".subckt {name} column row flux0=0 closed=1 scale=1 felt=1"
    yield f"Bcurrent column row I=closed*scale*({conductance})*V(column,row)"


_SUBCIRCUITS = {CellKind: _flux_cell, ThresholdKind: _threshold_cell, DrawnKind: _drawn_cell}


def _cell_parameters(crossbar: Crossbar) -> dict[str, list[list[float]]]:
    values = {"flux0": crossbar.flux, "closed": crossbar.switches}
    if crossbar.defects is not None:
        values["scale"] = crossbar.defects.scale
        values |= {} if crossbar.kind.holds else {"fixed": crossbar.defects.fixed}
    if crossbar.thresholds is not None:
        values["felt"] = 1 / crossbar.thresholds.double()
    return {name: matrix.tolist() for name, matrix in values.items()}


def array(index: int, stage: Stage, model: str) -> Iterator[str]:
    """The tiles of a layer: memristors, wires, and a 0 V source that senses each row's current."""
    crossbar, tiling = stage.crossbar, stage.crossbar.tiling
    parameters, wires = _cell_parameters(crossbar), crossbar.wires or Wires(0.0, 0.0)
    for outputs in tiling.output_spans:
        for part, columns in enumerate(tiling.column_spans):
            yield comment(f"Tile from output {outputs[0]} and column {columns[0]}.")
            above = {column: f"col{index}_{column}" for column in columns}
            for column in columns if wires.driver else ():
                node = f"d{index}_{outputs[0]}_{column}"
                yield f"R{node} {above[column]} {node} {number(wires.driver)}"
                above[column] = node
            for row in tiling.rows_of(outputs):
                end = f"row{index}_{row}_{part}"
                for column in columns:
                    cell, along = f"{index}_{row}_{column}", end
                    if wires.column:
                        yield f"Rc{cell} {above[column]} c{cell} {number(wires.column)}"
                        above[column] = f"c{cell}"
                    if wires.row:
                        after = end if column == columns[-1] else f"r{index}_{row}_{column + 1}"
                        yield f"Rr{cell} {(along := f'r{cell}')} {after} {number(wires.row)}"
                    values = (f"{k}={number(v[row][column])}" for k, v in parameters.items())
                    yield f"X{cell} {above[column]} {along} {model} {' '.join(values)}"
                yield f"V{end} {end} 0 0"


def drivers(index: int, stage: Stage, signals: Sequence[str]) -> Iterator[str]:
    """A source for each column, given its signal as an expression, and the meter of its energy."""
    for column, signal in enumerate([*signals, *["V(q)"] * stage.crossbar.has_bias]):
        place = f"{index}_{column}"
        yield f"Bcol{place} source{place} 0 V={number(stage.volts)}*{signal}"
        yield f"Vcol{place} source{place} col{place} 0"
        yield f"Benergy{place} 0 joules I=V(col{place})*I(Vcol{place})/unit"


def neurons(index: int, circuit: Circuit, activation: str, planes: int) -> Iterator[str]:
    """``activation`` is σ as an expression of ``DRIVE``. A neuron sums so many ``planes``."""
    stage = circuit.stages[index]
    crossbar, periphery = stage.crossbar, stage.periphery
    spans = list(enumerate(crossbar.tiling.column_spans))
    for output in range(crossbar.outputs // planes):
        terms, pairs = [], range(output * planes, (output + 1) * planes)
        for pair, (tile, (columns, _)) in product(pairs, enumerate(stage.tiles)):
            rows = crossbar.tiling.rows_of(range(pair, pair + 1))
            parts = (part for part, span in spans if columns.start <= span.start < columns.stop)
            currents = (" - ".join(f"I(Vrow{index}_{row}_{at})" for row in rows) for at in parts)
            term = f"{number(crossbar.gain / stage.volts)}*({' + '.join(currents)})"
            if periphery.offset and not columns.start:
                term += f" + ({number(periphery.offset)})"
            if isinstance(periphery.adc, Converter):
                term = converter_expression(periphery.adc, f"({term})")
            if periphery.scales is not None:
                term = f"({number(float(periphery.scales[tile, pair]))})*({term})"
            terms.append(term)
        if stage.digital_bias is not None:
            terms.append(f"({number(float(stage.digital_bias[output]))})*V(q)")
        place = f"{index}_{output}"
        yield f"Bdrive{place} drive{place} 0 V={' + '.join(terms)}"
        if circuit.polarity_switches:
            value = "V(q)*" + activation.replace("DRIVE", f"(V(q)*V(drive{place}))")
        else:
            value = activation.replace("DRIVE", f"V(drive{place})")
        yield f"Bneuron{place} out{place} 0 V={value}"
