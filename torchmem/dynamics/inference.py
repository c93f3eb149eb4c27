"""Inference on a batch of any size, by either engine, in chunks of bounded memory."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from torchmem import _progress
from torchmem._tensors import is_finite
from torchmem.circuit.network import Circuit, closed_form
from torchmem.circuit.readout import Tile, part_of
from torchmem.dynamics.motions import Crossing, Guard, Ranging, motion_of
from torchmem.dynamics.transients.base import Instant, Transient
from torchmem.dynamics.transients.solver_error import check_residue, check_solution

_CLOSED_FORM_CHUNK = 1 << 21  # values
_SMALL_BATCH = 256

T = TypeVar("T")

Solve = Callable[[Circuit, Tensor, slice], tuple[Transient, list[list[Instant]]]]
"""Integrates every phase of a circuit, or of the tile with these columns, for its inputs."""


def infer(
    circuit: Circuit, x: Tensor, engine: str, every_stage: bool, check_input: Callable[[], object]
) -> list[Tensor]:
    """The drive of the last stage's neurons at T/2, or that of every stage.

    No graph is built through the solver. Gradients are those of the closed form, and pass straight
    through converters and noise. ``check_input`` raises if ``x`` is not finite.
    """
    motion = motion_of(circuit)
    at_rest = partial(_at_rest, circuit, x, every_stage, check_input)
    if guard := motion.guard():
        with suppress(Crossing):
            return at_rest(guard)
    if not motion.moves(x, engine):
        return at_rest(None)
    check_input()
    ranging = Ranging()

    def solve(part: Circuit, samples: Tensor, _: slice) -> tuple[Transient, list[list[Instant]]]:
        transient, instants = ranging.run(part, samples)
        if not check_solution(transient, instants):
            check_residue(transient, instants)
        return transient, instants

    with torch.no_grad():
        chunks = in_chunks(partial(integrated, circuit, solve, every_stage), circuit, x, True)
    return _with_exact_gradient(joined(chunks), circuit, x)


def _at_rest(
    circuit: Circuit,
    x: Tensor,
    every_stage: bool,
    check_input: Callable[[], object],
    guard: Guard | None,
) -> list[Tensor]:
    # What is not finite shows in the first drive, which is smaller and already in the cache. But a
    # converter would clip an infinity away.
    early = circuit.stages[0].periphery.dac is not None
    if early and not is_finite(x):
        check_input()

    def carried(index: int, signal: Tensor, tile: Tile) -> Tensor:
        drive = (stage := circuit.stages[index]).carried(signal, tile)
        if not (index or early or is_finite(drive)):
            check_input()
        if guard is not None:
            guard(stage.only(tile), part_of(signal, tile.columns))
        return drive

    chunks = [x] if x.shape[0] <= _SMALL_BATCH else x.split(closed_form_chunk(circuit))
    if all(stage.periphery.is_exact for stage in circuit.stages):
        return joined([closed_form(circuit, chunk, every_stage, carried) for chunk in chunks])
    with torch.no_grad():
        drives = joined([closed_form(circuit, chunk, every_stage, carried) for chunk in chunks])
    return _with_exact_gradient(drives, circuit, x)


def integrated(circuit: Circuit, solve: Solve, every_stage: bool, x: Tensor) -> list[Tensor]:
    """As ``closed_form``, with the cells where the solver has them when the output is read."""
    solution: tuple[Transient, list[list[Instant]]]

    def carried(index: int, signal: Tensor, tile: Tile) -> Tensor:
        nonlocal solution
        signal = part_of(signal, tile.columns)
        if not index:  # a circuit whose tiles are measured apart has no further stage
            stages = circuit.stages[0].only(tile), *circuit.stages[1:]
            solution = solve(replace(circuit, stages=stages), signal, tile.columns)
        transient, instants = solution
        return transient.product(index, instants[circuit.signal.decoded][-1], signal)

    return closed_form(circuit, x, every_stage, carried)


def _with_exact_gradient(drives: list[Tensor], circuit: Circuit, x: Tensor) -> list[Tensor]:
    if not (x.requires_grad and torch.is_grad_enabled()):
        return drives
    exact = closed_form(circuit.exact(), x, every_stage=len(drives) > 1)
    return [drive + (line - line.detach()) for drive, line in zip(drives, exact, strict=True)]


def joined(chunks: list[list[Tensor]]) -> list[Tensor]:
    """Each stage's drive for all the samples, from those of their chunks."""
    return chunks[0] if len(chunks) == 1 else [torch.cat(p) for p in zip(*chunks, strict=True)]


def closed_form_chunk(circuit: Circuit) -> int:
    """Samples at a time. Noise is drawn chunk by chunk, so seeded results depend on this."""
    return max(_SMALL_BATCH, _CLOSED_FORM_CHUNK // circuit.widest)


def in_chunks(
    work: Callable[[Tensor], T], circuit: Circuit, x: Tensor, ranged: bool = False
) -> list[T]:
    """``work`` on as many samples at a time as suit the solver, with a bar if that takes long."""
    size, label = motion_of(circuit).chunks(x, ranged)
    return _progress.mapped(work, x.split(size or 1), label)
