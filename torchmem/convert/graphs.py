"""Reading a model's ``forward`` as a graph, with torch.fx. The graphs are looked at, never run."""

from __future__ import annotations

import contextlib
import copy
import inspect
import io
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from types import ModuleType
from typing import Any

from torch import fx, nn

from torchmem.nn import MemristiveSequential
from torchmem.nn.composites.base import Composite
from torchmem.nn.interop.digital import ON_ONE_CROSSBAR
from torchmem.nn.interop.hooks import hook_stores
from torchmem.nn.interop.inputs import attributes_of
from torchmem.nn.interop.private import feed_forward
from torchmem.nn.layer import CrossbarLayer

_LAYERS = (CrossbarLayer, *ON_ONE_CROSSBAR)
_TRANSFORMERS = (nn.TransformerEncoderLayer, nn.TransformerDecoderLayer)
_LONGEST_REASON = 120


@dataclass
class Graphs:
    """What tracing found. ``module_of`` gives the model's module for a node that calls one.

    Attributes:
        nodes: Those of every graph, each graph's in the order of its calls.
        assumed: The nodes of graphs that may not hold for other values of a further argument: an
            optional one was traced at its default, and a required one as if it were not None.
        read: The modules whose parameters or buffers the traced code asks for.
        failures: Why a module's own ``forward`` could not be traced. Its children still are.
    """

    nodes: list[fx.Node] = field(default_factory=list)
    assumed: set[fx.Node] = field(default_factory=set)
    read: set[nn.Module] = field(default_factory=set)
    failures: dict[nn.Module, str] = field(default_factory=dict)


def module_of(node: fx.Node) -> nn.Module | None:
    return node.meta.get("module")


def trace(model: nn.Module) -> Graphs:
    """Trace as much of ``model`` as can be traced. It is not changed, and no hook runs."""
    # A forward may store what it computes, so a copy is run. The layers themselves never are.
    memo: dict[int, Any] = {id(m): m for m in model.modules() if isinstance(m, _LAYERS)}
    memo |= {id(parameter): parameter for parameter in model.parameters()}
    memo |= {id(store): store for m in model.modules() for store in hook_stores(m).values()}
    twin = copy.deepcopy(model, memo)
    originals = {memo[id(module)]: module for module in model.modules() if id(module) in memo}
    found = Graphs()
    entered: set[nn.Module] = set()
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")  # both would speak of proxies, which the user never made
        for module in twin.modules():
            if module not in entered and _is_worth_entering(module):
                entered |= _trace_one(module, originals, found)
    return found


def _is_worth_entering(module: nn.Module) -> bool:
    if isinstance(module, (*_LAYERS, Composite)) or type(module).forward is nn.Module.forward:
        return False
    if type(module).forward.__module__.startswith("torch.nn."):
        return isinstance(module, (nn.Sequential, *_TRANSFORMERS))
    return any(isinstance(part, _LAYERS) for part in module.modules())


def _trace_one(
    module: nn.Module, originals: Mapping[nn.Module, nn.Module], found: Graphs
) -> set[nn.Module]:
    """Add the graph of ``module`` to ``found``. Returns the modules whose code it covers."""
    tracer = _Tracer(originals)
    try:
        graph = tracer.trace(_Start(module, tracer))
    except Exception as error:  # a user's code may fail on proxies in any way
        text = " ".join(str(error).split(". ")[0].split())
        cut = text if len(text) <= _LONGEST_REASON else f"{text[:_LONGEST_REASON]}…"
        found.failures[originals[module]] = f"{type(error).__name__}: {cut}"
        return set()
    found.nodes += graph.nodes
    for part in module.modules():
        own = (*part._parameters.values(), *part._buffers.values())
        if any(id(tensor) in tracer.read for tensor in own if tensor is not None):
            found.read.add(originals.get(part, part))
    if len(inspect.signature(_code_of(module)).parameters) > 1:
        found.assumed.update(graph.nodes)
    return tracer.entered


def _is_torchs_transformer(module: nn.Module) -> bool:
    return any(type(module).forward is kind.forward for kind in _TRANSFORMERS)


def _code_of(module: Any) -> Callable[..., Any]:
    """What is traced for a call of ``module``."""
    if _is_torchs_transformer(module):  # its forward branches on masks, and has no other chain
        return lambda x: feed_forward(module, x)
    if isinstance(module, MemristiveSequential):
        return partial(nn.Sequential.forward, module)
    return module.forward


class _Start(nn.Module):
    """Calls a module with proxies for its required arguments, and returns every proxy it keeps."""

    def __init__(self, module: nn.Module, tracer: _Tracer) -> None:
        super().__init__()
        self.module, self.tracer = module, tracer

    def forward(self) -> list[fx.Proxy]:
        code, args, kwargs = _code_of(self.module), [], {}
        for at, (name, p) in enumerate(inspect.signature(code).parameters.items()):
            if at and (p.default is not p.empty or p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)):
                continue
            if p.kind == p.KEYWORD_ONLY:
                kwargs[name] = self.tracer.create_proxy("placeholder", name, (), {})
            else:
                args.append(self.tracer.create_proxy("placeholder", name, (), {}))
        result = code(*args, **kwargs)
        kept = _proxies([result, [vars(module) for module in self.module.modules()]])
        present = set(self.tracer.graph.nodes)
        return [proxy for proxy in kept if proxy.node in present]


def _proxies(value: Any, depth: int = 6) -> Iterator[fx.Proxy]:
    if isinstance(value, fx.Proxy):
        yield value
    elif depth and isinstance(value, Mapping | tuple | list | deque):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _proxies(item, depth - 1)
    elif depth and not isinstance(value, nn.Module | type | ModuleType):
        yield from _proxies(attributes_of(value), depth - 1)


class _Tracer(fx.Tracer):
    """Treats a module that it cannot follow as one step, and goes on."""

    def __init__(self, originals: Mapping[nn.Module, nn.Module]) -> None:
        super().__init__()
        self.originals = originals
        self.entered: set[nn.Module] = set()
        self.read: dict[int, Any] = {}

    def getattr(self, attr: str, attr_val: Any, parameter_proxy_cache: dict[str, Any]) -> Any:
        self.read[id(attr_val)] = attr_val
        return super().getattr(attr, attr_val, parameter_proxy_cache)

    def call_module(self, m: nn.Module, forward: Any, args: Any, kwargs: Any) -> Any:
        if _is_worth_entering(m) and not _is_torchs_transformer(m):
            count, entered = len(self.graph.nodes), set(self.entered)
            try:
                result = _code_of(m)(*args, **kwargs)
            except Exception:  # it is traced again on its own, which records why
                for node in reversed(list(self.graph.nodes)[count:]):
                    if node.op != "get_attr":  # fx keeps those for the next use of a parameter
                        self.graph.erase_node(node)
                self.entered = entered
            else:
                self.entered.add(m)
                return result
        proxy = self.create_proxy("call_module", type(m).__name__, args, kwargs)
        # A module that a forward makes on the spot, as in nn.ReLU()(x), has no original.
        proxy.node.meta["module"] = self.originals.get(m, m)
        return proxy
