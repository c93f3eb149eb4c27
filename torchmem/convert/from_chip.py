"""``to_digital``: from a memristive network back to an ordinary model."""

from __future__ import annotations

import copy
from collections import OrderedDict
from typing import Any

import torch
from torch import nn

from torchmem.convert.chains import UNTRACED
from torchmem.convert.parts import put_together
from torchmem.convert.rewrite import ANCHOR, LEFT_DIGITAL
from torchmem.convert.saving import remove_checkpoint_hooks
from torchmem.nn import MemristiveLinear, MemristiveSequential
from torchmem.nn.activations import is_inert
from torchmem.nn.conv import CONVOLUTIONS, GEOMETRY, MemristiveConv
from torchmem.nn.handle import Handle, handles_of, passing_copy
from torchmem.nn.interop.hooks import has_hooks
from torchmem.nn.interop.in_place import become, recast
from torchmem.nn.layer import crossbar_layers
from torchmem.nn.sequential import members_of
from torchmem.nn.state.settings import set_own_settings


def to_digital(net: nn.Module) -> Any:
    """An ordinary torch model, in eval mode, with the weights that are on the chip.

    Layers keep their names. A batch norm that was folded in stays folded in. ``net`` is not
    changed.
    """
    crossbar_layers(net)
    with torch.inference_mode(False), torch.no_grad():
        model = passing_copy(net)
        for member in members_of(model):
            member.neuron.requires_grad_(True)
        for module in list(model.modules()):
            if isinstance(module, MemristiveSequential):
                _uncouple(module)
        for handle in handles_of(model):
            layer, plain = handle.layer, _plain(handle)
            if isinstance(layer, MemristiveLinear) and not is_inert(layer.activation):
                plain = nn.Sequential(plain, layer.activation)
            become(layer, plain, handle.carried)
        put_together(model)
    for module in model.modules():
        for name in ("extra_repr", LEFT_DIGITAL, UNTRACED):
            vars(module).pop(name, None)
        module._parameters.pop(ANCHOR, None)
        remove_checkpoint_hooks(module)
    return model.eval()


def _plain(handle: Handle) -> nn.Module:
    layer, (weight, bias) = handle.layer, handle.weights(handle.model_dtype)
    # On the meta device, torch draws no initial weights from the global generator.
    plain: nn.Module
    if isinstance(layer, MemristiveConv):
        kind = next(kind for kind, ours in CONVOLUTIONS.items() if isinstance(layer, ours))
        plain = kind(**{name: getattr(layer, name) for name in GEOMETRY}, device="meta")
    else:
        plain = nn.Linear(weight.shape[1], weight.shape[0], device="meta")
    plain.weight = nn.Parameter(weight.view(handle.weight_shape).clone())
    plain.register_parameter("bias", None if bias is None else nn.Parameter(bias.clone()))
    return plain


def _uncouple(circuit: MemristiveSequential) -> None:
    """Back to an ``nn.Sequential``, with each layer's activation as a module after it."""
    children: OrderedDict[str, Any] = OrderedDict()
    for key, module in circuit._modules.items():
        children[key] = module
        if isinstance(module, MemristiveLinear) and not (
            is_inert(module.activation) or has_hooks(module)
        ):
            # A copy, since the layer may stand elsewhere too; its activation may be shared.
            activation = module.activation
            bare = children[key] = copy.deepcopy(module, {id(activation): nn.Identity()})
            origin = Handle(key, bare).origin
            known = origin and origin.activation
            name = known or (str(int(key) + 1) if key.isdigit() else key)
            children[f"{key}_activation" if name in circuit._modules else name] = activation
    circuit._modules = children
    set_own_settings(circuit, None)
    recast(circuit, nn.Sequential)
