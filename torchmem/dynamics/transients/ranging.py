"""Choosing τ for a batch, as an instrument that ranges itself would.

Where Theorem 1 holds, the output does not depend on τ, but the solver's work does: a large signal
carries the flux across the whole law. So if the user has left τ open, ``net(x)`` shortens it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchmem.circuit.network import Circuit, peak_voltages
from torchmem.circuit.signal import DEFAULT_STROKE
from torchmem.dynamics.transients.base import Instant, Transient

_RETRIES = 2


def may_range(circuit: Circuit) -> bool:
    return circuit.default_tau and circuit.retraces


class Ranging:
    """Runs the chunks of one call. τ only ever halves, so that they can share their kernels."""

    def __init__(self, start: Callable[[Circuit, Tensor], Transient]) -> None:
        self._start, self._retries = start, 0

    def run(self, circuit: Circuit, x: Tensor) -> tuple[Transient, list[list[Instant]]]:
        """All four phases, with the largest signal moving a flux no further than 1 does.

        If even then a kink, as a ReLU's, keeps a phase from being one step, τ is quartered.
        """
        if not may_range(circuit):
            return (transient := self._start(circuit, x)), transient.run()
        peaks = zip(peak_voltages(circuit, x), circuit.stages, strict=True)
        speed = max(volts / stage.crossbar.flux_scale for volts, stage in peaks)
        excess = circuit.signal.tau * speed / DEFAULT_STROKE
        halvings = math.ceil(math.log2(excess)) if 1.02 < excess < math.inf else 0
        while True:
            tau = circuit.signal.tau / 2 ** (halvings + 2 * self._retries)
            transient = self._start(replace(circuit, signal=replace(circuit.signal, tau=tau)), x)
            hurried = circuit.solver.method == "auto" and self._retries < _RETRIES
            if instants := transient.run(one_step=hurried):
                return transient, instants
            self._retries += 1
