"""Drawing the same noise again when ``torch.utils.checkpoint`` repeats a forward pass.

It rewinds torch's own generators, but a chip's noise has streams of its own. Neither pass tells a
module which segment it is in, and two segments may have equal inputs, so that is read off the call
stack. Where the stack does not show it, a warning says that the noise is new.
"""

from __future__ import annotations

import copy
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import FrameType
from weakref import WeakKeyDictionary

import torch

from torchmem import _checks
from torchmem.circuit.periphery import Noise
from torchmem.errors import AccuracyWarning

_backward_pass = getattr(torch._C, "_current_graph_task_id", lambda: -1)  # −1 outside of any


@dataclass
class _Segment:
    """Each stream as it was at the segment's start, and as far as each repetition has taken it."""

    starts: dict[Noise, Noise] = field(default_factory=dict)
    repeats: dict[tuple[Noise, int], Noise] = field(default_factory=dict)


_segments: WeakKeyDictionary[object, _Segment] = WeakKeyDictionary()


def repeatable(noise: Noise) -> Noise:
    """The stream to draw from: ``noise``, or a rewound copy while a segment is being repeated."""
    source, beginning, now = noise, [], _backward_pass()
    for owner, is_repeated in _segments_around():
        segment = _segments.setdefault(owner, _Segment())
        if not is_repeated:
            beginning.append(segment)
            continue
        if noise in segment.starts:
            if (noise, now) not in segment.repeats:
                segment.repeats[noise, now] = copy.deepcopy(segment.starts[noise])
            source = segment.repeats[noise, now]
        break
    for segment in beginning:
        if noise not in segment.starts:
            segment.starts[noise] = copy.deepcopy(source)
    if source is noise and now != -1:
        _checks.warn(
            "a crossbar is called during a backward pass, and draws new read noise. If that is "
            "activation checkpointing, the gradients belong to other outputs than the loss; use "
            "torch.utils.checkpoint, around whole circuits",
            AccuracyWarning,
        )
    return source


def _segments_around() -> Iterator[tuple[object, bool]]:
    """From the inside out, torch's object for each running segment, and whether it is repeated."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if frame.f_globals.get("__name__") == "torch.utils.checkpoint":
            names, function = frame.f_locals, frame.f_code.co_name
            if function in ("forward", "backward") and "ctx" in names:  # use_reentrant=True
                yield names["ctx"], function == "backward"
            elif function == "unpack_hook" and "frame" in names:
                yield names["frame"], True
            elif (paused := getattr(names.get("gen"), "gi_frame", None)) and (
                "new_frame" in paused.f_locals
            ):
                yield paused.f_locals["new_frame"], False
        frame = frame.f_back
