"""Which layers can be taken apart, and a model as it would be if they were."""

from __future__ import annotations

from torch import nn

from torchmem.nn.composites import attention, recurrent, transposed
from torchmem.nn.composites.base import Composite, Recipe
from torchmem.nn.composites.linear_maps import linear_map_of
from torchmem.nn.interop.digital import FORMER, forward_fault, settled

COMPOSITES: dict[type[nn.Module], type[Composite]] = {
    nn.MultiheadAttention: attention.MemristiveMultiheadAttention,
    nn.RNN: recurrent.MemristiveRNN,
    nn.LSTM: recurrent.MemristiveLSTM,
    nn.GRU: recurrent.MemristiveGRU,
    nn.RNNCell: recurrent.MemristiveRNNCell,
    nn.LSTMCell: recurrent.MemristiveLSTMCell,
    nn.GRUCell: recurrent.MemristiveGRUCell,
    nn.ConvTranspose1d: transposed.MemristiveConvTranspose1d,
    nn.ConvTranspose2d: transposed.MemristiveConvTranspose2d,
    nn.ConvTranspose3d: transposed.MemristiveConvTranspose3d,
}
"""Torch's layers, and what each is once it has been taken apart."""


def torch_kind(layer: nn.Module) -> type[nn.Module] | None:
    """The key of ``COMPOSITES`` that the layer is an instance of, whole or taken apart."""
    return next((kind for kind in COMPOSITES if isinstance(layer, kind)), None)


def recipe_of(layer: nn.Module) -> Recipe | None:
    """That of a whole layer which computes as torch's does."""
    kind = torch_kind(layer)
    return None if kind is None or forward_fault(layer, kind) else COMPOSITES[kind]._recipe


def has_parts(net: nn.Module) -> bool:
    """Whether any layer has been taken apart."""
    return any(isinstance(module, Composite) or FORMER in vars(module) for module in net.modules())


def in_parts(model: nn.Module, net: nn.Module | None) -> nn.Module:
    """A view of ``model`` that has a layer for each crossbar of ``net``, under the same name.

    It shares the model's weights. It is there to read them, and cannot be run.
    """
    return _view(model) if net is not None and has_parts(net) else model


def _view(module: nn.Module) -> nn.Module:
    if linear_map := linear_map_of(module):
        return linear_map.as_linear(settled(module))
    recipe = recipe_of(module)
    parts = {} if recipe is None else recipe.split(settled(module))
    children = {name: _view(child) for name, child in module._modules.items() if child is not None}
    if not parts and all(child is module._modules[name] for name, child in children.items()):
        return module
    view = nn.Sequential() if isinstance(module, nn.Sequential) else nn.Module()
    view._modules.update(parts | children)
    return view
