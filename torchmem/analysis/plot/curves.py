"""How training goes on a chip."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from torchmem import _checks
from torchmem.analysis.plot.axes import axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKERS = 30


def learning(
    chip: Iterable[Any] | Mapping[str, Iterable[Any]],
    digital: Iterable[Any] | None = None,
    x: str = "epochs",
    y: str = "accuracy (%)",
    ax: Axes | None = None,
) -> Axes:
    """A learning curve beside the digital one. Each is a sequence of scores, the first at 0.

    Args:
        chip: The scores on the chip, or several such curves by their names.
        x, y: The labels of the axes.
    """
    named = dict(chip) if isinstance(chip, Mapping) else {"on the chip": chip}
    curves: list[tuple[str, list[float], dict[str, Any]]]
    curves = [(name, _scores(name, scores), {}) for name, scores in named.items()]
    if digital is not None:
        curves.insert(0, ("digital", _scores("digital", digital), {"color": "grey", "ls": "--"}))
    ax = axes_for(ax, x, y)
    for name, scores, style in curves:
        marker = "o" if len(scores) <= _MOST_MARKERS else ""
        ax.plot(range(len(scores)), scores, marker=marker, ms=4, label=name, **style)
    ax.locator_params("x", integer=True)
    ax.legend()
    return ax


def _scores(name: str, scores: Iterable[Any]) -> list[float]:
    if not isinstance(scores, Iterable) or not (values := list(scores)):
        raise ValueError(f"the curve {name!r} must be a sequence of scores, got {scores!r}")
    plain = (value.detach() if hasattr(value, "detach") else value for value in values)
    return [_checks.number(f"a score of {name!r}", value) for value in plain]
