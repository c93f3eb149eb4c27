"""The prices of a chip's parts. docs/cost.md says how far to trust them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from torchmem import _checks

ByBits = float | Callable[[int], float] | None

# For each node in nm: a supply in V, which is made up. Then the area of logic against 32 nm, and
# (a, b, c) of its energy a·V² + b·V + c: Stillmaker and Baas's fits, as in hwcomponents.
_NODES = {
    14: (0.8, 0.38, (0.2363, -0.09675, 0.02239)),
    32: (0.9, 1.0, (0.9559, -0.7823, 0.471)),
    45: (1.0, 2.2, (1.103, -0.362, 0.2767)),
    65: (1.1, 3.3, (3.755, -4.398, 1.975)),
    130: (1.2, 14.0, (7.171, -6.709, 2.904)),
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Technology:
    """Prices in J, W, s and µm². Those left at None follow from the node, as said below.

    A converter's energy or area may be a number, or a function of its bits. *Scaled* figures follow
    the energy or area of logic from the node that is named.

    Attributes:
        node: In nm, from 14 to 130. Between 14, 32, 45, 65 and 130, the scaling is interpolated.
        cell_area: A memristor and its switch. NeuroSim's model: 48·node².
        switch_energy: Closing one cell's switch for a signal. Made up: 0.1 fJ at 32 nm, scaled.
        dac_energy: One phase of one column. ZigZag's model: 50 fF·bits·V².
        dac_area: ISAAC's model for one bit, 0.166 µm² at 32 nm, scaled. Made up: that it grows
            with the number of steps.
        adc_energy, adc_area: One conversion; one ADC. Fitted by Andrulis and others to Murmann's
            survey of measured ADCs, by bits, rate and node.
        adc_rate: Conversions a second. Made up.
        outputs_per_adc: How many outputs of a tile take turns at one ADC. Made up.
        hold_energy, hold_area: Holding one output's current, for one signal. ISAAC's model: 1 fJ
            and 0.04 µm² at 32 nm, scaled.
        integrates: Whether the passes of ``input_bits`` add up in that hold, and are converted
            once. Only the bill knows of this; the simulation converts each.
        neuron_power, neuron_area: An analog neuron between coupled layers. Made up: 10 µW and
            100 µm² at 32 nm, scaled.
        operation_energy: One digital step. The mean of Horowitz's estimates for a sum and a product
            in fp16: 0.75 pJ at 45 nm, scaled.
        logic_area: The logic behind one ADC. ISAAC's model of a shift-and-add: 60 µm² at 32 nm,
            scaled.
        byte_energy, byte_area: Moving a byte to or from a tile; holding one there. ISAAC's model of
            eDRAM and a router, 1.29 pJ, and of a register, 1.03 µm², at 32 nm, scaled.
        product_energy: One digital multiply-add. Horowitz's estimate for int8: 0.23 pJ at 45 nm,
            scaled.
        product_rate: Those in a second. Made up.
        write_step: One pulse or one read of a write. The length of NeuRRAM's pulses, as reported.
        meters: How many cells the whole chip can write at once. None is one in each tile.
    """

    node: float = 32
    cell_area: float | None = None
    switch_energy: float | None = None
    dac_energy: ByBits = None
    dac_area: ByBits = None
    adc_energy: ByBits = None
    adc_area: ByBits = None
    adc_rate: float = 1e8
    outputs_per_adc: int = 8
    hold_energy: float | None = None
    hold_area: float | None = None
    integrates: bool = False
    neuron_power: float | None = None
    neuron_area: float | None = None
    operation_energy: float | None = None
    logic_area: float | None = None
    byte_energy: float | None = None
    byte_area: float | None = None
    product_energy: float | None = None
    product_rate: float = 1e12
    write_step: float = 1e-6
    meters: int | None = None

    def __post_init__(self) -> None:
        if not min(_NODES) <= _checks.number("node", self.node) <= max(_NODES):
            raise ValueError(
                f"node must be from {min(_NODES)} to {max(_NODES)} nm, where the scaling is known, "
                f"got {self.node}; take the nearest, and give your own figures"
            )
        for name in ("adc_rate", "product_rate", "write_step"):
            _checks.positive(name, getattr(self, name))
        _checks.integer("outputs_per_adc", self.outputs_per_adc, minimum=1)
        _checks.flag("integrates", self.integrates)
        if self.meters is not None:
            _checks.integer("meters", self.meters, minimum=1)
        for name in self._defaults(8):
            if not (name.startswith(("dac", "adc")) and callable(getattr(self, name))):
                self._checked(name, getattr(self, name))

    def __repr__(self) -> str:
        values = ((f.name, getattr(self, f.name), f.default) for f in fields(self))
        given = (f"{k}={v!r}" for k, v, usual in values if v != usual or k == "node")
        return f"Technology({', '.join(given)})"

    def prices(self, dac_bits: int = 8, adc_bits: int = 8) -> dict[str, float]:
        """Every energy, power and area, given or derived, for converters with these bits."""
        prices = {}
        for name in self._defaults(8):
            bits = dac_bits if name.startswith("dac") else adc_bits
            given = getattr(self, name)
            price = self._checked(name, given(bits) if callable(given) else given)
            prices[name] = self._defaults(bits)[name] if price is None else price
        return prices

    @property
    def is_interpolated(self) -> bool:
        return self.node not in _NODES

    @staticmethod
    def _checked(name: str, value: float | None) -> float | None:
        if value is not None and not 0 <= _checks.number(name, value) < math.inf:
            raise ValueError(f"{name} must be finite and at least 0, got {value}")
        return None if value is None else float(value)

    def _defaults(self, bits: int) -> dict[str, float]:
        volts, area, energy = _scaling(self.node)
        from_32, from_45 = (energy / _scaling(node)[2] for node in (32, 45))
        merit = min(213.7807 - 2.8719 * math.log(self.adc_rate), 128.3068 + 3.22051 * bits)
        picojoules = 0.5 * 10 ** ((6.0206 * bits + 1.761 - merit) / 10)
        picojoules *= math.exp(24.57942) * self.node**1.88004 * bits**-2.82913
        adc_area = math.exp(1.34619) * self.node**0.99328 * self.adc_rate**0.18072
        return {
            "cell_area": 48 * (self.node / 1000) ** 2,
            "switch_energy": 0.1e-15 * from_32,
            "dac_energy": 50e-15 * bits * volts**2,
            "dac_area": 0.166 * (2**bits - 1) * area,
            "adc_energy": 1e-12 * picojoules,
            "adc_area": adc_area * picojoules**0.29912,
            "hold_energy": 1e-15 * from_32,
            "hold_area": 0.04 * area,
            "neuron_power": 10e-6 * from_32,
            "neuron_area": 100 * area,
            "operation_energy": 0.75e-12 * from_45,
            "logic_area": 60 * area,
            "byte_energy": 1.29e-12 * from_32,
            "byte_area": 1.03 * area,
            "product_energy": 0.23e-12 * from_45,
        }

    @classmethod
    def isaac(cls) -> Technology:
        """A unit of ISAAC (Shafiee and others, ISCA 2016), which is a model and no silicon.

        Each price is a line of its Table I, shared among that line's parts or their uses in a cycle
        of 100 ns. They hold for its 1-bit DACs and 8-bit ADCs.
        """
        cycle, lines = 100e-9, 8 * 128
        held = 2 * lines + lines  # bytes: 16-bit inputs and 8-bit results, which move in 16 cycles
        return cls(
            node=32,
            cell_area=200 / (lines * 128),
            switch_energy=0,
            dac_energy=4e-3 * cycle / lines,
            dac_area=170 / lines,
            adc_energy=16e-3 * cycle / lines,
            adc_area=9600 / 8,
            adc_rate=1.28e9,
            outputs_per_adc=128,
            hold_energy=0.01e-3 * cycle / lines,
            hold_area=40 / lines,
            operation_energy=0.2e-3 * cycle / (2 * lines),
            logic_area=240 / 8,
            byte_energy=(1.24e-3 + 0.23e-3) * 16 * cycle / held,
            byte_area=(2100 + 770) / held,
        )

    @classmethod
    def neurram(cls) -> Technology:
        """A core of NeuRRAM (Wan and others, Nature 608, 2022), for ``Encoding(input_bits=1)``.

        The energies are fitted to its measured ones at 2 bits in and 4 out, which is one pulse, and
        at 8 and 10, which is seven. Those leave out digital steps and moving data, and so does
        this. The areas are its measured shares of a core, with all the rest as logic.
        """
        columns, outputs, core = 128, 256, 1.16e6
        each = 2 * columns * outputs * 1e-15  # from fJ an operation to J a product
        word_lines, neurons, inputs = each * np.array(
            [[8.27, 50.52], [12.39, 75.86], [3.96, 27.51]]
        )
        pulses, bits = np.array([1, 7]), np.array([4, 10])
        # A neuron pays for each pulse that it integrates, and for each bit that it then decides.
        hold, bit = np.linalg.solve(np.stack([pulses, bits], 1), neurons / outputs).tolist()
        return cls(
            node=130,
            cell_area=0.12 * core / (2 * columns * outputs),
            switch_energy=float(np.mean(word_lines / pulses)) / (2 * columns * outputs),
            dac_energy=float(np.mean(inputs / pulses)) / columns,
            dac_area=0.21 * core / columns,
            adc_energy=_PerBit(bit),
            adc_area=0.28 * core / outputs,
            outputs_per_adc=1,
            hold_energy=hold,
            hold_area=0,
            integrates=True,
            operation_energy=0,
            logic_area=0.39 * core / outputs,
            byte_energy=0,
            byte_area=0,
        )


@dataclass(frozen=True)
class _PerBit:
    joules: float

    def __call__(self, bits: int) -> float:
        return self.joules * bits


def _scaling(node: float) -> list[float]:
    """The supply, and the area and energy of logic. Between known nodes, they are powers of it."""
    known = np.log([(v, area, a * v**2 + b * v + c) for v, area, (a, b, c) in _NODES.values()])
    return [math.exp(np.interp(math.log(node), np.log(list(_NODES)), y)) for y in known.T]
