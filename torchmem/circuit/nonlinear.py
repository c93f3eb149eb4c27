"""A crossbar at rest whose memristors are not ohmic, and the power of any crossbar.

The survey of a law writes its current as a short sum of products, each of a function of the state
and a function of the voltage. So the crossbar is a matrix product on each function of the voltage.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from torchmem.circuit.crossbar import Crossbar
from torchmem.circuit.wires import power_forms

Term = tuple[Tensor, Tensor]
"""A state, whose current is the function of the voltage; and the (rows, columns) that it meets."""


def has_terms(crossbar: Crossbar) -> bool:
    """Whether matrix products can stand for it. If not, every memristor is evaluated."""
    if (bend := crossbar.kind.bend) is None:
        return True
    return crossbar.kind.is_nearly_ohmic if crossbar.wires else bend.mixing is not None


def drive(crossbar: Crossbar, signal: Tensor, volts: float, bias: float) -> Tensor:
    """gain·(J⁺ − J⁻)/volts, with the columns at ``volts`` times ``signal`` and ``bias``."""
    kind = crossbar.kind
    if not has_terms(crossbar):
        voltage = volts * crossbar.with_bias_signal(signal, bias)
        rows = crossbar.row_currents(voltage.new_zeros(len(voltage), 1, 1), voltage)
        return crossbar.row_difference(rows, -1) / volts

    def build() -> list[tuple[Tensor, Tensor, Tensor | None]]:
        weights = ((x, crossbar.row_difference(cells, 0) / volts) for x, cells in _terms(crossbar))
        return [(x.to(signal.dtype), *crossbar.split(w, signal.dtype)) for x, w in weights]

    voltage, parts = volts * signal, []
    for state, weight, column in crossbar.derive(("terms", volts, signal.dtype), build):
        if column is not None:
            column = column * kind.current(state, state.new_tensor(volts * bias))
        parts.append(functional.linear(kind.current(state, voltage), weight, column))
    return sum(parts[1:], parts[0])


def power(crossbar: Crossbar, voltage: Tensor) -> Tensor:
    """(2, batch): what the memristors of any law take at rest, and what the wires do."""
    kind, voltage, derive = crossbar.kind, voltage.double(), crossbar.derive
    if not has_terms(crossbar):
        parts = [cell_power(crossbar, crossbar.flux.double()[None], v) for v in voltage.split(1)]
        return torch.cat(parts, 1)
    if wires := crossbar.wires:
        forms = derive("power", lambda: power_forms(crossbar.conducting(), wires, crossbar.tiling))
        spans = zip(voltage.split([form.shape[-1] for form in forms], 1), forms, strict=True)
        inside, supplied = torch.stack([(v @ form * v).sum(-1) for v, form in spans]).sum(0)
        return torch.stack([inside, supplied - inside])
    if crossbar.is_ohmic:
        inside = voltage.square() @ derive("columns", lambda: crossbar.conducting().sum(0))
    else:
        terms = derive("column terms", lambda: [(x, c.sum(0)) for x, c in _terms(crossbar)])
        inside = torch.stack([(voltage * kind.current(x, voltage)) @ s for x, s in terms]).sum(0)
    return torch.stack([inside, torch.zeros_like(inside)])


def cell_power(crossbar: Crossbar, state: Tensor, voltage: Tensor) -> Tensor:
    """The same in any ``state``, memristor by memristor."""
    across, currents = crossbar.conduct(state, voltage)
    inside = (currents * across).sum((1, 2))
    return torch.stack([inside, (currents * voltage[:, None]).sum((1, 2)) - inside])


def _terms(crossbar: Crossbar) -> list[Term]:
    found, state = crossbar.kind.bend, crossbar.flux.double()
    assert found is not None
    if crossbar.wires:
        return [(state.new_ones(()), crossbar.effective() / found.limits[1])]
    assert found.mixing is not None
    currents = [crossbar.cell_currents(state, state.new_tensor(v)) for v in found.voltages]
    mixed = torch.tensordot(found.mixing.T.to(state.device), torch.stack(currents), 1)
    return [(state.new_tensor(x), cells) for x, cells in zip(found.states, mixed, strict=True)]
