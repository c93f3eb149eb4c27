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


def aged(
    kind: str, model: nn.Module, seconds: float, compensated: bool, seed: int, digital: tuple = ()
) -> nn.Module:
    """aihwkit's "pcm", "hermes" or "rram" cells, with digital biases and no converters."""
    from aihwkit import inference
    from aihwkit.inference.noise.hermes import HermesNoiseModel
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
    elif kind == "hermes":
        config.noise_model = HermesNoiseModel(num_devices=2)
    else:
        config.noise_model = inference.ReRamWan2022NoiseModel(g_max=40.0)
    torch.manual_seed(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        analog = convert_to_analog(model, config, exclude_modules=list(digital)).eval()
        analog.program_analog_weights()
        analog.drift_analog_weights(seconds)
    return analog


def at_its_best(model: nn.Module, digital: tuple[str, ...] = (), seed: int = 0) -> nn.Module:
    """aihwkit's PCM with 512 inputs a tile, a scale for each output, and each vector ranged.

    It has an 8-bit DAC, and is spared the ADC, whose best range there differs between models.
    """
    from aihwkit import inference
    from aihwkit.nn.conversion import convert_to_analog
    from aihwkit.simulator import configs

    config = configs.TorchInferenceRPUConfig()
    config.mapping.weight_scaling_omega, config.mapping.digital_bias = 1.0, True
    config.mapping.weight_scaling_columnwise = True
    config.mapping.max_input_size, config.mapping.max_output_size = 512, 0
    config.forward.inp_res, config.forward.out_res = 1 / 254, -1
    config.forward.out_noise, config.forward.out_bound = 0.0, 512.0
    config.forward.noise_management = configs.NoiseManagementType.ABS_MAX
    config.forward.bound_management = configs.BoundManagementType.NONE
    config.noise_model = inference.PCMLikeNoiseModel(g_max=25.0)
    config.drift_compensation = inference.GlobalDriftCompensation()
    torch.manual_seed(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = with_linears(copy.deepcopy(model))
        net = convert_to_analog(model, config, exclude_modules=list(digital), inplace=True).eval()
        net.program_analog_weights()
    return net


def drifted(net: nn.Module, seconds: float) -> nn.Module:
    net.drift_analog_weights(seconds)
    return net


def with_linears(model: nn.Module) -> nn.Module:
    """aihwkit passes over GPT-2's Conv1D, which is a Linear with its weight transposed."""
    for name, layer in list(model.named_modules()):
        if type(layer).__name__ == "Conv1D":
            linear = nn.Linear(*layer.weight.shape, device="meta")
            linear.weight, linear.bias = nn.Parameter(layer.weight.T.contiguous()), layer.bias
            model.set_submodule(name, linear)
    return model
