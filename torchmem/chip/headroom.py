"""Widening a layer's calibrated ranges as training makes its signals grow."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmem._tensors import largest
from torchmem.chip.calibration import observed
from torchmem.nn.handle import Handle
from torchmem.nn.state.hardware import Ranges

_SPARE = 1.1  # over the largest signal, when a range has to widen


class Headroom:
    """Collects the signals that go beyond the ranges, which change only in ``widen``."""

    def __init__(self, handle: Handle) -> None:
        self._handle = handle
        self.forget()

    def forget(self) -> None:
        self._input, self._drive, self._signed = 0.0, 0.0, False

    def __call__(self, signal: Tensor, group: int) -> None:
        """``signal`` is (samples, inputs); a convolution without converters gives any shape."""
        handle, ranges = self._handle, self._handle.hardware.ranges
        # Without thresholds or converters, an uncalibrated layer computes rightly at any voltage.
        if not signal.numel() or not (ranges or handle.kind.holds):
            return
        low, high = (float(end) for end in torch.aminmax(signal))
        peak = max(-low, high)
        self._input, self._signed = max(self._input, peak), self._signed or low < 0
        if handle.flaws.adc_bits or peak > (ranges.input if ranges else 1.0):
            crossbar, signal = handle.crossbar().arrays[group], signal.to(handle.dtype)
            if signal.shape[1] == crossbar.inputs:
                peaks: list[float] = []
                observed(crossbar, signal, lambda part: peaks.append(largest(part)))
                drive = max(peaks)
            else:  # the most that any patch can give
                drive = max(peak, 1.0) * largest(crossbar.weights().abs().sum(1))
            self._drive = max(self._drive, drive + abs(handle.flaws.offset))

    def widen(self) -> None:
        def fitted(old: float, seen: float) -> float:
            return old if seen <= old else _SPARE * seen

        old = self._handle.hardware.ranges or Ranges(1.0, self._signed, self._drive or 1.0)
        signed = old.signed or self._signed
        new = Ranges(fitted(old.input, self._input), signed, fitted(old.drive, self._drive))
        if new != old:
            self._handle.refit(ranges=new)
        self.forget()
