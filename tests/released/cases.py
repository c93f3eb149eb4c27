"""The networks and calls that a release is pinned with.

Stored pickles name the classes of this file, so they must stay here. Add cases; change none.
"""

import dataclasses
import inspect
import re
import warnings

import torch
from torch import nn

import torchmem as tm
from tests.support import mlp, with_statistics
from torchmem import Imperfections


class OwnModel(nn.Module):
    def __init__(self):
        super().__init__()
        self.fc1, self.norm = nn.Linear(6, 5), nn.LayerNorm(5)
        self.head = nn.Sequential(nn.Linear(5, 4), nn.GELU(), nn.Linear(4, 3))

    def forward(self, x):
        return self.head(self.norm(self.fc1(x).relu()))


class OwnLaw(tm.Memristor):
    bounds = (1.0, 3.0)

    def memductance(self, flux):
        return 2 + torch.tanh(flux)


def convolutional():
    features = nn.Sequential(nn.Conv2d(2, 4, 3, groups=2), nn.BatchNorm2d(4), nn.ReLU())
    head = nn.Linear(16, 5), nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(5, 3)
    return with_statistics(nn.Sequential(features, nn.Flatten(), *head))


def tabulated():
    pulses = torch.arange(40.0)
    curve = 1e-6 * (32 - 30 * (-pulses / 15).exp()) * (1 + 0.01 * (7 * pulses).sin())
    return tm.TabulatedMemristor(pulses=pulses, conductance=curve, flux_per_pulse=1e-3)


def inputs(*shape):
    return torch.arange(float(torch.Size(shape).numel())).mul(2.4).sin().view(shape)


def relu(*widths):
    return mlp(*widths, activation=nn.ReLU)


FAULTY = Imperfections(variation=0.1, stuck_on=0.04, stuck_off=0.04, read_noise=0.02)

CASES = {  # name: (the digital model, the options of its conversion, the input)
    "folded norm": (convolutional, dict, inputs(3, 2, 4, 4)),
    "own class": (OwnModel, lambda: {"memristor": OwnLaw(), "exclude": "norm"}, inputs(3, 6)),
    "transformer": (
        lambda: nn.TransformerEncoderLayer(4, 2, 6, batch_first=True),
        lambda: {"exclude": [nn.MultiheadAttention, nn.LayerNorm]},
        inputs(2, 3, 4),
    ),
    "tabulated": (lambda: mlp(6, 5, 3), lambda: {"memristor": tabulated()}, inputs(3, 6)),
    "tiled": (
        lambda: relu(6, 5, 3),
        lambda: {
            "memristor": tm.HPMemristor(),
            "tile": (4, 4),
            "imperfections": Imperfections(
                variation=0.05, wire_resistance=20.0, dac_bits=8, adc_bits=8, drift=0.02
            ),
            "calibration": inputs(8, 6),
            "compensate_wires": True,
        },
        inputs(3, 6),
    ),
    "noise-aware": (
        lambda: tm.noise_aware(relu(6, 5, 3), Imperfections(read_noise=0.05, dac_bits=6)),
        lambda: {"imperfections": Imperfections(read_noise=0.05)},
        inputs(3, 6),
    ),
    "faulty": (
        lambda: relu(6, 5, 4, 3),
        lambda: {"memristor": tm.HPMemristor(), "imperfections": FAULTY},
        inputs(3, 6),
    ),
    "skewed": (
        lambda: mlp(6, 5, 4, 3),
        lambda: {"imperfections": Imperfections(offset=0.02, timing_skew=0.05, write_noise=0.1)},
        inputs(3, 6),
    ),
    "paper's controller": (
        lambda: mlp(6, 5, 3),
        lambda: {"controller": "proportional", "schedule": "serial", "epsilon": 1e-3, "tau": 2},
        inputs(3, 6),
    ),
}


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(4, 4, batch_first=True)
        self.attention = nn.MultiheadAttention(4, 2, batch_first=True)

    def forward(self, x):
        x = self.lstm(x)[0]
        return self.attention(x, x, x)[0]


def pulsed():
    steps = torch.arange(30.0)
    up = 1e-6 * (10 - 8 * (-steps / 12).exp())
    return tm.PulsedMemristor(up, 1e-6 * (1.5 + 8 * (-steps / 9).exp()))


def two_convolutions():
    return nn.Sequential(nn.Conv2d(2, 4, 3, padding=1), nn.ReLU(), nn.Conv2d(4, 3, 2))


CONVERTERS = Imperfections(read_noise=0.02, dac_bits=8, adc_bits=8, offset=0.01)

CASES |= {  # since ec3f156
    "drawn convolutions": (
        two_convolutions,
        lambda: (
            tm.presets.pcm()
            | {"imperfections": CONVERTERS, "tile": (4, 7), "calibration": inputs(5, 2, 4, 4)}
        ),
        inputs(3, 2, 4, 4),
    ),
    "drawn and stuck": (
        lambda: relu(6, 5, 3),
        lambda: tm.presets.rram() | {"imperfections": FAULTY},
        inputs(3, 6),
    ),
    "composites": (Recurrent, lambda: tm.presets.pcm() | {"include": "all"}, inputs(2, 3, 4)),
    "traced": (
        OwnModel,
        lambda: {"coupled": "trace", "exclude": "norm", "digital_bias": True},
        inputs(3, 6),
    ),
    "thresholds": (
        lambda: relu(6, 5, 3),
        lambda: tm.presets.oxide() | {"write": False, "calibration": inputs(8, 6)},
        inputs(3, 6),
    ),
    "fitted pulses": (
        lambda: mlp(6, 5, 3),
        lambda: {"memristor": pulsed(), "write": False},
        inputs(3, 6),
    ),
    "noise-aware composites": (
        lambda: tm.noise_aware(Recurrent(), **tm.presets.pcm(), include="all", age=60, clip=None),
        lambda: tm.presets.pcm() | {"include": "all"},
        inputs(2, 3, 4),
    ),
}


def convert(name, model, **changes):
    return model.to_memristive(**CASES[name][1]() | {"seed": 1} | changes)


def optimisers():
    """One for each update rule, in the middle of a run."""
    flaws, found = Imperfections(variation=0.1), {}
    for update in ("mixed", "verified", "outer"):
        net = mlp(4, 3, 2).to_memristive(tm.HPMemristor(), imperfections=flaws, seed=1)
        found[update] = tm.ChipOptimizer(net, torch.optim.SGD, update, lr=0.05)
        trained(found[update])
    return found


def trained(optimiser):
    for _ in range(3):
        optimiser.zero_grad()
        optimiser.net(inputs(3, 4)).square().sum().backward()
        optimiser.step()
    return optimiser.net(inputs(3, 4)).detach(), [layer.pulses for layer in optimiser.cost.layers]


def in_training(model, x):
    torch.manual_seed(5)
    return model.train()(x).detach()


def results():
    """One of each kind of object that a public call returns."""
    model, x = mlp(4, 3, 2), inputs(2, 4)
    net = model.to_memristive(imperfections=Imperfections(timing_skew=0.05), seed=0, tau=0.1)
    long = model.to_memristive(tau=5)
    wired = model.to_memristive(tm.HPMemristor(), imperfections=Imperfections(wire_resistance=9))
    chip = tm.programming.SimulatedChip(net)
    programmer = tm.Programmer(net, epsilon=1e-3, terminals=chip, progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model.to_memristive(max_pulses=1)
        except tm.WriteError as error:
            failure = error
    return {
        "model": model,
        "traces": [form.simulate(x, [0, form.tau / 2]) for form in (net, long, wired)],
        "report": programmer.program(model, history=True),
        "readout": programmer.read(),
        "programmer": programmer,
        "chip": chip,
        "paths": tm.programming.Paths(torch.tensor([[1, 2]])),
        "block": tm.programming.Block(1.0, 1e-3),
        "cost": tm.cost(net, x),
        "comparison": tm.compare(model, net, x),
        "summary": tm.summary(net),
        "lifetime": tm.lifetime(net, x),
        "rows": tm.sweep(model, len, {"variation": [0.1]}, progress=False),
        "failure": failure,
        "functions": [getattr(tm, name) for name in tm.__all__ if name not in ("plot", "presets")],
        "programming": [getattr(tm.programming, name) for name in tm.programming.__all__],
    }


def uses(found):
    """What a user may ask of those objects, as tensors and text."""
    report, chip = found["report"], found["chip"]
    return {
        "currents": [trace.currents(1) for trace in found["traces"]],
        "flux": [trace.flux(0) for trace in found["traces"]],
        "history": report.history(1, 0, 1).memductances,
        "pulses": [layer.pulses for layer in report.layers],
        "readout": list(found["readout"]),
        "read again": list(found["programmer"].read()),
        "written again": found["programmer"].program(found["model"]).layers[0].pulses,
        "block": chip.block(found["paths"], found["block"]),
        "worn": found["lifetime"].after(3).layers[0].flux,
        "numbers": [
            found["cost"].total_energy,
            found["comparison"].error,
            found["summary"].memristors,
            found["rows"][0]["metric"],
            found["failure"].report.pulses,
        ],
    }


def interface():
    """Every public name; for a callable, its parameters as [name, kind, default or None]."""
    found = {}
    for prefix, module in (("", tm), ("plot.", tm.plot), ("programming.", tm.programming)):
        for name in module.__all__:
            value = getattr(module, name)
            found[prefix + name] = _parameters(value)
            for member in _members(value) if inspect.isclass(value) else ():
                found[f"{prefix}{name}.{member}"] = _parameters(getattr(value, member, None))
    return found


def _members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("torchmem")]
    names = {name for base in ours for name in vars(base)}
    names |= {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    return sorted(name for name in names if not name.startswith("_"))


def _parameters(value):
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
