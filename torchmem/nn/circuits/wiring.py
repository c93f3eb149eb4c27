"""Layers that form one circuit: the bridge from modules to ``circuit`` and ``dynamics``."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem.circuit.network import Circuit, Stage, peak_voltages
from torchmem.circuit.neurons import as_function, is_odd
from torchmem.circuit.periphery import Noise
from torchmem.circuit.signal import BlockSignal
from torchmem.dynamics.inference import infer
from torchmem.dynamics.transients.wired import MOST_MEMRISTORS
from torchmem.errors import AccuracyWarning
from torchmem.memristors.base import stated_write_voltage
from torchmem.nn.circuits.gradients import lent_parameters, warn_in_backward, with_gradient
from torchmem.nn.handle import Handle
from torchmem.nn.interop import copies
from torchmem.nn.interop.recomputation import repeatable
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
        stages, settings = [], self.settings
        for member in self.members:
            layer = member.layer
            crossbar = layer._crossbar(member.name).arrays[group]
            encoded = layer._hardware.choice is not None  # its bias and neuron follow its code
            neuron = as_function(
                _NO_ACTIVATION if encoded else member.neuron, dtype, crossbar.flux.device
            )
            first, last = member is self.members[0], member is self.members[-1]
            periphery = member.periphery(converters and first, converters and last, group)
            if isinstance(own := periphery.noise, Noise) and (noise := repeatable(own)) is not own:
                periphery = replace(periphery, noise=noise)
            volts, unscaled = member.volts(settings), layer._read_voltage(settings)
            if (bias := None if encoded else layer._tensors()["digital_bias"]) is not None:
                bias = bias.view(-1, crossbar.outputs)[group].clone()
            stages.append(Stage(crossbar, neuron, volts, periphery, member.name, unscaled, bias))
        signal = BlockSignal(self.tau, self.skew, plain=settings.signal == "pulse")
        stays = None if stages[0].crossbar.kind.holds else self._why_flux_stays(signal)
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
        drives = self.evaluate(
            self.samples(x), every_stage, lambda: self.check_finite(x), 0, x.shape[:-1]
        )
        if x.ndim == 2 and x.dtype == drives[0].dtype:
            return drives
        return [drive.view(*x.shape[:-1], drive.shape[-1]).to(x.dtype) for drive in drives]

    def evaluate(
        self,
        samples: Tensor,
        every_stage: bool,
        check_input: Callable[[], object],
        group: int = 0,
        batch: Sequence[int] = (),
    ) -> list[Tensor]:
        """As ``drives``, for (samples, inputs) in the dtype to compute in."""
        if torch.is_autocast_enabled(device := samples.device.type):
            with torch.autocast(device, enabled=False):
                return self.evaluate(samples, every_stage, check_input, group, batch)
        if instead := interceptor.get():
            check_input()
            drives = instead(Call(self, samples, group, batch))
            return drives if every_stage else drives[-1:]
        engine, last = self.settings.engine, self.members[-1].layer
        if last._hardware.choice is not None:
            with torch.no_grad():
                (drive,) = on_chip(Call(self, samples, group), check_input)
            warn_in_backward(drive := with_gradient(drive, last, samples, group), last)
            return [drive]
        circuit = self.circuit(samples.dtype, group)
        self.check_engine(circuit)
        if not (self._enter(samples) and torch.is_grad_enabled()):
            drives = infer(circuit, samples, engine, every_stage, check_input)
            warn_in_backward(drives[-1], last)
            return drives
        with torch.no_grad():
            drives = infer(circuit, samples, engine, True, check_input)
        for at, (member, stage) in enumerate(zip(self.members, circuit.stages, strict=True)):
            drives[at] = with_gradient(drives[at], member.layer, samples, group)
            if member is not self.members[-1]:
                # The stage may have a copy of the neuron, whose parameters nobody trains.
                trained = next(member.neuron.parameters(), None) is not None
                neuron = member.neuron.forward if trained else stage.activation
                samples = neuron(drives[at].clone())
        return drives if every_stage else drives[-1:]

    def _enter(self, samples: Tensor) -> bool:
        """Tell the layers that learn where their signals come from. Returns whether any does."""
        learns = False
        for at, member in enumerate(self.members, 1):
            if (lent := lent_parameters(member.layer)) is not None:
                learns = True
                if lent.products is not None:
                    lent.entry = Wiring(self.members[:at], self.settings), samples.detach()
        return learns

    def check_engine(self, circuit: Circuit) -> None:
        """Refuse the closed form where Theorem 1 does not hold."""
        if self.settings.engine == "closed_form" and (cause := circuit.why_flux_stays):
            raise ValueError(
                f"the closed form does not hold: {cause}, so the flux does not return; use "
                "engine='ode'"
            )

    def _why_flux_stays(self, signal: BlockSignal) -> str | None:
        """For cells without thresholds. The others rest between theirs, whatever the signal."""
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
    """One evaluation of a circuit, or of one group of a convolution, on (samples, inputs).

    Attributes:
        batch: The shape that the samples had, where that is known.
        real: Which samples are no padding, where that is known.
    """

    wiring: Wiring
    samples: Tensor
    group: int
    batch: Sequence[int] = ()
    real: Tensor | None = None

    def unpadded(self, values: Tensor) -> Tensor:
        return values if self.real is None else values[self.real]

    def through_code(self, crossbars: Interceptor, in_passes: bool = True) -> list[Tensor]:
        """The drives, with ``crossbars`` for what lies between the digital steps, if it has any."""
        first = self.wiring.members[0]
        if (code := first.code()) is None:
            return crossbars(self)

        def crossbar(signal: Tensor) -> Tensor:
            return crossbars(Call(self.wiring, signal, self.group))[0]

        dac = first.hardware.dac() if in_passes else None
        return [code.around(crossbar, self.samples, self.group, dac)]

    def circuit(self, converters: bool = True) -> Circuit:
        return self.wiring.circuit(self.samples.dtype, self.group, converters)


Interceptor = Callable[[Call], list[Tensor]]
"""Evaluates a call in the engine's place. Returns the drives of its stages at T/2."""


def on_chip(call: Call, check_input: Callable[[], object] = int) -> list[Tensor]:
    """The interceptor that does what the layers themselves would."""

    def crossbars(call: Call) -> list[Tensor]:
        call.wiring.check_engine(circuit := call.circuit())
        return infer(circuit, call.samples, call.wiring.settings.engine, True, check_input)

    return call.through_code(crossbars)


interceptor: ContextVar[Interceptor | None] = ContextVar("torchmem_interceptor", default=None)
