"""An activation that a ``forward`` spells out in several operations, such as x * sigmoid(x)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn


@dataclass(frozen=True)
class Result:
    """An argument that is the formula's input, number 0, or the result of a step, from 1."""

    number: int


@dataclass(frozen=True)
class Step:
    """``operation`` is a function, a module, or the name of a tensor's method."""

    operation: Callable[..., Any] | str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


class Formula(nn.Module):
    def __init__(self, steps: Sequence[Step]) -> None:
        super().__init__()
        self.steps = tuple(steps)
        for at, step in enumerate(steps):
            if isinstance(step.operation, nn.Module):
                self.add_module(str(at), step.operation)

    def forward(self, x: Tensor) -> Tensor:
        results = [x]

        def value(argument: Any) -> Any:
            return results[argument.number] if isinstance(argument, Result) else argument

        for step in self.steps:
            args, operation = [value(argument) for argument in step.args], step.operation
            if isinstance(operation, str):
                operation = getattr(args.pop(0), operation)
            elif isinstance(operation, nn.Module):
                operation = operation.forward  # its hooks are for the model's own call
            results.append(operation(*args, **{k: value(v) for k, v in step.kwargs.items()}))
        return results[-1]
