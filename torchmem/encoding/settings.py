"""What a user may ask of an encoding."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from torchmem import _checks
from torchmem.circuit.imperfections import Imperfections

FEWEST_INPUTS = 64
"""A layer with fewer is taken for a toy, and is not told that it needs an encoding."""


@dataclass(frozen=True, kw_only=True, repr=False)
class Encoding:
    """How a layer's weights and signals are put on its crossbar. All of these steps are digital.

    ``"auto"`` lets each layer choose, by the error that it expects on its chip.

    Attributes:
        scales: ``"output"`` has a scale for each output of each tile, ``"tile"`` one for each
            tile, and ``"layer"`` one in all.
        clip: The share of the largest weight under a scale that is kept. None keeps all.
        equalise: The exponent λ, from 0 to 1. Input k is divided by rms(x_k)^λ / rms(w_k)^(1−λ),
            and its weights are multiplied by that. None leaves the inputs as they are.
        centre: Whether each input's mean is taken off, and its product added to the bias.
        ranging: ``"vector"`` scales each input vector to the DAC's range. ``"static"`` uses the
            calibrated range for all.
        copies: How many pairs hold each weight, and are averaged.
        slices: How many pairs of falling significance make a weight. Needs cells with ``levels``.
        input_bits: How many of the DAC's bits are applied at a time. None applies all at once.
    """

    scales: str = "output"
    clip: float | str | None = "auto"
    equalise: float | str | None = "auto"
    centre: bool | str = "auto"
    ranging: str = "vector"
    copies: int = 1
    slices: int = 1
    input_bits: int | None = None

    def __post_init__(self) -> None:
        _checks.one_of("scales", self.scales, ("output", "tile", "layer"))
        _checks.one_of("ranging", self.ranging, ("vector", "static"))
        if self.centre != "auto" and not isinstance(self.centre, bool):
            raise ValueError(f'centre must be True, False or "auto", got {self.centre!r}')
        for name, allowed in (("clip", "above 0 and at most 1"), ("equalise", "from 0 to 1")):
            if (value := getattr(self, name)) not in ("auto", None):
                share = -1.0 if isinstance(value, str) else _checks.number(name, value)
                if not 0 <= share <= 1 or (name == "clip" and not share):
                    raise ValueError(f'{name} must be {allowed}, None or "auto", got {value!r}')
                object.__setattr__(self, name, share)
        for name in ("copies", "slices", "input_bits"):
            if (value := getattr(self, name)) is not None or name != "input_bits":
                object.__setattr__(self, name, _checks.integer(name, value, minimum=1))

    def __repr__(self) -> str:
        values = ((f.name, getattr(self, f.name), f.default) for f in fields(self))
        return f"Encoding({', '.join(f'{k}={v!r}' for k, v, usual in values if v != usual)})"


def checked_encoding(encoding: Any, name: str = "encoding") -> Encoding | None:
    if isinstance(encoding, Encoding) or encoding is None:
        return encoding
    if not (isinstance(encoding, str) and encoding == "auto"):
        kind = ValueError if isinstance(encoding, str) else TypeError
        raise kind(f'{name} must be "auto", like Encoding(copies=2), or None; got {encoding!r}')
    return Encoding()


def check_suits(encoding: Encoding, flaws: Imperfections, differential: bool, where: str) -> None:
    """Refuse the fields that mean nothing on this chip."""
    if encoding.slices > 1 and not (flaws.levels and differential):
        raise ValueError(
            f"slices are digits that pairs of cells hold, so {where} needs "
            "Imperfections(levels=...) and differential=True; or use copies"
        )
    if flaws.levels and flaws.levels**encoding.slices > 2**52:
        raise ValueError(
            f"{encoding.slices} slices of {flaws.levels} levels are finer than float64"
        )
    if encoding.input_bits and not flaws.dac_bits:
        raise ValueError(
            f"input_bits divides the bits of a DAC, so {where} needs Imperfections(dac_bits=...)"
        )
