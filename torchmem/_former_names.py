"""Where things were in earlier releases. Pickles name a class or function by its module."""

import importlib
import sys

# A module that is gone, and the one that now has everything of it that a pickle can name.
_MODULES = {
    "circuit.kernels": "dynamics.kernels.currents",
    "circuit.waveforms": "dynamics.waveforms",
    "convert.backward": "convert.from_chip",
    "convert.forward": "convert.to_chip",
    "memristors.fitting": "memristors.measured.fitting",
    "nn.fabrication": "chip",
    "nn.wear": "chip",
    "programming.chip": "chip.simulator",
    "programming.paths": "chip.paths",
    "programming.terminals": "chip.terminals",
    "programming.tuning": "programming.settings",
}

# A module that is still there, the one that some of its names went to, and those names.
_NAMES = [
    ("nn", "chip", ["age", "calibrate", "set_imperfections", "stream"]),
    ("training", "training.noise", ["_Perturb", "_Prepare"]),
]


def install() -> None:
    for old, new in _MODULES.items():
        module = sys.modules[f"torchmem.{old}"] = importlib.import_module(f"torchmem.{new}")
        package, _, name = f"torchmem.{old}".rpartition(".")
        setattr(importlib.import_module(package), name, module)
    for old, new, names in _NAMES:
        former, present = (importlib.import_module(f"torchmem.{name}") for name in (old, new))
        vars(former).update({name: getattr(present, name) for name in names})
