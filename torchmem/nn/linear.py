"""A crossbar in the place of an ``nn.Linear``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem.errors import CheckpointError, ConversionError
from torchmem.memristors import Memristor
from torchmem.nn.activations import checked_activation
from torchmem.nn.circuits import links
from torchmem.nn.circuits.trace import Trace, simulate
from torchmem.nn.circuits.wiring import Wiring
from torchmem.nn.handle import Handle
from torchmem.nn.interop import callers
from torchmem.nn.interop.digital import forward_fault, weights_of
from torchmem.nn.interop.opaque import opaque
from torchmem.nn.layer import CrossbarLayer
from torchmem.nn.state import checkpoint
from torchmem.nn.state.hardware import Hardware


class MemristiveLinear(CrossbarLayer):
    """A crossbar with a neuron on each row or pair of rows: y = σ(gain·(J⁺ − J⁻)), J = (W ⊙ S)·x.

    A new layer has zero flux, closed switches and gain 1. Calling it changes no state.

    Args:
        in_features, out_features: As in ``nn.Linear``.
        bias: Whether there is one more column, driven by the block signal itself.
        activation: σ, a module that acts on each element, such as ``nn.Tanh()``. None is the
            identity.
        memristor: The device law. None is ``ArctanMemristor()``.
        differential: Whether a weight is a pair of memristors. A single one is always positive.
        device, dtype: As in torch. The flux is kept in at least float32.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        activation: nn.Module | None = None,
        memristor: Memristor | None = None,
        differential: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        in_features = _checks.integer("in_features", in_features, minimum=1)
        out_features = _checks.integer("out_features", out_features, minimum=1)
        super().__init__((out_features, in_features), bias, memristor, differential, device, dtype)
        self.in_features, self.out_features = in_features, out_features
        self.activation = checked_activation(activation)

    @classmethod
    def from_linear(
        cls,
        linear: nn.Linear,
        activation: nn.Module | None = None,
        *,
        memristor: Memristor | None = None,
        differential: bool = True,
        gain: float | None = None,
    ) -> MemristiveLinear:
        """A layer whose fluxes are set, not written, to stand for the weights of ``linear``.

        Without a ``gain``, the weights are scaled to the memristor's working range. At ``gain=1``
        a pair reaches all of ±W_max, by opening one switch where it must.
        """
        if not isinstance(linear, nn.Linear):
            raise TypeError(f"linear must be an nn.Linear, got {type(linear).__name__}")
        if fault := forward_fault(linear, nn.Linear):
            raise ConversionError(f"{fault}, so its weights do not say what it computes")
        weight, bias = weights_of(linear, None, "")
        (outputs, inputs), dtype = weight.shape, next(linear.parameters(), weight).dtype
        options = activation, memristor, differential, weight.device, dtype
        layer = cls(inputs, outputs, bias is not None, *options)
        layer._hardware = Hardware(gain=gain)
        handle = Handle("", layer)
        handle.assign(handle.lay_out(weight, bias))
        return layer

    @opaque
    def forward(self, input: Tensor) -> Tensor:
        """Send ``input``, (*, in_features), through the crossbar as block signals."""
        callers.check_tap(self)
        output: Tensor = self.activation(links.drive_of(self, input))
        return output

    def simulate(self, x: Tensor, times: Tensor | Sequence[float] | None = None) -> Trace:
        """The layer during the block signal. See ``MemristiveSequential.simulate``."""
        return simulate(Wiring.alone(self), x, times)

    def _architecture(self) -> dict[str, Any]:
        activation = checkpoint.describe_activation(self.activation)
        return {"layer type": "linear", **super()._architecture(), "activation": activation}

    def _description(self) -> dict[str, Any]:
        link = links.describe(self)
        return super()._description() | ({"link": link} if link else {})

    def _restored(self, description: dict[str, Any]) -> dict[str, Any]:
        if (ours := links.describe(self)) != (theirs := description.get("link")):
            raise CheckpointError(
                f'coupled="trace" has linked it as {ours}, but in the checkpoint as {theirs}; '
                "convert with the same value of coupled"
            )
        return super()._restored(description)

    def _overrules(self, layer: nn.Module) -> bool:
        return any(member.layer is layer for member in links.circuit_from(self).members[1:])

    def extra_repr(self) -> str:
        sizes = f"in_features={self.in_features}", f"out_features={self.out_features}"
        return ", ".join([*sizes, *self._crossbar_repr()])

    def __repr__(self) -> str:
        linear = type(self.activation) is nn.Identity
        activation = "" if linear else f", activation={self.activation!r}"
        return f"{type(self).__name__}({self.extra_repr()}{activation})"
