"""The forms in which people hold a model's inputs, and in which models return their outputs."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass
from types import SimpleNamespace
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils.data import DataLoader

from torchmem.nn.composites.base import Composite
from torchmem.nn.interop.opaque import compiled_from

_LABELS = ("label", "labels", "label_ids", "target", "targets", "y")


@dataclass(frozen=True)
class Batch:
    """The arguments of one call of a model."""

    args: tuple[Any, ...] = ()
    kwargs: Mapping[str, Any] = field(default_factory=dict)

    def given_to(self, model: nn.Module) -> Any:
        try:
            return model(*self.args, **self.kwargs)
        except TypeError as error:
            if len(self.args) < 2 or _takes(model, self):
                raise
            names = ", ".join(_signature(model).parameters)
            raise TypeError(
                f"x is a tuple of {len(self.args)}, and does not fit the arguments of "
                f"forward({names}); leave out any labels, or pass (x,) if the tuple is one argument"
            ) from error

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Batch:
        return Batch(_mapped(self.args, change), _mapped(dict(self.kwargs), change))

    @property
    def first(self) -> Tensor | PackedSequence:
        given = (*self.args, *self.kwargs.values())
        if given and isinstance(given[0], PackedSequence):
            return given[0]
        if (first := next(tensors_in(given), None)) is None:
            kinds = ", ".join(type(value).__name__ for value in given) or "nothing"
            raise TypeError(f"x must be a tensor, or hold one; got {kinds}")
        return first


def calls_for(net: nn.Module, x: Any, several: bool = False) -> Iterator[Batch]:
    """The calls of ``net`` that ``x`` stands for.

    A tuple holds the arguments, a dict the keyword arguments, and a DataLoader many batches, whose
    labels are dropped; so does a list of ``several``. Anything else, and a dict that does not fit
    as keywords, is one argument.
    """
    if several or isinstance(x, DataLoader):
        device, empty = next(net.buffers()).device, True
        for item in x:
            empty = False
            yield _unlabelled(net, item).mapped(lambda tensor: tensor.to(device))
        if empty:
            raise ValueError(f"the {type(x).__name__} has no batches")
    else:
        yield _batch(net, x)


def _batch(net: nn.Module, x: Any) -> Batch:
    if isinstance(x, Batch):
        return x
    if isinstance(x, tuple) and not isinstance(x, PackedSequence):
        return Batch(x)
    if isinstance(x, Mapping) and (_takes(net, Batch((), x)) or not _takes(net, Batch((x,)))):
        return Batch((), dict(x))
    return Batch((x,))


def _unlabelled(net: nn.Module, item: Any) -> Batch:
    parameters = _signature(net).parameters
    required = [
        name
        for name, p in parameters.items()
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]
    if isinstance(item, Mapping):
        inputs = {k: v for k, v in item.items() if k in required or k not in _LABELS}
        named = {k: v for k, v in inputs.items() if k in parameters}
        fitting = [Batch((), keywords) for keywords in (inputs, named) if keywords]
        return next((batch for batch in fitting if _takes(net, batch)), Batch((item,)))
    if not isinstance(item, list | tuple) or isinstance(item, PackedSequence):
        return Batch((item,))
    if len(required) <= 1:
        return _unlabelled(net, item[0]) if isinstance(item[0], Mapping) else Batch((item[0],))
    # Several arguments come as (a, b, labels), or as ((a, b), labels).
    together = isinstance(item[0], list | tuple) and len(item[0]) == len(required)
    return Batch(tuple(item[0] if together else item[: len(required)]))


def padding_of(net: nn.Module, batch: Batch) -> Callable[[Sequence[int]], Tensor | None]:
    """For a layer's batch of a given shape: which samples are no padding, if a mask tells.

    Masks are known by their names: Hugging Face's marks the tokens, and torch's the padding.
    """
    given = dict(zip(_signature(net).parameters, batch.args, strict=False)) | dict(batch.kwargs)
    masks = [
        mask != 0 if name.endswith("attention_mask") else mask == 0
        for name, mask in given.items()
        if name.endswith(("attention_mask", "padding_mask")) and getattr(mask, "ndim", 0) == 2
    ]

    def real(shape: Sequence[int]) -> Tensor | None:
        turned = (mask.T for mask in masks)  # for a sequence with time first
        return next((m.flatten() for m in (*masks, *turned) if m.shape == tuple(shape)), None)

    return real


def _signature(net: nn.Module) -> inspect.Signature:
    net = compiled_from(net)
    written: Any = super(Composite, net) if isinstance(net, Composite) else net  # as torch has it
    return inspect.signature(written.forward)


def _takes(net: nn.Module, batch: Batch) -> bool:
    try:
        _signature(net).bind(*batch.args, **batch.kwargs)
    except TypeError:
        return False
    return True


def _mapped(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(value, Tensor):
        return change(value)
    if type(value) in (tuple, list):
        return type(value)(_mapped(item, change) for item in value)
    if type(value) is dict:
        return {key: _mapped(item, change) for key, item in value.items()}
    return value


def tensors_in(value: Any) -> Iterator[Tensor]:
    """Those of a tensor, tuple, list, dict, ``ModelOutput`` or dataclass, at any depth."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Mapping | tuple | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from tensors_in(item)
    elif isinstance(value, SimpleNamespace) or is_dataclass(value):
        yield from tensors_in(attributes_of(value))


def attributes_of(value: Any) -> list[Any]:
    """The values of an object's attributes, those in slots too."""
    slots = (name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ()))
    return [*getattr(value, "__dict__", {}).values(), *(getattr(value, s, None) for s in slots)]
