"""The dynamics of the memristors on a path: dφ^1/dt = P⁰ and dφ^(κ+1)/dt = σ(W(φ^κ)·dφ^κ/dt)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmem._tensors import largest
from torchmem.circuit.solver import Solver
from torchmem.dynamics.integrate import integrate
from torchmem.dynamics.quadrature import gauss_legendre

Function = Callable[[Tensor], Tensor]

# The energy is integrated as a state of this size, so that the solver's absolute tolerance asks
# for about four digits of it and it does not set the step.
_ENERGY_SCALE = 1e-5


@dataclass(frozen=True)
class Link:
    """One layer's memristors on a batch of paths.

    Attributes:
        memductance: W as a function of their excursion.
        series: The wire in series with each, or None.
        relay: The next column's voltage for a row current, or None in the last layer.
    """

    memductance: Function
    flux_scale: float
    series: Tensor | None
    relay: Function | None


@dataclass(frozen=True)
class Flow:
    """Per layer, with an entry per path: column voltage, memristor voltage, and current."""

    columns: list[Tensor]
    across: list[Tensor]
    currents: list[Tensor]

    @property
    def power(self) -> Tensor:
        return torch.stack([v * i for v, i in zip(self.across, self.currents, strict=True)]).sum(0)


def flow(links: Sequence[Link], source: Tensor, excursions: Sequence[Tensor]) -> Flow:
    """The paper's f^κ and J^κ."""
    result, voltage = Flow([], [], []), source
    for link, excursion in zip(links, excursions, strict=True):
        memductance = link.memductance(excursion)
        across = voltage if link.series is None else voltage / (1 + link.series * memductance)
        result.columns.append(voltage)
        result.across.append(across)
        result.currents.append(memductance * across)
        if link.relay is not None:
            voltage = link.relay(result.currents[-1])
    return result


def advance(
    links: Sequence[Link],
    excursions: Sequence[Tensor],
    source: Tensor,
    duration: float,
    solver: Solver,
) -> tuple[list[Tensor], float]:
    """The excursions after ``source`` has been on for ``duration``, and the memristors' energy."""
    first = links[0]
    if len(links) == 1 and first.series is None:  # the source alone sets the flux
        travel = source * duration
        nodes = zip(*gauss_legendre(largest(travel) / first.flux_scale), strict=True)
        mean = sum(w * first.memductance(excursions[0].add(travel, alpha=at)) for at, w in nodes)
        return [excursions[0] + travel], float((mean * source).dot(travel))

    scales = source.new_tensor([link.flux_scale for link in links])[:, None]
    before = flow(links, source, excursions)
    unit = before.power.clamp(min=1e-290) / _ENERGY_SCALE

    def slope(_: float, state: Tensor) -> Tensor:
        now = flow(links, source, (state[:-1] * scales).unbind())
        rates = torch.stack([*now.across, now.power / unit])
        rates[:-1] *= duration / scales
        return rates

    state = torch.stack([*excursions, torch.zeros_like(source)])
    state[:-1] /= scales
    stroke = largest(torch.stack(before.across) / scales) * duration
    end = integrate(slope, state, solver, stroke)[-1]
    return list(end[:-1] * scales), float(end[-1].dot(unit)) * duration
