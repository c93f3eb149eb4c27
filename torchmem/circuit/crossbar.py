"""One crossbar at rest, and what its rows carry when its columns have moved.

With ideal wires, all closed memristors of a column see one voltage, so
φ_kj(t) = φ_kj(0) + S_kj·s_j(t). The column's *excursion* s_j, the integral of that voltage, is the
only state there is.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from torchmem._tensors import largest, picked
from torchmem.circuit import pairs
from torchmem.circuit.readout import Matrix, Tile
from torchmem.circuit.tiles import Tiling
from torchmem.circuit.wires import Wires, cell_voltages, effective_conductance
from torchmem.errors import SolverError
from torchmem.memristors import Memristor
from torchmem.memristors.kinds import CellKind, kind_of

T = TypeVar("T")

_MOST_ITERATIONS = 200
_REMEMBERED = 8  # derived values kept per crossbar; a kernel can be many times the weights' size
_BLOCK = 1 << 18  # memristors evaluated at once: enough to fill the cores, few enough for the cache


@dataclass(frozen=True)
class Defects:
    """A real memristor's memductance is ``scale·W(φ) + fixed``. A stuck one has the scale 0."""

    scale: Tensor
    fixed: Tensor

    def __call__(self, nominal: Tensor) -> Tensor:
        return torch.addcmul(self.fixed.to(nominal.dtype), self.scale.to(nominal.dtype), nominal)

    def select(self, pick: Callable[[Tensor], Tensor]) -> Defects:
        return Defects(pick(self.scale), pick(self.fixed))


@dataclass(frozen=True, eq=False)
class Crossbar:
    """A snapshot of a layer. Nobody changes its tensors, so what is derived from it stays true.

    Attributes:
        flux: φ, (rows, columns).
        switches: S, (rows, columns), True where closed.
        differential: Whether the rows are the + rows followed by the − rows.
        has_bias: Whether the last column is driven by Q itself.
        groups: How many separate arrays, each with its own drivers, the outputs are split over.
        thresholds: The factor on each memristor's thresholds, infinite for a stuck one; or None.
    """

    flux: Tensor
    switches: Tensor
    memristor: Memristor
    gain: float
    differential: bool
    has_bias: bool
    defects: Defects | None = None
    wires: Wires | None = None
    tile: tuple[int, int] | None = None
    groups: int = 1
    thresholds: Tensor | None = None
    _derived: OrderedDict[Hashable, Any] = field(default_factory=OrderedDict, init=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if ohms := state.pop("wire_resistance", None):  # as a trace of the first release has it
            state["wires"] = Wires(ohms, ohms)
        vars(self).update(state)

    @property
    def inputs(self) -> int:
        return self.flux.shape[1] - self.has_bias

    @property
    def sides(self) -> int:
        return 1 + self.differential

    @property
    def outputs(self) -> int:
        return self.flux.shape[0] // self.sides

    @cached_property
    def kind(self) -> CellKind:
        return kind_of(self.memristor)

    @property
    def tiling(self) -> Tiling:
        return Tiling(self.outputs, self.flux.shape[1], self.differential, self.groups, self.tile)

    @cached_property
    def flux_scale(self) -> float:
        return self.memristor.flux_scale

    def memductance(self, flux: Tensor) -> Tensor:
        """W of every memristor when its flux is ``flux``, (..., rows, columns)."""
        nominal = self.memristor.memductance(flux)
        return nominal if self.defects is None else self.defects(nominal)

    def memductance_of(self, cells: Tensor) -> Callable[[Tensor], Tensor]:
        """W as a function of the flux, for the memristors with these flat indices."""
        law = self.memristor.memductance
        if self.defects is None:
            return law
        defects = self.defects.select(lambda values: picked(values, cells))
        return lambda flux: defects(law(flux))

    def with_bias_signal(self, signals: Tensor, value: float = 1.0) -> Tensor:
        """(..., inputs) to (..., columns): the bias column, if there is one, gets ``value``."""
        return functional.pad(signals, (0, 1), value=value) if self.has_bias else signals

    def row_difference(self, rows: Tensor, dim: int) -> Tensor:
        """gain·(J⁺ − J⁻), or gain·J for single memristors, along the dimension of the rows."""
        return self.gain * pairs.difference(rows, self.sides, dim)

    def conducting(self, excursion: float = 0.0) -> Tensor:
        """W ⊙ S in float64, when every column has moved by ``excursion``."""
        flux = self.flux.double()
        return self.memductance(flux + excursion if excursion else flux) * self.switches

    def weights(self, excursion: float = 0.0) -> Tensor:
        """gain·(W⁺S⁺ − W⁻S⁻) in float64, as ideal wires would show it."""
        return self.row_difference(self.conducting(excursion), -2)

    def effective(self) -> Tensor:
        """The matrix G with J = G·P at rest, in float64: W ⊙ S, as seen through the wires."""
        return self._through_wires if self.wires else self.conducting()

    @cached_property
    def _through_wires(self) -> Tensor:
        assert self.wires is not None
        return effective_conductance(self.conducting(), self.wires, self.tiling)

    @cached_property
    def without_wires(self) -> Crossbar:
        return replace(self, wires=None)

    @cached_property
    def is_ohmic(self) -> bool:
        return self.kind.bend is None

    def cell_currents(self, state: Tensor, across: Tensor) -> Tensor:
        """The current in every memristor, with these voltages across them. 0 in an open one."""
        if self.is_ohmic:
            return self.memductance(state) * self.switches * across
        currents = self.kind.current(state, across) * self.switches
        return currents if self.defects is None else currents * self.defects.scale.to(across.dtype)

    def conduct(self, state: Tensor, voltage: Tensor) -> tuple[Tensor, Tensor]:
        """Each cell's voltage and current, for (batch, rows, columns) and (batch, columns)."""
        if not self.wires:
            return voltage[:, None, :], self.cell_currents(state, voltage[:, None, :])
        conducting = self.memductance(state) * self.switches
        tiles = self.derive("tiles", lambda: self.tiling.cells(self.flux.device))
        # A current that bends is solved as that of the resistor which would carry it, repeatedly.
        last, step = math.inf, 1.0
        for _ in range(_MOST_ITERATIONS):
            across = cell_voltages(conducting, voltage, self.wires, tiles)
            if self.is_ohmic:
                return across, conducting * across
            currents = self.cell_currents(state, across)
            miss = largest(currents - conducting * across)
            if miss <= max(1e-11, 10 * torch.finfo(across.dtype).eps) * largest(currents):
                return across, currents
            chords = (currents / across).where(across != 0, conducting)
            last, step = miss, step if miss < last / 4 else 0.75
            conducting = conducting.lerp(chords, step)
        raise SolverError(
            f"the currents of {self.memristor!r} bend too sharply to be solved with these wires; "
            "lower the read_voltage or the wire_resistance"
        )

    def row_currents(self, excursion: Tensor, voltage: Tensor) -> Tensor:
        """J = (W(φ + s) ⊙ S)·P, memristor by memristor: (batch, columns) to (batch, rows).

        ``excursion`` is (batch, rows or 1, columns).
        """
        currents = voltage.new_empty(len(voltage), len(self.flux))
        samples = max(1, _BLOCK // max(1, self.flux.numel()))
        flux = self.flux.to(voltage.dtype)
        for start in range(0, len(voltage), samples):
            part = slice(start, start + samples)
            currents[part] = self.conduct(flux + excursion[part], voltage[part])[1].sum(-1)
        return currents

    def at_rest(self, dtype: torch.dtype) -> Matrix:
        """The weight and bias that the crossbar stands for, as ``nn.Linear`` holds them."""
        return self.derive(("at rest", dtype), lambda: self._of_pairs(dtype, squared=False))

    def squared(self, dtype: torch.dtype) -> Matrix:
        """gain²·(G⁺² + G⁻²): with the squared signals, it sums the squared cell currents."""
        return self.derive(("squared", dtype), lambda: self._of_pairs(dtype, squared=True))

    def _of_pairs(self, dtype: torch.dtype, squared: bool) -> Matrix:
        """From the effective conductances, a few outputs at a time to spare memory."""

        def combine(cells: Tensor) -> Tensor:
            if squared:
                return pairs.total((self.gain * cells).square(), self.sides)
            return self.row_difference(cells, 0)

        if self.wires or self.flux.numel() <= _BLOCK:
            return self.split(combine(self.effective()), dtype)
        matrix = self.flux.new_empty(self.outputs, self.flux.shape[1], dtype=dtype)
        for start in range(0, self.outputs, step := max(1, _BLOCK // 2 // matrix.shape[1])):
            rows = slice(start, start + step)
            matrix[rows] = combine(self._of_outputs(rows).conducting())
        return self.split(matrix, dtype)

    def moved_to(self, flux: Tensor, cells: Tensor) -> Crossbar:
        """With this ``flux``, which differs at the flat indices ``cells`` alone.

        Only their weights are worked out again, since a step of learning moves few.
        """
        moved = replace(self, flux=flux)
        known = None if self.wires else self._derived.get(key := ("at rest", flux.dtype))
        if known is None:
            return moved
        size = self.outputs * flux.shape[1]
        places = cells % size
        both = pairs.cells_of(places, size, self.sides)
        conducting = self.memductance_of(both)(picked(flux, both).double())
        values = self.row_difference(conducting * picked(self.switches, both), 0)[0]
        # This snapshot is outdated, so it hands on the matrix that its weights were copied from.
        if (matrix := self._derived.pop("matrix", None)) is None:
            weight, bias = known
            matrix = weight.clone() if bias is None else torch.cat([weight, bias[:, None]], 1)
        moved._derived[key] = self.split(matrix.put_(places, values.to(flux.dtype)), flux.dtype)
        if self.has_bias and min(matrix.shape) > 1:
            moved._derived["matrix"] = matrix
        return moved

    def split(self, matrix: Tensor, dtype: torch.dtype) -> Matrix:
        """(outputs, columns) as a weight and a bias."""
        matrix = matrix.to(dtype)
        if not self.has_bias:
            return matrix, None
        return matrix[:, :-1].contiguous(), matrix[:, -1].contiguous()

    def _part(self, pick: Callable[[Tensor], Tensor], **changes: Any) -> Crossbar:
        defects = self.defects and self.defects.select(pick)
        flux, switches = pick(self.flux), pick(self.switches)
        changes["thresholds"] = None if self.thresholds is None else pick(self.thresholds)
        return replace(self, flux=flux, switches=switches, defects=defects, **changes)

    def _of_outputs(self, rows: slice) -> Crossbar:
        """These outputs alone, as one array."""
        return self._part(lambda v: pairs.by_side(v, self.sides)[:, rows].flatten(0, 1), groups=1)

    def some_columns(self, columns: Tensor) -> Crossbar:
        """These columns alone, all as signal columns."""
        return self._part(lambda values: values.index_select(1, columns), has_bias=False)

    def _columns(self, start: int, stop: int, has_bias: bool) -> Crossbar:
        return self._part(lambda values: values[:, start:stop], has_bias=has_bias)

    @cached_property
    def signal_columns(self) -> Crossbar:
        return self._columns(0, self.inputs, has_bias=False)

    @cached_property
    def bias_column(self) -> Crossbar:
        return self._columns(self.inputs, self.inputs + 1, has_bias=False)

    # These two do not cache [self]: that cycle would keep an outdated snapshot in memory.
    def tiles(self, apart: bool) -> list[Tile]:
        """The whole crossbar, or its parts if they are measured ``apart``."""
        return (apart and self._tiles) or [Tile(slice(0, self.flux.shape[1]), self)]

    @property
    def arrays(self) -> list[Crossbar]:
        """Each group as a crossbar of its own."""
        return [self] if self.groups == 1 else self._each_group

    @cached_property
    def _tiles(self) -> list[Tile]:
        """The crossbar cut where its row wires end; nothing if they run all the way."""
        spans = self.tiling.column_spans
        cut = spans if len(spans) > 1 else []
        tiles = [self._columns(s.start, s.stop, s.stop > self.inputs) for s in cut]
        for tile, span in zip(tiles, cut, strict=True) if self.wires else ():
            # One solution of the wires serves the whole and its parts.
            vars(tile)["_through_wires"] = self._through_wires[:, span.start : span.stop]
        return [Tile(slice(s.start, s.stop), tile) for s, tile in zip(cut, tiles, strict=True)]

    @cached_property
    def _each_group(self) -> list[Crossbar]:
        size = self.outputs // self.groups
        return [self._of_outputs(slice(at, at + size)) for at in range(0, self.outputs, size)]

    def group_rows(self, values: Tensor, group: int) -> Tensor:
        """A view of one group's part of a (rows, columns) tensor: (+ or −, outputs, columns)."""
        return pairs.by_side(values, self.sides).unflatten(1, (self.groups, -1))[:, group]

    @cached_property
    def undivided(self) -> Crossbar:
        """Every row as an output of its own, at gain 1."""
        return replace(self, differential=False, gain=1.0)

    def derive(self, key: Hashable, build: Callable[[], T]) -> T:
        """``build()``, remembered under ``key`` for as long as this snapshot lives."""
        if (value := self._derived.get(key)) is not None:
            self._derived.move_to_end(key)
            return value
        # A tensor made in inference mode could not take part in autograd later on.
        with torch.inference_mode(False), torch.no_grad():
            value = self._derived[key] = build()
        if len(self._derived) > _REMEMBERED:
            self._derived.popitem(last=False)
        return value
