"""The power that a circuit draws over the block signal."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmem._tensors import largest
from torchmem.circuit import nonlinear
from torchmem.circuit.network import Circuit, Stage, signals_at_rest
from torchmem.circuit.thresholds import is_mirrored
from torchmem.dynamics.motions import transient_of
from torchmem.dynamics.quadrature import gauss_legendre
from torchmem.dynamics.transients.base import Instant, Transient
from torchmem.dynamics.transients.solver_error import check_solution

TOLERANCE = 1e-4
"""The relative error of an integrated energy."""

_MOST_PANELS = 256  # of three points each, and about one for each flux scale that a pulse moves


@dataclass(frozen=True)
class Dissipation:
    """Of a batch of samples. Each tensor has an entry for each stage.

    Attributes:
        energy, wire_energy: ∫V·I in the memristors and in the wires, summed over the samples.
        peak_power: The memristors' largest power, of any sample.
        circuit_peak_power: The same for all stages together.
        excursion: The furthest that a closed memristor moved.
        error: Of the energies, relative.
    """

    energy: Tensor
    wire_energy: Tensor
    peak_power: Tensor
    circuit_peak_power: float
    excursion: Tensor
    error: float = TOLERANCE


def dissipation(circuit: Circuit, x: Tensor) -> Dissipation:
    """Integrate the circuit, and its power by Gauss–Legendre quadrature in each phase."""
    transient = transient_of(circuit, x)
    if transient.rests:
        return _constant(circuit, x)
    result, instants = _by_quadrature(transient, 0.5)
    check_solution(transient, instants)
    scales = [stage.crossbar.flux_scale for stage in circuit.stages]
    reach = largest(result.excursion / result.excursion.new_tensor(scales))
    # A long pulse may cross a bend of the law or of a neuron: refine until the energy settles.
    panels = reach
    while reach > transient.smooth_stroke and panels < _MOST_PANELS:
        panels = transient.refinement * max(1.0, panels)
        coarse, (result, _) = result, _by_quadrature(transient, panels)
        if result.energy.allclose(coarse.energy, rtol=TOLERANCE, atol=0):
            break
    return result


def dissipation_at_rest(circuit: Circuit, x: Tensor) -> Dissipation:
    """For wires on too many memristors to integrate: the power at rest, over the whole signal.

    The flux spends as long above its rest as below, so the error is of second order. It is
    estimated as twice the same error with ideal wires, where the memristors get more voltage and
    move further. The peak powers and excursions are scaled or taken from there too.
    """
    bare = circuit.without_wires()
    moving, (resting, wired) = dissipation(bare, x), (power_at_rest(c, x) for c in (bare, circuit))
    duration, tiny = circuit.signal.duration, torch.finfo(wired.dtype).tiny
    energy, bare_energy = duration * wired.sum(-1), duration * resting[:, 0].sum(-1)
    error = 2 * (moving.energy - bare_energy).abs() / bare_energy.clamp(min=tiny)
    rise = moving.peak_power / resting[:, 0].amax(-1).clamp(min=tiny)
    peaks = wired[:, 0] * rise[:, None]
    return Dissipation(
        energy[:, 0],
        energy[:, 1],
        peaks.amax(-1),
        float(peaks.sum(0).max()),
        moving.excursion,
        largest(error) + TOLERANCE,
    )


def power_at_rest(circuit: Circuit, x: Tensor, sign: float = 1.0) -> Tensor:
    """(stages, memristors or wires, samples)"""
    pairs = zip(circuit.stages, signals_at_rest(circuit, x, sign), strict=True)
    return torch.stack([nonlinear.power(s.crossbar, s.voltages(u, sign)) for s, u in pairs])


def _constant(circuit: Circuit, x: Tensor) -> Dissipation:
    """Where nothing moves, the power changes only with the sign of Q, and as a rule not even so."""
    even = is_mirrored(circuit) and all(stage.crossbar.is_ohmic for stage in circuit.stages)
    seconds: dict[float, float] = defaultdict(float)
    for phase in circuit.signal.phases:
        seconds[1.0 if even else phase.sign] += phase.length * circuit.signal.tau
    powers = [power_at_rest(circuit, x, sign) for sign in seconds]
    return _summed(powers, list(seconds.values()), [[0.0] * len(circuit.stages)])


def _by_quadrature(transient: Transient, panels: float) -> tuple[Dissipation, list[list[Instant]]]:
    circuit = transient.circuit
    stops, weights = gauss_legendre(min(_MOST_PANELS, math.ceil(panels)), 3)
    powers, durations, moved = [], [], []
    phases = transient.run([stops] * len(circuit.signal.phases))
    for instants in phases:
        for instant, weight in zip(instants, [0.0, *weights, 0.0], strict=True):
            signals, _ = transient.observe(instant)
            states = list(enumerate(zip(transient.excursions(instant), signals, strict=True)))
            sign = instant.phase.sign
            powers.append(torch.stack([transient.power(at, *state, sign) for at, state in states]))
            if not weight or panels > 1:  # on a short way, a flux turns only where Q does
                moved.append([largest(s * _closed(circuit.stages[at], s)) for at, (s, _) in states])
            durations.append(weight * instant.phase.length * circuit.signal.tau)
    return _summed(powers, durations, moved), phases


def _summed(powers: list[Tensor], durations: list[float], moved: list[list[float]]) -> Dissipation:
    power = torch.stack(powers).double()  # (moments, stages, memristors or wires, samples)
    energy = torch.tensordot(power.new_tensor(durations), power, 1).sum(-1)
    return Dissipation(
        energy=energy[:, 0],
        wire_energy=energy[:, 1],
        peak_power=power[:, :, 0].amax((0, 2)),
        circuit_peak_power=float(power[:, :, 0].sum(1).max()),
        excursion=power.new_tensor(moved).amax(0),
    )


def _closed(stage: Stage, excursion: Tensor) -> Tensor:
    closed = stage.crossbar.switches
    return closed if excursion.shape[1] > 1 else closed.any(0)
