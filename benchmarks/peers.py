"""Other simulators on the same model. They treat a crossbar as a matrix; no flux moves."""

import copy
import warnings
from collections.abc import Callable

import torch
from torch import nn


def _aihwkit(model: nn.Module, perfect: bool) -> nn.Module:
    from aihwkit.nn.conversion import convert_to_analog
    from aihwkit.simulator.configs import TorchInferenceRPUConfig

    config = TorchInferenceRPUConfig()  # its C++ tiles are built against another torch
    config.forward.is_perfect = perfect
    return convert_to_analog(model, config)


def _lightning(model: nn.Module) -> nn.Module:
    from aihwkit_lightning.nn.conversion import convert_to_analog
    from aihwkit_lightning.simulator.configs import TorchInferenceRPUConfig

    return convert_to_analog(model, TorchInferenceRPUConfig())


PEERS: dict[str, Callable[[nn.Module], nn.Module]] = {
    "aihwkit, perfect forward": lambda model: _aihwkit(model, perfect=True),
    "aihwkit, default noisy forward": lambda model: _aihwkit(model, perfect=False),
    "aihwkit-lightning, default": _lightning,
}


def convert(name: str, model: nn.Module) -> nn.Module:
    """Raises ImportError where the peer is not installed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return PEERS[name](copy.deepcopy(model)).eval()


def aged(kind: str, model: nn.Module, seconds: float, compensated: bool, seed: int) -> nn.Module:
    """aihwkit's "pcm" or "rram" chip as the presets are: digital biases, and no converters."""
    from aihwkit import inference
    from aihwkit.nn.conversion import convert_to_analog
    from aihwkit.simulator.configs import TorchInferenceRPUConfig

    config = TorchInferenceRPUConfig()
    config.forward.is_perfect = True
    config.mapping.weight_scaling_omega, config.mapping.digital_bias = 1.0, True
    config.mapping.weight_scaling_columnwise = False
    config.mapping.max_input_size = config.mapping.max_output_size = 0
    config.drift_compensation = inference.GlobalDriftCompensation() if compensated else None
    if kind == "pcm":
        config.noise_model = inference.PCMLikeNoiseModel(g_max=25.0)
    else:
        config.noise_model = inference.ReRamWan2022NoiseModel(g_max=40.0)
    torch.manual_seed(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        analog = convert_to_analog(copy.deepcopy(model), config).eval()
        analog.program_analog_weights()
        analog.drift_analog_weights(seconds)
    return analog
