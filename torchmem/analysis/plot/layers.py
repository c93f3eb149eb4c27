"""What a crossbar holds."""

from __future__ import annotations

import numpy as np
from torch import nn

from torchmem import _checks
from torchmem.analysis.plot.axes import MOST_POINTS, Axes, as_array, axes_for, prefixed
from torchmem.nn.layer import CrossbarLayer
from torchmem.nn.sequential import members_of
from torchmem.programming.targets import weights_for


def _layer(net: nn.Module, layer: int) -> CrossbarLayer:
    members = members_of(net)
    return members[_checks.index("layer", layer, len(members))].layer


def crossbar(net: nn.Module, layer: int = 0, ax: Axes | None = None) -> Axes:
    """A heat map of a layer's memductances. Open switches are white, and stuck cells marked."""
    found = _layer(net, layer)
    values, closed = as_array(found.memductance), found.switches.bool().cpu().numpy()
    stuck = np.zeros_like(values) if found.stuck is None else as_array(found.stuck)
    # A stuck cell may lie far outside the rest, and would leave them one colour.
    usual = values[closed & (stuck == 0)] if (closed & (stuck == 0)).any() else values
    scale, unit = prefixed(usual.max(), "S")
    ax = axes_for(ax, "column", "row (+ rows, then − rows)" if found.differential else "row")
    image = ax.imshow(
        np.ma.masked_array(scale * values, ~closed),
        vmin=scale * usual.min(),
        vmax=scale * usual.max(),
        aspect="auto",
        interpolation="nearest",
    )
    beyond = values[closed].size and np.ptp(values[closed]) > np.ptp(usual)
    ax.figure.colorbar(
        image, ax=ax, label=f"memductance ({unit})", extend="both" if beyond else "neither"
    )
    ax.locator_params(integer=True)
    size = float(np.clip((160 / max(values.shape)) ** 2, 0.5, 40))
    for sign, label, marker, colour in (
        (1, "stuck on", "^", "red"),
        (-1, "stuck off", "v", "magenta"),
    ):
        rows, columns = (stuck == sign).nonzero()
        if len(rows):
            ax.scatter(
                columns, rows, size, colour, marker=marker, linewidths=size**0.5 / 5, label=label
            )
    if stuck.any():
        zoom = 6 / size**0.5
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, markerscale=zoom)
    return ax


def weights(net: nn.Module, model: nn.Module, layer: int = 0, ax: Axes | None = None) -> Axes:
    """The weights on the chip against those of ``model``; of a large layer, an even selection."""
    found = _layer(net, layer)
    target = as_array(weights_for(model, members_of(net), net)(layer)[0])
    written = as_array(found.weight)
    if written.shape != target.shape:
        raise ValueError(f"layer {layer} has shape {written.shape}, but the model's {target.shape}")
    shown = np.random.default_rng(0).permutation(target.size)[:MOST_POINTS]
    ax = axes_for(ax, "target weight (model units)", "written weight (model units)")
    ax.axline((0, 0), slope=1, color="0.4", linewidth=1, label="exact")
    size = float(np.clip(4000 / len(shown), 2, 20))
    error = np.sqrt(np.mean((written - target) ** 2) / (np.mean(target**2) or 1))
    label = f"crossbar {layer}: rms error {float(f'{100 * error:.2g}'):,g}%"
    ax.scatter(target.ravel()[shown], written.ravel()[shown], size, linewidths=0, label=label)
    ax.legend(loc="upper left", markerscale=6 / size**0.5)
    return ax
