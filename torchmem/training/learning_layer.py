"""One layer while it learns: its parameters, its ledger, and keeping the two in step."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchmem import _checks
from torchmem._former_names import renamed
from torchmem.chip.headroom import Headroom
from torchmem.circuit.crossbar import Crossbar
from torchmem.errors import AccuracyWarning
from torchmem.nn.circuits.gradients import LentParameters, lent_parameters
from torchmem.nn.circuits.wiring import Member, Wiring
from torchmem.nn.handle import Handle
from torchmem.nn.interop.private import running_replica
from torchmem.programming.learning.bench import LedgerBench
from torchmem.programming.learning.ledger import Ledger
from torchmem.programming.learning.settings import StepSettings
from torchmem.training.bill import LayerTrainingCost
from torchmem.training.fast_array import FastArray

BY_PRODUCTS = ("outer", "tiki-taka")


class LearningLayer:
    """The ledger is opened once the layer's circuit is known.

    Attributes:
        left: The crossbar as the ledger knows it, or only its checksum; None if it knows none.
        fast: Its second array, under Tiki-Taka.
        setup: The cells, and the way of pulsing them, that the ledger was opened for.
    """

    ledger: Ledger
    fast: FastArray | None = None
    setup: tuple[object, object] | None = None

    def __init__(self, handle: Member, update: str, grows: bool) -> None:
        self.handle, layer = Handle(handle.name, handle.layer), handle.layer
        biased = handle.has_bias or layer.digital_bias is not None
        weight = layer.gain.new_zeros(handle.weight_shape)
        bias = weight.new_zeros(len(weight)) if biased else None
        self.lent = LentParameters(weight, bias, keeps_products=update in BY_PRODUCTS)
        for name, parameter in self.lent.parameters.items():
            parameter.requires_grad_(handle.origin is None or name not in handle.origin.frozen)
        thawed = set(older.thawed if (older := lent_parameters(layer)) else ())
        neuron = handle.neuron.parameters()
        self._neuron = [p for p in neuron if not p.requires_grad or p in thawed]
        self.lent.thawed = list(self._neuron)
        self.headroom = Headroom(self.handle) if grows else None
        self.lent.watch = partial(_watch, self.headroom)
        if update == "tiki-taka" and not handle.hardware.statistics:
            self.fast = FastArray(handle)
        self.left: Crossbar | int | None = None
        self._digital_bias: Tensor | None = None
        self._warned, self._loaded = False, False

    @property
    def may_grow(self) -> bool:
        free = self.handle.layer.differential and self.handle.hardware.gain is None
        return free and self.headroom is not None

    def freeze_all_but(self, chosen: set[Tensor]) -> None:
        for parameter in (*self.lent.parameters.values(), *self._neuron):
            if parameter not in chosen:
                parameter.requires_grad_(False)
        self.lent.thawed = [p for p in self._neuron if p in chosen]

    def thaw(self, added: set[Tensor]) -> None:
        """Undo ``freeze_all_but`` for parameters that join the optimiser later."""
        for parameter in added.intersection((*self.lent.parameters.values(), *self._neuron)):
            parameter.requires_grad_()
        self.lent.thawed += [p for p in self._neuron if p in added]

    def set_up(self, settings: StepSettings, wiring: Wiring, setup: tuple[object, object]) -> None:
        """Open the ledger, for a new layer or for one whose hardware has changed."""
        # A state that was just loaded speaks for other cells too.
        if self.setup is not None and self.setup[0] != setup[0] and not self._loaded:
            self.left, self.fast = None, self.fast and FastArray(self.handle)
        if self.fast is not None:
            self.fast.set_up(wiring)
        self.ledger = Ledger(settings, self.handle.layer, vars(self).get("ledger"))
        self.setup = setup

    def catch_up(self, crossbar: Crossbar, bench: LedgerBench, layer: int) -> None:
        """Read the layer, if something else has changed it since the ledger last saw it."""
        self.fetch_digital_bias()
        if crossbar is not self.left and _checksum(crossbar) != _checksum(self.left):
            self._survey(bench, layer)
        self.left = crossbar

    def _survey(self, bench: LedgerBench, layer: int) -> None:
        """Read every cell. The parameters take the measured weights, and keep unsent steps."""
        if self._loaded:
            _checks.warn(
                f"{self.handle.label} is not as it was when the optimiser's state was saved, so it "
                "is read anew. To resume a run, load the network's state of the same moment too",
                AccuracyWarning,
            )
        ledger, self._loaded = self.ledger, False
        self.collect()
        ledger.switches.copy_(self.handle.layer.switches.reshape(ledger.switches.shape))
        ledger.gain, ledger.immobile, ledger.rewired = float(self.handle.layer.gain), 0, False
        ledger.full[:] = ledger.dead[:] = False
        try:
            bench.read(layer, torch.arange(ledger.cells.numel(), device=ledger.cells.device))
            self.hand_back()
        except BaseException:
            self.start_over()
            raise

    def start_over(self) -> None:
        """After a step that failed: drop the unsent steps, and have the layer read again."""
        self.left = None
        self.ledger.wanted.copy_(self.ledger.held)
        self.turn_back()

    def _parts(self) -> list[tuple[Tensor, Tensor]]:
        """Each parameter that is on the crossbar, with its place in the ledger."""
        wanted = self.ledger.wanted.view(self.handle.weight_shape[0], -1)
        weight, bias = self.lent.weight, self.lent.bias
        if not self.handle.has_bias or bias is None:
            return [(weight, wanted)]
        return [(weight, wanted[:, :-1]), (bias, wanted[:, -1])]

    def collect(self) -> None:
        """From the parameters to the ledger."""
        for parameter, wanted in self._parts():
            wanted.copy_(parameter.detach().reshape(wanted.shape))

    def hand_back(self) -> None:
        """The other way. Through ``data``, since a graph that holds them never reads them."""
        for parameter, wanted in self._parts():
            parameter.data.copy_(wanted.reshape(parameter.shape))

    def fetch_digital_bias(self) -> None:
        """Its parameter follows the buffer, if something else has changed that."""
        bias, known = self.handle.layer.digital_bias, self._digital_bias
        if bias is None or self.lent.bias is None:
            return
        if known is None or not known.to(bias).equal(bias):
            self.lent.bias.data.copy_(bias)
            self._digital_bias = bias.clone()

    def turn_back(self) -> None:
        """After a step that was refused: the parameters are as the last step left them."""
        self.hand_back()
        self._digital_bias = None
        self.fetch_digital_bias()
        if self.headroom is not None:
            self.headroom.forget()

    def settle(self, crossbar: Crossbar) -> None:
        """Give the layer the rest of a step, whose fluxes have made this ``crossbar``."""
        handle, ledger, layer = self.handle, self.ledger, self.handle.layer
        if layer.digital_bias is not None:
            handle.store(digital_bias=self.lent.bias)
            self._digital_bias = layer.digital_bias.clone()
        if ledger.rewired:
            handle.store(switches=ledger.switches.view(handle.shape), gain=ledger.gain)
            crossbar = handle.crossbar()
        self.hand_back()
        self.left, ledger.rewired = crossbar, False
        self.lent.noise, self._loaded = None, False
        if self.headroom is not None:
            self.headroom.widen()

    def warn_of_range(self) -> None:
        if self._warned:
            return
        self._warned, handle = True, self.handle
        cause = "grow=False" if self.headroom is None else "its gain was fixed at conversion"
        if self.may_grow:
            cause = "coincidences keep its gain, which gain= at conversion can set"
        if not handle.layer.differential:
            cause = "differential=False allows only positive weights"
        _checks.warn(
            f"weights of {handle.label} have reached the end of their memristors' range, since "
            f"{cause}; steps that lead further are dropped",
            AccuracyWarning,
        )

    def costs(self) -> Iterator[LayerTrainingCost]:
        name = self.handle.name
        fast = {f"{name} (fast)".lstrip(): self.fast.ledger} if self.fast else {}
        for array, book in ({name: self.ledger} | fast).items():
            pulses = book.pulses.view(book.settings.spec.rows, -1).clone()
            yield LayerTrainingCost(
                array, pulses, book.reads, book.chip_time, book.energy, book.growths
            )

    def state_dict(self) -> dict[str, Any]:
        self.collect()
        noise, checksum = self.handle.hardware.noise_state(), _checksum(self.left)
        fast = {"fast": self.fast.state_dict()} if self.fast else {}
        return self.ledger.state_dict() | {"noise": noise, "checksum": checksum} | fast

    def misfit(self, state: dict[str, Any]) -> str | None:
        if self.fast and (misfit := self.fast.misfit(state.get("fast", {}))):
            return f"in its fast array, {misfit}"
        return self.ledger.misfit(state, "noise", "checksum")

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.left = None  # until all is loaded
        self.ledger.load_state_dict(state)
        if self.fast is not None:
            self.fast.load_state_dict(state["fast"])
        self.hand_back()
        self.left, self._loaded, self.lent.noise = state["checksum"], True, state["noise"]
        self.handle.hardware.restore_noise(state["noise"])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"left": _checksum(self.left), "setup": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(renamed(state, shadow="lent"))


def refuse_replicas(module: nn.Module | None) -> None:
    """It averages no gradient that was lent after it was made, and overwrites the fluxes."""
    if isinstance(module, DistributedDataParallel):
        raise RuntimeError(
            "ChipOptimizer trains one chip, so it does not work with DistributedDataParallel, "
            "which gives each process a chip of its own. Train in one process, and accumulate "
            "gradients for a larger batch"
        )


def _watch(headroom: Headroom | None, signal: Tensor, group: int) -> None:
    # The optimiser may have been given only what the wrapper holds, as Lightning does.
    refuse_replicas(running_replica())
    if headroom is not None:
        headroom(signal, group)


def _checksum(crossbar: Crossbar | int | None) -> int | None:
    if not isinstance(crossbar, Crossbar):
        return crossbar
    defects = () if crossbar.defects is None else (crossbar.defects.scale, crossbar.defects.fixed)
    total = zlib.crc32(repr(crossbar.gain).encode())
    for values in (crossbar.flux, crossbar.switches, *defects):
        total = zlib.crc32(values.cpu().contiguous().numpy().data, total)
    return total
