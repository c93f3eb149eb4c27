"""Inference on a batch of any size, by either engine, in chunks of bounded memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from torchmem import _progress
from torchmem._tensors import is_finite, largest
from torchmem.circuit.network import Circuit, Stage, closed_form
from torchmem.circuit.thresholds import crossing, crossing_at_rest, is_mirrored, signs_of
from torchmem.dynamics.integrate import SHORT_STROKE
from torchmem.dynamics.transients.base import Instant, Start, Transient
from torchmem.dynamics.transients.columns import ColumnTransient
from torchmem.dynamics.transients.ranging import Ranging, may_range
from torchmem.dynamics.transients.solver_error import check_residue, check_solution
from torchmem.dynamics.transients.thresholds import (
    SwitchingTransient,
    count_states,
    describe_crossing,
)
from torchmem.dynamics.transients.wired import MOST_MEMRISTORS, MOST_STATES, WiredTransient

# Values per chunk, chosen by measurement: the solver's working set should stay in the cache.
_ODE_CHUNK = 1 << 19
_CLOSED_FORM_CHUNK = 1 << 21
_SMALL_BATCH = 256

T = TypeVar("T")


def transient_of(circuit: Circuit, x: Tensor, start: Start = None) -> Transient:
    if circuit.switches:
        return SwitchingTransient(circuit, x, start)
    return (WiredTransient if circuit.has_wires else ColumnTransient)(circuit, x, start)


def infer(
    circuit: Circuit, x: Tensor, engine: str, every_stage: bool, check_input: Callable[[], object]
) -> list[Tensor]:
    """The drive of the last stage's neurons at T/2, or that of every stage.

    No graph is built through the solver. Gradients are those of the closed form, and pass straight
    through converters and noise. ``check_input`` raises if ``x`` is not finite.
    """
    if circuit.switches:
        try:
            return _evaluate(circuit, x, every_stage, check_input, False, _guard(circuit, x))
        except _Crossing:
            columns = crossing_at_rest(circuit, x.detach())
        # Read noise alone may have seemed to cross, and it moves nothing.
        solved = any(mask.any() for mask in columns)
        if solved and engine == "closed_form":
            raise ValueError(
                "the closed form holds only between the thresholds, and engine='ode' is needed "
                f"beyond them: {describe_crossing(circuit, columns)}"
            )
    else:
        # Where sources alone set every memristor's voltage there is nothing to integrate: their
        # own integral is zero at T/2, which leaves the matrix product.
        known = len(circuit.stages) == 1 and circuit.is_balanced and not circuit.has_wires
        solved = engine == "ode" and not known and len(x) > 0 and not _too_wired(circuit, len(x))
    return _evaluate(circuit, x, every_stage, check_input, solved)


class _Crossing(Exception):
    """A signal is beyond a threshold, so the circuit is not at rest."""


def _guard(circuit: Circuit, x: Tensor) -> Callable[[Stage, Tensor], None] | None:
    """What watches the signals of the closed form, if they stand for those of every phase."""
    signs = signs_of(circuit)

    def inspect(stage: Stage, signal: Tensor) -> None:
        if crossing(stage, signal, signs) is not None:
            raise _Crossing

    if is_mirrored(circuit):
        return inspect
    if is_finite(x) and any(mask.any() for mask in crossing_at_rest(circuit, x.detach())):
        raise _Crossing
    return None


def _evaluate(
    circuit: Circuit,
    x: Tensor,
    every_stage: bool,
    check_input: Callable[[], object],
    solved: bool,
    inspect: Callable[[Stage, Tensor], None] | None = None,
) -> list[Tensor]:
    ranging = Ranging(transient_of)

    def run(part: Circuit, samples: Tensor, _: slice) -> list[Tensor]:
        if solved:
            return _decode(*ranging.run(part, samples), every_stage)
        return closed_form(part, samples, every_stage, check_input, inspect)

    def evaluate() -> list[Tensor]:
        if solved:
            parts = in_chunks(lambda chunk: tile_by_tile(circuit, chunk, run), circuit, x, True)
        elif len(x) <= _SMALL_BATCH:
            return tile_by_tile(circuit, x, run)
        else:
            chunks = x.split(closed_form_chunk(circuit))
            parts = [tile_by_tile(circuit, chunk, run) for chunk in chunks]
        return parts[0] if len(parts) == 1 else [torch.cat(p) for p in zip(*parts, strict=True)]

    if not solved and all(stage.periphery.is_exact for stage in circuit.stages):
        return evaluate()
    if solved:
        check_input()
    with torch.no_grad():
        drives = evaluate()
    if x.requires_grad and torch.is_grad_enabled():
        exact = closed_form(circuit.exact(), x, every_stage)
        drives = [drive + (line - line.detach()) for drive, line in zip(drives, exact, strict=True)]
    return drives


def closed_form_chunk(circuit: Circuit) -> int:
    """Samples at a time. Noise is drawn chunk by chunk, so seeded results depend on this."""
    widest = max(max(stage.crossbar.flux.shape) for stage in circuit.stages)
    return max(_SMALL_BATCH, _CLOSED_FORM_CHUNK // widest)


def converted_parts(circuit: Circuit) -> list[tuple[Circuit, slice]]:
    """The circuit's parts whose currents meet only after a converter, each with its columns.

    A tiled layer with converters has one such part for each column of tiles.
    """
    stage = circuit.stages[0]
    if len(circuit.stages) > 1 or stage.periphery.adc is None:
        return [(circuit, slice(None))]
    parts = []
    for tile, span in zip(
        stage.crossbar.column_tiles, stage.crossbar.tiling.column_spans, strict=True
    ):
        periphery = replace(stage.periphery, offset=0.0) if span.start else stage.periphery
        bias = None if span.start else stage.digital_bias
        own = replace(stage, crossbar=tile, periphery=periphery, digital_bias=bias)
        part = replace(circuit, stages=(own,))
        parts.append((part, slice(span.start, span.stop)))
    return parts


def tile_by_tile(
    circuit: Circuit, x: Tensor, run: Callable[[Circuit, Tensor, slice], list[Tensor]]
) -> list[Tensor]:
    """The sum of ``run`` over the circuit's converted parts."""
    parts = converted_parts(circuit)
    if len(parts) == 1:
        return run(circuit, x, slice(None))
    return [torch.stack([run(part, x[:, span], span)[0] for part, span in parts]).sum(0)]


def in_chunks(
    work: Callable[[Tensor], T], circuit: Circuit, x: Tensor, ranged: bool = False
) -> list[T]:
    """``work`` on as many samples at a time as suit the solver, with a bar if that takes long."""
    if circuit.switches:
        states = count_states(circuit, crossing_at_rest(circuit, x.detach()))
        widest = max(max(stage.crossbar.flux.shape) for stage in circuit.stages)
        size = 32 if states and circuit.has_wires else _ODE_CHUNK // 4 // max(states, widest)
        return _progress.mapped(work, x.split(size or 1), "integrating the memristors that move")
    if circuit.has_wires:
        return _progress.mapped(
            work,
            x.split(32),
            "integrating the wires (for outputs alone, engine='closed_form' is faster)",
        )
    values = sum(stage.crossbar.outputs for stage in circuit.stages) + x.shape[1] // 8
    # A long pulse needs a table of the first stage's currents, of a hundred entries or more.
    if (
        not (ranged and may_range(circuit))
        and circuit.stroke(0) * largest(x.detach()) > SHORT_STROKE
    ):
        values *= 4
    chunks = x.split(max(1, _ODE_CHUNK // values))
    return _progress.mapped(work, chunks, "integrating (calibration=x or a shorter tau is faster)")


def _too_wired(circuit: Circuit, samples: int) -> bool:
    """Whether to rely on Lemma 1, since with wires each memristor and sample needs a state."""
    if not circuit.has_wires or circuit.why_flux_stays:
        return False
    count = circuit.memristors
    return count > MOST_MEMRISTORS or (circuit.default_tau and count * samples > MOST_STATES)


def read_out(transient: Transient, middle: Instant) -> list[Tensor]:
    """Every stage's drive at T/2, as measured."""
    _, drives = transient.observe(middle, noisy=True)
    return [*drives[:-1], transient.circuit.leave(drives[-1])]


def _decode(transient: Transient, instants: list[list[Instant]], every_stage: bool) -> list[Tensor]:
    if not check_solution(transient, instants):
        check_residue(transient, instants)
    drives = read_out(transient, instants[transient.circuit.signal.decoded][-1])
    return drives if every_stage else drives[-1:]
