"""Recurrent layers and cells: a crossbar for each weight matrix, and digital gates.

The parts are named after torch's parameters: ``hh_l1_reverse`` holds ``weight_hh_l1_reverse`` and
``bias_hh_l1_reverse``. The input and the state have a crossbar each, because their signals differ
in scale and because a GRU gates the state's product alone.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import PackedSequence

from torchmem.nn.composites.base import Composite, Parts, Recipe, linear_part
from torchmem.nn.interop.private import WithoutFlatWeights

State = tuple[Tensor, ...]
"""(h,), or an LSTM's (h, c)."""


def _step(layer: Any, parts: Parts, suffix: str, from_input: Tensor, state: State) -> State:
    """The next state, given the product of this step's input."""
    from_state = parts[f"hh{suffix}"](state[0])
    if isinstance(layer, nn.LSTM | nn.LSTMCell):
        admit, forget, candidate, emit = (from_input + from_state).chunk(4, -1)
        cell = forget.sigmoid() * state[1] + admit.sigmoid() * candidate.tanh()
        hidden = emit.sigmoid() * cell.tanh()
        return parts[f"hr{suffix}"](hidden) if f"hr{suffix}" in parts else hidden, cell
    if isinstance(layer, nn.GRU | nn.GRUCell):
        ours, theirs = from_input.chunk(3, -1), from_state.chunk(3, -1)
        reset, keep = (ours[0] + theirs[0]).sigmoid(), (ours[1] + theirs[1]).sigmoid()
        return ((1 - keep) * (ours[2] + reset * theirs[2]).tanh() + keep * state[0],)
    return ({"tanh": torch.tanh, "relu": torch.relu}[layer.nonlinearity](from_input + from_state),)


def _initial(layer: Any, hx: Any, leading: tuple[int, ...], like: Tensor) -> State:
    """``hx`` as a state whose tensors have the shape (*leading, features), or zeros for None."""
    sizes = [getattr(layer, "proj_size", 0) or layer.hidden_size]
    sizes += [layer.hidden_size] * isinstance(layer, nn.LSTM | nn.LSTMCell)
    wanted = [(*leading, size) for size in sizes]
    if hx is None:
        return tuple(like.new_zeros(shape) for shape in wanted)
    state = (hx,) if isinstance(hx, Tensor) else tuple(hx)
    if (found := [tuple(part.shape) for part in state]) != wanted:
        shown = [" and ".join(map(str, shapes)) for shapes in (wanted, found)]
        raise ValueError(f"the hidden state must have shape {shown[0]}, got {shown[1]}")
    return state


def _as_torch_gives_it(state: State) -> Tensor | State:
    return state[0] if len(state) == 1 else state


class Cell(Recipe):
    def part_names(self, layer: Any) -> list[str]:
        return ["ih", "hh"]

    def weight_names(self, layer: Any) -> list[str]:
        names = [f"{kind}_{part}" for part in self.part_names(layer) for kind in ("weight", "bias")]
        return [name for name in names if getattr(layer, name, None) is not None]

    def split(self, layer: Any) -> dict[str, nn.Module]:
        return {
            name: linear_part(
                getattr(layer, f"weight_{name}"), getattr(layer, f"bias_{name}", None)
            )
            for name in self.part_names(layer)
        }

    def join(self, layer: Any, name: str) -> Tensor:
        kind, _, part = name.partition("_")
        values: Tensor = getattr(layer._modules[part], kind)
        return values

    def compute(self, layer: Any, parts: Parts, /, input: Any, hx: Any = None) -> Any:
        if input.ndim not in (1, 2):
            raise ValueError(f"a cell takes ([batch,] features), got {tuple(input.shape)}")
        state = _initial(layer, hx, tuple(input.shape[:-1]), input)
        return _as_torch_gives_it(_step(layer, parts, "", parts["ih"](input), state))


class Sequence(Cell):
    def part_names(self, layer: Any) -> list[str]:
        kinds = ("ih", "hh", "hr") if layer.proj_size else ("ih", "hh")
        return [kind + suffix for level in _suffixes(layer) for suffix in level for kind in kinds]

    def compute(self, layer: Any, parts: Parts, /, input: Any, hx: Any = None) -> Any:
        sweeps = layer.num_layers * (1 + layer.bidirectional)
        if isinstance(input, PackedSequence):
            sizes = input.batch_sizes.tolist()
            state = _initial(layer, hx, (sweeps, sizes[0]), input.data)
            state = _reordered(state, input.sorted_indices)
            data, state = _stack(layer, parts, input.data, sizes, state)
            state = _reordered(state, input.unsorted_indices)
            return input._replace(data=data), _as_torch_gives_it(state)

        swapped = input.ndim == 3 and layer.batch_first
        steps = input.transpose(0, 1) if swapped else input
        if steps.ndim not in (2, 3) or not len(steps):
            raise ValueError(
                "a recurrent layer takes a 2-D or 3-D sequence of at least one step, got shape "
                f"{tuple(input.shape)}"
            )
        batch = steps.shape[1:-1]  # empty for a single sequence
        first = _initial(layer, hx, (sweeps, *batch), input)
        state = tuple(part.reshape(sweeps, batch.numel(), part.shape[-1]) for part in first)
        data, state = _stack(
            layer, parts, steps.flatten(0, -2), [batch.numel()] * len(steps), state
        )
        output = data.unflatten(0, steps.shape[:-1])
        state = tuple(part.view_as(like) for part, like in zip(state, first, strict=True))
        return output.transpose(0, 1) if swapped else output, _as_torch_gives_it(state)


def _suffixes(layer: Any) -> list[list[str]]:
    """For each level of the stack, the endings of its directions' names."""
    directions = ("", "_reverse") if layer.bidirectional else ("",)
    return [[f"_l{level}{way}" for way in directions] for level in range(layer.num_layers)]


def _reordered(state: State, order: Tensor | None) -> State:
    return state if order is None else tuple(part.index_select(1, order) for part in state)


def _stack(
    layer: Any, parts: Parts, data: Tensor, sizes: list[int], first: State
) -> tuple[Tensor, State]:
    """Every level and direction, on packed ``data``: ``sizes[t]`` rows for step t."""
    last: list[State] = []
    for level, suffixes in enumerate(_suffixes(layer)):
        if level:
            data = functional.dropout(data, layer.dropout, layer.training)
        outputs = []
        for suffix in suffixes:
            state = tuple(part[len(last)] for part in first)
            output, state = _sweep(layer, parts, suffix, data, sizes, state)
            outputs.append(output)
            last.append(state)
        data = torch.cat(outputs, 1)
    return data, tuple(torch.stack(kind) for kind in zip(*last, strict=True))


def _sweep(
    layer: Any, parts: Parts, suffix: str, data: Tensor, sizes: list[int], state: State
) -> tuple[Tensor, State]:
    """One direction of one level. Sequences that do not reach a step keep their state."""
    way = -1 if suffix.endswith("_reverse") else 1
    outputs = []
    for from_input in parts[f"ih{suffix}"](data).split(sizes)[::way]:
        active = len(from_input)
        new = _step(layer, parts, suffix, from_input, tuple(part[:active] for part in state))
        outputs.append(new[0])
        if active < sizes[0]:
            new = tuple(torch.cat([a, b[active:]]) for a, b in zip(new, state, strict=True))
        state = new
    return torch.cat(outputs[::way]), state


class _Cell(Composite):
    _recipe = Cell()


class _Sequence(Composite, WithoutFlatWeights):
    _recipe = Sequence()


class MemristiveRNN(_Sequence, nn.RNN):
    """``nn.RNN`` with the layers ``ih_l0``, ``hh_l0`` and so on."""


class MemristiveLSTM(_Sequence, nn.LSTM):
    """``nn.LSTM`` with the layers ``ih_l0``, ``hh_l0``, with a projection ``hr_l0``, and so on."""


class MemristiveGRU(_Sequence, nn.GRU):
    """``nn.GRU`` with the layers ``ih_l0``, ``hh_l0`` and so on."""


class MemristiveRNNCell(_Cell, nn.RNNCell):
    """``nn.RNNCell`` with the layers ``ih`` and ``hh``."""


class MemristiveLSTMCell(_Cell, nn.LSTMCell):
    """``nn.LSTMCell`` with the layers ``ih`` and ``hh``."""


class MemristiveGRUCell(_Cell, nn.GRUCell):
    """``nn.GRUCell`` with the layers ``ih`` and ``hh``."""
