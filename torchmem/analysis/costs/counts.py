"""The parts of a chip, and how often an inference uses them. Nothing here has a price."""

from __future__ import annotations

from dataclasses import dataclass

from torchmem.analysis.costs.technology import Technology
from torchmem.circuit.signal import BlockSignal
from torchmem.nn.circuits.wiring import Member, Wiring

ASSUMED_BITS = 8
"""Of a converter that the simulation takes to be exact."""


@dataclass(frozen=True)
class Counts:
    """One layer's parts, and their uses in one inference.

    A chip is made of whole tiles, each with all its converters. Only the lines in use do any work.

    Attributes:
        tile: The (rows, columns) of cells in each of the ``tiles``.
        largest: The same of the cells in use, in the fullest.
        cells: Those that the layer uses.
        dac_bits: What a DAC applies at a time. Like ``adc_bits``, 0 where the layer has none.
        holds: One for each output that an ADC serves.
        neurons: The analog ones, which drive a coupled layer.
        buffer_bytes: For a vector of inputs and one of results at each tile.
        vectors: The samples, patches, steps or tokens that the layer is given.
        signals: Those, times the passes of ``input_bits``.
        products: The model's multiply-adds, however many cells and signals each takes.
        pulses: One for each phase of each signal at each DAC.
        samples: Currents that are held.
        conversions: By the ADCs.
        turns: The conversions that one ADC makes in a row.
        digital_steps: Those of the encoding or of a digital bias, without ``tile_sums``.
        tile_sums: Digital additions of one tile's result to another's.
        bytes_moved: Each vector goes to every tile that needs it, and each tile's results go back.
        write_steps: The pulses and reads of the last write, if that was simulated.
    """

    tiles: int
    tile: tuple[int, int]
    largest: tuple[int, int]
    cells: int
    dacs: int
    dac_bits: int
    adcs: int
    adc_bits: int
    holds: int
    neurons: int
    buffer_bytes: float
    vectors: float
    signals: float
    products: float
    pulses: float
    samples: float
    conversions: float
    turns: int
    digital_steps: float
    tile_sums: float
    bytes_moved: float
    write_steps: int | None

    @property
    def places(self) -> int:
        """The cells that its tiles have room for."""
        return self.tiles * self.tile[0] * self.tile[1]

    @property
    def fill(self) -> float:
        return self.cells / self.places


def signal_of(wiring: Wiring) -> BlockSignal:
    return BlockSignal(wiring.tau, wiring.skew, plain=wiring.settings.signal == "pulse")


def counts_of(wiring: Wiring, signals: float, technology: Technology) -> list[Counts]:
    """For each layer of a circuit. Of the ``technology``, only how it uses ADCs matters."""
    return [_counts(member, wiring, signals, technology) for member in wiring.members]


def _counts(member: Member, wiring: Wiring, signals: float, technology: Technology) -> Counts:
    first, last = member is wiring.members[0], member is wiring.members[-1]
    tiling, flaws, code, dac = member.tiling, member.flaws, member.code(), member.hardware.dac()
    rows, columns = member.hardware.tile or tiling.largest
    passes = code.choice.passes(dac) if code else 1
    vectors = signals / passes

    # Tiles that lie above one another take the same inputs, each through its own DACs.
    above, inputs = len(tiling.output_spans), tiling.columns - member.has_bias
    driven = first * above * inputs
    dacs = first * len(tiling) * columns if member.hardware.tile else driven
    input_bits = first * (flaws.dac_bits or ASSUMED_BITS)
    one_pass = code.choice.one_pass(dac) if code else None

    # Tiles side by side are measured one by one, unless their currents meet on the rows.
    beside = last * (len(tiling.column_spans) if code or flaws.adc_bits else 1)
    measured, height = beside * tiling.outputs, rows // tiling.sides
    adc_bits = last * (flaws.adc_bits or ASSUMED_BITS)
    readings = 1 if technology.integrates else passes
    sums = readings * last * (measured - tiling.outputs)
    if code:  # which takes two steps for each measurement
        steps = code.operations(dac) - 2 * measured * (passes - readings) - sums
    else:
        steps = last * tiling.outputs * (member.layer.digital_bias is not None)

    holds, write = above * beside * height, member.last_write
    return Counts(
        tiles=len(tiling),
        tile=(rows, columns),
        largest=tiling.largest,
        cells=member.layer.switches.numel(),
        dacs=dacs,
        dac_bits=one_pass.bits if one_pass else input_bits,
        adcs=above * beside * -(-height // technology.outputs_per_adc),
        adc_bits=adc_bits,
        holds=holds,
        neurons=0 if last else tiling.outputs,
        buffer_bytes=(dacs * input_bits + holds * adc_bits) / 8,
        vectors=vectors,
        signals=signals,
        products=vectors * member.weight_count,
        pulses=signals * driven * len(signal_of(wiring).phases),
        samples=signals * measured,
        conversions=vectors * readings * measured,
        turns=last * min(technology.outputs_per_adc, tiling.largest[0] // tiling.sides),
        digital_steps=vectors * steps,
        tile_sums=vectors * sums,
        bytes_moved=vectors * (driven * input_bits + measured * adc_bits) / 8,
        write_steps=write.pulses + (write.reads or 0) if write and not member.kind.drawn else None,
    )
