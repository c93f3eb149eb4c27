"""What the laws that are frozen dataclasses of numbers have in common."""

from __future__ import annotations

import math
from dataclasses import fields
from typing import Any

from torchmem import _checks


def set_number(law: Any, name: str, *, negative: bool = False, zero: bool = False) -> None:
    """Store a field as a finite float, which must be positive unless it may be otherwise."""
    value = _checks.number(name, getattr(law, name))
    if not (0 < (-value if negative else value) < math.inf or (zero and value == 0)):
        wanted = "negative" if negative else "zero or positive" if zero else "positive"
        raise ValueError(f"{name} must be {wanted} and finite, got {getattr(law, name)!r}")
    object.__setattr__(law, name, value)


def changed_fields(law: Any) -> str:
    """The arguments that make ``law``, without the defaults."""
    values = ((field, getattr(law, field.name)) for field in fields(law))
    return ", ".join(
        f"{field.name}={value:g}" if isinstance(value, float) else f"{field.name}={value!r}"
        for field, value in values
        if value != field.default
    )
