"""What a sweep consists of, what identifies it, and how one trial runs."""

from __future__ import annotations

import hashlib
import inspect
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmem import _checks, _progress
from torchmem.chip.seeds import separate_seeds
from torchmem.circuit.imperfections import Imperfections
from torchmem.circuit.instrument import Instrument
from torchmem.convert import to_memristive
from torchmem.convert.options import LayerOptions
from torchmem.encoding.settings import Encoding
from torchmem.memristors import Memristor
from torchmem.nn.composites.linear_maps import linear_map_of, register_linear
from torchmem.nn.state.checkpoint import describe_law

Metric = Callable[[Any], Any]
Result = dict[str, Any]
"""``{"metrics": {name: number}, "error": None or text}``"""
Finish = Callable[[int, Result], None]

RESUME = "A sweep with a path has kept its finished trials, and the same call resumes it"

CAPTURED = "metric's closure"
"""The part of a sweep's identity that may differ by rank, as it may hold the rank."""

_SCALARS = (int, float, str)
# Arguments whose fields can be swept by their own names.
_BUNDLES = {"imperfections": Imperfections, "instrument": Instrument, "encoding": Encoding}
_FIELDS = {key: [field.name for field in fields(kind)] for key, kind in _BUNDLES.items()}
_CONVERSION = inspect.signature(to_memristive).parameters.keys() - {"model", "seed"}


@dataclass(frozen=True)
class Trial:
    settings: dict[str, Any]
    seed: int


class Study:
    """Every point of the grid with every seed, in a fixed order."""

    def __init__(
        self, model: nn.Module, metric: Metric, grid: Any, seeds: Any, options: dict[str, Any]
    ) -> None:
        _checks.module("model", model)
        if not callable(metric):
            raise TypeError(f"metric must be a function of the converted network, got {metric!r}")
        self.model, self.metric, self.options = model, metric, options
        points = _points(grid)
        self.names = list(dict.fromkeys(name for point in points for name in point))
        if "seed" in options or "seed" in self.names:
            raise TypeError("a sweep takes its seeds as seeds=..., not as a setting")
        known = (*_CONVERSION, *itertools.chain(*_FIELDS.values()))
        for point in points:  # a misspelt name or bad value is no reason for a row of failures
            LayerOptions().changed(self._arguments(point), also_known=known)
        numbers = (
            seeds if isinstance(seeds, Iterable) else range(_checks.integer("seeds", seeds, 1))
        )
        self.seeds = [_checks.integer("a seed", seed, minimum=0) for seed in numbers]
        if not self.seeds or len(set(self.seeds)) < len(self.seeds):
            raise ValueError(f"seeds must be a count, or different integers; got {self.seeds}")
        self.trials = [Trial(point, seed) for point in points for seed in self.seeds]
        self._points = points
        self._dtype, self._gradients = torch.get_default_dtype(), torch.is_grad_enabled()
        self._maps = {m: found for m in model.modules() if (found := linear_map_of(m, False))}

    @contextmanager
    def as_in_caller(self) -> Iterator[None]:
        """Give a worker those settings of the calling process that a trial depends on."""
        for layer, linear_map in self._maps.items():
            if linear_map_of(layer, False) != linear_map:
                register_linear(type(layer), **vars(linear_map))
        dtype = torch.get_default_dtype()
        torch.set_default_dtype(self._dtype)
        try:
            with torch.set_grad_enabled(self._gradients):
                yield
        finally:
            torch.set_default_dtype(dtype)

    def _arguments(self, point: dict[str, Any]) -> dict[str, Any]:
        given = self.options | point
        for key, names in _FIELDS.items():
            if changes := {name: given.pop(name) for name in names if name in given}:
                base: Any = given.get(key) or given.get(f"default_{key}")  # that of a preset
                blank = base is None or (key, base) == ("encoding", "auto")
                given[key] = replace(_BUNDLES[key]() if blank else base, **changes)
        return given

    def identity(self) -> dict[str, str]:
        """Digests that differ if the results might. Globals that the metric uses are not seen."""
        attributes = [
            {
                key: value
                for key, value in vars(m).items()
                if isinstance(value, _SCALARS) and key[0] != "_" and key != "training"
            }
            for m in self.model.modules()
            if not type(m).__module__.startswith("torch.")
        ]
        parts = {
            "model": [repr(self.model), self.model.state_dict(), attributes],
            "metric": self.metric,
            CAPTURED: _captured(self.metric),
            "grid": self._points,
            "seeds": self.seeds,
            "options": dict(sorted(self.options.items())),
        }
        return {
            name: _digest(json.dumps(_described(part)).encode()) for name, part in parts.items()
        }

    def run(self, index: int) -> Result:
        trial = self.trials[index]
        try:
            # The metric may draw random numbers or chips; it must not matter who ran before.
            with torch.random.fork_rng(devices=[]), separate_seeds(), _progress.task(None):
                torch.default_generator.manual_seed(trial.seed)
                arguments = self._arguments(trial.settings)
                net = to_memristive(self.model, seed=trial.seed, progress=False, **arguments)
                return {"metrics": self._metrics(self.metric(net)), "error": None}
        except Exception as error:  # recorded in its row, so that the other trials go on
            return {"metrics": {}, "error": f"{type(error).__name__}: {error}"}

    def _metrics(self, value: Any) -> dict[str, float]:
        named = value if isinstance(value, Mapping) else {"metric": value}
        if taken := set(map(str, named)) & {*self.names, "seed", "error"}:
            raise ValueError(f"the metric's name {taken.pop()!r} is already a column")
        try:
            return {
                str(name): float(v.detach() if isinstance(v, Tensor) else v)
                for name, v in named.items()
            }
        except (TypeError, ValueError, RuntimeError):
            raise TypeError("metric must return a number, or a dict of numbers") from None

    def rows(self, results: list[Result]) -> list[dict[str, Any]]:
        found = dict.fromkeys(name for result in results for name in result["metrics"])
        return [
            {name: _cell((self.options | trial.settings).get(name)) for name in self.names}
            | {"seed": trial.seed}
            | {name: result["metrics"].get(name) for name in found or ["metric"]}
            | {"error": result["error"]}
            for trial, result in zip(self.trials, results, strict=True)
        ]


def _points(grid: Any) -> list[dict[str, Any]]:
    parts = [grid] if isinstance(grid, Mapping) else grid
    if (
        not isinstance(parts, list | tuple)
        or not parts
        or not all(isinstance(p, Mapping) for p in parts)
    ):
        raise TypeError(
            f"grid must be like {{'variation': [0, 0.1]}}, or a list of such; got {grid!r}"
        )
    points = []
    for part in parts:
        axes = []
        for name, values in part.items():
            values = values.tolist() if isinstance(values, Tensor | np.ndarray) else values
            if isinstance(values, str) or not isinstance(values, Iterable):
                raise TypeError(f"grid[{name!r}] must be a list of values, got {values!r}")
            axes.append(
                [value.item() if isinstance(value, np.generic) else value for value in values]
            )
            if not axes[-1]:
                raise ValueError(f"grid[{name!r}] has no values")
        points += [dict(zip(part, values, strict=True)) for values in itertools.product(*axes)]
    return points


def _captured(metric: Metric) -> list[Any]:
    """The numbers, strings and tensors that a function has as defaults or in its closure."""
    if not inspect.isfunction(metric):
        return []
    values = [*(metric.__defaults__ or ()), *inspect.getclosurevars(metric).nonlocals.values()]
    return [value for value in values if isinstance(value, (*_SCALARS, Tensor))]


def _cell(value: Any) -> Any:
    return value if value is None or isinstance(value, int | float | str) else repr(value)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _described(value: Any) -> Any:
    """``value`` in JSON's types, the same in every process."""
    if isinstance(value, Tensor):
        raw = value.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes()
        return [list(value.shape), str(value.dtype), _digest(raw)]
    if isinstance(value, Memristor):
        law = describe_law(value)
        curve = [
            f"{number:.8g}"
            for number in (*law["fluxes"], *law["memductances"], *law.get("switching", ()))
        ]
        return [law["name"], curve, value.read_voltage, value.write_voltage]
    if isinstance(value, Mapping):
        return [[_described(key), _described(item)] for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    if isinstance(value, partial):
        return _described([value.func, value.args, value.keywords])
    if inspect.isroutine(value):
        try:
            return [value.__qualname__, inspect.getsource(value)]
        except (OSError, TypeError):  # typed at a prompt, or built in
            return value.__qualname__
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
