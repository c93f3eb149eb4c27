"""How many inferences a chip survives before read disturb has moved its outputs."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem._tensors import largest
from torchmem.chip.wear import LeftFlux, checked_batches, keep, left_in, precise_circuit
from torchmem.circuit.solver import Solver
from torchmem.dynamics.disturb import steady_drift
from torchmem.dynamics.integrate import integrate
from torchmem.errors import AccuracyWarning
from torchmem.nn.circuits.interception import inferences_in, run_intercepted
from torchmem.nn.circuits.wiring import Call
from torchmem.nn.interop.inputs import Batch, tensors_in
from torchmem.nn.layer import crossbar_layers

_SOLVER = Solver(method="bosh3", rtol=3e-3, atol=1e-4, max_steps=200)
_FIRST_STRIDE = 0.01  # flux scales that the first stretch may move a column
_STOPS = (0.25, 0.5, 0.75)


class _Drift:
    """The flux left after n inferences, as an ODE in n.

    One inference moves the flux so little that only the mean over the samples matters. That mean
    is found by integrating the circuit, and found again wherever the flux has got to.
    """

    _unchecked = False

    def __init__(self, net: nn.Module, x: list[Batch]) -> None:
        self.net, self._x, self._unchecked = net, x, True
        self.reference, self._shapes = self._run({})
        self._unchecked = False
        size = sum(left.numel() for left in self._shapes.values())
        self.start = self.reference.new_zeros(size)

    @property
    def _batches(self) -> list[Batch]:
        return [Batch((self._x,))] if isinstance(self._x, Tensor) else self._x  # as once pickled

    @cached_property
    def _inferences(self) -> int:
        counts, doubts = zip(*(inferences_in(self.net, b) for b in self._batches), strict=True)
        if doubt := next(filter(None, doubts), None):
            _checks.warn(f"{doubt}; lifetime takes x for {sum(counts)} inferences", AccuracyWarning)
        return sum(counts)

    @cached_property
    def first_stride(self) -> float:
        """A number of inferences that moves no flux far; infinite if none moves at all."""
        speed = largest(self.rate(self.start))
        return _FIRST_STRIDE / speed if speed else math.inf

    def fluxes(self, state: Tensor) -> LeftFlux:
        parts = state.split([like.numel() for like in self._shapes.values()])
        return {
            key: part.view_as(like) * key[0].memristor.flux_scale
            for (key, like), part in zip(self._shapes.items(), parts, strict=True)
        }

    def rate(self, state: Tensor) -> Tensor:
        """Flux scales per inference."""
        left = self._run(self.fluxes(state))[1]
        parts = [left[key].flatten() / key[0].memristor.flux_scale for key in self._shapes]
        return torch.cat(parts) / self._inferences

    def error(self, state: Tensor) -> float:
        output = self._run(self.fluxes(state))[0]
        return largest(output - self.reference.flatten()) / (largest(self.reference) or 1.0)

    def advance(self, state: Tensor, inferences: float, stops: tuple[float, ...] = ()) -> Tensor:
        return integrate(lambda _, y: inferences * self.rate(y), state, _SOLVER, 0.0, stops)

    def _run(self, start: LeftFlux) -> tuple[Tensor, LeftFlux]:
        left: LeftFlux = {}

        def from_start(call: Call) -> list[Tensor]:
            circuit = precise_circuit(call).noiseless().with_periphery(adc=None)
            if self._unchecked and call.wiring.check_voltages(circuit, call.samples.double()):
                self._unchecked = False
            drives, fluxes = steady_drift(
                circuit, call.samples.double(), left_in(call, circuit, start)
            )
            for total, flux in zip(left_in(call, circuit, left), fluxes, strict=True):
                total += flux
            return drives

        outputs = [run_intercepted(self.net, batch, from_start) for batch in self._batches]
        values = [y.double().flatten() for y in tensors_in(outputs) if y.is_floating_point()]
        if not values:
            kind = type(outputs[0]).__name__
            raise TypeError(
                f"lifetime needs a model that returns floating-point tensors, got {kind}"
            )
        return torch.cat(values).nan_to_num(math.nan, 0, 0), left  # masked logits stay at −∞


@dataclass(frozen=True)
class Lifetime:
    """An extrapolation of read disturb.

    Attributes:
        inferences: After how many the error reaches ``tolerance``; infinite if it does not within
            the horizon.
        counts, errors: The error on the way there.
    """

    inferences: float
    tolerance: float
    counts: tuple[float, ...] = field(repr=False)
    errors: tuple[float, ...] = field(repr=False)
    _drift: _Drift = field(repr=False, compare=False)

    @torch.no_grad()
    def after(self, inferences: float) -> Any:
        """A copy of the network with the flux that this many inferences would leave."""
        drift = self._drift
        left, state = _checks.positive("inferences", inferences), drift.start
        done = 0.0
        while done < left:  # in doubling stretches, as the drift's own time scale grows
            stride = min(left - done, max(done, drift.first_stride))
            state, done = drift.advance(state, stride)[-1], done + stride
        copies: dict[int, Any] = {}
        net = copy.deepcopy(drift.net, copies)
        fluxes = drift.fluxes(state).items()
        keep(net, {(copies[id(layer)], group): flux for (layer, group), flux in fluxes})
        return net


@torch.no_grad()
def lifetime(net: nn.Module, x: Any, tolerance: float = 0.01, horizon: float = 1e12) -> Lifetime:
    """Estimate how many inferences on data like the batch ``x`` the network can take.

    Its life ends when an output for ``x`` has moved by ``tolerance`` times the largest output.
    Read noise, ADCs and drift are left out. ``net`` is not changed. ``x`` may also be a tuple of
    arguments, a dict of keyword arguments, or a DataLoader.
    """
    crossbar_layers(net)
    tolerance, horizon = (
        _checks.positive("tolerance", tolerance),
        _checks.positive("horizon", horizon),
    )
    drift = _Drift(copy.deepcopy(net), checked_batches(net, x))
    counts, errors, state = [0.0], [0.0], drift.start
    stride = drift.first_stride
    while stride < math.inf and counts[-1] < horizon:
        begin, stride = counts[-1], min(stride, horizon - counts[-1])
        states = drift.advance(state, stride, _STOPS)[1:]
        for share, state in zip((*_STOPS, 1.0), states, strict=True):
            counts.append(begin + share * stride)
            errors.append(drift.error(state))
            if errors[-1] >= tolerance:
                part = (tolerance - errors[-2]) / (errors[-1] - errors[-2])
                found = counts[-2] + part * (counts[-1] - counts[-2])
                return Lifetime(found, tolerance, tuple(counts), tuple(errors), drift)
        stride = counts[-1]
    return Lifetime(math.inf, tolerance, tuple(counts), tuple(errors), drift)
