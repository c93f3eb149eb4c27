"""Builders and measures that many tests share."""

import json
import math
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from unittest import mock

import pytest
import torch
from hypothesis import strategies as st
from torch import nn

import torchmem as tm
from torchmem.dynamics.transients.base import Transient

FIXTURES = Path(__file__).parents[1] / "fixtures"
APPLICATION1 = json.loads((FIXTURES / "application1.json").read_text())

ODD_ACTIVATIONS = [nn.Tanh, tm.ScaledSigmoid, nn.Softsign, nn.Identity]


class TanhMemristor(tm.Memristor):
    """A user's law that gives nothing but its curve and bounds."""

    bounds = (1.0, 3.0)

    def memductance(self, flux):
        return 2 + torch.tanh(flux)


class KinkedMemristor(tm.Memristor):
    """Twice as steep for positive flux as for negative."""

    bounds = (1.0, 3.0)

    def memductance(self, flux):
        return 2 + torch.tanh(torch.where(flux > 0, flux, flux / 2))


class NanoMemristor(tm.Memristor):
    """Microsiemens and nanowebers: far below any absolute tolerance."""

    bounds = (1e-6, 9e-6)
    read_voltage = 0.1

    def memductance(self, flux):
        return 1e-6 + 8e-6 * torch.sigmoid(flux / 2e-9 - 3)


def relative_error(got, wanted):
    return float((got - wanted).detach().abs().max() / wanted.detach().abs().max())


def mlp(*widths, activation=nn.Tanh, bias=True):
    modules = []
    for inputs, outputs in pairwise(widths):
        modules += [nn.Linear(inputs, outputs, bias=bias), activation()]
    return nn.Sequential(*modules[:-1])


def blank(*widths, activation=nn.Tanh, tau=None, dtype=torch.float64, **layer_options):
    layers = [
        tm.MemristiveLinear(inputs, outputs, activation=activation(), dtype=dtype, **layer_options)
        for inputs, outputs in pairwise(widths)
    ]
    return tm.MemristiveSequential(*layers, tau=tau)


def application1(at_targets=False):
    net = blank(2, 3, 2, bias=False, differential=False, tau=5)
    for layer, target in zip(net, APPLICATION1["targets"], strict=True) if at_targets else ():
        layer.flux.copy_(torch.tan(torch.tensor(target, dtype=torch.float64) - 2))
    return net


def scramble(net, seed=0, spread=1.5, closed=0.8):
    generator = torch.Generator().manual_seed(seed)
    for layer in net.layers:
        draws = torch.rand(2, *layer.flux.shape, generator=generator, dtype=layer.flux.dtype)
        layer.flux.copy_(spread * (2 * draws[0] - 1))
        layer.switches.copy_(draws[1] < closed)
    return net


@st.composite
def circuits(draw, activations=ODD_ACTIVATIONS, spread=1.5, gains=(0.3, 1.2)):
    """Networks of depth 1 to 4 with random widths, switches, fluxes and gains, in float64."""
    widths = draw(st.lists(st.integers(1, 4), min_size=2, max_size=5))
    layers = [
        tm.MemristiveLinear(
            inputs,
            outputs,
            bias=draw(st.booleans()),
            activation=draw(st.sampled_from(activations))(),
            differential=draw(st.booleans()),
            dtype=torch.float64,
        )
        for inputs, outputs in pairwise(widths)
    ]
    for layer in layers:
        layer.gain.fill_(draw(st.floats(*gains)))
    net = tm.MemristiveSequential(*layers, tau=draw(st.sampled_from([0.05, 0.5, 2.0])))
    return scramble(net, draw(st.integers(0, 2**31)), spread)


def inputs_for(net, samples=2):
    generator = torch.Generator().manual_seed(1)
    first = net.layers[0]
    return 2 * torch.rand(samples, first.in_features, generator=generator).to(first.flux) - 1


@contextmanager
def counted_slopes(most=math.inf):
    """Collects the (phase, τ) of every slope that a solver asks of a transient."""
    calls, real = [], Transient._slope_once

    def counting(self, phase, progress, state):
        calls.append((self.circuit.signal.phases.index(phase), self.circuit.signal.tau))
        assert len(calls) <= most, "too many solver stages"
        return real(self, phase, progress, state)

    with mock.patch.object(Transient, "_slope_once", counting):
        yield calls


def state_of(module):
    return {key: value.clone() for key, value in module.state_dict().items()}


def unchanged(module, state):
    now = module.state_dict()
    return now.keys() == state.keys() and all(
        torch.equal(now[key].nan_to_num(), state[key].nan_to_num()) for key in state
    )


def with_statistics(model):
    """Give every batch norm statistics, a scale and a shift that are far from the identity."""
    for module in model.modules():
        if isinstance(module, nn.BatchNorm1d | nn.BatchNorm2d) and module.track_running_stats:
            module.running_mean.normal_(0, 0.2)
            module.running_var.uniform_(0.5, 2)
            if module.affine:
                module.weight.data.uniform_(0.5, 1.5)
                module.bias.data.normal_(0, 0.2)
    return model


class Functional(nn.Module):
    """A model with its own forward, a coupled circuit inside, and a digital layer with weights."""

    def __init__(self, hidden=6):
        super().__init__()
        self.conv = nn.Conv1d(2, 3, 2)
        self.norm = nn.LayerNorm(9)
        self.head = nn.Sequential(nn.Linear(9, hidden), nn.ReLU(), nn.Linear(hidden, 4))

    def forward(self, x):
        return self.head(self.norm(nn.functional.relu(self.conv(x)).flatten(-2)))


def with_exhaustive(names, *slow):
    """Parameters for a test, of which the ``slow`` ones run only in ``make test-exhaustive``."""
    assert set(slow) <= set(names)
    return [pytest.param(name, marks=[pytest.mark.exhaustive] * (name in slow)) for name in names]
