"""What every memristive layer has: weights derived from its buffers, and mapped onto them."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem.circuit.signal import DEFAULT_STROKE
from torchmem.encoding.code import Choice
from torchmem.memristors.kinds import kind_of
from torchmem.nn.circuits.gradients import LENT, lent_parameters
from torchmem.nn.interop import callers, copies
from torchmem.nn.interop.opaque import opaque
from torchmem.nn.state import checkpoint
from torchmem.nn.state.buffers import CrossbarBuffers
from torchmem.nn.state.hardware import CHIP_BUFFERS, Hardware
from torchmem.nn.state.settings import Settings

_DERIVED = ("weight", "bias", "memductance")


@dataclass(frozen=True)
class Origin:
    """The names, in the digital model, of a layer and of the modules that it has taken in.

    Attributes:
        included: Whether ``F.linear`` on the layer's weight runs its crossbar.
        traced: Whether tracing, and not a Sequential, showed that the norm follows the layer.
        frozen: Which of ``"weight"`` and ``"bias"`` the digital model did not train.
    """

    layer: str
    norm: str | None = None
    activation: str | None = None
    included: bool = False
    traced: bool = False
    frozen: tuple[str, ...] = ()


@dataclass(frozen=True)
class LastWrite:
    """What the last write of the whole layer cost, and the error that it measured."""

    pulses: int
    chip_time: float
    max_error: float
    epsilon: float
    reads: int | None = None
    cells: int | None = None
    instrument: str | None = None  # its repr; None for the ideal one


class CrossbarLayer(CrossbarBuffers):
    """The base of the memristive layers. ``CrossbarBuffers`` describes their buffers.

    Other floors go through a ``Handle``. Stored pickles hold the private attributes by name.
    """

    _origin: Origin | None = None
    _last_write: LastWrite | None = None
    _standalone = False  # never part of a coupled circuit
    _carried: tuple[str, ...] = ()  # attributes that a user hung on the digital layer

    reset_parameters = copies.reset_parameters

    @property
    def memductance(self) -> Tensor:
        """W(φ) of every memristor, open ones too, (rows, columns). A copy."""
        crossbar = self._crossbar()
        values = crossbar.memductance(crossbar.flux.double()).to(self.flux.dtype)
        return copies.lend(values, "memductance")

    @property
    @opaque
    def weight(self) -> Tensor:
        """gain·(W⁺S⁺ − W⁻S⁻) as seen through any wires, shaped as in torch. A copy."""
        weight, _ = self._weights(self.flux.dtype)
        return callers.watched(copies.lend(weight.view(self._weight_shape), "weight"), self)

    @property
    @opaque
    def bias(self) -> Tensor | None:
        """The weights of the bias column, or the digital bias, or None. A copy."""
        _, bias = self._weights(self.flux.dtype)
        biased = self._has_bias or self.digital_bias is not None  # an encoding's own does not show
        return None if bias is None or not biased else copies.lend(bias, "bias")

    @property
    def tau(self) -> float:
        """The length of a phase of the block signal, when the layer is called alone."""
        return self._tau(self._settings)

    @property
    def read_voltage(self) -> float:
        """The voltage that stands for a signal of 1, when the layer is called alone."""
        return self._read_voltage(self._settings)

    def _read_voltage(self, settings: Settings) -> float:
        return settings.read_voltage or self.memristor.read_voltage

    def _tau(self, settings: Settings) -> float:
        volts = self._read_voltage(settings)
        return settings.tau or kind_of(self.memristor).default_tau(volts, DEFAULT_STROKE)

    def _checked_input(self, x: Tensor, name: str) -> Tensor:
        """``x`` in the dtype to compute in, which is never less than the flux's."""
        if not isinstance(x, Tensor):
            problem = f"must be a tensor, got {type(x).__name__}"
        elif not x.is_floating_point():
            problem = f"must be floating-point, got {x.dtype}; call .float() on it"
        elif x.device != (device := self._tensors()["flux"].device):
            raise ValueError(
                f"the input of {_checks.label(name)} is on {x.device}, but the layer is on {device}"
            )
        else:
            return self._promoted(x)
        raise TypeError(f"the input of {_checks.label(name)} {problem}")

    def _promoted(self, x: Tensor) -> Tensor:
        dtype = self._tensors()["flux"].dtype
        return x if x.dtype == dtype else x.to(torch.promote_types(x.dtype, dtype))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _DERIVED:
            raise AttributeError(
                f"{name} is derived from flux, switches and gain, and cannot be set; "
                "write it with torchmem.Programmer"
            )
        super().__setattr__(name, value)

    def _lent(self, prefix: str = "") -> list[str]:
        """The parameters that it is lent, which are the optimiser's to save."""
        lent = lent_parameters(self)
        return [prefix + name for name in lent.parameters] if lent else []

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for key in self._lent(prefix):
            del destination[key]
        for name in ("target", "age", "faults"):  # which may be kept compactly
            if (values := getattr(self, name)) is not None:
                destination[prefix + name] = values.contiguous()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._compact()
        missing_keys = args[2]
        missing_keys[:] = [key for key in missing_keys if key not in self._lent(prefix)]
        if (lent := lent_parameters(self)) and lent.noise is not None:
            self._hardware.restore_noise(lent.noise)

    def __getstate__(self) -> dict[str, Any]:
        state, lent = super().__getstate__(), self._lent()
        state.pop("_cached", None)
        if state.pop(LENT, None):
            state["_parameters"] = {k: v for k, v in self._parameters.items() if k not in lent}
        return state

    def _architecture(self) -> dict[str, Any]:
        return {
            "weight shape": list(self._weight_shape),
            "bias": self._has_bias,
            "differential": self.differential,
            "digital_bias": self.digital_bias is not None or None,  # format 1 has no such key
            "encoding": self._encoding_shape(),
        }

    def _encoding_shape(self) -> str | None:
        """What of an encoding decides the shapes of the buffers."""
        if (choice := self._hardware.choice) is None:
            return None
        spans = len(self._tiling().column_spans)
        return f"one with copies·slices = {choice.planes}, on {spans} columns of tiles"

    def _description(self) -> dict[str, Any]:
        return super()._description() | {
            "architecture": self._architecture(),
            "memristor": checkpoint.describe_law(self.memristor),
            "standalone": self._standalone,
            "hardware": self._hardware.to_dict(),
            "buffers": [name for name in CHIP_BUFFERS if getattr(self, name) is not None],
            "last_write": self._last_write and asdict(self._last_write),
        }

    def _restored(self, description: dict[str, Any]) -> dict[str, Any]:
        for what, ours in self._architecture().items():
            checkpoint.check_same(what, ours, description["architecture"].get(what))
        last_write = description["last_write"]
        return super()._restored(description) | {
            "memristor": checkpoint.restored_law(self.memristor, description["memristor"]),
            "_standalone": description["standalone"],
            "_hardware": Hardware.from_dict(description["hardware"], self.differential),
            "_last_write": last_write and LastWrite(**last_write),
        }

    def _optional_buffers(self, description: dict[str, Any]) -> dict[str, Tensor | None]:
        buffers: dict[str, Tensor | None] = dict.fromkeys(CHIP_BUFFERS)
        for name in description["buffers"]:
            buffers[name] = torch.empty_like(self.flux, dtype=CHIP_BUFFERS[name])
        if (choice := self._restored(description)["_hardware"].choice) is not None:
            buffers["encoding_sums"] = self._blank_sums(choice)
        return buffers

    def _blank_sums(self, choice: Choice) -> Tensor | None:
        return self.gain.new_zeros(self._weight_shape[0]) if choice.own_mean else None

    def _crossbar_repr(self) -> list[str]:
        rows, columns = self._shape()
        parts = [f"bias={self._has_bias}", f"crossbar={rows}x{columns}"]
        if self.digital_bias is not None:
            parts.append("digital_bias=True")
        if not self.differential:
            parts.append("differential=False")
        parts.append(f"memristor={self.memristor!r}")
        if self._hardware.statistics is not None:
            parts[-1] = f"statistics={self._hardware.statistics!r}"
        if (choice := self._hardware.choice) is not None:
            parts.append(f"encoding={choice.encoding!r}")
        if self.tile:
            parts.append(f"tile={self.tile}")
        if self.imperfections is not None:
            parts += [f"imperfections={self.imperfections!r}", f"seed={self._hardware.seed}"]
        return [*parts, *self._settings_repr()]


def crossbar_layers(net: nn.Module) -> dict[str, CrossbarLayer]:
    """The memristive layers of any module, by qualified name."""
    _checks.module("net", net)
    layers = {name: m for name, m in net.named_modules() if isinstance(m, CrossbarLayer)}
    if not layers:
        raise ValueError(f"{type(net).__name__} has no memristive layer; call to_memristive first")
    return layers
