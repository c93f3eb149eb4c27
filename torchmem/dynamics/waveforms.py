"""Sampling a transient at chosen moments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmem.circuit.network import Circuit
from torchmem.circuit.solver import FIXED_METHODS
from torchmem.dynamics.motions import transient_of
from torchmem.dynamics.transients.solver_error import check_solution


@dataclass(frozen=True)
class Waveforms:
    """Lists have one entry per stage, and include the bias column.

    Attributes:
        output: (moments, samples, outputs).
        voltages: (moments, samples, columns).
        excursions: (moments, samples, rows or 1, columns).
        residues: The excursions at the end of the block signal, (samples, rows or 1, columns).
    """

    output: Tensor
    voltages: list[Tensor]
    excursions: list[Tensor]
    residues: list[Tensor]

    @classmethod
    def concatenate(cls, parts: Sequence[Waveforms]) -> Waveforms:
        """Join along the samples."""

        def join(name: str, dim: int) -> list[Tensor]:
            stages = zip(*(getattr(part, name) for part in parts), strict=True)
            return [torch.cat(_same_rows(pieces), dim) for pieces in stages]

        voltages = [
            torch.cat(pieces, 1) for pieces in zip(*(p.voltages for p in parts), strict=True)
        ]
        output = torch.cat([part.output for part in parts], 1)
        return cls(output, voltages, join("excursions", 1), join("residues", 0))


def _same_rows(pieces: Sequence[Tensor]) -> list[Tensor]:
    """A chunk in which nothing moves has one row for all."""
    rows = max(piece.shape[-2] for piece in pieces)
    return [piece.expand(*piece.shape[:-2], rows, -1) for piece in pieces]


def record(
    circuit: Circuit, x: Tensor, phases: Sequence[int], progress: Sequence[float]
) -> Waveforms:
    """The waveforms at moments given by phase and progress, in any order."""
    moments = list(zip(phases, progress, strict=True))
    count = len(circuit.signal.phases)
    stops = [
        sorted({at for p, at in moments if p == phase and 0 < at < 1}) for phase in range(count)
    ]
    transient = transient_of(circuit, x)
    instants = transient.run(stops)
    # Elsewhere the trace itself shows the error, or the user has chosen the steps.
    if not circuit.retraces and circuit.solver.method not in FIXED_METHODS:
        check_solution(transient, instants)
    by_moment = [
        dict(zip((0.0, *inner, 1.0), found, strict=True))
        for inner, found in zip(stops, instants, strict=True)
    ]
    outputs, voltages, excursions = [], [], []
    for phase, at in moments:
        instant = by_moment[phase][at]
        sign = instant.phase.sign
        signals, drives = transient.observe(instant)
        outputs.append(
            sign * circuit.fire(len(drives) - 1, circuit.stages[-1].biased(drives[-1]), sign)
        )
        voltages.append([s.voltages(u, sign) for s, u in zip(circuit.stages, signals, strict=True)])
        excursions.append(transient.excursions(instant))
    return Waveforms(
        torch.stack(outputs),
        [torch.stack(series) for series in zip(*voltages, strict=True)],
        [torch.stack(series) for series in zip(*excursions, strict=True)],
        transient.excursions(instants[-1][-1]),
    )
