"""The error and the drift of written cells, from their readings at one or more ages."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchmem.memristors.measured.runs import Array, numbers

READ_TIME = 250e-9  # s; it only sets the scale on which the 1/f noise is stated

_MOST_LEVELS, _FEWEST_IN_A_BIN = 32, 30  # for cells that each have a target of their own
_MOST_AGES = 24  # whose covariances are taken
_ON_TARGET = 0.05  # how near a fresh write is expected, if none was read


@dataclass(frozen=True, eq=False)
class Readings:
    """What a ``Statistics`` was fitted to, with a row for each age and a column for each target.

    Attributes:
        untold: What the readings could not tell, and what stands in its place.
    """

    targets: Array
    times: Array
    means: Array
    spreads: Array
    counts: Array
    untold: tuple[str, ...] = ()


def fit_readings(
    targets: Any, conductances: Any, times: Any, levels: Any, drift_start: float | None
) -> tuple[dict[str, Any], Readings]:
    """The fields of a ``Statistics``: a power law where that fits, or else a row for each age."""
    data, cells = _grouped(*_flat(targets, conductances, times, levels), named=levels is not None)
    first, untold, law = data.times[0], [], None
    if len(data.times) == 1:
        untold.append("the drift, since there is one age; no other is accepted")
    elif len(data.times) == 2 and drift_start is None:
        untold.append(
            "how the drift goes on, since there are two ages; no other is accepted. To assume a "
            "power law, pass drift_start="
        )
    elif (data.counts != data.counts[0]).any() or not data.means.all():
        untold.append("other ages, since not every cell has a reading at each")
    elif (law := _power_law(data, cells, drift_start)) is None:
        untold.append("other ages, since the cells follow no power law of time")
    elif len(data.times) == 2:
        untold.append("the 1/f noise, which is counted as a spread of the drift")
    if first > 0:
        how = "extrapolated" if law else f"taken as it was at {first:g} s"
        untold.append(f"a fresh write, which is {how}")
    if data.counts.max() == 1:
        untold.append("the error and the spread of the drift, which take several cells and are 0")
    if len(data.targets) == 1 or data.targets[0] > 0.1 * data.targets[-1]:
        untold.append(f"targets below {data.targets[0]:.3g} S, which are given that one's values")

    fields = law or {"times": data.times, "mean": data.means, "error": data.spreads}
    centres, fields["error"] = _before_clipping(fields.pop("mean"), fields["error"])
    fields["shift"] = centres - data.targets
    grid = np.union1d([0], data.targets)
    if len(grid) > len(data.targets):
        for name in fields.keys() - {"times", "drift_start", "longest"}:
            fields[name] = np.insert(fields[name], 0, fields[name][..., 0] * (name != "shift"), -1)
    return fields | {"conductances": grid}, replace(data, untold=tuple(untold))


def _flat(
    targets: Any, conductances: Any, times: Any, levels: Any
) -> tuple[np.ndarray, Array, Array]:
    """The target or level, the conductance and the age of each reading."""
    if targets is not None and levels is not None:
        raise ValueError("give either targets or levels")
    values = numbers("conductances", conductances)
    ages = numbers("times", 0 if times is None else times)
    keys: np.ndarray
    if levels is not None:
        keys = np.unique(np.asarray(levels), return_inverse=True)[1].reshape(np.shape(levels))
    elif targets is None and ages.size == values.size == len(np.unique(ages)) > 1:
        keys = np.array(-1.0)  # the log of one cell
    elif targets is None:
        raise ValueError(
            "nothing says what the cells were written to; pass targets= in S, or levels= with a "
            "label for each cell. One value stands for all"
        )
    else:
        keys = numbers("targets", targets)
    if values.ndim == 2 and keys.ndim == 1:
        values, keys = values if len(values) == len(keys) else values.T, keys[:, None]
    fits = all(a.ndim <= values.ndim <= 2 and a.size for a in (keys, ages, values))
    try:
        if not fits or (values.ndim == 2 and ages.size < values.shape[1]):
            raise ValueError
        keys, ages = np.broadcast_to(keys, values.shape), np.broadcast_to(ages, values.shape)
    except ValueError:
        raise ValueError(
            "conductances needs a row for each target and a column for each of times, or else one "
            f"reading for each of both; got the shapes {np.shape(conductances)} for it, "
            f"{keys.shape[:1]} for the targets and {ages.shape} for the times"
        ) from None
    return keys.ravel(), values.ravel(), ages.ravel()


def _grouped(
    keys: np.ndarray, values: Array, ages: Array, named: bool
) -> tuple[Readings, list[list[Array]]]:
    """The moments, and the readings by target and age."""
    named = named or keys[0] < 0
    (times, when), (targets, level) = (np.unique(a, return_inverse=True) for a in (ages, keys))
    fresh = when == 0
    if not named and not 0.2 * keys[fresh].sum() < values[fresh].sum() < 5 * keys[fresh].sum():
        raise ValueError(
            f"the first readings average {values[fresh].mean():.3g} S, and their targets "
            f"{keys[fresh].mean():.3g} S; give both in S, or levels= if the targets are only labels"
        )
    bins = min(_MOST_LEVELS, fresh.sum() // _FEWEST_IN_A_BIN)
    if not named and bins > 1 and fresh.sum() < 3 * len(targets):
        level = level * bins // len(targets)
        targets = np.bincount(level, keys) / np.bincount(level)
        slopes = np.bincount(when, values) / np.bincount(when, keys)
        values = (values - slopes[when] * (keys - targets[level])).clip(0)

    place, size = level * len(times) + when, len(targets) * len(times)
    fewest = 1 if len(values) == len(times) > 1 else 2
    if size > len(values) or (counts := np.bincount(place, minlength=size)).min() < fewest:
        raise ValueError(
            f"each of the {len(targets)} targets needs two or more cells at each of the "
            f"{len(times)} ages; round the times if they differ from cell to cell"
        )
    parts = np.split(values[np.argsort(place, kind="stable")], counts.cumsum()[:-1])
    moments = np.array([(p.mean(), p.std(ddof=len(p) > 1), len(p)) for p in parts])
    moments = moments.reshape(len(targets), len(times), 3)
    targets = moments[:, 0, 0] if named else targets
    order = np.argsort(targets)
    if not targets.any() or not np.diff(targets[order]).all():
        raise ValueError("the levels must differ in their first readings, and one must conduct")
    cells = [parts[at * len(times) : (at + 1) * len(times)] for at in order]
    return Readings(targets[order], times, *moments[order].T), cells


def _power_law(
    data: Readings, cells: list[list[Array]], start: float | None
) -> dict[str, Any] | None:
    """The law whose ``drift_start`` suits the means best, or None if it misses the readings."""
    times, means, spreads = data.times, data.means, data.spreads
    some = np.unique(np.linspace(0, len(times) - 1, _MOST_AGES).astype(int))
    shares = [np.array([each[at] for at in some]) for each in cells]
    shares = [each / each.mean(1, keepdims=True) for each in shares]
    covariances = [np.log1p(np.cov(s, ddof=s.shape[1] > 1).clip(-0.5)) for s in shares]
    doubt = spreads / means / data.counts**0.5 + 0.002

    def fitted(start: float) -> tuple[float, dict[str, Any]]:
        logs = np.log1p(times / start)
        octaves = np.log((start + times + READ_TIME) / (2 * READ_TIME)) * (times > 0)
        written, spread, noise = np.array(
            [_variances(c, logs[some], octaves[some]) for c in covariances]
        ).T
        curves = np.log(means) - np.outer(logs**2, spread / 2)
        fresh, drift = np.linalg.lstsq(np.c_[np.ones_like(logs), -logs], curves, rcond=None)[0]
        score = np.sum(((fresh - np.outer(logs, drift) - curves) / doubt) ** 2)
        mean, error = np.exp(fresh), np.exp(fresh) * np.expm1(written) ** 0.5
        if times[0] == 0:
            mean, error = means[0], spreads[0]
        else:
            score += np.mean(((mean - data.targets) / data.targets[-1] / _ON_TARGET) ** 2)
        law = {"mean": mean, "error": error, "drift": drift.clip(0), "drift_spread": spread**0.5}
        return score, law | {"noise": noise**0.5, "drift_start": start, "longest": times[-1]}

    earliest = max(1e-3 * times[times > 0][0], 10 * READ_TIME)
    starts = [start] if start else np.geomspace(earliest, 10 * times[-1] + earliest, 80)
    with np.errstate(over="ignore", invalid="ignore"):
        _, law = min(map(fitted, starts), key=lambda fit: fit[0])
        mean, spread = _moments(law, times)
    top, root = data.targets[-1], data.counts**0.5
    misses = (
        (mean - means) / (2 * spreads / root + 0.03 * means + 0.01 * top),
        (spread - spreads) / (spreads * (1.5 / root + 0.1) + 0.002 * top),
    )
    return law if all(np.mean(miss**2) < 1 for miss in misses) else None


def _variances(covariance: Array, logs: Array, octaves: Array) -> Array:
    """Those of the write, the exponent and the noise, from a level's covariances between ages.

    A cell keeps its error and its exponent from one age to the next, but not its noise.
    """
    from scipy.optimize import nnls

    terms = np.ones_like(covariance), np.outer(logs, logs), np.diag(octaves * (len(logs) > 2))
    return nnls(np.array(terms).reshape(3, -1).T, covariance.ravel())[0]


def _moments(law: dict[str, Any], times: Array) -> tuple[Array, Array]:
    """The mean and the spread that the law gives each target at these ages."""
    normal, weights = np.polynomial.hermite_e.hermegauss(15)
    exponents = np.abs(law["drift"][:, None] + law["drift_spread"][:, None] * normal)
    start, ages = law["drift_start"], times[:, None]
    decay = (1 + ages[..., None] / start) ** -exponents
    first, second = (np.average(decay**power, -1, weights) for power in (1, 2))
    noise = law["noise"] ** 2 * np.log((start + ages + READ_TIME) / (2 * READ_TIME)) * (ages > 0)
    squares = (law["mean"] ** 2 + law["error"] ** 2) * second * (1 + noise)
    return law["mean"] * first, (squares - (law["mean"] * first) ** 2).clip(0) ** 0.5


def _before_clipping(means: Array, spreads: Array) -> tuple[Array, Array]:
    """The normal distributions that have these moments once they are clipped at 0."""
    from scipy.special import ndtr

    z = np.linspace(-2.5, 6, 1701)
    density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    mean = z * ndtr(z) + density
    spread = ((z**2 + 1) * ndtr(z) + z * density - mean**2) ** 0.5
    ratios = means / np.maximum(spreads, 1e-30)
    widths = spreads / np.interp(ratios, mean / spread, spread)
    return means - widths * np.interp(ratios, mean / spread, mean - z), widths
