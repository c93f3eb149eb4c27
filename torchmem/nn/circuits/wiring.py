"""Layers that form one circuit: the bridge from modules to ``circuit`` and ``dynamics``."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchmem import _checks
from torchmem.circuit.network import Circuit, Stage, peak_voltages
from torchmem.circuit.neurons import as_function, is_odd
from torchmem.circuit.signal import BlockSignal
from torchmem.dynamics.inference import infer
from torchmem.dynamics.transients.wired import MOST_MEMRISTORS
from torchmem.errors import AccuracyWarning
from torchmem.memristors.base import stated_write_voltage
from torchmem.memristors.switching import switches
from torchmem.nn.circuits.gradients import lent_parameters, measured, warn_in_backward
from torchmem.nn.handle import Handle
from torchmem.nn.interop import copies
from torchmem.nn.interop.digital import OwnHook
from torchmem.nn.layer import CrossbarLayer
from torchmem.nn.state.settings import Settings

_NO_ACTIVATION = nn.Identity().eval()


@dataclass(frozen=True)
class Member(Handle):
    """A layer in a circuit, with the activation of its neurons."""

    neuron: nn.Module


@dataclass(frozen=True)
class Wiring:
    """Layers that drive one another, and the settings that they run under."""

    members: tuple[Member, ...]
    settings: Settings

    @classmethod
    def alone(cls, layer: CrossbarLayer, name: str | None = None) -> Wiring:
        """A layer as a circuit of its own. A converted layer remembers its name."""
        if name is None:
            name = layer._origin.layer if layer._origin else ""
        neuron = layer._modules.get("activation") or _NO_ACTIVATION
        return cls((Member(name, layer, neuron),), layer._settings)

    @property
    def tau(self) -> float:
        return min(member.layer._tau(self.settings) for member in self.members)

    @property
    def skew(self) -> float:
        first, *others = (member.flaws.timing_skew for member in self.members)
        if any(skew != first for skew in others):
            raise ValueError(
                f"the circuit of {_checks.label(self.members[0].name)} has one block signal, but "
                "its layers differ in timing_skew"
            )
        return first

    def circuit(self, dtype: torch.dtype, group: int = 0, converters: bool = True) -> Circuit:
        """The circuit as it is now; of a grouped convolution, that of one ``group``."""
        copies.settle()
        stages = []
        for member in self.members:
            crossbar = member.crossbar().arrays[group]
            neuron = as_function(member.neuron, dtype, crossbar.flux.device)
            periphery = member.hardware.periphery(member.name, converters)
            volts, unscaled = member.volts(self.settings), member.read_voltage(self.settings)
            if (bias := member.layer._tensors()["digital_bias"]) is not None:
                bias = bias.view(-1, crossbar.outputs)[group].clone()
            stages.append(Stage(crossbar, neuron, volts, periphery, member.name, unscaled, bias))
        settings = self.settings
        signal = BlockSignal(self.tau, self.skew, plain=settings.signal == "pulse")
        stays = self._why_flux_stays(signal)
        switched, default_tau = settings.polarity_switches, settings.tau is None
        return Circuit(tuple(stages), signal, settings.solver, switched, stays, default_tau)

    @property
    def is_too_wired(self) -> bool:
        """Whether it has wires on more memristors than a transient can follow."""
        cells = sum(m.layer.switches.numel() // m.tiling.groups for m in self.members)
        return cells > MOST_MEMRISTORS and any(m.flaws.wires for m in self.members)

    def check_voltages(self, circuit: Circuit, samples: Tensor) -> bool:
        """Warn if ``samples`` put more than its write voltage on a memristor, and say whether."""
        limits = [stated_write_voltage(member.layer.memristor) for member in self.members]
        if min(limits) == math.inf:
            return False
        peaks = zip(self.members, peak_voltages(circuit, samples), limits, strict=True)
        member, volts, limit = max(peaks, key=lambda peak: peak[1] / peak[2])
        if volts <= limit * (1 + 1e-6):
            return False
        _checks.warn(
            f"{member.label} gets up to {volts:.3g} V, but its memristors are written with "
            f"{limit:g} V at most, so no real chip could run like this. Scale the signals to the "
            "read voltage with to_memristive(..., calibration=x), or calibrate(net, x)",
            AccuracyWarning,
        )
        return True

    def check_finite(self, x: Tensor) -> None:
        _checks.finite(f"the input of {_checks.label(self.members[0].name)}", x)

    def samples(self, x: Tensor) -> Tensor:
        """``x``, (*, inputs), checked and as (samples, inputs) in the dtype to compute in."""
        first = self.members[0]
        x, inputs = first.layer._checked_input(x, first.name), first.layer._weight_shape[1]
        if x.ndim == 0 or x.shape[-1] != inputs:
            raise ValueError(
                f"{_checks.label(first.name)} takes inputs of shape (*, {inputs}), "
                f"got {tuple(x.shape)}"
            )
        for member in self.members:
            origin = member.origin
            # BatchNorm1d scales dimension 1, which is the layer's output only in a 2-D tensor.
            if origin and origin.norm and x.ndim > 2:
                raise ValueError(
                    f"{member.label} has the batch norm {origin.norm!r} folded in, "
                    f"which is right for inputs of shape (batch, features) only, got "
                    f"{tuple(x.shape)}; convert with fold_batch_norm=False"
                )
            if member is not first:
                x = member.layer._promoted(x)
        return x if x.ndim == 2 else x.reshape(-1, inputs)

    def drives(self, x: Tensor, every_stage: bool = False) -> list[Tensor]:
        """What the last layer's neurons, or every layer's, receive at T/2."""
        drives = self.evaluate(self.samples(x), every_stage, lambda: self.check_finite(x))
        if x.ndim == 2 and x.dtype == drives[0].dtype:
            return drives
        return [drive.view(*x.shape[:-1], drive.shape[-1]).to(x.dtype) for drive in drives]

    def evaluate(
        self, samples: Tensor, every_stage: bool, check_input: Callable[[], object], group: int = 0
    ) -> list[Tensor]:
        """As ``drives``, for (samples, inputs) in the dtype to compute in."""
        if torch.is_autocast_enabled(device := samples.device.type):
            with torch.autocast(device, enabled=False):
                return self.evaluate(samples, every_stage, check_input, group)
        if instead := interceptor.get():
            check_input()
            drives = instead(Call(self, samples, group))
            return drives if every_stage else drives[-1:]
        circuit = self.circuit(samples.dtype, group)
        self.check_engine(circuit)
        engine, last = self.settings.engine, self.members[-1].layer
        if self._enter(samples) and torch.is_grad_enabled():
            with torch.no_grad():
                drives = infer(circuit, samples, engine, True, check_input)
            drives = self._with_gradients(circuit, samples, drives, group)
            return drives if every_stage else drives[-1:]
        drives = infer(circuit, samples, engine, every_stage, check_input)
        if last.training:
            warn_in_backward(drives[-1], last)
        return drives

    def _enter(self, samples: Tensor) -> bool:
        """Tell the layers that learn where their signals come from. Returns whether any does."""
        learns = False
        for at, member in enumerate(self.members, 1):
            if (shadow := lent_parameters(member.layer)) is not None:
                learns = True
                if shadow.products is not None:
                    shadow.entry = Wiring(self.members[:at], self.settings), samples.detach()
        return learns

    def _with_gradients(
        self, circuit: Circuit, x: Tensor, drives: list[Tensor], group: int
    ) -> list[Tensor]:
        """Every stage's drive as it was measured, in a graph that leads back to ``x``."""
        found = []
        for member, stage, drive in zip(self.members, circuit.stages, drives, strict=True):
            crossbar = stage.crossbar if member.layer._groups == 1 else member.crossbar()
            found.append(measured(drive, member.layer, crossbar, x, group))
            if len(found) < len(drives):
                # The stage may have a copy of the neuron, whose parameters nobody trains.
                trained = next(member.neuron.parameters(), None) is not None
                x = (member.neuron.forward if trained else stage.activation)(found[-1].clone())
        return found

    def check_engine(self, circuit: Circuit) -> None:
        """Refuse the closed form where Theorem 1 does not hold."""
        if self.settings.engine == "closed_form" and (cause := circuit.why_flux_stays):
            raise ValueError(
                f"the closed form does not hold: {cause}, so the flux does not return; use "
                "engine='ode'"
            )

    def _why_flux_stays(self, signal: BlockSignal) -> str | None:
        if switches(self.members[0].layer.memristor):
            return None  # between its thresholds, whatever the signal
        if signal.plain:
            return "signal='pulse' has no negative phase"
        if signal.skew:
            return f"{self.members[0].label} has a timing_skew"
        for member in self.members[:-1]:
            if member.flaws.offset:
                return f"the neurons of {member.label} have an offset"
            if not (self.settings.polarity_switches or is_odd(member.neuron)):
                return f"the activation of {member.label} is not odd and polarity_switches is False"
        return None


@dataclass(frozen=True)
class Call:
    """One evaluation of a circuit, or of one group of a convolution, on (samples, inputs)."""

    wiring: Wiring
    samples: Tensor
    group: int

    def circuit(self, converters: bool = True) -> Circuit:
        return self.wiring.circuit(self.samples.dtype, self.group, converters)


Interceptor = Callable[[Call], list[Tensor]]
"""Evaluates a call in the engine's place. Returns the drives of its stages at T/2."""

interceptor: ContextVar[Interceptor | None] = ContextVar("torchmem_interceptor", default=None)


class Replay:
    """Hands each layer of a coupled circuit its share of one solution.

    A circuit is solved as a whole, but hooks expect its layers to be called one by one. So they
    are, and each picks up its result here. Where a hook changed a signal, the rest of the circuit
    is solved again from that signal.
    """

    _active: ContextVar[Replay | None] = ContextVar("torchmem_replay", default=None)

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self._drives: dict[int, Tensor] = {}
        self._expected: tuple[int, Tensor] | None = None

    @contextmanager
    def activated(self) -> Iterator[None]:
        token = self._active.set(self)
        try:
            yield
        finally:
            self._active.reset(token)

    @classmethod
    def drive_of(cls, layer: CrossbarLayer, x: Tensor) -> Tensor | None:
        """The layer's drive, or None if the layer is not being replayed."""
        replay = cls._active.get()
        for index, member in enumerate(replay._wiring.members if replay else ()):
            if replay and member.layer is layer:
                return replay._drive(index, x)
        return None

    def _drive(self, index: int, x: Tensor) -> Tensor:
        rest = Wiring(self._wiring.members[index:], self._wiring.settings)
        member = rest.members[0]
        with torch.no_grad():
            if not (self._expected and self._expected[0] == index and self._expected[1].equal(x)):
                self._drives = dict(enumerate(rest.drives(x, every_stage=True), index))
            drive = self._drives[index].clone()
            neuron = as_function(member.neuron, drive.dtype, drive.device)
            self._expected = index + 1, neuron(drive.clone())
        return with_gradient(drive, member.layer, x)


def with_gradient(drive: Tensor, layer: CrossbarLayer, x: Tensor) -> Tensor:
    """``drive``, with the gradient of the layer's closed form."""
    if torch.is_grad_enabled() and lent_parameters(layer) is not None:
        return measured(drive, layer, layer._crossbar(), x)
    if not (x.requires_grad and torch.is_grad_enabled()):
        warn_in_backward(drive, layer)
        return drive
    line = functional.linear(x, layer._crossbar().at_rest(x.dtype)[0]).to(drive.dtype)
    warn_in_backward(line, layer)
    return drive + (line - line.detach())


def has_hooks(module: nn.Module) -> bool:
    """Whether calling ``module`` runs a user's hook."""
    if module._forward_hooks or module._backward_hooks or module._backward_pre_hooks:
        return True
    before = module._forward_pre_hooks
    return bool(before) and not all(isinstance(hook, OwnHook) for hook in before.values())


def has_global_hooks() -> bool:
    registry = torch.nn.modules.module
    return bool(registry._global_forward_hooks or registry._global_forward_pre_hooks)
