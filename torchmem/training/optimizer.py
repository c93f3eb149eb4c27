"""``ChipOptimizer``: any torch optimiser, with its steps sent to the memristors."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchmem import _checks
from torchmem._former_names import renamed
from torchmem._tensors import is_finite
from torchmem.chip.reference import mark_learnt
from torchmem.errors import CheckpointError
from torchmem.nn.circuits.gradients import excuse, lend_parameters, lent_parameters
from torchmem.nn.handle import Handle, handles_of
from torchmem.nn.interop.opaque import opaque
from torchmem.nn.interop.private import optimizer_hooks
from torchmem.nn.sequential import circuits_of, members_of
from torchmem.nn.state.undo import AllOrNothing
from torchmem.programming.settings import per_layer
from torchmem.training.bill import TrainingCost
from torchmem.training.circuit_step import CircuitStep
from torchmem.training.descent import rates_of
from torchmem.training.learning_layer import BY_PRODUCTS, LearningLayer, refuse_replicas

UPDATES = ("mixed", "verified", "outer", "tiki-taka")
# The share of ε that a sum must reach. At exactly a half, a pulse could call for its reverse.
ROUNDINGS = {"down": 1.0, "nearest": 0.501}
FORMAT = 2  # format 1 has no fast arrays, and opens as it is


def _of_the_stepper(name: str) -> Any:
    return property(attrgetter(f"_stepper.{name}"), lambda self, v: setattr(self._stepper, name, v))


class ChipOptimizer(Optimizer):
    """Trains a converted network on its chip: ``step`` pulses the memristors.

    The forward pass is the chip's. The backward pass is digital, with the weights that the chip
    holds. While this optimiser lives, each crossbar has the parameters ``weight`` and ``bias`` in
    ``net.parameters()``: what the optimiser takes the weights to be, unsent steps included. Making
    it reads every memristor, and changes none.

    Args:
        net: Any module with memristive layers. Its digital parameters train along.
        optimizer: The class of the torch optimiser that makes the steps, or a function like it.
        update: ``"mixed"`` sums the steps, and sends a pulse for each ε without verifying.
            ``"verified"`` writes the cells whose sum has passed ε by write-verify. ``"outer"`` is
            plain SGD on whole arrays, with rows closed for times in proportion to their errors,
            or by coincidences of whole pulses. ``"tiki-taka"`` sends those to a second array, and
            sums what it reads there; that suits asymmetric devices.
        params: A function from ``net`` to the parameters, or groups of them, that are to learn.
            By default all do.
        epsilon: ε, the least change of a memductance that is sent, in the memristor's units: one
            value, or one per layer. By default a 50th of the working range, if the instrument
            allows that. With whole pulses, it is what one does in the middle of the range.
        grow: Whether a layer's gain rises when its weights fill their range, and its calibrated
            ranges widen with its signals.
        rounding: How a sum becomes blind pulses. ``"down"`` waits for a whole ε, so the chip lags
            behind the optimiser. ``"nearest"`` follows more closely, with more pulses.
        options: For ``optimizer``, such as ``lr``.
    """

    defaults, state, param_groups = map(_of_the_stepper, ("defaults", "state", "param_groups"))

    rounding = "down"

    def __init__(
        self,
        net: nn.Module,
        optimizer: Callable[..., Optimizer],
        update: str = "mixed",
        *,
        params: Callable[[Any], Iterable[Any]] | None = None,
        epsilon: float | Sequence[float | None] | None = None,
        grow: bool = True,
        rounding: str = "down",
        **options: Any,
    ) -> None:
        _check_arguments(net, optimizer, params)
        self.net, self.update = net, _checks.one_of("update", update, UPDATES)
        self.rounding = _checks.one_of("rounding", rounding, ROUNDINGS)
        if rounding != "down" and update in ("verified", "outer"):
            raise ValueError(f"update={update!r} rounds no sums into pulses; leave out rounding")
        layers, grow = [handle.layer for handle in handles_of(net)], _checks.flag("grow", grow)
        self._epsilons = dict(zip(layers, per_layer("epsilon", epsilon, len(layers)), strict=True))
        self._steps_made = 0
        before = [lent_parameters(layer) for layer in layers]
        with torch.inference_mode(False):
            self._learners = {m.layer: LearningLayer(m, update, grow) for m in members_of(net)}
            try:
                for layer, learner in self._learners.items():
                    lend_parameters(layer, learner.lent)
                chosen = net.parameters() if params is None else params(net)
                self._stepper = self._checked(optimizer(chosen, **options))
                self._choose_learners()
                self._prepare()
            finally:
                for layer in layers:
                    lend_parameters(layer, None)
                for layer, lent in zip(layers, before, strict=True):
                    lend_parameters(layer, lent)
        self._take_over()

    def _checked(self, inner: Optimizer) -> Optimizer:
        if not isinstance(inner, Optimizer):
            raise TypeError(f"optimizer must make a torch optimiser, got {type(inner).__name__}")
        for group in inner.param_groups:
            _check_group(group)
        if self.update in BY_PRODUCTS:
            if type(inner) is not torch.optim.SGD:
                raise ValueError(
                    f"update={self.update!r} is plain SGD, so it needs torch.optim.SGD, got "
                    f"{type(inner).__name__}; for other optimisers use update='mixed'"
                )
            for learner in self._learners.values():
                rates_of(learner, inner.param_groups)
        return inner

    def _choose_learners(self) -> None:
        """Keep the circuits that learn. A layer that does not is still put back after a pulse."""
        chosen = set(self._trained())
        for wiring in circuits_of(self.net):
            learners = [self._learners[member.layer] for member in wiring.members]
            for learner in learners:
                learner.freeze_all_but(chosen)
            if all(chosen.isdisjoint(learner.lent.parameters.values()) for learner in learners):
                for member in wiring.members:
                    del self._learners[member.layer]
        if not self._learners:
            raise ValueError(
                "params gave no parameter of a crossbar; take them from the network that it is "
                "called with, as in params=lambda net: net.head.parameters()"
            )
        if not any(parameter.requires_grad for parameter in self._lent()):
            _checks.warn(
                "no crossbar will learn, as their layers were frozen in the digital model; call "
                "net.requires_grad_() now that the optimiser is made"
            )

    def _take_over(self) -> None:
        """Lend the layers their parameters, for as long as this optimiser lives."""
        super().__setstate__({})  # for torch's hooks
        for layer in self._epsilons:
            excuse(layer)
        for layer, learner in self._learners.items():
            lend_parameters(layer, learner.lent)
            weakref.finalize(self, _take_back, weakref.ref(layer), weakref.ref(learner.lent))

    def _trained(self) -> list[Tensor]:
        return [p for group in self._stepper.param_groups for p in group["params"]]

    def _lent(self) -> list[Tensor]:
        return [p for learner in self._learners.values() for p in learner.lent.parameters.values()]

    @property
    def cost(self) -> TrainingCost:
        """The pulses, reads, chip time and energy of the training so far."""
        layers = (cost for learner in self._learners.values() for cost in learner.costs())
        return TrainingCost(self._steps_made, tuple(layers))

    @opaque
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Make the inner optimiser's step, and send it to the chip. Returns what that returns.

        A step that fails or is interrupted leaves the chip as it was, and drops the unsent steps.
        Digital parameters and the inner optimiser's state, such as Adam's moments, stay ahead.

        Raises:
            ValueError: If a gradient is NaN or infinite. Nothing has changed then.
        """
        loss, circuits = self._look(closure)
        by_products = circuits if self.update in BY_PRODUCTS else []
        for circuit in by_products:
            with self._in_full_precision():
                circuit.plan(self.param_groups)
        calls = 0

        def evaluate() -> Any:
            """An optimiser such as L-BFGS tries several weights, and each must be on the chip."""
            nonlocal calls, loss, circuits
            if (calls := calls + 1) > 1:
                self._send(circuits)
                loss, circuits = self._look(closure)
            return loss

        fast = (learner.fast.layer for learner in self._learners.values() if learner.fast)
        try:
            with AllOrNothing(*self._epsilons, *fast):
                for circuit in by_products:
                    with self._in_full_precision():
                        circuit.descend()
                result = self._stepper.step() if closure is None else self._stepper.step(evaluate)
                self._send(circuits)
        except BaseException:  # the ledgers have run ahead of the network
            for learner in self._learners.values():
                learner.start_over()
            raise
        self._steps_made += 1
        for learner in (learner for circuit in circuits for learner in circuit.crowded):
            learner.warn_of_range()
        return result

    def _look(self, closure: Callable[[], Any] | None) -> tuple[Any, list[CircuitStep]]:
        """The loss, and the circuits as the closure leaves them: it may age or write the chip."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        circuits = self._prepare()
        for parameter in self._trained():
            if (gradient := parameter.grad) is not None:
                values = gradient.coalesce().values() if gradient.is_sparse else gradient
                self._check_finite(parameter, values, "the gradient of {}")
        return loss, circuits

    @contextmanager
    def _in_full_precision(self) -> Iterator[None]:
        """The chip's physics is no part of a graph, and no business of the caller's autocast."""
        device = next(iter(self._learners)).gain.device.type
        with torch.no_grad(), torch.autocast(device, enabled=False):
            yield

    def _prepare(self) -> list[CircuitStep]:
        """The circuits that learn, as they are now, with their ledgers up to date."""
        with self._in_full_precision():
            return [
                CircuitStep(wiring, self.update, self._learners, self._epsilons)
                for wiring in circuits_of(self.net)
                if any(member.layer in self._learners for member in wiring.members)
            ]

    def _check_finite(self, parameter: Tensor, values: Tensor, what: str) -> None:
        if is_finite(values) or values.isfinite().all():
            return
        for learner in self._learners.values():
            learner.turn_back()
        names = (repr(name) for name, p in self.net.named_parameters() if p is parameter)
        subject = what.format(next(names, "a parameter"))
        raise ValueError(f"{subject} is NaN or infinite, so no pulse was sent")

    def _send(self, circuits: Sequence[CircuitStep]) -> None:
        for parameter in self._lent():
            self._check_finite(parameter, parameter, "the optimiser's step for {}")
        with self._in_full_precision():
            for layer in self._epsilons:  # a frozen one too: the others learn around it
                mark_learnt(Handle("", layer))
            for circuit in circuits:
                circuit.give(ROUNDINGS[self.rounding])
            for circuit in circuits:  # apart, as copying a large layer empties the caches
                circuit.store()

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._stepper.zero_grad(set_to_none)
        for learner in self._learners.values():
            if learner.lent.products:
                learner.lent.products.clear()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """The crossbar parameters of a circuit that ``params`` left out cannot be added later."""
        self._stepper.add_param_group(param_group)
        try:
            _check_group(added := self.param_groups[-1])
            if not added["params"]:
                raise ValueError(
                    "the new group is empty. A circuit that params left out has no parameters to "
                    "add: make the optimiser with them, and freeze them with requires_grad_(False) "
                    "until they are to learn"
                )
        except ValueError:
            self.param_groups.pop()
            raise
        for learner in self._learners.values():
            learner.thaw(set(added["params"]))

    def state_dict(self) -> dict[str, Any]:
        """The inner optimiser's state, and under ``"chip"`` the unsent steps, noise and costs."""
        for hook in optimizer_hooks(self, "state_dict_pre"):
            hook(self)
        layers = {one.handle.name: one.state_dict() for one in self._learners.values()}
        chip = {"format": FORMAT, "update": self.update, "steps": self._steps_made}
        state = self._stepper.state_dict() | {"chip": chip | {"layers": layers}}
        for change in optimizer_hooks(self, "state_dict_post"):
            state = change(self, state) or state
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load the network's state of the same moment too, before or after.

        Raises:
            CheckpointError: If the state does not fit. Nothing was loaded.
        """
        for change in optimizer_hooks(self, "load_state_dict_pre"):
            state_dict = change(self, dict(state_dict)) or state_dict
        if misfit := self._misfit(state_dict.get("chip")):
            raise CheckpointError(f"cannot load this state into a ChipOptimizer: {misfit}")
        try:
            self._stepper.load_state_dict({k: v for k, v in state_dict.items() if k != "chip"})
        except ValueError as error:
            raise CheckpointError(f"cannot load this state into a ChipOptimizer: {error}") from None
        self._steps_made = state_dict["chip"]["steps"]
        for learner in self._learners.values():
            learner.load_state_dict(state_dict["chip"]["layers"][learner.handle.name])
        for hook in optimizer_hooks(self, "load_state_dict_post"):
            hook(self)

    def _misfit(self, chip: Any) -> str | None:
        if not isinstance(chip, dict) or {"format", "update", "steps", "layers"} - chip.keys():
            return "it has no entry 'chip' with the unsent steps, so it is another optimiser's"
        if chip["format"] > FORMAT:
            return f"it has format {chip['format']}, and this torchmem reads up to {FORMAT}"
        if chip["update"] != self.update:
            return f"it is of update={chip['update']!r}, not {self.update!r}"
        ours = {learner.handle.name: learner for learner in self._learners.values()}
        if ours.keys() != chip["layers"].keys():
            return f"it is for the layers {list(chip['layers'])}, not {list(ours)}"
        for name, learner in ours.items():
            if misfit := learner.misfit(chip["layers"][name]):
                return f"for {learner.handle.label}, {misfit}"
        return None

    def __getstate__(self) -> dict[str, Any]:
        kept = ("net", "update", "rounding", "_epsilons", "_steps_made", "_learners", "_stepper")
        return {name: getattr(self, name) for name in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(renamed(state, _pupils="_learners"))
        self._take_over()

    def __repr__(self) -> str:
        return f"ChipOptimizer(update={self.update!r}) around {self._stepper!r}"


def _check_arguments(net: Any, optimizer: Any, params: Any) -> None:
    if not isinstance(net, nn.Module):
        raise TypeError(f"net must be the network itself, not its parameters; got {type(net)}")
    for module in net.modules():
        refuse_replicas(module)
    if isinstance(optimizer, Optimizer) or not callable(optimizer):
        raise TypeError(
            "optimizer must be a class, as in ChipOptimizer(net, torch.optim.Adam, lr=1e-3); got "
            f"an instance of {type(optimizer).__name__}"
        )
    if params is not None and not callable(params):
        raise TypeError(
            "params must be a function, since crossbars have no parameters before this call: "
            f"params=lambda net: net.head.parameters(); got {type(params).__name__}"
        )


def _check_group(group: dict[str, Any]) -> None:
    for tensor in group["params"]:
        if not (isinstance(tensor, nn.Parameter) or tensor.requires_grad):
            raise ValueError(
                f"params has a tensor of shape {tuple(tensor.shape)} that is no parameter, so it "
                "would never learn. A crossbar's .weight and .bias only show what the chip holds; "
                "take layer.parameters(), or layer.named_parameters()"
            )


def _take_back(layer: weakref.ref[Any], lent: weakref.ref[Any]) -> None:
    if (alive := layer()) is not None and lent_parameters(alive) is lent():
        lend_parameters(alive, None)
