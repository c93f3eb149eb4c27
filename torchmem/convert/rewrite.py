"""The surgery on a copy of the model: blank crossbars take the places of its layers."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from torch import nn

from torchmem import _checks
from torchmem.convert.chains import norms_after_layers
from torchmem.convert.eligibility import (
    can_be_adopted,
    is_observed,
    is_plain_sequential,
    own_attributes,
    static_methods,
    why_digital,
)
from torchmem.convert.inspection import count_references, names_in_forward
from torchmem.convert.options import Selection
from torchmem.convert.parts import take_apart
from torchmem.encoding.code import Choice
from torchmem.encoding.settings import check_suits
from torchmem.errors import AccuracyWarning
from torchmem.nn import MemristiveLinear, MemristiveSequential
from torchmem.nn.activations import is_inert, neuron_fault
from torchmem.nn.composites.base import Composite
from torchmem.nn.conv import CONVOLUTIONS, GEOMETRY
from torchmem.nn.handle import Handle
from torchmem.nn.interop.digital import ON_ONE_CROSSBAR, can_fold, weights_of
from torchmem.nn.interop.in_place import become, recast
from torchmem.nn.layer import CrossbarLayer, Origin
from torchmem.nn.sequential import in_two_circuits, members_of
from torchmem.nn.state.settings import set_own_settings

LEFT_DIGITAL = "_torchmem_left_digital"
"""The attribute that tells the summary why a module that could be a crossbar is none."""

EXCLUDED = "excluded"

ANCHOR = "_torchmem_anchor"
"""An empty parameter, for a ``forward`` that asks ``next(self.parameters())`` for its device."""


@dataclass
class Rewrite:
    """Turns ``net``, a private copy, into its memristive form in place."""

    net: nn.Module
    selection: Selection

    def run(self) -> int:
        """Returns the number of crossbars."""
        frozen = {name: _frozen(module) for name, module in self.net.named_modules()}
        take_apart(self.net, self.selection.included, self.selection.excluded)
        self._modules = dict(self.net.named_modules())
        self._references = count_references(self.net)
        self._mark_digital()
        layers = {
            name: module
            for name, module in self._modules.items()
            if isinstance(module, ON_ONE_CROSSBAR)
            and not hasattr(module, LEFT_DIGITAL)
            and self.selection.converts(name, module)
        }
        if not layers:
            return 0
        norms = self._fold_norms(layers, self._neighbours())
        asked = {m for name, m in layers.items() if self.selection.options[name].coupled == "trace"}
        traced = self._fold_norms(layers, self._traced_neighbours(asked - norms.keys()))
        for name, module in layers.items():
            whole = name if name in frozen else name.rpartition(".")[0]  # for a part
            norm = norms.get(module) or traced.get(module)
            facts = name in self.selection.included, module in traced, frozen.get(whole, ())
            blank = self._blank(module, Origin(name, norm, None, *facts))
            become(module, blank.layer, blank.carried)
        for name, module in reversed(self._modules.items()):
            if can_be_adopted(module) and any(
                isinstance(m, MemristiveLinear | MemristiveSequential) for m in module.children()
            ):
                recast(module, MemristiveSequential)
                set_own_settings(module, self.selection.options[name].settings)
            _suit_forward(module)
        self._compact_root()
        for handle in (Handle("", layer) for layer in in_two_circuits(self.net)):
            assert handle.origin is not None
            handle.place(handle.origin, standalone=True, carried=handle.carried)
        for member in members_of(self.net):
            member.neuron.requires_grad_(False)  # now a fixed part of the chip
        return len(layers)

    def _mark_digital(self) -> None:
        for name, module in self._modules.items():
            if name in self.selection.excluded:
                setattr(module, LEFT_DIGITAL, EXCLUDED)
            if isinstance(module, nn.MultiheadAttention) and not isinstance(module, Composite):
                why = vars(module).get(LEFT_DIGITAL) or why_digital(module)
                setattr(module.out_proj, LEFT_DIGITAL, why)
            elif isinstance(module, nn.utils.parametrize.ParametrizationList):
                for part in module.modules():  # it computes a weight, and not a signal
                    setattr(part, LEFT_DIGITAL, "part of a parametrization")

    def _neighbours(self) -> Iterator[tuple[Any, Any, str]]:
        """Each step of a Sequential, with the next and that one's name."""
        for name, module in self._modules.items():
            children = list(module._modules.items()) if is_plain_sequential(module) else []
            for (_, layer), (key, after) in pairwise(children):
                yield layer, after, f"{name}.{key}".lstrip(".")

    def _traced_neighbours(self, layers: set[Any]) -> Iterator[tuple[Any, Any, str]]:
        """The same for those of ``layers`` after which a ``forward`` calls a norm."""
        names = {module: name for name, module in self._modules.items()}
        for layer, norm in list(norms_after_layers(self.net)) if layers else ():
            if layer in layers and self._references[norm] == 1:
                yield layer, norm, names[norm]

    def _fold_norms(
        self, layers: Mapping[str, nn.Module], neighbours: Iterable[tuple[Any, Any, str]]
    ) -> dict[nn.Module, str]:
        """Put an Identity where a batch norm folds into its layer. Returns the norms' names."""
        willing = {m for name, m in layers.items() if self.selection.options[name].fold_batch_norm}
        norms = {}
        for layer, norm, name in neighbours:
            fits = layer in willing and self._is_private(layer) and can_fold(layer, norm)
            if fits and not (is_observed(norm) or hasattr(norm, LEFT_DIGITAL)):
                owner, _, key = name.rpartition(".")
                norms[layer], self._modules[owner]._modules[key] = name, nn.Identity().eval()
        return norms

    def _is_private(self, layer: nn.Module) -> bool:
        """Whether only the next module sees the layer's output."""
        return self._references[layer] <= 1 and not is_observed(layer)

    def _blank(self, digital: Any, origin: Origin) -> Handle:
        name, norm = origin.layer, origin.norm
        base = next(kind for kind in ON_ONE_CROSSBAR if isinstance(digital, kind))
        vars(digital).update({key: getattr(digital, key) for key in static_methods(digital, base)})
        options, weight = self.selection.options[name], digital.weight
        if weight.is_meta:
            weights_of(digital, None, name)  # refuses it, before a blank is made that has no state
        biased = digital.bias is not None or norm is not None
        digital_bias = options.digital_bias or options.encoding is not None
        arguments = {
            "bias": biased and not digital_bias,
            "memristor": options.law,
            "differential": options.differential,
            "device": weight.device,
            "dtype": weight.dtype if weight.is_floating_point() else None,
        }
        layer: CrossbarLayer
        if isinstance(digital, nn.Linear):
            layer = MemristiveLinear(weight.shape[1], weight.shape[0], **arguments)
        else:
            geometry = {key: getattr(digital, key) for key in GEOMETRY}
            layer = CONVOLUTIONS[base](**geometry, **arguments)
        around = self.selection.options[name.rpartition(".")[0]]
        standalone = self._references[digital] > 1 or not options.shares_signal_with(around)
        handle = Handle(name, layer.eval())
        handle.place(origin, standalone, tuple(own_attributes(digital)))
        handle.refit(tile=options.tile, mapping=options.mapping, gain=options.gain)
        handle.refit(statistics=options.statistics)
        if biased and digital_bias:
            handle.add_digital_bias()
        if options.encoding is not None:
            check_suits(options.encoding, options.flaws, options.differential, handle.label)
            handle.add_encoding(Choice(options.encoding, levels=options.flaws.levels))
        set_own_settings(layer, options.settings)
        return handle

    def _compact_root(self) -> None:
        """Give each layer its activation, and drop what does nothing.

        Only in the outermost Sequential: an inner one keeps its positions, because the ``forward``
        around it may index it.
        """
        if not isinstance(self.net, MemristiveSequential):
            return
        kept: OrderedDict[str, Any] = OrderedDict()
        last = None
        for key, module in self.net._modules.items():
            assert module is not None
            if is_inert(module) and not is_observed(module):
                continue
            if (
                isinstance(last, MemristiveLinear)
                and self._is_private(last)
                and is_inert(last.activation)
                and not isinstance(module, CrossbarLayer)
                and not hasattr(module, LEFT_DIGITAL)
                and not is_inert(module)
                and neuron_fault(module) is None
            ):
                Handle("", last).take_in(module, key)
            else:
                kept[key] = last = module
        self.net._modules = kept


def _suit_forward(module: nn.Module) -> None:
    """Serve, or warn of, the habits of a ``forward`` that rest on its layers' class."""
    layers = [part for part in module.modules() if isinstance(part, CrossbarLayer)]
    if not layers or isinstance(module, CrossbarLayer):
        return
    # Torch's fused transformer paths read weights without calling their layers.
    if isinstance(module, nn.TransformerEncoderLayer):
        module.activation_relu_or_gelu = 0
    elif isinstance(module, nn.TransformerEncoder):
        module.use_nested_tensor = False
    used = names_in_forward(module)
    if "parameters" in used and next(module.parameters(), None) is None:
        empty = layers[0].gain.new_empty(0, dtype=Handle("", layers[0]).model_dtype)
        module.register_parameter(ANCHOR, nn.Parameter(empty, False))
    kinds = {type(layer).__name__.removeprefix("Memristive") for layer in layers}
    if tested := {kind for kind in used & kinds if f"Memristive{kind}" not in used}:
        kind = min(tested)
        _checks.warn(
            f"{type(module).__name__}.forward mentions {kind}, but a crossbar is no nn.{kind}; if "
            f"it tests the class of its layers, let it accept torchmem.Memristive{kind} too",
            AccuracyWarning,
        )


def _frozen(layer: nn.Module) -> tuple[str, ...]:
    """A layer without a bias may get one from a folded norm, which then follows the weight."""
    trained: dict[str, list[bool]] = {"weight": [], "bias": []}
    for name, parameter in layer.named_parameters():
        trained["bias" if "bias" in name else "weight"].append(parameter.requires_grad)
    flags = ((kind, found or trained["weight"]) for kind, found in trained.items())
    return tuple(kind for kind, found in flags if found and not any(found))
