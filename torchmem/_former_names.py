"""Where things were in earlier releases. Pickles name a class or function by its module."""

import importlib
import sys
from typing import Any

# A module that is gone, and the one that now has everything of it that a pickle can name.
_MODULES = {
    "circuit.kernels": "dynamics.kernels.currents",
    "circuit.waveforms": "dynamics.waveforms",
    "convert.backward": "convert.from_chip",
    "convert.forward": "convert.to_chip",
    "memristors.fitting": "memristors.measured.fitting",
    "memristors.static": "memristors.drawn",
    "memristors.measured.response": "memristors.measured.moves",
    "nn.buffers": "nn.state.buffers",
    "nn.callers": "nn.interop.callers",
    "nn.checkpoint": "nn.state.checkpoint",
    "nn.composites.former": "nn.interop.digital",
    "nn.digital": "nn.interop.digital",
    "nn.fabrication": "chip",
    "nn.formula": "nn.activations",
    "nn.hardware": "nn.state.hardware",
    "nn.inputs": "nn.interop.inputs",
    "nn.links": "nn.circuits.links",
    "nn.settings": "nn.state.settings",
    "nn.shadow": "nn.circuits.gradients",
    "nn.trace": "nn.circuits.trace",
    "nn.wear": "chip",
    "nn.wiring": "nn.circuits.wiring",
    "programming.chip": "chip.simulator",
    "programming.learning.scale": "programming.learning.settings",
    "programming.paths": "chip.paths",
    "programming.terminals": "chip.terminals",
    "programming.tuning": "programming.settings",
    "training.pupil": "training.learning_layer",
}

# A name that is gone, and what it is now.
_NAMES = {
    "_tensors.Table": "_tensors.Interpolant",
    "memristors.static.StaticMemristor": "memristors.drawn.DrawnCell",
    "memristors.measured.response.Response": "memristors.measured.moves.Branch",
    **{f"nn.{n}": f"chip.{n}" for n in ("age", "calibrate", "set_imperfections", "stream")},
    "nn.callers.AnnounceChildren": "nn.interop.hooks.OwnHook",
    "nn.shadow.Shadow": "nn.shadow.LentParameters",
    "programming.learning.scale.Scale": "programming.learning.settings.StepSettings",
    "training._Perturb": "training.random_chip.RandomChip",
    "training.noise._Perturb": "training.random_chip.RandomChip",
    "training._Prepare": "training.noise._Prepare",
    "training.bill.LayerCost": "training.bill.LayerTrainingCost",
    "training.pupil.Pupil": "training.learning_layer.LearningLayer",
}


def renamed(state: dict[str, Any], **former: str) -> dict[str, Any]:
    """A pickle's attributes, under the names that the ``former`` ones have now."""
    return {former.get(name, name): value for name, value in state.items()}


def install() -> None:
    for old, new in _MODULES.items():
        module = sys.modules[f"torchmem.{old}"] = importlib.import_module(f"torchmem.{new}")
        package, _, name = f"torchmem.{old}".rpartition(".")
        setattr(importlib.import_module(package), name, module)
    for old, new in _NAMES.items():
        (former, was), (present, name) = (f"torchmem.{n}".rsplit(".", 1) for n in (old, new))
        value = getattr(importlib.import_module(present), name)
        setattr(importlib.import_module(former), was, value)
