"""The power that a circuit draws over the block signal."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmem._tensors import largest
from torchmem.circuit.network import Circuit, Stage
from torchmem.circuit.solver import Solver
from torchmem.dynamics.inference import transient_of
from torchmem.dynamics.kernels.currents import choose_kernel
from torchmem.dynamics.quadrature import MOST_PANELS, gauss_legendre
from torchmem.dynamics.transient import Transient

_SHORT_REACH = 0.25  # flux scales
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Dissipation:
    """Of a batch of samples. Each tensor has an entry for each stage.

    Attributes:
        energy, wire_energy: ∫V·I in the memristors and in the wires, summed over the samples.
        peak_power: The memristors' largest power, of any sample.
        circuit_peak_power: The same for all stages together.
        excursion: The largest flux that a closed memristor gained.
    """

    energy: Tensor
    wire_energy: Tensor
    peak_power: Tensor
    circuit_peak_power: float
    excursion: Tensor


def dissipation(circuit: Circuit, x: Tensor) -> Dissipation:
    """Integrate the circuit, and then its power by Gauss–Legendre quadrature in each phase."""
    transient = transient_of(circuit, x)
    reach = max(
        largest(flux) / stage.crossbar.flux_scale
        for instants in transient.run()
        for stage, flux in zip(circuit.stages, transient.excursions(instants[-1]), strict=True)
    )
    panels = max(0.5, 2 * reach)
    result = _by_quadrature(transient, panels)
    # A long pulse may cross a bend of the law or of a neuron: refine until the energy settles.
    while reach > _SHORT_REACH and panels < MOST_PANELS:
        panels = max(2.0, 2 * panels)
        coarse, result = result, _by_quadrature(transient, panels)
        if result.energy.allclose(coarse.energy, rtol=_TOLERANCE, atol=0):
            break
    return result


def _by_quadrature(transient: Transient, panels: float) -> Dissipation:
    circuit, (stops, weights) = transient.circuit, gauss_legendre(panels)
    powers, durations, moved = [], [], []
    for instants in transient.run([stops] * 4):
        for instant, weight in zip(instants, [0.0, *weights, 0.0], strict=True):
            signals, _ = transient.observe(instant)
            states = list(zip(circuit.stages, transient.excursions(instant), signals, strict=True))
            powers.append(torch.stack([_power(*state, circuit.solver) for state in states]))
            moved.append([largest(s * _closed(stage, s)) for stage, s, _ in states])
            durations.append(weight * instant.phase.length * circuit.signal.tau)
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
    switches = stage.crossbar.switches
    return switches if excursion.shape[1] > 1 else switches.any(0)


def _power(stage: Stage, excursion: Tensor, signal: Tensor, solver: Solver) -> Tensor:
    """(2, samples): the power in the memristors, and that in the wires."""
    crossbar = stage.crossbar
    if crossbar.wire_resistance:
        voltage = stage.volts * crossbar.with_bias_signal(signal).double()
        conducting = crossbar.memductance(crossbar.flux.double() + excursion) * crossbar.switches
        across = crossbar.cell_voltages(conducting, voltage)
        inside = (conducting * across.square()).sum((1, 2))
        supplied = (conducting * across * voltage[:, None]).sum((1, 2))
        return torch.stack([inside, supplied - inside]).to(signal.dtype)

    # Σ W·V² is a current kernel's sum, with the squared signals and with no row subtracted.
    rows, moved = crossbar.undivided, excursion[:, 0, : crossbar.inputs] / crossbar.flux_scale
    kernel, _ = choose_kernel(rows, max(largest(moved), 0.05), solver, signal.dtype)
    inside = kernel(moved, signal.square()).sum(1)
    if crossbar.has_bias:
        inside += float(crossbar.bias_column.conducting(float(excursion[0, 0, -1])).sum())
    return torch.stack([stage.volts**2 * inside, torch.zeros_like(inside)])
