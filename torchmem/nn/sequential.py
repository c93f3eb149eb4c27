"""A sequence of modules in which consecutive crossbars are one coupled circuit."""

from __future__ import annotations

from collections import Counter, OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from torch import Tensor, nn

from torchmem import _checks
from torchmem.circuit.solver import Solver
from torchmem.memristors import kinds
from torchmem.nn.activations import DROPOUTS, is_inert, neuron_fault
from torchmem.nn.circuits import links
from torchmem.nn.circuits.trace import Trace, simulate
from torchmem.nn.circuits.wiring import Member, Wiring
from torchmem.nn.interop.digital import CONVERTIBLE
from torchmem.nn.interop.hooks import any_hooks, has_hooks
from torchmem.nn.interop.opaque import opaque
from torchmem.nn.layer import CrossbarLayer, crossbar_layers
from torchmem.nn.linear import MemristiveLinear
from torchmem.nn.state.checkpoint import Checkpointed, check_same, describe_activation
from torchmem.nn.state.settings import Settings

Step = tuple[str, nn.Module]


@dataclass(frozen=True)
class CoupledLayers:
    """Consecutive steps that are one circuit: crossbars, their activations and inert modules."""

    modules: tuple[nn.Module, ...]
    wiring: Wiring

    def __call__(self, x: Tensor) -> Tensor:
        last = self.wiring.members[-1].layer
        assert isinstance(last, MemristiveLinear)
        if any_hooks(self.modules):
            with links.called_in_turn(self.wiring):
                return _call_each(self.modules, x)
        (drive,) = self.wiring.drives(x)
        return _call_each(
            (last._modules["activation"], *self.modules[self.modules.index(last) + 1 :]), drive
        )


def _call_each(modules: Sequence[Any], x: Any) -> Any:
    for module in modules:
        if type(module) not in DROPOUTS:
            x = module(x)
    return x


class MemristiveSequential(Checkpointed, nn.Sequential):
    """The paper's circuit: crossbars whose neurons drive the next crossbar's columns.

    It indexes, slices and iterates like ``nn.Sequential``. An activation may be a layer's own or
    the module after it. Dropout is inactive, in training mode too. Any other module, such as a
    ``Flatten`` or a final softmax, is computed digitally, and ends the circuit before it.

    Args:
        layers: ``MemristiveLinear`` layers and the modules around them, or one ``OrderedDict``.
        tau, engine, solver, polarity_switches, read_voltage: See ``configure``. Each is also an
            attribute that can be set.
    """

    _planned: tuple[object, list[tuple[str, nn.Module | CoupledLayers]]] | None = None

    def __init__(
        self,
        *layers: Any,
        tau: float | None = None,
        engine: str = "ode",
        solver: Solver | None = None,
        polarity_switches: bool = True,
        read_voltage: float | None = None,
    ) -> None:
        super().__init__(*layers)
        self._settings = Settings(
            tau=tau,
            engine=engine,
            solver=Solver() if solver is None else solver,
            polarity_switches=polarity_switches,
            read_voltage=read_voltage,
        )
        for name, module in self._modules.items():
            if module is None or isinstance(module, CONVERTIBLE):
                raise TypeError(
                    f"{_checks.label(name)} is {type(module).__name__}, not a crossbar; use "
                    "MemristiveLinear.from_linear, or convert the whole model with to_memristive"
                )
        if not self.layers:
            raise ValueError("MemristiveSequential needs at least one memristive layer")
        self._plan()

    @property
    def layers(self) -> list[CrossbarLayer]:
        """The crossbars alone, numbered as in ``Programmer``."""
        return [module for module in self.modules() if isinstance(module, CrossbarLayer)]

    @property
    def tau(self) -> float:
        """The length of a phase of the block signal, in seconds."""
        return min(layer._tau(self._settings) for layer in self.layers)

    @property
    def read_voltage(self) -> float:
        """The voltage that stands for a signal of 1 at the first crossbar."""
        return self.layers[0]._read_voltage(self._settings)

    @opaque
    def forward(self, input: Any) -> Any:
        """Send ``input`` through the circuit as block signals. Changes no state."""
        return _call_each([step for _, step in self._plan()], input)

    def simulate(self, x: Tensor, times: Tensor | Sequence[float] | None = None) -> Trace:
        """Voltages, currents and fluxes during the block signal. Changes no state.

        Args:
            x: What ``forward`` takes.
            times: 1-D, in any order, within [0, 4·tau]; 0 is the start of the block signal. None
                is 101 even times.
        """
        plan = self._plan()
        runs = {at: step for at, (_, step) in enumerate(plan) if isinstance(step, CoupledLayers)}
        if len(runs) != 1:
            starts = ", ".join(repr(plan[at][0]) for at in runs) or "none"
            raise ValueError(
                f"this needs exactly one coupled circuit, but there are {len(runs)} (starting at: "
                f"{starts}); choose one with torchmem.simulate(net, x, circuit=...)"
            )
        ((at, run),) = runs.items()
        return simulate(run.wiring, _call_each([step for _, step in plan[:at]], x), times)

    def _flattened(self, prefix: str = "") -> Iterator[Step]:
        """The modules in order, looking into nested sequences that run the same way."""
        for name, module in self._modules.items():
            assert module is not None
            if (
                type(module) is MemristiveSequential
                and module._settings == self._settings
                and not has_hooks(module)
            ):
                yield from module._flattened(f"{prefix}{name}.")
            else:
                yield f"{prefix}{name}", module

    def _plan(self, prefix: str = "") -> list[tuple[str, nn.Module | CoupledLayers]]:
        """The steps, with each circuit gathered into one. Remembered with all that it rests on."""
        steps = list(self._flattened(prefix))
        key = steps, self._settings, [_traits(module) for _, module in steps]
        if self._planned is None or self._planned[0] != key:
            vars(self)["_planned"] = key, self._grouped(steps)
        assert self._planned is not None
        return self._planned[1]

    def _grouped(self, steps: list[Step]) -> list[tuple[str, nn.Module | CoupledLayers]]:
        uses = Counter(module for _, module in steps)
        groups: list[tuple[bool, list[Step]]] = []
        for step in steps:
            module = step[1]
            couples = (
                isinstance(module, MemristiveLinear)
                and type(module).forward is MemristiveLinear.forward
                and not module._standalone
                and not links.sums_digitally(module)
                and not links.link_of(module)  # its circuit reaches beyond this module
                and uses[module] == 1  # one array cannot stand at two places of a circuit
            )
            # Devices with thresholds, those without, and drawn ones are each run their own way.
            joins = couples and bool(groups) and kind_of(groups[-1][1][0][1]) == kind_of(module)
            if groups and groups[-1][0] and (joins or is_inert(module) or _is_neuron(module)):
                groups[-1][1].append(step)
            else:
                groups.append((couples, [step]))
        return [(group[0][0], self._run(group)) if run else group[0] for run, group in groups]

    def _run(self, steps: list[Step]) -> CoupledLayers:
        found: list[tuple[str, MemristiveLinear, list[nn.Module]]] = []
        for name, module in steps:
            if isinstance(module, MemristiveLinear):
                found.append((name, module, [module.activation]))
            elif not is_inert(module):
                found[-1][2].append(module)
        for (before, source, _), (name, layer, _) in pairwise(found):
            if source.out_features != layer.in_features:
                raise ValueError(
                    f"{_checks.label(name)} takes {layer.in_features} inputs, but "
                    f"{_checks.label(before)} gives {source.out_features}"
                )
        members = tuple(Member(name, layer, composed(parts)) for name, layer, parts in found)
        return CoupledLayers(tuple(module for _, module in steps), Wiring(members, self._settings))

    def _overrules(self, layer: nn.Module) -> bool:
        if layer not in self._modules.values():
            return False
        runs = (step for _, step in self._plan() if isinstance(step, CoupledLayers))
        return any(layer in run.modules for run in runs)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_planned"}

    def __getitem__(self, idx: slice | int) -> Any:
        if not isinstance(idx, slice):
            return super().__getitem__(idx)
        modules: Any = OrderedDict(list(self._modules.items())[idx])
        # Not through __init__, which refuses a slice without a crossbar or with an excluded layer.
        part = MemristiveSequential.__new__(MemristiveSequential)
        nn.Sequential.__init__(part, modules)
        part.training, part._settings = self.training, self._settings
        return part

    def _activations(self) -> dict[str, str]:
        children = self._modules.items()
        neurons = {
            name: m for name, m in children if m is not None and not is_inert(m) and _is_neuron(m)
        }
        return {name: describe_activation(module) for name, module in neurons.items()}

    def _description(self) -> dict[str, Any]:
        return super()._description() | {"activations": self._activations()}

    def _restored(self, description: dict[str, Any]) -> dict[str, Any]:
        ours, theirs = self._activations(), description["activations"]
        for name in sorted(ours.keys() | theirs.keys()):
            check_same(f"activation {name!r}", ours.get(name), theirs.get(name))
        return super()._restored(description)

    def extra_repr(self) -> str:
        return ", ".join(self._settings_repr())


def plan_of(sequential: MemristiveSequential) -> list[tuple[str, nn.Module | CoupledLayers]]:
    """What a call goes through, in order and by name, with each circuit as one step."""
    return sequential._plan()


def kind_of(module: nn.Module) -> object:
    """Equal for layers whose devices can be in one circuit."""
    if not isinstance(module, CrossbarLayer):
        return None
    return type(kinds.kind_of(module.memristor))


def _traits(module: nn.Module) -> tuple[object, ...]:
    """What a plan may depend on of a module, besides which object it is."""
    if not isinstance(module, MemristiveLinear):
        return type(module), module.training
    sizes, neuron = (module.in_features, module.out_features), module._modules["activation"]
    training = neuron is not None and neuron.training
    return (
        type(module),
        module._standalone,
        module._hardware,
        module.memristor,
        sizes,
        neuron,
        training,
    )


def _is_neuron(module: nn.Module) -> bool:
    return not isinstance(module, CrossbarLayer) and neuron_fault(module) is None


def composed(activations: list[nn.Module]) -> nn.Module:
    """Activations in a row, as one neuron."""
    active = [module for module in activations if not is_inert(module)] or activations[:1]
    return active[0] if len(active) == 1 else _Composition(active)


class _Composition(nn.Sequential):
    """Several activations in a row, as one neuron."""

    def __init__(self, parts: list[nn.Module]) -> None:
        super().__init__(*parts)
        self.training = any(part.training for part in parts)

    def _get_name(self) -> str:
        return "+".join(part._get_name() for part in self)

    def forward(self, input: Tensor) -> Tensor:
        for part in self:
            input = part.forward(input)
        return input


def circuits_of(net: nn.Module) -> list[Wiring]:
    """Every circuit of any module, in the order of its layers."""
    named = crossbar_layers(net)
    order = {layer: position for position, layer in enumerate(named.values())}
    found, coupled = _circuits_by_layers(net, named)
    for name, layer in named.items():
        if coupled[layer] > 1:
            raise ValueError(f"{_checks.label(name)} is part of two circuits; give each its own")
    # A layer that is also reached alone, under another name, belongs to its circuit.
    kept = [wiring for layers, wiring in found.items() if len(layers) > 1 or not coupled[layers[0]]]
    return sorted(kept, key=lambda wiring: order[wiring.members[0].layer])


def in_two_circuits(net: nn.Module) -> list[CrossbarLayer]:
    """The layers of a Sequential that is used in two places, with other neighbours in each."""
    _, coupled = _circuits_by_layers(net, crossbar_layers(net))
    return [layer for layer, count in coupled.items() if count > 1]


def _circuits_by_layers(
    net: nn.Module, named: dict[str, CrossbarLayer]
) -> tuple[dict[tuple[CrossbarLayer, ...], Wiring], Counter[CrossbarLayer]]:
    """The circuits, and in how many of those with several layers each layer is."""
    linked = links.circuits_among({layer: name for name, layer in named.items()})
    found: dict[tuple[CrossbarLayer, ...], Wiring] = {}
    for wiring in _walk(net, ""):
        wiring = linked.get(wiring.members[0].layer, wiring)
        found.setdefault(tuple(member.layer for member in wiring.members), wiring)
    return found, Counter(layer for layers in found if len(layers) > 1 for layer in layers)


def members_of(net: nn.Module) -> list[Member]:
    """The layers of every circuit of any module, each with its name and neuron."""
    return [member for wiring in circuits_of(net) for member in wiring.members]


def _walk(module: nn.Module, name: str) -> Iterator[Wiring]:
    prefix = f"{name}." if name else ""
    if isinstance(module, CrossbarLayer):
        yield Wiring.alone(module, name)
    elif isinstance(module, MemristiveSequential):
        for step_name, step in module._plan(prefix):
            yield from [step.wiring] if isinstance(step, CoupledLayers) else _walk(step, step_name)
    else:
        for child_name, child in module.named_children():
            yield from _walk(child, prefix + child_name)
