"""The bill for a whole chip: its counts, at the prices of a technology."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torchmem._table import table
from torchmem.analysis.costs.counts import ASSUMED_BITS, Counts, signal_of
from torchmem.analysis.costs.report import Cost, LayerCost
from torchmem.analysis.costs.technology import Technology
from torchmem.nn.circuits.wiring import Wiring

Circuits = Sequence[tuple[Wiring, Sequence[Counts]]]

_STEPS_A_CELL = 17  # NeuRRAM's 8.5 pulses, with a read after each
_MM2 = 1e-6  # in a µm²
_LEFT_OUT = (
    "activations, norms, softmax, pooling and look-ups",
    "the memory and area of digital products",
    "the time of digital steps and of moving bytes",
    "control, clocks, pads and circuits for writing",
    "leakage and standby power",
)


class Part(NamedTuple):
    """Joules and seconds for an inference, and mm²."""

    energy: float = 0.0
    area: float = 0.0
    time: float = 0.0


def _total(parts: Iterable[Part]) -> Part:
    return Part(*map(math.fsum, zip(*parts, strict=True)))


class _OfParts:
    parts: dict[str, Part]

    @property
    def total_energy(self) -> float:
        """Of all parts, the digital products included."""
        return _total(self.parts.values()).energy

    @property
    def area(self) -> float:
        """In mm²."""
        return _total(self.parts.values()).area


@dataclass(frozen=True)
class LayerBill(_OfParts, LayerCost):
    """A circuit's signals take their time once, which stands in the ``parts`` of its last layer."""

    counts: Counts
    parts: dict[str, Part]


@dataclass(frozen=True, repr=False, kw_only=True)
class Bill(_OfParts, Cost):
    """A ``Cost`` for the whole chip. Its ``latency`` includes conversions and digital products.

    Attributes:
        parts: By name, over all layers.
        throughput: Inferences a second, if all circuits work at once on different ones.
        products: The model's multiply-adds in an inference, on the crossbars and off them.
        digital_energy: The arithmetic alone of all those products, done digitally.
        write_time: Seconds to write all cells, with the technology's meters.
        assumptions: What the bill takes for granted, beside the technology.
    """

    layers: tuple[LayerBill, ...]
    parts: dict[str, Part]
    throughput: float
    products: float
    digital_energy: float
    write_time: float
    technology: Technology
    assumptions: tuple[str, ...]

    @property
    def power(self) -> float:
        """In watts, at the full throughput."""
        return self.total_energy * self.throughput

    @property
    def tops(self) -> float:
        """10¹² operations a second at the full throughput. A multiply-add is two."""
        return 2e-12 * self.products * self.throughput

    @property
    def tops_per_watt(self) -> float:
        return self.tops / self.power if self.power else math.inf

    def __repr__(self) -> str:
        def figures(part: Part) -> dict[str, float]:
            return dict(zip(("energy (J)", "area (mm²)", "time (s)"), part, strict=True))

        parts = self.parts | {"total": _total(self.parts.values())}
        by_part = [{"part": name} | figures(part) for name, part in parts.items() if any(part)]
        by_layer = [
            {"layer": layer.name or "(model)", "tiles": layer.tiles}
            | {"full (%)": round(100 * layer.counts.fill)}
            | {"DACs": layer.counts.dacs, "ADCs": layer.counts.adcs}
            | figures(_total(layer.parts.values()))
            for layer in self.layers
        ]
        return (
            f"{table(by_layer)}\n\n{table(by_part)}\n\n"
            f"Per inference, of {self.inferences:,} counted, at {self.technology.node:g} nm: "
            f"{self.tops_per_watt:.3g} TOPS/W. The same products take {self.digital_energy:.3g} J "
            f"digitally, for the arithmetic alone.\nAs a pipeline: {self.throughput:.3g} "
            f"inferences a second, {self.tops:.3g} TOPS, {self.power:.3g} W. "
            f"A write takes {self.write_time:.3g} s.\n"
            f"Assumed: {'; '.join(self.assumptions)}.\nLeft out: {'; '.join(self.left_out)}."
        )


def check_priceable(
    wirings: Iterable[Wiring], technology: Technology, rates: Mapping[str, float | None]
) -> None:
    if not isinstance(technology, Technology):
        raise TypeError(f"technology must be like Technology(node=32), got {technology!r}")
    for name, rate in rates.items():
        if rate is not None:
            raise ValueError(f"a technology has its own {name}; pass Technology({name}={rate})")
    for member in (member for wiring in wirings for member in wiring.members):
        if (top := member.layer.memristor.working_range[1]) >= 1:
            raise ValueError(
                f"{member.label} has cells that conduct {top:.3g}, so their law has no units, and "
                "its energy cannot be added to joules; convert with a real device, such as "
                "**torchmem.presets.pcm()"
            )


def bill_of(
    report: Cost, circuits: Circuits, with_weights: float, of_signals: float, technology: Technology
) -> Bill:
    """``with_weights`` and ``of_signals`` are the multiply-adds that stay digital."""
    simulated, layers, stages = iter(report.layers), [], []
    for wiring, members in circuits:
        last = members[-1]
        signalling = last.signals * signal_of(wiring).duration
        readings = last.vectors if technology.integrates else last.signals
        converting = readings * last.turns / technology.adc_rate
        stages.append(max(signalling, converting))  # held currents wait while the next signal runs
        layers += [
            _priced(next(simulated), counts, signalling, converting, technology)
            for counts in members
        ]
    parts = {name: _total(layer.parts[name] for layer in layers) for name in layers[0].parts}
    each = technology.prices()["product_energy"]
    for name, count in (("digital layers", with_weights), ("attention", of_signals)):
        parts[name] = Part(count * each, 0.0, count / technology.product_rate)
    digital = with_weights + of_signals
    products = digital + sum(layer.counts.products for layer in layers)
    if not products:
        raise ValueError("the model computes no product for x, so there is nothing to price")
    free = {"digital steps": "operation_energy", "moving bytes": "byte_energy"}
    return Bill(
        layers=tuple(layers),
        peak_power=report.peak_power,
        latency=_total(parts.values()).time,
        left_out=(*(k for k, name in free.items() if getattr(technology, name) == 0), *_LEFT_OUT),
        energy_error=report.energy_error,
        inferences=report.inferences,
        parts=parts,
        throughput=1 / max(*stages, digital / technology.product_rate),
        products=products,
        digital_energy=products * each,
        write_time=_write_time([layer.counts for layer in layers], technology),
        technology=technology,
        assumptions=tuple(dict.fromkeys(_assumptions(circuits, technology))),
    )


def _priced(
    simulated: LayerCost, n: Counts, signalling: float, converting: float, technology: Technology
) -> LayerBill:
    price = technology.prices(n.dac_bits or ASSUMED_BITS, n.adc_bits or ASSUMED_BITS)

    def part(uses: float, energy: str, count: float, area: str, time: float = 0.0) -> Part:
        return Part(uses * price[energy], count * price[area] * _MM2, time)

    last = not n.neurons
    cells = simulated.energy + simulated.wire_energy
    around = {
        "switches": Part(n.signals * n.cells * price["switch_energy"]),
        "DACs": part(n.pulses, "dac_energy", n.dacs, "dac_area"),
        "neurons": part(n.neurons * signalling, "neuron_power", n.neurons, "neuron_area"),
        "holds": part(n.samples, "hold_energy", n.holds, "hold_area"),
        "ADCs": part(n.conversions, "adc_energy", n.adcs, "adc_area", last * converting),
        "logic": part(n.digital_steps + n.tile_sums, "operation_energy", n.adcs, "logic_area"),
        "buffers": part(n.bytes_moved, "byte_energy", n.buffer_bytes, "byte_area"),
    }
    parts = {"cells": Part(cells, n.places * price["cell_area"] * _MM2, last * signalling)} | around
    whole = replace(
        simulated, peripheral_energy=_total(around.values()).energy, latency=signalling + converting
    )
    return LayerBill(**vars(whole), counts=n, parts=parts)


def _write_time(layers: Sequence[Counts], technology: Technology) -> float:
    """Tiles are written side by side, and each can keep a diagonal's worth of meters busy."""
    steps = [_STEPS_A_CELL * n.cells if n.write_steps is None else n.write_steps for n in layers]
    meters, slowest = technology.meters, 0.0
    for n, total in zip(layers, steps, strict=True):
        at_once = 1 if meters is None else min(n.largest)
        slowest = max(slowest, total / n.cells * math.prod(n.largest) / at_once)
    return technology.write_step * max(slowest, sum(steps) / meters if meters else 0.0)


def _assumptions(circuits: Circuits, technology: Technology) -> Iterator[str]:
    for wiring, members in circuits:
        kind = "plain pulses" if signal_of(wiring).plain else "block signals"
        default = ", the device's default (set tau=)" * (wiring.settings.tau is None)
        yield f"{kind} with τ = {wiring.tau:.3g} s{default}"
        ends = {"DAC": wiring.members[0].flaws.dac_bits, "ADC": wiring.members[-1].flaws.adc_bits}
        for name, bits in ends.items():
            if not bits:
                yield f"{ASSUMED_BITS}-bit {name}s where the simulation has none"
            if isinstance(getattr(technology, f"{name.lower()}_energy"), int | float):
                yield f"one price for {name}s of any bits"
        if any(member.hardware.tile is None for member in wiring.members):
            yield "one array for a layer without tile=, however large"
        if technology.integrates and members[0].signals > members[0].vectors:
            yield "one conversion for all passes, though the simulation converts each"
        if any(counts.write_steps is None for counts in members):
            yield f"{_STEPS_A_CELL} pulses and reads a cell where no write was simulated"
    yield f"{technology.write_step:g} s for each pulse or read of a write"
    if technology.is_interpolated:
        yield f"logic at {technology.node:g} nm lies between that of the known nodes"
