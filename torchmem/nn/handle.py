"""The door to a memristive layer: all that other floors may know of it and do to it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem.circuit.crossbar import Crossbar
from torchmem.circuit.imperfections import Imperfections
from torchmem.circuit.mapping import Layout, lay_out
from torchmem.circuit.periphery import Periphery
from torchmem.circuit.tiles import Tiling
from torchmem.encoding.code import Choice, Code
from torchmem.encoding.scales import fitted
from torchmem.memristors.kinds import CellKind, kind_of
from torchmem.nn.interop import snapshot
from torchmem.nn.interop.digital import eval_copy
from torchmem.nn.layer import CrossbarLayer, LastWrite, Origin, crossbar_layers
from torchmem.nn.state.buffers import ENCODING_BUFFERS
from torchmem.nn.state.hardware import Hardware
from torchmem.nn.state.settings import Settings

M = TypeVar("M", bound=nn.Module)


@dataclass(frozen=True)
class Handle:
    """A layer and its qualified name. Besides this, only the layer's public attributes may be used.

    These are not attributes of the layer itself, because every public name there is one that
    users can no longer hang on the layers of their own models.
    """

    name: str
    layer: CrossbarLayer

    # What the layer is.

    @property
    def label(self) -> str:
        """How messages speak of it."""
        return _checks.label(self.name)

    @property
    def shape(self) -> tuple[int, int]:
        """The (rows, columns) of its memristors."""
        return self.layer._shape()

    @property
    def weight_shape(self) -> tuple[int, ...]:
        return self.layer._weight_shape

    @property
    def weight_count(self) -> int:
        """How many weights it holds, without the bias."""
        return torch.Size(self.weight_shape).numel()

    @property
    def kind(self) -> CellKind:
        return kind_of(self.layer.memristor)

    @property
    def dtype(self) -> torch.dtype:
        """That of its buffers."""
        return self.layer.gain.dtype

    @property
    def device(self) -> torch.device:
        return self.layer.gain.device

    @property
    def has_bias(self) -> bool:
        return self.layer._has_bias

    @property
    def tiling(self) -> Tiling:
        return self.layer._tiling()

    @property
    def model_dtype(self) -> torch.dtype:
        """The dtype of the model around it, which may be narrower than the flux's."""
        return self.layer._like.dtype

    @property
    def hardware(self) -> Hardware:
        return self.layer._hardware

    @property
    def flaws(self) -> Imperfections:
        """Its imperfections, all zero on an ideal chip."""
        return self.layer._hardware.flaws

    @property
    def origin(self) -> Origin | None:
        """None for a layer that was built by hand."""
        return self.layer._origin

    @property
    def carried(self) -> tuple[str, ...]:
        """The attributes that a user had hung on the digital layer."""
        return self.layer._carried

    @property
    def last_write(self) -> LastWrite | None:
        return self.layer._last_write

    def crossbar(self, keep: bool = True) -> Crossbar:
        """Its present state, fluxes included. Not for the programmer, which must measure.

        ``keep=False`` is for a state that is about to change, and is not worth its memory.
        """
        known, crossbar = self.layer._cached, self.layer._crossbar(self.name)
        if not keep and self.layer._cached is not known:
            self.layer._cached = None
        return crossbar

    def weights(self, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        """The weight and the bias, of either kind, that it computes with. Not to be changed."""
        return self.layer._weights(dtype, self.name)

    def code(self) -> Code | None:
        """The digital steps around its crossbar, on its own buffers; None without an encoding."""
        return self.layer._code()

    def read_voltage(self, settings: Settings) -> float:
        return self.layer._read_voltage(settings)

    def volts(self, settings: Settings) -> float:
        """Volts per unit of signal: calibration puts the largest signal at the read voltage."""
        return self.read_voltage(settings) / self._full_input

    @property
    def _full_input(self) -> float:
        ranges = self.hardware.ranges
        return max(ranges.input, float(self.has_bias)) if ranges else 1.0

    def periphery(self, dac: bool = True, adc: bool = True, group: int = 0) -> Periphery:
        """With the converters that its place in a circuit gives it."""
        hardware, unit = self.hardware, 1.0
        if (flaws := hardware.imperfections) and (flaws.output_noise or flaws.adc_range):
            top = self.layer.memristor.working_range[1]
            unit = abs(float(self.layer.gain)) * top * self._full_input
        periphery = hardware.periphery(self.name, dac, adc, unit)
        code = self.code() if hardware.choice else None
        return periphery if code is None else replace(periphery, scales=code.tile_scales(group))

    def checked_weights(self, weight: Tensor, bias: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """A model's, as a matrix on its device, and with a bias if it has a place for one."""
        if weight.shape != self.weight_shape:
            raise ValueError(
                f"{self.label} holds weights of shape {self.weight_shape}, "
                f"got {tuple(weight.shape)}"
            )
        biased = self.has_bias or self.layer.digital_bias is not None
        if bias is not None and not (biased or self.hardware.choice):
            raise ValueError(f"{self.label} has no bias column, but the model's layer has a bias")
        weight = weight.detach().to(self.device).flatten(1)
        _checks.finite(f"the weight of {self.label}", weight)
        if bias is None:
            return weight, weight.new_zeros(len(weight)) if biased else None
        _checks.finite(f"the bias of {self.label}", bias)
        return weight, bias.detach().to(self.device)

    def lay_out(self, weight: Tensor, bias: Tensor | None, gain: float | None = None) -> Layout:
        """What it would have to hold to compute with these weights."""
        weight, bias = self.checked_weights(weight, bias)
        digital = {} if self.has_bias or bias is None else {"digital_bias": bias}
        if (code := self.code()) is not None:
            if gain is not None:
                raise ValueError(f"the encoding of {self.label} sets its scales; leave gain unset")
            code, weight = fitted(code, weight, bias)
            digital |= {name: getattr(code, field) for name, field in ENCODING_BUFFERS.items()}
        if self.has_bias and bias is not None:
            weight = torch.cat([weight, bias[:, None]], 1)
        return replace(self.lay_out_matrix(weight, gain), digital=digital)

    def lay_out_matrix(self, weights: Tensor, gain: float | None = None) -> Layout:
        """What its crossbar would have to hold for (outputs, columns), the bias column last."""
        weight, bias = (weights[:, :-1], weights[:, -1]) if self.has_bias else (weights, None)
        layer, hardware = self.layer, self.hardware
        gain = _checks.optional_positive("gain", gain) or hardware.gain
        cells = layer.memristor, layer.differential, gain, self.label, hardware.mapping
        return lay_out(weight, bias, *cells, self.flaws.levels)

    # What may be done to it.

    def place(self, origin: Origin, standalone: bool, carried: tuple[str, ...]) -> None:
        """Say which digital layer it stands for, and whether it stays out of coupled circuits."""
        layer = self.layer
        layer._origin, layer._standalone, layer._carried = origin, standalone, carried

    def take_in(self, activation: nn.Module, name: str) -> None:
        """Make the digital model's module ``name`` its own activation."""
        assert self.origin is not None
        self.layer.activation = activation
        self.layer._origin = replace(self.origin, activation=name)

    def add_digital_bias(self) -> None:
        """For a layer without a bias column: a number for each output, added after the ADC."""
        self.layer.digital_bias = self.layer.gain.new_zeros(self.weight_shape[0])

    def add_encoding(self, choice: Choice) -> None:
        """For a new layer without a bias column, whose tile is set. Its planes are more rows."""
        self.refit(choice=choice)
        layer = self.layer
        layer.flux = layer.flux.new_zeros(self.shape)
        layer.switches = layer.switches.new_ones(self.shape)
        blank = Code.blank(choice, self.tiling, layer.gain)
        for name, field in ENCODING_BUFFERS.items():
            layer.register_buffer(name, getattr(blank, field))

    def store_code(self, code: Code) -> None:
        self.refit(choice=code.choice)
        self.layer._buffers["encoding_sums"] = self.layer._blank_sums(code.choice)
        self.store(**{name: getattr(code, field) for name, field in ENCODING_BUFFERS.items()})

    def forget_tuning(self) -> None:
        if (code := self.code()) is not None:
            self.store(encoding_tuning=code.tuning.new_tensor([[1.0], [0.0]]))

    def refit(self, **changes: Any) -> None:
        """Change fields of its ``hardware``. A ``seed`` starts its noise afresh."""
        streams: dict[str, Any] = {"_streams": {}} if "seed" in changes else {}
        self.layer._hardware = replace(self.hardware, **changes, **streams)

    def store(
        self,
        flux: Tensor | None = None,
        switches: Tensor | None = None,
        gain: float | None = None,
        **digital: Tensor | None,
    ) -> None:
        """Overwrite the buffers that are given, and that it has."""
        layer = self.layer
        # Inference mode is the only place where buffers that were made in it can be changed.
        with torch.inference_mode(layer.flux.is_inference()), torch.no_grad():
            if flux is not None and self.kind.drawn:
                layer._cached = None  # all its cells change, so its snapshot only takes memory
            if gain is not None:
                layer.gain.fill_(gain)
            for name, values in {"flux": flux, "switches": switches, **digital}.items():
                if values is not None and (buffer := getattr(layer, name, None)) is not None:
                    buffer.copy_(values)

    def store_cells(self, present: Crossbar, cells: Tensor, flux: Tensor) -> Crossbar:
        """Change the flux at a few flat indices. Takes its ``crossbar``, and returns the next."""
        with torch.inference_mode(self.layer.flux.is_inference()), torch.no_grad():
            return self.layer._move(present, cells, flux.to(self.layer.flux.dtype))

    def assign(self, layout: Layout) -> None:
        """Set the fluxes of ``layout`` without writing them."""
        flux = self.layer.memristor.flux(layout.memductance)
        self.store(flux, layout.switches, layout.gain, **layout.digital)
        self.remember(layout.memductance)

    def aim_at(self, cells: Tensor, targets: Tensor) -> None:
        """Change the targets at these flat indices, if it keeps any."""
        if (kept := self.layer.target) is not None:
            changed = snapshot.private_copy(kept).put_(cells, targets.to(kept))
            self.layer._buffers["target"] = changed

    def remember(
        self, targets: Tensor | None, faults: Tensor | None = None, last: LastWrite | None = None
    ) -> None:
        """Keep the record of a write. Only an imperfect chip needs its targets again."""
        layer = self.layer
        layer._last_write = last
        self.refit(learnt=False)
        if layer.imperfections is not None and targets is not None:
            with torch.inference_mode(False):
                layer._buffers["target"] = targets.detach().to(self.dtype, copy=True).contiguous()
            layer.faults = None if faults is None else snapshot.private_copy(faults)
        elif faults is not None:
            layer.faults = snapshot.private_copy(faults) if faults.any() else None
        layer._compact()


def handles_of(net: nn.Module) -> list[Handle]:
    """The memristive layers of any module, in torch's order."""
    return [Handle(name, layer) for name, layer in crossbar_layers(net).items()]


def passing_copy(net: M) -> M:
    """``eval_copy``, for a copy whose crossbars nobody will keep.

    They share their buffers and snapshots with the originals, so wires are solved once for both.
    """
    copy = eval_copy(net, shared=(b for h in handles_of(net) for b in h.layer.buffers(False)))
    for ours, original in zip(handles_of(copy), handles_of(net), strict=True):
        original.crossbar()
        ours.layer.memristor, ours.layer._cached = original.layer.memristor, original.layer._cached
    return copy
