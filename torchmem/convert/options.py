"""The options of a conversion, for the whole model and layer by layer."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from fnmatch import fnmatchcase
from typing import Any

from torch import nn

from torchmem import _checks
from torchmem.circuit.imperfections import IDEAL, Imperfections, checked_imperfections
from torchmem.circuit.mapping import MAPPINGS
from torchmem.circuit.statistics import Statistics, checked_statistics
from torchmem.circuit.tiles import checked_tile
from torchmem.convert.eligibility import why_digital
from torchmem.convert.parts import part_names
from torchmem.encoding.settings import Encoding, checked_encoding
from torchmem.memristors import Memristor
from torchmem.memristors.drawn import DrawnCell
from torchmem.nn.state.buffers import checked_memristor
from torchmem.nn.state.settings import SETTING_NAMES, Settings

Selector = str | type[nn.Module] | nn.Module
"""A qualified name, a pattern such as ``"encoder.*.fc"``, a module class or a module."""


@dataclass(frozen=True, kw_only=True)
class LayerOptions:
    """What may differ from layer to layer. See ``to_memristive``."""

    memristor: Memristor | None = None
    epsilon: float | None = None
    gain: float | None = None
    differential: bool = True
    fold_batch_norm: bool = True
    coupled: bool | str = True
    imperfections: Imperfections | None = None
    tile: tuple[int, int] | None = None
    mapping: str = "centred"
    digital_bias: bool = False
    statistics: Statistics | None = None
    encoding: Encoding | None = None
    settings: Settings = field(default_factory=Settings)

    def __post_init__(self) -> None:
        checked_memristor(self.memristor)
        for name in ("epsilon", "gain"):
            _checks.optional_positive(name, getattr(self, name))
        for name in ("differential", "fold_batch_norm", "digital_bias"):
            _checks.flag(name, getattr(self, name))
        if not isinstance(self.coupled, bool) and self.coupled != "trace":
            kind = ValueError if isinstance(self.coupled, str) else TypeError
            raise kind(f'coupled must be True or False, or "trace", got {self.coupled!r}')
        if self.imperfections is not None:
            checked_imperfections(self.imperfections)
        object.__setattr__(self, "tile", checked_tile(self.tile, self.differential))
        _checks.one_of("mapping", self.mapping, MAPPINGS)
        object.__setattr__(self, "encoding", checked_encoding(self.encoding))
        if self.encoding is not None and self.gain is not None:
            raise ValueError("an encoding sets a layer's scales, so it does not go with a gain")
        if checked_statistics(self.statistics) is not None and self.memristor is not None:
            raise ValueError(
                "statistics describe the cells themselves, so they do not go with a memristor; "
                f"leave out one of {self.statistics!r} and {self.memristor!r}"
            )

    @property
    def law(self) -> Memristor | None:
        if self.statistics is None:
            return self.memristor
        return DrawnCell(top=self.statistics.conductances[-1])

    @property
    def flaws(self) -> Imperfections:
        return self.imperfections or IDEAL

    def shares_signal_with(self, other: LayerOptions) -> bool:
        """Whether layers with these two sets of options can run under one block signal."""
        same_skew = self.flaws.timing_skew == other.flaws.timing_skew
        return bool(self.coupled) and same_skew and self.settings == other.settings

    def changed(self, changes: Mapping[str, Any], also_known: Iterable[str] = ()) -> LayerOptions:
        own = [option.name for option in fields(self) if option.name != "settings"]
        _checks.options(changes, [*own, *SETTING_NAMES, *also_known])
        settings = self.settings.changed(**{k: v for k, v in changes.items() if k in SETTING_NAMES})
        return replace(self, settings=settings, **{k: v for k, v in changes.items() if k in own})


class Selection:
    """What ``include``, ``exclude`` and ``per_layer`` say of a model's modules, by their names.

    Attributes:
        parts: The names of the layers that the conversion is going to make.
        options: Where several entries of ``per_layer`` apply, the later one wins.
    """

    def __init__(
        self,
        model: nn.Module,
        common: LayerOptions,
        include: Selector | Iterable[Selector],
        exclude: Selector | Iterable[Selector],
        per_layer: Mapping[Selector, Mapping[str, Any]] | None,
    ) -> None:
        self._model, self._modules = model, dict(model.named_modules(remove_duplicate=False))
        self.parts: list[str] = []
        self.included = self._names(model if include == "all" else include, "include")
        self.parts += part_names(model, self.included)
        self.included.update(self.parts)
        self.excluded = self._names(exclude, "exclude")
        self.options = dict.fromkeys([*self._modules, *self.parts], common)
        if per_layer is None:
            return
        if not isinstance(per_layer, Mapping) or not all(
            isinstance(changes, Mapping) for changes in per_layer.values()
        ):
            raise TypeError(f"per_layer must be like {{'fc1': {{'gain': 1.0}}}}, got {per_layer!r}")
        for selector, changes in per_layer.items():
            common.changed(changes)  # a mistake shows even if a class selects nothing
            for name in self._select(selector, "per_layer"):
                self.options[name] = self.options[name].changed(changes)

    def converts(self, name: str, module: nn.Module) -> bool:
        return name not in self.excluded and why_digital(module, name in self.included) is None

    def _names(self, given: Any, argument: str) -> set[str]:
        single = isinstance(given, str | type | nn.Module) or not isinstance(given, Iterable)
        selectors = [given] if single else given
        return {name for selector in selectors for name in self._select(selector, argument)}

    def _select(self, selector: Selector, argument: str) -> set[str]:
        """The selected modules and all inside them, under every name that they have.

        The name of a parameter selects its module without what is inside it.
        """
        modules, others = self._modules, set[str]()
        if isinstance(selector, str):

            def matches(name: str) -> bool:
                return name == selector or fnmatchcase(name, selector)

            hits = [module for name, module in modules.items() if matches(name)]
            others = set(filter(matches, self.parts))
            if not hits and not others:
                named = filter(matches, dict(self._model.named_parameters(remove_duplicate=False)))
                owners = {modules[name.rpartition(".")[0]] for name in named}
                others = {name for name, module in modules.items() if module in owners}
        elif isinstance(selector, type):
            hits = [module for module in modules.values() if isinstance(module, selector)]
        elif isinstance(selector, nn.Module):
            hits = [module for module in modules.values() if module is selector]
        else:
            raise TypeError(f"{argument} takes names, module classes or modules, got {selector!r}")
        # A class may stand in a list meant for many models; a name that finds nothing is a mistake.
        if not hits and not others and not isinstance(selector, type):
            names = [name for name, module in modules.items() if name and module._parameters]
            shown = ", ".join(map(repr, names[:12])) + (", …" if len(names) > 12 else "")
            raise ValueError(
                f"{argument}: the model has no module {selector!r}; its layers are {shown}"
            )
        inside = {part for module in hits for part in module.modules()}
        found = {name for name, module in modules.items() if module in inside}
        return found | others | {name for name in self.parts if name.rpartition(".")[0] in found}
