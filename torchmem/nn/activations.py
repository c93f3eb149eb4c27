"""The paper's activation, traced ones, and the test of whether a module can be a neuron."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchmem.circuit.neurons import fault_of, has_jumps


class ScaledSigmoid(nn.Module):
    """3·sigmoid(x) − 1.5, the odd activation of the paper's Application 2."""

    def forward(self, x: Tensor) -> Tensor:
        # The same function, but exactly odd, and with all its digits near zero.
        return 1.5 * torch.tanh(x / 2)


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
    """An activation that a ``forward`` spells out in several steps, such as x * sigmoid(x)."""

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


DROPOUTS = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout)

_SURE = (
    *(nn.Identity, nn.Tanh, nn.Softsign, nn.Sigmoid, nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.GELU),
    *(nn.SiLU, nn.ELU, nn.SELU, nn.CELU, nn.Mish, nn.Hardtanh, nn.Hardswish, ScaledSigmoid),
)
_verdicts: WeakKeyDictionary[nn.Module, str | None] = WeakKeyDictionary()


def is_inert(module: nn.Module) -> bool:
    """Whether the module does nothing at inference."""
    return type(module) in (nn.Identity, *DROPOUTS)


def neuron_fault(module: nn.Module) -> str | None:
    """Why ``module`` cannot be the neuron of a circuit, or None if it can."""
    if type(module) in _SURE:
        return None
    if any(tensor.numel() > 1 for tensor in chain(module.parameters(), module.buffers())):
        return "it has weights that differ from neuron to neuron"
    if module not in _verdicts:
        with torch.inference_mode(False), torch.autocast("cpu", enabled=False):
            _verdicts[module] = fault_of(module) or ("it has a jump" if has_jumps(module) else None)
    return _verdicts[module]


def checked_activation(activation: nn.Module | None) -> nn.Module:
    if activation is None:
        return nn.Identity()
    if not isinstance(activation, nn.Module):
        raise TypeError(
            f"activation must be a module instance such as nn.Tanh(), got {activation!r}"
        )
    if fault := neuron_fault(activation):
        raise ValueError(f"{type(activation).__name__} cannot be a neuron's activation: {fault}")
    return activation
