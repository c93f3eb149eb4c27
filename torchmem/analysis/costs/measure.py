"""``cost``: runs a model, and measures what its circuits draw."""

from __future__ import annotations

import math
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem.analysis.costs.bill import bill_of, check_priceable
from torchmem.analysis.costs.counts import counts_of
from torchmem.analysis.costs.report import Cost, LayerCost
from torchmem.analysis.costs.technology import Technology
from torchmem.convert.remainder import digital_layers
from torchmem.dynamics.inference import in_chunks
from torchmem.dynamics.power import TOLERANCE, Dissipation, dissipation, dissipation_at_rest
from torchmem.errors import AccuracyWarning
from torchmem.nn.circuits.interception import batches, inferences_in, run_layers, without_noise
from torchmem.nn.circuits.wiring import Call, Wiring
from torchmem.nn.interop.products import ProductCounter
from torchmem.nn.sequential import circuits_of

_ALWAYS_LEFT_OUT = ("switches and column drivers", "leakage and standby power")


@dataclass
class _Tally:
    """One circuit's calls. ``signals`` counts block signals, and the groups of one go together."""

    wiring: Wiring
    signals: int = 0
    duration: float = 0.0
    parts: dict[int, list[Dissipation]] = field(default_factory=dict)

    def total(self, name: str, stage: int) -> float:
        return sum(float(getattr(p, name)[stage]) for ps in self.parts.values() for p in ps)

    def peaks(self, name: str, stage: int | None) -> list[float]:
        """The largest value in each group."""
        return [
            max(float(getattr(p, name) if stage is None else getattr(p, name)[stage]) for p in ps)
            for ps in self.parts.values()
        ] or [0.0]


@torch.no_grad()
def cost(
    net: nn.Module,
    x: Any,
    *,
    technology: Technology | None = None,
    neuron_power: float | None = None,
    dac_energy: float | None = None,
    adc_energy: float | None = None,
    inferences: int | None = None,
) -> Cost:
    """Integrate V·I over the block signals that ``net`` needs for ``x``. Changes no state.

    Args:
        x: A batch, a tuple of arguments, a dict of keyword arguments, or a DataLoader.
        technology: Prices the whole chip. The result is then a ``Bill``, with area and speed.
        neuron_power: Watts that one neuron draws while its circuit runs.
        dac_energy: Joules for one conversion of a signal that enters a circuit.
        adc_energy: Joules for one conversion of a current that leaves a circuit or a tile.
        inferences: How many ``x`` is in all. By default they are counted, with a warning if the
            model leaves that in doubt.
    """
    rates = {"neuron_power": neuron_power, "dac_energy": dac_energy, "adc_energy": adc_energy}
    for name, rate in rates.items():
        if rate is not None and not 0 <= _checks.number(name, rate) < math.inf:
            raise ValueError(f"{name} must be finite and at least 0, got {rate}")
    if inferences is not None:
        inferences = _checks.integer("inferences", inferences, minimum=1)
    tallies = {wiring.members[0].layer: _Tally(wiring) for wiring in circuits_of(net)}
    if technology is not None:
        check_priceable([tally.wiring for tally in tallies.values()], technology, rates)
    products = ProductCounter(net)
    too_wired, warned = any(tally.wiring.is_too_wired for tally in tallies.values()), False

    def measure(call: Call) -> list[Tensor]:
        circuit = call.circuit().noiseless()
        tally = tallies.get(call.wiring.members[0].layer)
        if tally is None or len(tally.wiring.members) != len(call.wiring.members):
            raise ValueError(
                f"the model calls {_checks.label(call.wiring.members[0].name)} apart from the rest "
                "of its circuit, which cost cannot account for; convert with coupled=False"
            )
        tally.signals += 0 if call.group else len(call.samples)
        tally.duration = circuit.signal.duration
        if len(call.samples):
            nonlocal warned
            warned = warned or call.wiring.check_voltages(circuit, call.samples)
            resting = too_wired and circuit.has_wires and circuit.retraces
            work = partial(dissipation_at_rest if resting else dissipation, circuit)
            like = circuit.without_wires() if resting else circuit
            tally.parts.setdefault(call.group, []).extend(in_chunks(work, like, call.samples))
        return without_noise(call)

    def uncounted(call: Call) -> list[Tensor]:
        with products.paused():
            return call.through_code(measure)

    counted, doubt = 0, None
    for batch in batches(net, x):
        count, why = inferences_in(net, batch)
        counted, doubt = counted + count, doubt or why
        with nullcontext() if technology is None else products.counting():
            run_layers(net, batch, uncounted)
    if not counted:
        raise ValueError("x must hold at least one sample")
    if doubt and inferences is None:
        _checks.warn(
            f"{doubt}; cost counts {counted} inferences. Pass inferences=n", AccuracyWarning
        )
    inferences = inferences or counted
    layers = [
        _layer_cost(tally, stage, inferences, rates)
        for tally in tallies.values()
        for stage in range(len(tally.wiring.members))
    ]
    parts = {"neuron_power": "neurons", "dac_energy": "DACs", "adc_energy": "ADCs"}
    left_out = [f"{parts[name]} (give {name})" for name, rate in rates.items() if rate is None]
    parts_of_all = (p for tally in tallies.values() for ps in tally.parts.values() for p in ps)
    digital = "layers that stay digital, and " * bool(digital_layers(net))
    report = Cost(
        tuple(layers),
        peak_power=max(sum(tally.peaks("circuit_peak_power", None)) for tally in tallies.values()),
        latency=sum(tally.signals * tally.duration for tally in tallies.values()) / inferences,
        left_out=(*left_out, *_ALWAYS_LEFT_OUT, f"{digital}digital steps between circuits"),
        energy_error=max((part.error for part in parts_of_all), default=TOLERANCE),
        inferences=inferences,
    )
    if technology is None:
        return report
    circuits = [
        (tally.wiring, counts_of(tally.wiring, tally.signals / inferences, technology))
        for tally in tallies.values()
    ]
    digital_products = products.with_weights / inferences, products.of_signals / inferences
    return bill_of(report, circuits, *digital_products, technology)


def _layer_cost(
    tally: _Tally, stage: int, inferences: int, rates: dict[str, float | None]
) -> LayerCost:
    member, signals = tally.wiring.members[stage], tally.signals / inferences
    layer, tiling = member.layer, member.tiling
    inputs = (tiling.columns - member.has_bias) * tiling.groups
    converters = len(tiling.column_spans) if member.flaws.adc_bits else 1
    counts = {
        "neuron_power": tiling.outputs * tally.duration,
        "dac_energy": inputs * (stage == 0),
        "adc_energy": tiling.outputs * converters * (stage == len(tally.wiring.members) - 1),
    }
    return LayerCost(
        name=member.name,
        energy=tally.total("energy", stage) / inferences,
        wire_energy=tally.total("wire_energy", stage) / inferences,
        peripheral_energy=signals * sum((rates[name] or 0.0) * counts[name] for name in rates),
        peak_power=sum(tally.peaks("peak_power", stage)),
        latency=signals * tally.duration,
        memristors=layer.switches.numel(),
        tiles=len(tiling),
        max_excursion=max(tally.peaks("excursion", stage)),
    )
