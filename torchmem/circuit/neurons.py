"""Neurons: what counts as an activation, and how a neuron passes a programming signal on."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import torch
from torch import Tensor, nn

Function = Callable[[Tensor], Tensor]


def as_function(activation: nn.Module, dtype: torch.dtype, device: torch.device) -> Function:
    """σ for tensors of this kind, in eval mode, and without firing hooks at every solver stage."""
    stateful = activation._parameters or activation._buffers or activation._modules
    tensors = chain(activation.parameters(), activation.buffers()) if stateful else ()
    if activation.training or any(
        tensor.device != device or (tensor.is_floating_point() and tensor.dtype != dtype)
        for tensor in tensors
    ):
        with torch.inference_mode(False):
            activation = copy.deepcopy(activation).to(device, dtype).eval()
    return activation.forward


def _on_cpu(activation: nn.Module) -> Function:
    """σ in float64 on a private copy, which leaves its argument alone."""
    function = copy.deepcopy(activation).to("cpu", torch.float64).eval().forward
    return torch.no_grad()(lambda x: function(x.clone()))


def _magnitudes() -> Tensor:
    return torch.logspace(-6, 3, 2049, dtype=torch.float64, device="cpu")


def fault_of(activation: nn.Module) -> str | None:
    """Why ``activation`` cannot be a neuron, or None if it can.

    A neuron applies one fixed, finite function to one current. That is tested on numbers, since
    a user's own module says nothing about itself.
    """
    values = torch.linspace(-9, 10, 60, dtype=torch.float64, device="cpu").roll(7)
    try:
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            probe = copy.deepcopy(activation).to("cpu", torch.float64).eval()
            before = dict(vars(probe))
            alone = torch.cat([probe.forward(v.view(1, 1).clone()) for v in values]).flatten()
            batches = [values.view(shape) for shape in ((6, 10), (60, 1), (3, 4, 5), (60,))]
            pairs = [(probe.forward(batch.clone()), alone.view_as(batch)) for batch in batches]
            wide = 300 * torch.arange(-3000, 3000, dtype=values.dtype, device="cpu").sin()
            column = probe.forward(wide.view(-1, 1).clone()).view(2, -1).nan_to_num()
            pairs.append((probe.forward(wide.view(2, -1).clone()).nan_to_num(), column))
    except Exception as error:  # any module at all may come here, and fail in its own way
        return f"it does not take a tensor of any shape ({type(error).__name__}: {error})"
    if any(value is not before.get(name) for name, value in vars(probe).items()):
        return "it keeps a state"
    if not alone.isfinite().all():
        return "it gives NaN or infinite values"
    if alone.dtype != values.dtype:
        return f"it turns {values.dtype} into {alone.dtype}"
    if not all(got.shape == want.shape and got.allclose(want, 1e-9, 1e-12) for got, want in pairs):
        return "it is not one fixed function applied to each element"
    return None


def has_jumps(activation: nn.Module) -> bool:
    """Whether σ is discontinuous: its steepest step does not shrink with the spacing."""
    function = _on_cpu(activation)
    x = torch.linspace(-50, 50, 20_001, dtype=torch.float64, device="cpu")
    left, right = x[:-1], x[1:]
    for _ in range(20):
        middle = (left + right) / 2
        low, mid, high = function(left), function(middle), function(right)
        first = (mid - low).abs() > (high - mid).abs()
        left, right = left.where(first, middle), middle.where(first, right)
    return bool(((high - low).abs() > 1e-4 * (1 + low.abs())).any())


def is_odd(activation: nn.Module) -> bool:
    function, x = _on_cpu(activation), _magnitudes()
    return function(-x).allclose(-function(x), 1e-9, 1e-12)


@dataclass(frozen=True)
class RelayCurve:
    """The odd, increasing function that a neuron applies while it is part of a path.

    With the polarity switches following the drive's sign, that is sign(x)·σ(|x|), which for an odd
    σ is the paper's neuron. Where even that breaks Assumption 1 (σ(0) ≠ 0, or σ does not rise from
    zero), the neuron is bypassed and the curve is the identity.

    Attributes:
        activation: σ, or None for the bypass.
        lipschitz: η.
        inputs, outputs: The curve from 0 to where it saturates.
    """

    activation: nn.Module | None
    lipschitz: float
    inputs: Tensor
    outputs: Tensor

    @classmethod
    def of(cls, activation: nn.Module, polarity_switches: bool) -> RelayCurve:
        function = _on_cpu(activation)
        x = torch.cat([_magnitudes().new_zeros(1), _magnitudes()])
        y = function(x)
        slopes = y.diff() / x.diff()
        steepest = float(slopes.max())
        usable = (
            y[0].abs() < 1e-15
            and slopes[0] > 0.1 * steepest > 0
            and (y.diff() > -1e-12).all()
            and (polarity_switches or is_odd(activation))
            and slopes[1] > 0.9 * slopes[0]  # no jump or cusp at zero
        )
        if not usable:
            line = x.new_tensor([0.0, 1.0])
            return cls(None, 1.0, line, line)
        saturated = (slopes < 0.1 * slopes[0]).nonzero()
        end = int(saturated[0]) + 1 if len(saturated) else len(x)
        # The secants of a smooth curve fall short of η by rounding only.
        return cls(activation, float(f"{steepest:.7g}"), x[:end], y[:end])

    @property
    def initial_slope(self) -> float:
        return float(f"{self.outputs[1] / self.inputs[1]:.5g}")

    @property
    def saturation(self) -> float:
        """The largest output worth asking for."""
        unbounded = self.activation is None or self.inputs[-1] == _magnitudes()[-1]
        return math.inf if unbounded else float(self.outputs[-1])


@dataclass(frozen=True)
class Relay:
    """A neuron on a path: it turns the row current J into the next column's voltage.

    The voltage is ``volts·curve(gain·J)``, held within ±``limit``. A real neuron adds its offset
    to gain·J, and subtracts ``trim``, with which the programmer nulls that offset.
    """

    curve: RelayCurve
    gain: float
    volts: float
    limit: float
    device: torch.device
    trim: float = 0.0

    @property
    def slope(self) -> float:
        """The largest voltage per current."""
        return abs(self.gain) * self.volts * self.curve.lipschitz

    @cached_property
    def _function(self) -> Function | None:
        """None where the curve is the identity, as a ReLU's is."""
        activation, curve = self.curve.activation, self.curve
        if activation is None or (
            curve.saturation == math.inf and curve.inputs.equal(curve.outputs)
        ):
            return None
        return as_function(activation, torch.float64, self.device)

    @cached_property
    def ceiling(self) -> float:
        """The largest voltage worth asking for."""
        return min(self.limit, self.volts * self.curve.saturation)

    def __call__(self, current: Tensor, offset: float = 0.0) -> Tensor:
        """The voltage for ``current``, with ``offset`` left over after the trim."""
        signal = self.gain * current + offset if offset else self.gain * current
        if self._function is not None:
            size = signal.abs()
            # Forms such as 3·sigmoid(x) − 1.5 lose all their digits near zero; a secant has them.
            floor = size.clamp(min=1e-6)
            signal = self._function(floor.clone()) * (signal / floor)
        return (self.volts * signal).clamp(-self.limit, self.limit)

    def current_for(self, voltage: Tensor) -> Tensor:
        """The current that gives about ``voltage``, or ``ceiling`` if that is less."""
        inputs, outputs = self.curve.inputs.to(self.device), self.curve.outputs.to(self.device)
        wanted = voltage.abs().clamp(max=self.ceiling) / self.volts
        cell = torch.searchsorted(outputs, wanted).clamp(1, len(outputs) - 1) - 1
        size = inputs[cell] + (wanted - outputs[cell]) * (inputs.diff() / outputs.diff())[cell]
        return size * voltage.sign() / self.gain
