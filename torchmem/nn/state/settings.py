"""How a circuit is run, as opposed to what it stores."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar
from weakref import WeakSet

from torch import nn

from torchmem import _checks
from torchmem.circuit.solver import Solver
from torchmem.errors import AccuracyWarning

M = TypeVar("M", bound=nn.Module)

ENGINES = ("ode", "closed_form")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """See ``configure``."""

    tau: float | None = None
    engine: str = "ode"
    solver: Solver = Solver()  # noqa: RUF009 (frozen)
    polarity_switches: bool = True
    read_voltage: float | None = None
    signal: str = "block"

    def __post_init__(self) -> None:
        for name in ("tau", "read_voltage"):
            object.__setattr__(self, name, _checks.optional_positive(name, getattr(self, name)))
        _checks.one_of("engine", self.engine, ENGINES)
        _checks.one_of("signal", self.signal, ("block", "pulse"))
        _checks.flag("polarity_switches", self.polarity_switches)
        if self.solver is None:
            object.__setattr__(self, "solver", Solver())
        if not isinstance(self.solver, Solver):
            raise TypeError(
                f"solver must be a torchmem.Solver, such as Solver(method='rk4'), "
                f"got {self.solver!r}"
            )

    def changed(self, **changes: Any) -> Settings:
        for name in changes:
            _checks.one_of("a setting", name, SETTING_NAMES)
        return replace(self, **changes)

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Settings:
        return cls(**{**values, "solver": Solver(**values["solver"])})


SETTING_NAMES = tuple(field.name for field in fields(Settings))


# A module does not know what holds it, so a change of its settings has to ask all others.
_living: WeakSet[Configurable] = WeakSet()


class Configurable(nn.Module):
    """A module whose settings read and write as attributes: ``net.engine = "closed_form"``."""

    _settings: Settings

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        _living.add(module := super().__new__(cls))  # copies and unpickled modules too
        return module

    def _overrules(self, layer: nn.Module) -> bool:
        """Whether ``layer``, as a part of this module, runs under this module's settings."""
        return False

    @property
    def engine(self) -> str:
        """``"ode"`` or ``"closed_form"``."""
        return self._settings.engine

    @property
    def solver(self) -> Solver:
        return self._settings.solver

    @property
    def polarity_switches(self) -> bool:
        return self._settings.polarity_switches

    # `signal` is no property, since a user's own layer or Sequential may have one of that name.
    def __getattr__(self, name: str) -> Any:
        if name == "signal" and not self._has_own(name):
            return self._settings.signal
        return super().__getattr__(name)

    def _has_own(self, name: str) -> bool:
        return any(
            name in held for held in (vars(self), self._modules, self._buffers, self._parameters)
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in SETTING_NAMES and not self._has_own(name):
            configure(self, **{name: value})
        else:
            super().__setattr__(name, value)

    def _settings_repr(self) -> list[str]:
        default = Settings()
        return [
            f"{name}={getattr(self._settings, name)!r}"
            for name in SETTING_NAMES
            if getattr(self._settings, name) != getattr(default, name)
        ]


def configure(net: M, **settings: Any) -> M:
    """Change how every circuit in ``net`` is run, whatever the class of ``net``. Returns ``net``.

    Args:
        tau: The length of a phase of the block signal, in seconds. With None, a signal of 1 moves
            a flux by 5% of the memristor's flux scale; on a device with thresholds, it is the
            device's ``read_time``.
        engine: ``"ode"`` integrates all four phases and decodes at T/2. ``"closed_form"`` uses
            Theorem 1 and is a matrix product.
        solver: A ``Solver``.
        polarity_switches: Whether neurons sit between switches that follow the block signal.
            Without them, only odd activations bring the flux back.
        read_voltage: The voltage that stands for a signal of 1. With None, the memristor's own.
        signal: ``"block"``, or ``"pulse"``: one positive pulse of length τ, decoded at its end,
            as other chips read. It leaves the flux where it has carried it.
    """
    _checks.module("net", net)
    modules = [module for module in net.modules() if isinstance(module, Configurable)]
    if not modules:
        raise ValueError(f"{type(net).__name__} has no memristive layer; call to_memristive first")
    changed = [module._settings.changed(**settings) for module in modules]
    for other in list(_living) if modules == [net] else ():
        theirs = vars(other).get("_settings")
        if (
            theirs
            and isinstance(other, Configurable)
            and other._overrules(net)
            and theirs.changed(**settings) != theirs
        ):
            _checks.warn(
                "this layer is part of a coupled circuit, which keeps its own "
                f"{' and '.join(settings)}; the new value holds only when the layer is called "
                "alone. Use configure(net, ...) for the whole circuit, or convert with "
                "per_layer={name: {...}} to give the layer a circuit of its own",
                AccuracyWarning,
            )
            break
    for module, new in zip(modules, changed, strict=True):
        module._settings = new
    return net


def set_own_settings(module: Any, settings: Settings | None) -> None:
    """For one module and not its children. None is for a module that stops being memristive."""
    if settings is None:
        del module._settings
        vars(module).pop("_planned", None)
        _living.discard(module)
    else:
        _living.add(module)
        module._settings = settings
