"""A crossbar's buffers, and the frozen snapshot of them that the circuit works on."""

from __future__ import annotations

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from torchmem import _checks
from torchmem._tensors import distinct, uniform
from torchmem.circuit import pairs
from torchmem.circuit.crossbar import Crossbar
from torchmem.circuit.imperfections import Imperfections
from torchmem.circuit.tiles import Tiling
from torchmem.encoding.code import TENSORS, Code
from torchmem.memristors import ArctanMemristor, Memristor
from torchmem.memristors.base import identity_of
from torchmem.memristors.kinds import kind_of
from torchmem.nn.interop.snapshot import Snapshot
from torchmem.nn.state import checkpoint
from torchmem.nn.state.hardware import CHIP_BUFFERS, Hardware, cells_of
from torchmem.nn.state.settings import Settings

_OPTIONAL = (*CHIP_BUFFERS, "digital_bias")
ENCODING_BUFFERS = {f"encoding_{name}": name for name in TENSORS}
"""Those of an encoded layer alone, and the fields of a ``Code`` that they hold."""

STATE = ("flux", "switches", "gain", *_OPTIONAL)
_seen = itemgetter("flux", "switches", "variation", "stuck", "threshold_variation")  # by circuits


class CrossbarBuffers(checkpoint.Checkpointed):
    """The state of a memristive layer.

    Attributes:
        flux: The paper's φ, (rows, columns). A differential layer has its + rows first, then its
            − rows. The bias column is last. On a device with thresholds, it holds the state.
        switches: The paper's S, (rows, columns), True where closed.
        gain: A scalar. A neuron gives σ(gain·(J⁺ − J⁻)).
        digital_bias: (outputs,), in place of a bias column; or None.

    A chip with imperfections has more buffers of the flux's shape; each is None where not needed.

    Attributes:
        variation: The factor on each memristor's memductance.
        stuck: 1 for a memristor that is stuck on, −1 for one stuck off. The programmer never
            sees this or ``variation``.
        age: Seconds since each memristor was last pulsed.
        target: What each memristor was last written to, for ``Programmer.refresh``.
        faults: What the last write found: 1 for stuck, 2 for out of range, 3 for missed.
        threshold_variation: The factor on each memristor's thresholds.
    """

    flux: Tensor
    switches: Tensor
    gain: Tensor
    variation: Tensor | None
    stuck: Tensor | None
    age: Tensor | None
    faults: Tensor | None
    threshold_variation: Tensor | None
    digital_bias: Tensor | None
    _like: Tensor

    _groups = 1
    _cached: tuple[object, list[Snapshot], Crossbar] | None = None

    def __init__(
        self,
        weight_shape: tuple[int, ...],
        bias: bool,
        memristor: Memristor | None,
        differential: bool,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self.memristor = checked_memristor(memristor)
        self.differential = _checks.flag("differential", differential)
        self._has_bias = _checks.flag("bias", bias)
        self._weight_shape = weight_shape
        self._settings, self._hardware = Settings(), Hardware()
        dtype = dtype or torch.get_default_dtype()
        if not dtype.is_floating_point:
            raise TypeError(f"dtype must be a real floating-point type, got {dtype}")
        shape, stored = self._shape(), torch.promote_types(dtype, torch.float32)
        self.register_buffer("flux", torch.zeros(shape, device=device, dtype=stored))
        self.register_buffer("switches", torch.ones(shape, device=device, dtype=torch.bool))
        self.register_buffer("gain", torch.ones((), device=device, dtype=stored))
        self._buffers.update(dict.fromkeys(_OPTIONAL))
        # Follows .half() where the flux does not, and so remembers the dtype of the model around.
        self.register_buffer("_like", torch.empty(0, device=device, dtype=dtype), persistent=False)

    @property
    def target(self) -> Tensor | None:
        """Where one memristor of each pair is at 0, only their differences are kept."""
        kept = self._buffers["target"]
        return (
            kept if kept is None or kept.shape == self.flux.shape else pairs.from_difference(kept)
        )

    @property
    def imperfections(self) -> Imperfections | None:
        return self._hardware.imperfections

    @property
    def tile(self) -> tuple[int, int] | None:
        """The (rows, columns) of the arrays that the layer is split over, or None."""
        return self._hardware.tile

    def _crossbar(self, name: str = "") -> Crossbar:
        """The present state as a frozen value, the same object for as long as nothing changes."""
        wires, tile = self._hardware.flaws.wires, self._hardware.tile
        state = self._tensors()
        tensors = _seen(state)
        key = state["gain"].item(), identity_of(self.memristor), wires, tile
        if self._cached is not None:
            known, snapshots, crossbar = self._cached
            if known == key and all(map(Snapshot.matches, snapshots, tensors)):
                return crossbar
        self._cached = None  # not two snapshots in memory at once
        self._check_state(_checks.label(name))
        snapshots = [Snapshot(tensor) for tensor in tensors]
        flux, switches, *spreads = (snapshot.copy for snapshot in snapshots)
        assert flux is not None
        assert switches is not None
        with torch.inference_mode(False):
            flux, defects, thresholds = cells_of(self.memristor, flux, *spreads)
            switches = switches.bool()
        crossbar = Crossbar(
            flux=flux,
            switches=switches,
            memristor=self.memristor,
            gain=float(self.gain),
            differential=self.differential,
            has_bias=self._has_bias,
            defects=defects,
            wires=wires,
            tile=tile,
            groups=self._groups,
            thresholds=thresholds,
        )
        self._cached = key, snapshots, crossbar
        return crossbar

    def _move(self, crossbar: Crossbar, cells: Tensor, values: Tensor) -> Crossbar:
        """Set the flux at these flat indices, and derive the next snapshot from the present one."""
        self.flux.put_(cells, values)
        if self._cached is None or self._cached[2] is not crossbar:
            return self._crossbar()
        key, (_, *others), _ = self._cached
        snapshot = Snapshot(self.flux)
        with torch.inference_mode(False):
            flux: Any = snapshot.copy
            if self.stuck is not None and crossbar.thresholds is not None:  # see cells_of
                flux = crossbar.flux.clone().put_(cells, values)
            self._cached = key, [snapshot, *others], crossbar.moved_to(flux, cells)
        return self._cached[2]

    def _weights(self, dtype: torch.dtype, name: str = "") -> tuple[Tensor, Tensor | None]:
        weight, bias = self._crossbar(name).at_rest(dtype)
        if (code := self._code()) is not None:
            return code.as_linear(weight)
        return weight, bias if self.digital_bias is None else self.digital_bias.to(dtype, copy=True)

    def _tiling(self) -> Tiling:
        (rows, columns), sides = self._shape(), 1 + self.differential
        return Tiling(rows // sides, columns, self.differential, self._groups, self.tile)

    def _code(self) -> Code | None:
        if (choice := self._hardware.choice) is None:
            return None
        tensors = {field: self._buffers.get(name) for name, field in ENCODING_BUFFERS.items()}
        return Code(choice, self._tiling(), **tensors)  # type: ignore[arg-type]

    def _tensors(self) -> dict[str, Any]:
        """The buffers by name, without the slow ``__getattr__`` that a small call would notice."""
        return self._buffers | self._parameters if self._parameters else self._buffers

    def _shape(self) -> tuple[int, int]:
        outputs, *inputs = self._weight_shape
        outputs *= choice.planes if (choice := self._hardware.choice) else 1
        return outputs * (1 + self.differential), torch.Size(inputs).numel() + self._has_bias

    def _check_state(self, where: str) -> None:
        checked_memristor(self.memristor)
        for name, values in self._state().items():
            if (
                name not in ("gain", "digital_bias", "target", *ENCODING_BUFFERS)
                and (shape := tuple(values.shape)) != self._shape()
            ):
                raise ValueError(f"{name} of {where} must have shape {self._shape()}, got {shape}")
            _checks.finite(f"the {name} of {where}", distinct(values))
        kind_of(self.memristor).check_state(self.flux, where)

    def _state(self) -> dict[str, Tensor]:
        names = (*STATE, *ENCODING_BUFFERS) if self._hardware.choice else STATE
        held = self._tensors()
        return {name: values for name in names if (values := held.get(name)) is not None}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> CrossbarBuffers:
        """Follow ``.to()`` and its kin, but never below float32: that would lose the weights."""
        before = self._state()
        super()._apply(fn, recurse)
        for name, old in before.items():
            new = getattr(self, name)
            if not old.is_floating_point() or new.dtype not in (torch.float32, torch.float64):
                setattr(self, name, new if new.dtype == old.dtype else old.to(new.device))
        self._cached = None
        return self

    def _compact(self) -> None:
        """Keep no number for each cell of a drawn chip that need not be kept."""
        if self._hardware.statistics is None:
            return
        for name in ("age", "faults"):
            if (values := self._buffers[name]) is not None and distinct(values) is values:
                low, high = torch.aminmax(values)
                self._buffers[name] = (
                    uniform(low.item(), values, values.dtype) if low == high else values
                )
        target = self._buffers["target"]
        whole = target is not None and self.differential and target.shape == self.flux.shape
        if target is not None and whole and not pairs.by_side(target, 2).amin(0).any():
            self._buffers["target"] = pairs.difference(target, 2)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in _OPTIONAL:  # an older pickle lacks the later ones
            self._buffers.setdefault(name, None)


def checked_memristor(memristor: Memristor | None) -> Memristor:
    memristor = _DEFAULT_MEMRISTOR if memristor is None else memristor
    if not isinstance(memristor, Memristor):
        raise TypeError(
            f"memristor must be a Memristor instance such as ArctanMemristor(), got {memristor!r}"
        )
    memristor.check()
    return memristor


_DEFAULT_MEMRISTOR = ArctanMemristor()
