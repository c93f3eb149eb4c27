"""Crossbars in the place of ``nn.Conv1d``, ``nn.Conv2d`` and ``nn.Conv3d``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem._tensors import largest
from torchmem.circuit.thresholds import holding_voltage
from torchmem.dynamics.inference import closed_form_chunk
from torchmem.memristors import Memristor
from torchmem.nn.circuits import measurement
from torchmem.nn.circuits.convolution import Convolution
from torchmem.nn.circuits.gradients import LentParameters, lent_parameters, warn_in_backward
from torchmem.nn.circuits.wiring import Wiring, interceptor
from torchmem.nn.interop import callers
from torchmem.nn.interop.opaque import opaque
from torchmem.nn.interop.private import margins
from torchmem.nn.layer import CrossbarLayer

GEOMETRY = (
    *("in_channels", "out_channels", "kernel_size", "stride", "padding", "dilation", "groups"),
    "padding_mode",
)


class MemristiveConv(CrossbarLayer):
    """A crossbar with a column for each element of a patch. Each patch is one block signal.

    The arguments are those of the torch layer, and ``memristor`` and ``differential`` as in
    ``MemristiveLinear``. With ``groups``, each group is an array of its own, with its own column
    drivers; the buffers stack these arrays as torch's ``weight`` stacks the groups.
    """

    _digital: ClassVar[type[nn.Conv1d | nn.Conv2d | nn.Conv3d]]

    in_channels: int
    out_channels: int
    kernel_size: tuple[int, ...]
    stride: tuple[int, ...]
    padding: str | tuple[int, ...]
    dilation: tuple[int, ...]
    groups: int
    padding_mode: str

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int | Sequence[int],
        stride: int | Sequence[int] = 1,
        padding: int | Sequence[int] | str = 0,
        dilation: int | Sequence[int] = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        *,
        memristor: Memristor | None = None,
        differential: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        _checks.integer("in_channels", in_channels, minimum=1)
        _checks.integer("out_channels", out_channels, minimum=1)
        # torch's own layer, without storage, checks and normalises the geometry.
        geometry: list[Any] = [in_channels, out_channels, kernel_size, stride, padding, dilation]
        geometry += [groups, False, padding_mode, "meta"]
        template = self._digital(*geometry)
        super().__init__(tuple(template.weight.shape), bias, memristor, differential, device, dtype)
        for name in GEOMETRY:
            setattr(self, name, getattr(template, name))
        self._groups = template.groups
        self._margins = margins(template)

    @property
    def _convolution(self) -> Convolution:
        return Convolution(self, self._margins)

    @opaque
    def forward(self, input: Tensor) -> Tensor:
        callers.check_tap(self)
        wiring = Wiring.alone(self)
        x = self._padded(input, wiring.members[0].name)
        wiring.check_finite(input)
        if x.ndim < len(self._weight_shape):
            return self._batched(wiring, x[None])[0].to(input.dtype)
        return self._batched(wiring, x).to(input.dtype)

    def _batched(self, wiring: Wiring, x: Tensor) -> Tensor:
        flaws = self._hardware.flaws
        measured = (
            flaws.read_noise
            or flaws.output_noise
            or flaws.offset
            or flaws.dac_bits
            or flaws.adc_bits
        )
        shadow = lent_parameters(self) if torch.is_grad_enabled() else None
        in_graph = shadow is not None or (x.requires_grad and torch.is_grad_enabled())
        needs_patches = self._hardware.choice or (measured and (self.groups > 1 or in_graph))
        needs_patches = needs_patches or (shadow is not None and shadow.products is not None)
        if needs_patches or interceptor.get() or not self._is_product(wiring, x):
            return self._convolution.patch_by_patch(
                x, lambda patches, group: wiring.evaluate(patches, False, int, group)[0]
            )
        # Sources drive every column, so their integral is exactly zero at T/2, and either engine
        # is left with the product of each patch and the crossbar at rest.
        with torch.autocast(x.device.type, enabled=False):
            y = self._measured(wiring, x) if measured else self._exact(wiring, x, shadow)
        if shadow is None:
            warn_in_backward(y, self)
        return y

    def _exact(self, wiring: Wiring, x: Tensor, shadow: LentParameters | None) -> Tensor:
        weight, bias = self._weights(x.dtype, wiring.members[0].name)
        if shadow is not None:
            weight, bias = shadow.stand_in(weight, bias)
            if shadow.watch is not None:
                shadow.watch(x.detach().reshape(-1, 1), 0)
        return self._convolution(x, slice(0, None), (weight, bias))

    def _measured(self, wiring: Wiring, x: Tensor) -> Tensor:
        circuit = wiring.circuit(x.dtype)
        return measurement.measured(
            self._convolution, circuit.stages[0], x, closed_form_chunk(circuit)
        )

    def _is_product(self, wiring: Wiring, x: Tensor) -> bool:
        """Whether the arrays give the product of each patch and their weights at rest."""
        flaws, (member,) = self._hardware.flaws, wiring.members
        if member.kind.drawn:
            return True
        if member.kind.holds:
            peak = x.new_tensor([largest(x.detach())])
            if flaws.dac_bits:  # which may round it up
                peak = wiring.circuit(x.dtype).enter(peak)
            volts = member.volts(self._settings) * max(float(peak), self._has_bias)
            return member.kind.bend is None and volts <= holding_voltage(member.crossbar())
        lopsided = flaws.timing_skew or self._settings.signal == "pulse"
        return not (lopsided or (flaws.wires and self.engine == "ode"))

    def _padded(self, x: Tensor, name: str) -> Tensor:
        x, dimensions = self._checked_input(x, name), len(self.kernel_size)
        places = ("length", "height, width", "depth, height, width")[dimensions - 1]
        wanted = f"([batch,] {self.in_channels}, {places})"
        if x.ndim - dimensions not in (1, 2) or x.shape[-dimensions - 1] != self.in_channels:
            raise ValueError(
                f"{_checks.label(name)} takes inputs of shape {wanted}, got {tuple(x.shape)}"
            )
        if self._origin and self._origin.norm and x.ndim == dimensions + 1:
            raise ValueError(
                f"{_checks.label(name)} has the batch norm {self._origin.norm!r} folded in, which "
                f"needs a batch dimension, got {tuple(x.shape)}"
            )
        x = (convolution := self._convolution).padded(x)
        span, extent = convolution.span, convolution.extent(x)
        if any(size < need for size, need in zip(extent, span, strict=True)):
            raise ValueError(
                f"the kernel of {_checks.label(name)} spans {span}, more than its padded input of "
                f"shape {(*x.shape[:-dimensions], *extent)}"
            )
        return x

    def _architecture(self) -> dict[str, Any]:
        geometry = {name: getattr(self, name) for name in GEOMETRY}
        listed = {k: list(v) if isinstance(v, tuple) else v for k, v in geometry.items()}
        return {"layer type": f"conv{len(self.kernel_size)}d", **super()._architecture(), **listed}

    def extra_repr(self) -> str:
        geometry = self._digital(**{name: getattr(self, name) for name in GEOMETRY}, device="meta")
        return ", ".join([geometry.extra_repr(), *self._crossbar_repr()])


class MemristiveConv1d(MemristiveConv):
    """``nn.Conv1d`` on a crossbar: each patch of the input is one block signal."""

    _digital = nn.Conv1d


class MemristiveConv2d(MemristiveConv):
    """``nn.Conv2d`` on a crossbar: each patch of the input is one block signal."""

    _digital = nn.Conv2d


class MemristiveConv3d(MemristiveConv):
    """``nn.Conv3d`` on a crossbar: each patch of the input is one block signal."""

    _digital = nn.Conv3d


CONVOLUTIONS: dict[type[nn.Module], type[MemristiveConv]] = {
    kind._digital: kind for kind in (MemristiveConv1d, MemristiveConv2d, MemristiveConv3d)
}
