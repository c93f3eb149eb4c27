"""The power that a circuit draws over the block signal."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmem._tensors import largest
from torchmem.circuit import nonlinear
from torchmem.circuit.network import Circuit, Stage, signals_at_rest
from torchmem.circuit.signal import DEFAULT_STROKE
from torchmem.circuit.solver import Solver
from torchmem.dynamics.inference import transient_of
from torchmem.dynamics.integrate import SHORT_STROKE
from torchmem.dynamics.kernels.currents import total_kernel
from torchmem.dynamics.quadrature import MOST_PANELS, gauss_legendre
from torchmem.dynamics.transients.base import Instant, Transient
from torchmem.dynamics.transients.solver_error import check_solution
from torchmem.memristors.switching import switches

_SHORT_MOVE = 1e-3  # of a state, which may meet its end on any longer way

TOLERANCE = 1e-4
"""The relative error of an integrated energy."""


@dataclass(frozen=True)
class Dissipation:
    """Of a batch of samples. Each tensor has an entry for each stage.

    Attributes:
        energy, wire_energy: ∫V·I in the memristors and in the wires, summed over the samples.
        peak_power: The memristors' largest power, of any sample.
        circuit_peak_power: The same for all stages together.
        excursion: The largest flux that a closed memristor gained.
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
    result, instants = _by_quadrature(transient, 0.5)
    check_solution(transient, instants)
    scales = [stage.crossbar.flux_scale for stage in circuit.stages]
    reach = largest(result.excursion / result.excursion.new_tensor(scales))
    # A long pulse may cross a bend of the law or of a neuron: refine until the energy settles.
    panels = reach
    short = _SHORT_MOVE if circuit.switches else SHORT_STROKE
    while reach > short and panels < MOST_PANELS:
        panels = max(2.0, 2 * panels) * (1 + circuit.switches)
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
    moving, (resting, wired) = dissipation(bare, x), (_power_at_rest(c, x) for c in (bare, circuit))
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


def _power_at_rest(circuit: Circuit, x: Tensor) -> Tensor:
    """(stages, memristors or wires, samples)"""
    pairs = zip(circuit.stages, signals_at_rest(circuit, x), strict=True)
    return torch.stack(
        [s.crossbar.power(s.volts * s.crossbar.with_bias_signal(u)) for s, u in pairs]
    )


def _by_quadrature(transient: Transient, panels: float) -> tuple[Dissipation, list[list[Instant]]]:
    circuit = transient.circuit
    static = circuit.switches and not transient.width
    stops, weights = ([0.5], [1.0]) if static else gauss_legendre(panels)
    powers, durations, moved = [], [], []
    phases = transient.run([stops] * len(circuit.signal.phases))
    for instants in phases:
        for instant, weight in zip(instants, [0.0, *weights, 0.0], strict=True):
            signals, _ = transient.observe(instant)
            states = list(zip(circuit.stages, transient.excursions(instant), signals, strict=True))
            powers.append(
                torch.stack(
                    [_power(*state, instant.phase.sign, circuit.solver) for state in states]
                )
            )
            if not weight or panels > 1:  # on a short way, a flux turns only where Q does
                moved.append([largest(s * _closed(stage, s)) for stage, s, _ in states])
            durations.append(weight * instant.phase.length * circuit.signal.tau)
    power = torch.stack(powers).double()  # (moments, stages, memristors or wires, samples)
    energy = torch.tensordot(power.new_tensor(durations), power, 1).sum(-1)
    found = Dissipation(
        energy=energy[:, 0],
        wire_energy=energy[:, 1],
        peak_power=power[:, :, 0].amax((0, 2)),
        circuit_peak_power=float(power[:, :, 0].sum(1).max()),
        excursion=power.new_tensor(moved).amax(0),
    )
    return found, phases


def _closed(stage: Stage, excursion: Tensor) -> Tensor:
    closed = stage.crossbar.switches
    return closed if excursion.shape[1] > 1 else closed.any(0)


def _power(stage: Stage, excursion: Tensor, signal: Tensor, sign: float, solver: Solver) -> Tensor:
    """(2, samples): the power in the memristors, and that in the wires."""
    crossbar = stage.crossbar
    if crossbar.wires or switches(crossbar.memristor):
        voltage = sign * stage.volts * crossbar.with_bias_signal(signal).double()
        if switches(crossbar.memristor) and not excursion.any():
            return nonlinear.power(crossbar, voltage).to(signal.dtype)
        state = crossbar.flux.double() + excursion
        return nonlinear.cell_power(crossbar, state, voltage).to(signal.dtype)

    moved = excursion[:, 0, : crossbar.inputs] / crossbar.flux_scale
    kernel = total_kernel(crossbar, max(largest(moved), DEFAULT_STROKE), solver, signal.dtype)
    inside = kernel(moved, signal.square()).sum(1)
    if crossbar.has_bias:
        inside += float(crossbar.bias_column.conducting(float(excursion[0, 0, -1])).sum())
    return torch.stack([stage.volts**2 * inside, torch.zeros_like(inside)])
