"""Inference on a batch of any size, by either engine, in chunks of bounded memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchmem import _checks
from torchmem._tensors import largest
from torchmem.circuit.network import Circuit, closed_form
from torchmem.dynamics.column_transient import ColumnTransient
from torchmem.dynamics.transient import Instant, Start, Transient
from torchmem.dynamics.wired_transient import WiredTransient
from torchmem.errors import AccuracyWarning

# Values per chunk, chosen by measurement: the solver's working set should stay in the cache.
_ODE_CHUNK = 1 << 19
_CLOSED_FORM_CHUNK = 1 << 21
_NOTABLE_RESIDUE = 1e-3  # flux scales left in a column, per flux scale of its excursion


def transient_of(circuit: Circuit, x: Tensor, start: Start = None) -> Transient:
    return (WiredTransient if circuit.has_wires else ColumnTransient)(circuit, x, start)


def infer(
    circuit: Circuit, x: Tensor, engine: str, every_stage: bool, check_input: Callable[[], object]
) -> list[Tensor]:
    """The drive of the last stage's neurons at T/2, or that of every stage.

    No graph is built through the solver. Gradients are those of the closed form, and pass straight
    through converters and noise. ``check_input`` raises if ``x`` is not finite.
    """
    # Where sources alone set every memristor's voltage there is nothing to integrate: their own
    # integral is zero at T/2, which leaves the matrix product.
    known = len(circuit.stages) == 1 and circuit.is_balanced and not circuit.has_wires
    solved = engine == "ode" and not known and len(x) > 0

    def run(part: Circuit, samples: Tensor, _: slice) -> list[Tensor]:
        if solved:
            return _decode(part, samples, every_stage)
        return closed_form(part, samples, every_stage, check_input)

    def evaluate() -> list[Tensor]:
        widest = max(max(stage.crossbar.flux.shape) for stage in circuit.stages)
        size = chunk_size(circuit, x) if solved else max(256, _CLOSED_FORM_CHUNK // widest)
        parts = [tile_by_tile(circuit, chunk, run) for chunk in x.split(size)]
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
        part = replace(circuit, stages=(replace(stage, crossbar=tile, periphery=periphery),))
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


def chunk_size(circuit: Circuit, x: Tensor) -> int:
    """Samples that the solver takes at once."""
    if circuit.has_wires:
        return 32
    values = sum(stage.crossbar.outputs for stage in circuit.stages) + x.shape[1] // 8
    # A long pulse needs a table of the first stage's currents, of a hundred entries or more.
    long_pulse = circuit.stroke(0) * largest(x.detach()) > 0.25
    return max(1, _ODE_CHUNK // (values * (4 if long_pulse else 1)))


def read_out(transient: Transient, middle: Instant) -> list[Tensor]:
    """Every stage's drive at T/2, as measured."""
    _, drives = transient.observe(middle, noisy=True)
    return [*drives[:-1], transient.circuit.leave(drives[-1])]


def _decode(circuit: Circuit, x: Tensor, every_stage: bool) -> list[Tensor]:
    transient = transient_of(circuit, x)
    ends = [instants[-1] for instants in transient.run()]
    if circuit.polarity_switches and circuit.is_balanced:
        left = max(largest(ends[1].state), largest(ends[3].state))
        if left > _NOTABLE_RESIDUE * max(1.0, largest(ends[0].state)):
            _checks.warn(
                f"solver error left more than {_NOTABLE_RESIDUE} of the flux scale or excursion in "
                "a column, so the output is inexact; simulate() shows how much. For large signals, "
                "use calibrate(net, x); else a shorter tau, or a Solver with smaller tolerances",
                AccuracyWarning,
            )
    drives = read_out(transient, ends[1])
    return drives if every_stage else drives[-1:]
