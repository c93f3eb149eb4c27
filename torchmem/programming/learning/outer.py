"""Plain SGD on a whole array: inputs on the columns, and errors as the rows' times."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmem._tensors import largest
from torchmem.chip.gating import Gating, gate
from torchmem.chip.simulator import SimulatedChip
from torchmem.circuit.periphery import Converter
from torchmem.nn.circuits.gradients import Product
from torchmem.programming.learning.bench import LedgerBench
from torchmem.programming.learning.ledger import READ_AFTER, Ledger
from torchmem.programming.learning.updates import send_verified


@dataclass(frozen=True)
class Descent:
    """A step of ``rates`` times the sum of ``products``: one rate for weights and one for biases.

    Attributes:
        steps: That step, (outputs, columns).
    """

    products: list[Product]
    rates: tuple[float, float]
    steps: Tensor

    @property
    def rate(self) -> float:
        return max(self.rates, key=abs)


def descend(chip: SimulatedChip, ledger: Ledger, descent: Descent) -> None:
    """Move the fluxes so that a pair in the middle of the working range makes the step."""
    spec, before = ledger.settings.spec, chip.energy
    closed = ledger.switches.view(spec.rows, spec.columns)
    signal = torch.arange(spec.columns, device=closed.device) < spec.inputs
    parts = [(descent.rates[0], closed)]
    if spec.columns > spec.inputs and descent.rates[0] != descent.rates[1]:
        parts = list(zip(descent.rates, (closed & signal, closed & ~signal), strict=True))
    for rate, switches in parts:
        for product in descent.products if rate else ():
            gating = _gating(chip, ledger, product, rate, switches)
            if largest(gating.times):
                gate(chip, gating)
                _count(ledger, product, gating)
    ledger.energy += chip.energy - before


def enter(ledger: Ledger, descent: Descent) -> None:
    """Count the step as sent, and believe what it does to cells with the slopes last read."""
    spec = ledger.settings.spec
    steps = descent.steps.flatten() * ledger.switches.any(0)
    share = ledger.polarity / (spec.sides * ledger.gain * ledger.settings.middle_slope)
    moves = (share * steps).mul_(ledger.slopes).mul_(ledger.switches)
    ledger.cells += moves
    ledger.blind.add_(moves.abs_(), alpha=1 / ledger.settings.epsilon)
    ledger.wanted -= steps
    ledger.reckon(None, keep_unsent=True)


def _gating(
    chip: SimulatedChip, ledger: Ledger, product: Product, rate: float, switches: Tensor
) -> Gating:
    """The columns get the voltages of inference, as nearly as the instrument has them."""
    settings, wiring = ledger.settings, product.wiring
    first, last = wiring.members[0], wiring.members[-1]
    dac, volts = first.hardware.periphery(first.name).dac, last.volts(wiring.settings)
    sources = product.sources if dac is None else dac(product.sources)
    sources, bias = sources * first.volts(wiring.settings), sources.new_tensor(volts).double()
    if bits := settings.verify.meter.instrument.source_bits:
        sources = Converter(first.layer.memristor.write_voltage, bits, signed=True)(sources)
        bias = settings.verify.meter.on_grid(bias, settings.verify.max_voltage)
    per_error = rate / (settings.spec.sides * ledger.gain * settings.middle_slope * volts)
    times = per_error * product.errors.double()
    if least := 2 * settings.verify.shortest:  # a negative time comes in two halves
        # Rounding at random keeps the small errors, which are most of them, right on average.
        generator = chip.noise(settings.verify.layer, "rounding").generator(times.device)
        chances = torch.empty_like(times).uniform_(0, least, generator=generator)
        rounded = least * times.sign() * (chances < times.abs())
        times = times.where(times.abs() >= least, rounded)
    times = torch.cat([times, -times][: settings.spec.sides], 1)
    return Gating(wiring, product.group, sources, float(bias), times, switches)


def _count(ledger: Ledger, product: Product, gating: Gating) -> None:
    """A pulse is one closing of a cell's switch with a voltage on its column."""
    spec, outputs = ledger.settings.spec, product.errors.shape[1]
    inputs = gating.sources if len(gating.wiring.members) == 1 else product.inputs
    driven = torch.nn.functional.pad(
        (inputs != 0).float(), (0, spec.columns - spec.inputs), value=1
    )
    counts = ((gating.times[:, :outputs] != 0).float().T @ driven).long()
    shape, own = (spec.sides, -1, outputs, spec.columns), (slice(None), product.group)
    ledger.pulses.view(shape)[own].addcmul_(counts, gating.closed.view(shape)[own].long())
    ledger.chip_time += gating.duration


def look_after(bench: LedgerBench, layer: int) -> Tensor:
    """Read the cells that have gone far, and centre the pairs that have left their range.

    Returns the pairs that were read.
    """
    ledger = bench.ledgers[layer]
    if float(ledger.blind.max()) < READ_AFTER:
        return ledger.pulses.new_empty(0)
    pairs = (ledger.far_gone() % len(ledger.held)).unique()
    bench.read(layer, ledger.cells_of(pairs).flatten())
    cells, (low, high) = ledger.cells[:, pairs], ledger.settings.ends
    outside = ((cells < low) | (cells > high)) & ledger.switches[:, pairs]
    send_verified(bench, layer, pairs[outside.any(0)], centred=True)
    return pairs
