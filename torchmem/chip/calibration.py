"""Setting signal scales and converter ranges from sample inputs."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem._tensors import largest
from torchmem.circuit.crossbar import Crossbar
from torchmem.circuit.network import Stage
from torchmem.circuit.periphery import Periphery
from torchmem.circuit.readout import Matrix, linear, read_out
from torchmem.encoding.moments import assumed_inputs
from torchmem.encoding.settings import FEWEST_INPUTS
from torchmem.errors import AccuracyWarning
from torchmem.nn.circuits.interception import run_layers
from torchmem.nn.circuits.wiring import Call
from torchmem.nn.handle import Handle, handles_of
from torchmem.nn.sequential import circuits_of
from torchmem.nn.state.hardware import Hardware, Ranges
from torchmem.nn.state.undo import AllOrNothing

M = TypeVar("M", bound=nn.Module)


_SPARE = 2.0  # a trained layer answers its own inputs more strongly than random ones
_WIDE = 100  # a range over its usual signal, from which the range and not the bits are at fault
_MOST_KEPT = 1 << 22  # magnitudes of one layer; beyond that, a random part of them stands for all


class _Magnitudes:
    """The largest of all that it is shown, or a quantile of them."""

    def __init__(self, quantile: float) -> None:
        self._quantile, self._largest, self._share = quantile, 0.0, 1.0
        self.usual = 0.0  # the median rms of some vectors, in the call or tile where it is largest
        self._kept: list[Tensor] = []
        self._generator = torch.Generator().manual_seed(0)

    def take(self, values: Tensor) -> None:
        self._largest = max(self._largest, largest(values))
        if values.numel():
            some = values[:: -(-len(values) // 61)]
            self.usual = max(self.usual, float(some.square().mean(1).median().sqrt()))
        if self._quantile < 1:
            self._kept.append(self._thinned(values.abs().flatten().cpu(), self._share))
            while sum(map(len, self._kept)) > _MOST_KEPT:
                self._kept, self._share = (
                    [self._thinned(torch.cat(self._kept), 0.5)],
                    self._share / 2,
                )

    def _thinned(self, values: Tensor, share: float) -> Tensor:
        if share == 1:
            return values
        return values[torch.rand(len(values), generator=self._generator, device="cpu") < share]

    def result(self) -> float:
        """Where the quantile is zero, as for a very sparse signal, the largest."""
        if not sum(map(len, self._kept)):
            return self._largest
        return float(torch.cat(self._kept).double().quantile(self._quantile)) or self._largest


def observed(
    crossbar: Crossbar,
    signal: Tensor,
    observe: Callable[[Tensor], object],
    scales: Tensor | None = None,
) -> Tensor:
    """The crossbar's product, with each tile's part of it shown to ``observe``.

    The signals are not scaled yet, so a current that bends is taken where it is straight.
    """

    def product(x: Tensor, columns: slice, matrix: Matrix) -> Tensor:
        observe(drive := linear(x, columns, matrix))
        return drive

    return read_out(signal, crossbar.tiles(apart=True), Periphery(scales=scales), product)


class _Seen:
    def __init__(self, quantile: float) -> None:
        self.lowest, self.offset = math.inf, 0.0
        self.input, self.drive = _Magnitudes(quantile), _Magnitudes(quantile)

    def take(self, stage: Stage, signal: Tensor) -> Tensor:
        """Returns the stage's drive."""
        if len(signal):
            self.lowest, self.offset = min(self.lowest, float(signal.min())), stage.periphery.offset
        self.input.take(signal)
        drive = observed(stage.crossbar, signal, self.drive.take, stage.periphery.scales)
        return stage.biased(drive.add_(self.offset))

    def ranges(self, hardware: Hardware) -> Ranges:
        drive = (self.drive.result() + abs(self.offset)) / hardware.compensation
        full = hardware.choice.dac_range(self.input.result()) if hardware.choice else None
        return Ranges(full or self.input.result() or 1.0, self.lowest < 0, drive or 1.0)


def calibrate(net: M, x: Any, quantile: float = 1.0) -> M:
    """Set every layer's signal scale and converter ranges from sample inputs. Returns ``net``.

    The largest signal that a layer receives is put at the read voltage and at its DAC's full
    scale, and the largest drive of a layer or tile at its ADC's. ``x`` is a batch as ``net`` takes
    it, a tuple of arguments, a dict of keyword arguments, or a DataLoader or list of batches.

    With a ``quantile`` such as 0.999, that quantile of the magnitudes takes the place of the
    largest. The few values beyond it are clipped, and all others get finer steps.
    """
    if not 0 < _checks.number("quantile", quantile) <= 1:
        raise ValueError(f"quantile must be above 0 and at most 1, such as 0.999; got {quantile}")
    handles = handles_of(net)
    with AllOrNothing(net), torch.no_grad():
        seen = _watch(net, x, float(quantile), in_passes=False)
        if not seen:
            raise ValueError("calibration needs at least one sample that reaches a crossbar")
        reached = [handle for handle in handles if handle.layer in seen]
        for handle in reached:
            handle.refit(ranges=seen[handle.layer].ranges(handle.hardware))
        # Bits fill the DAC's range more than whole signals do, and follow from that range.
        serial = [h for h in reached if h.hardware.choice and h.hardware.choice.encoding.input_bits]
        again = _watch(net, x, float(quantile), in_passes=True) if serial else {}
        for handle in serial:
            whole, drive = (
                seen[handle.layer].ranges(handle.hardware),
                again[handle.layer].ranges(handle.hardware).drive,
            )
            handle.refit(ranges=replace(whole, drive=drive))
        _warn_of_silence(reached, seen)
        _warn_of_one_range(net, seen)
    return net


def _watch(net: nn.Module, x: Any, quantile: float, in_passes: bool) -> dict[nn.Module, _Seen]:
    """The layers that ``x`` reaches."""
    seen: dict[nn.Module, _Seen] = defaultdict(lambda: _Seen(quantile))

    def crossbars(call: Call) -> list[Tensor]:
        stages, signal, drives = call.circuit(converters=False).stages, call.samples, []
        for member, stage in zip(call.wiring.members, stages, strict=True):
            drives.append(seen[member.layer].take(stage, signal))
            signal = stage.activation(drives[-1].clone())
        return drives

    def layers(call: Call) -> list[Tensor]:
        if call.real is not None and (code := call.wiring.members[0].code()) is not None:
            silent = code.means[call.group].to(call.samples.dtype)
            call = replace(call, samples=call.samples.where(call.real[:, None], silent))
        return call.through_code(crossbars, in_passes)

    run_layers(net, x, layers)
    return {layer: found for layer, found in seen.items() if found.lowest < math.inf}


def assume_ranges(handle: Handle) -> None:
    """For a layer that ranges its vectors and has no calibration: those of random vectors."""
    choice = handle.hardware.choice
    if handle.hardware.ranges is not None or choice is None or choice.encoding.ranging != "vector":
        return
    x = assumed_inputs(handle.shape[1], handle.layer.gain).samples
    x, drives = x / x.abs().amax(1, keepdim=True), _Magnitudes(1.0)
    x = torch.cat([x, x.abs()])
    observed(handle.crossbar(), x.sign() if choice.encoding.input_bits else x, drives.take)
    handle.refit(ranges=Ranges(choice.headroom, True, _SPARE * drives.result() or 1.0))


def _warn_of_silence(reached: list[Handle], seen: dict[nn.Module, _Seen]) -> None:
    """For encoded layers, where centring or padding can silence inputs that are not zero."""
    for handle in reached:
        converts = handle.flaws.dac_bits or handle.flaws.adc_bits
        if converts and handle.hardware.choice and not seen[handle.layer].input.result():
            _checks.warn(
                f"the crossbar of {handle.label} got only zeros in calibration, so its converters' "
                "ranges are guesses; calibrate on several inputs like those that it will get",
                AccuracyWarning,
            )
            return


def _warn_of_one_range(net: nn.Module, seen: dict[nn.Module, _Seen]) -> None:
    """Name a converter whose step is lost on its usual signal because of a few large ones."""
    for wiring in circuits_of(net):
        first, last = wiring.members[0], wiring.members[-1]
        small = first.shape[1] < FEWEST_INPUTS
        if small or first.hardware.choice or not seen.keys() >= {first.layer, last.layer}:
            continue
        adc_bits = None if last.flaws.adc_range else last.flaws.adc_bits
        ends = (
            (first, "DAC", first.flaws.dac_bits, seen[first.layer].input),
            (last, "ADC", adc_bits, seen[last.layer].drive),
        )
        for member, name, bits, found in ends:
            if (
                bits
                and found.usual
                and (ratio := found.result() / found.usual) > max(_WIDE, 2**bits / 2)
            ):
                _checks.warn(
                    f"the {name} of {member.label} has one range, which a few signals have made "
                    f"{ratio:.0f} times their usual size, so its {bits} bits lose most of the "
                    'others. Convert with encoding="auto", which ranges each vector',
                    AccuracyWarning,
                )
                return
