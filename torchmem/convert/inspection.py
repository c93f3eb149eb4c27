"""What a model's own code and attributes reveal about how it uses its layers."""

from __future__ import annotations

import dis
import inspect
from collections import Counter
from collections.abc import Collection, Iterator
from functools import cache, partial
from itertools import pairwise
from types import CodeType, FunctionType, MethodType
from typing import Any

from torch import nn

from torchmem.errors import ConversionError
from torchmem.nn.interop.digital import CONVERTIBLE

_TENSORS = ("weight", "bias", "running_mean", "running_var")


def _held(value: object, depth: int = 3) -> Iterator[object]:
    """``value``, or what it holds if it is a plain container, a partial or a bound method."""
    if isinstance(value, MethodType):
        yield value.__self__
    elif depth and isinstance(value, partial):
        yield from _held([value.func, *value.args, *value.keywords.values()], depth)
    elif depth and isinstance(value, list | tuple | set | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _held(item, depth - 1)
    else:
        yield value


def _attributes(model: nn.Module) -> Iterator[tuple[nn.Module, str, object]]:
    """Whatever its modules hold outside torch's registries, with the holder and the full name."""
    for prefix, module in model.named_modules():
        for name, value in vars(module).items():
            if name not in ("_modules", "_parameters", "_buffers") and not name.endswith("_hooks"):
                yield from ((module, f"{prefix}.{name}".lstrip("."), held) for held in _held(value))


def count_references(model: nn.Module) -> Counter[nn.Module]:
    """How many places hold each module: as a child, or in a plain list, dict or bound method."""
    children = [child for module in model.modules() for child in module._modules.values()]
    held = [value for module, _, value in _attributes(model) if value is not module]
    return Counter(value for value in (*children, *held) if isinstance(value, nn.Module))


def unregistered_modules(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """Modules that only a plain container holds, and that torch therefore does not list."""
    known = set(model.modules())
    for _, name, value in _attributes(model):
        if isinstance(value, nn.Module) and value not in known:
            known.add(value)
            yield name, value


def refuse_closures(model: nn.Module, also: Collection[nn.Module] = ()) -> None:
    """A function is not copied with its model, so it would go on calling the digital layers.

    ``also`` are layers that convert besides the usual ones.
    """
    layers = {*also, *(module for module in model.modules() if isinstance(module, CONVERTIBLE))}
    holders = {module for module in model.modules() if not layers.isdisjoint(module.modules())}
    for module, name, value in _attributes(model):
        if isinstance(value, FunctionType) and any(
            isinstance(held, nn.Module) and held in holders for held in _held(_captured(value))
        ):
            raise ConversionError(
                f"{name} is a function that holds on to layers of the digital model, and would "
                f"still call them after conversion; make it a method of {type(module).__name__}"
            )


def _captured(function: FunctionType) -> list[object]:
    values = list(function.__defaults__ or ())
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # a cell that is still empty
            continue
    return values


def names_in_forward(module: nn.Module) -> set[str]:
    """The global and attribute names in a user's ``forward``, and in the methods that it names.

    They are read from the bytecode, since a model typed at a prompt has no source, and running it
    needs an input that conversion does not have. A name proves little, so they only ever lead to
    a warning or to a harmless precaution.
    """
    return {name for method in _reached(module) for name in _names(method.__code__)}


def _method(module: nn.Module, name: str) -> FunctionType | None:
    """The function behind a method that the user wrote."""
    method: Any = getattr(type(module), name, None)
    method = inspect.unwrap(method) if isinstance(method, FunctionType) else None
    if isinstance(method, FunctionType) and not (method.__module__ or "").startswith("torch."):
        return method
    return None


def _reached(module: nn.Module) -> list[FunctionType]:
    """A user's ``forward``, and the methods that it names."""
    methods, seen, pending = [], {"forward"}, ["forward"]
    while pending:
        if method := _method(module, pending.pop()):
            methods.append(method)
            new = set(_names(method.__code__)) - seen
            seen |= new
            pending += new
    return methods


def mentions_linear(module: nn.Module) -> bool:
    """Whether its ``forward``, or a function that this names, may call ``F.linear``."""
    for method in _reached(module):
        names = set(_names(method.__code__))
        helpers = (method.__globals__.get(name) for name in names)
        codes = [helper.__code__ for helper in helpers if isinstance(helper, FunctionType)]
        if "linear" in names.union(*map(_names, codes)):
            return True
    return False


def layers_only_read(module: nn.Module) -> set[str]:
    """The children whose ``weight`` its ``forward`` takes, and that it never calls or hands on."""
    uses: dict[str, set[str]] = {}
    for method in _reached(module):
        for name, attribute in _attribute_uses(method.__code__):
            uses.setdefault(name, set()).add(attribute)
    if {"children", "modules", "named_children", "named_modules"} & uses.keys():
        return set()
    harmless = {"weight", "bias", "in_features", "out_features"}
    return {name for name, read in uses.items() if "weight" in read and read <= harmless}


@cache
def _attribute_uses(code: CodeType) -> list[tuple[str, str]]:
    """Each attribute that is read, with the attribute that is read of it in turn, or else ''."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    loads = [step.argval if step.opname in ("LOAD_ATTR", "LOAD_METHOD") else "" for step in steps]
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    uses = [(name, following) for name, following in pairwise(loads) if name]
    return uses + [use for constant in inner for use in _attribute_uses(constant)]


def is_used_apart(
    model: nn.Module, layer: nn.Module, norm: nn.Module, untraced: Collection[nn.Module]
) -> bool:
    """Whether code that was not traced may read the tensors of the two, or call one of them alone.

    That is the ``forward`` of the ``untraced`` modules, and every module's other methods.
    """
    paths = [name.split(".") for name, module in model.named_modules() if module in (layer, norm)]
    keys = {path[-1] for path in paths}
    for name in {".".join(path[:end]) for path in paths for end in range(len(path))}:
        owner = model.get_submodule(name)
        # Both a ResNet and its blocks have a conv1. That of a block follows another attribute.
        namesakes = {key for key, child in owner._modules.items() if child not in (layer, norm)}
        reached = _reached(owner)
        for method in filter(None, (_method(owner, key) for key in dir(type(owner)))):
            initialises = method not in reached and "init" in _names(method.__code__)  # nn.init
            if initialises or (method in reached and owner not in untraced):
                continue
            uses = _attribute_uses(method.__code__)
            meant = keys - (namesakes - {of_it for _, of_it in uses})
            called = {key for key, of_it in uses if key in meant and of_it in ("", "forward")}
            if len(called) == 1 or (called and method in reached):
                return True
            reads = any(key in meant and of_it in _TENSORS for key, of_it in uses)
            if reads and not any(word in method.__name__ for word in ("init", "reset")):
                return True
    return False


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # a comprehension or an inner function
            yield from _names(constant)
