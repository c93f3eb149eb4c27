"""What a model's own code and attributes reveal about how it uses its layers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import partial
from types import CodeType, FunctionType, MethodType

from torch import nn

from torchmem.errors import ConversionError
from torchmem.nn.digital import CONVERTIBLE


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


def _attributes(module: nn.Module) -> Iterator[tuple[str, object]]:
    """Whatever ``module`` holds outside torch's own registries, by attribute."""
    for name, value in vars(module).items():
        if name not in ("_modules", "_parameters", "_buffers") and not name.endswith("_hooks"):
            yield from ((name, held) for held in _held(value))


def count_references(model: nn.Module) -> Counter[nn.Module]:
    """How many places hold each module: as a child, or in a plain list, dict or bound method."""
    counts: Counter[nn.Module] = Counter()
    for module in model.modules():
        counts.update(child for child in module._modules.values() if child is not None)
        held = (value for _, value in _attributes(module) if isinstance(value, nn.Module))
        counts.update(other for other in held if other is not module)
    return counts


def unregistered_modules(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """Modules that only a plain container holds, and that torch therefore does not list."""
    known = set(model.modules())
    for name, module in model.named_modules():
        for attribute, value in _attributes(module):
            if isinstance(value, nn.Module) and value not in known:
                known.add(value)
                yield f"{name}.{attribute}".lstrip("."), value


def refuse_closures(model: nn.Module) -> None:
    """A function is not copied with its model, so it would go on calling the digital layers."""
    holders = {m for m in model.modules() if any(isinstance(p, CONVERTIBLE) for p in m.modules())}
    for name, module in model.named_modules():
        for attribute, value in _attributes(module):
            if isinstance(value, FunctionType) and any(
                isinstance(held, nn.Module) and held in holders for held in _held(_captured(value))
            ):
                raise ConversionError(
                    f"{f'{name}.' if name else ''}{attribute} is a function that holds on to "
                    "layers of the digital model, and would still call them after conversion; "
                    f"make it a method of {type(module).__name__}"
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
    names: set[str] = set()
    pending = ["forward"]
    while pending:
        method = getattr(type(module), pending.pop(), None)
        method = getattr(method, "__wrapped__", method)
        if isinstance(method, FunctionType) and not method.__module__.startswith("torch."):
            new = set(_names(method.__code__)) - names
            names |= new
            pending += new
    return names


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # a comprehension or an inner function
            yield from _names(constant)
