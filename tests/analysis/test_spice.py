import math
import re
import shutil

import numpy as np
import pytest
import torch
from torch import nn

import torchmem as tm
from tests.support import (
    Functional,
    TanhMemristor,
    application1,
    blank,
    mlp,
    relative_error,
    scramble,
    with_exhaustive,
)
from torchmem import Imperfections
from torchmem.analysis.spice.expressions import _FORMS

needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")

HP = tm.HPMemristor()


def outputs(measured, count, suffix=""):
    return torch.tensor([measured[f"y{index}{suffix}"] for index in range(count)])


def converted(*widths, law=None, tau=None, tile=None, activation=nn.Tanh, **flaws):
    model = mlp(*widths, activation=activation).double()
    return model.to_memristive(law, tau, imperfections=Imperfections(**flaws), seed=0, tile=tile)


def tabulated():
    flux = np.linspace(-0.1, 0.2, 30)
    return tm.TabulatedMemristor(flux, 1e-6 * (40 - 38 * np.exp(-10 * (flux + 0.1))))


CIRCUITS = {
    "application 1": lambda: application1(at_targets=True),
    "relu with open switches": lambda: scramble(blank(3, 4, 4, 5, activation=nn.ReLU, tau=1), 3),
    "no polarity switches": lambda: tm.configure(
        scramble(blank(3, 4, 5, activation=nn.ReLU, tau=1), 3), polarity_switches=False
    ),
    "hp with variation": lambda: converted(5, 6, 3, law=HP, tau=0.1, variation=0.1),
    "hp beyond its ends": lambda: converted(3, 3, 2, law=HP, tau=1, variation=0.1),
    "tabulated": lambda: converted(4, 4, 2, law=tabulated(), tau=0.2),
    "faults, offset, skew": lambda: converted(
        4, 5, 3, tau=1, stuck_on=0.1, stuck_off=0.1, offset=0.05, timing_skew=0.1
    ),
    "tiles": lambda: converted(5, 5, 3, tau=1, tile=(4, 4)),
    "wires, tall tiles": lambda: converted(
        5, 6, 3, law=HP, tau=0.1, tile=(8, 3), wire_resistance=50
    ),
    "wires, wide tiles": lambda: converted(
        7, 5, 3, tau=1, tile=(4, 6), wire_resistance=0.02, activation=nn.ReLU
    ),
    "one layer": lambda: tm.MemristiveLinear.from_linear(nn.Linear(3, 2).double(), nn.Softsign()),
}


@needs_ngspice
@pytest.mark.parametrize(
    "name", with_exhaustive(CIRCUITS, "hp beyond its ends", "wires, wide tiles", "tabulated")
)
def test_ngspice_agrees_over_the_waveform_and_on_the_energy(name, ngspice):
    net = CIRCUITS[name]()
    first = net if isinstance(net, tm.MemristiveLinear) else net[0]
    x = torch.linspace(-1, 1, first.in_features).double()
    times = net.tau * torch.tensor([0.05, 0.3, 0.6, 0.95, 1.05, 1.5, 2.5, 2.9, 3.3, 3.95]).double()
    measured, waveform = ngspice(tm.to_spice(net, x, times)), net.simulate(x, times).output
    count, largest = waveform.shape[1], waveform.abs().max()
    found = torch.stack([outputs(measured, count, f"_at{moment}") for moment in range(len(times))])
    assert (found - waveform).abs().max() < 1e-4 * largest
    assert (outputs(measured, count) - net(x)).abs().max() < 1e-4 * largest
    assert tm.cost(net, x).total_energy == pytest.approx(measured["energy"], rel=1e-3)


class Cubic(nn.Module):
    def forward(self, x):
        return x + 0.1 * x**3

    def spice(self, x):
        return f"{x} + 0.1*{x}*{x}*{x}"


@needs_ngspice
@pytest.mark.parametrize(
    "activation",
    [
        *(kind() for kind in _FORMS),
        *(nn.GELU("tanh"), nn.CELU(0.5), nn.Softplus(3), nn.Hardtanh(-2, 0.5), Cubic()),
        nn.Sequential(nn.ELU(0.3), nn.Tanh()),
        *(nn.Hardtanh(0, math.inf), nn.Hardtanh(-math.inf, -1), nn.Hardtanh(-math.inf, math.inf)),
        *(nn.Hardtanh(np.float32(-1), np.int64(2)), nn.LeakyReLU(np.float64(-0.2))),
        *(nn.ELU(torch.tensor(-0.5)), nn.CELU(np.float64(-8)), nn.Softplus(np.float64(-2))),
        *(nn.Softplus(1, 9.5), nn.Softplus(1, math.inf), nn.Softplus(1, -math.inf)),
    ],
    ids=repr,
)
def test_every_activation_is_the_same_function_in_ngspice(activation, ngspice):
    linear = nn.Linear(1, 12, bias=False).double()
    linear.weight.data = torch.linspace(-8, 7, 12).double()[:, None] ** 3 / 50
    layer, x = tm.MemristiveLinear.from_linear(linear, activation.double()), torch.ones(1).double()
    assert relative_error(outputs(ngspice(tm.to_spice(layer, x)), 12), layer(x)) < 1e-5


@needs_ngspice
@pytest.mark.parametrize("last", [nn.Softmax(1), nn.LogSoftmax(-1)], ids=repr)
def test_a_classifier_with_flatten_and_softmax(last, ngspice):
    model, x = nn.Sequential(nn.Flatten(), *mlp(6, 4, 3), last), torch.rand(1, 2, 3)
    measured = ngspice(tm.to_spice(model.to_memristive(), x))
    assert relative_error(outputs(measured, 3), model(x)[0]) < 1e-4


@needs_ngspice
@pytest.mark.parametrize("tile", [None, (4, 3)])
def test_converters_are_in_the_netlist(tile, ngspice):
    model, x = mlp(6, 4), torch.randn(20, 6)
    flaws = Imperfections(dac_bits=3, adc_bits=4)
    net = model.to_memristive(imperfections=flaws, calibration=x, tile=tile)
    assert relative_error(net(x[0]), model(x[0])) > 0.03
    assert relative_error(outputs(ngspice(tm.to_spice(net, x[0])), 4), net(x[0])) < 1e-4


@needs_ngspice
def test_a_modules_name_stays_inert_text(ngspice):
    net, x = tm.MemristiveSequential(*blank(2, 2)), torch.ones(2).double()
    plain = tm.to_spice(net, x)
    net._modules = {"a\nRshort q 0 1\r*#echo `x` {y} $z;\u2028µ\\\\": net[0]}
    odd = tm.to_spice(net, x)
    (changed,) = set(odd.splitlines()) - set(plain.splitlines())
    assert re.fullmatch(r"\* Layer 0 \(module [\w ?]+\): 4 rows, 3 columns\.", changed)
    assert ngspice(odd) == ngspice(plain)


class Unbounded(TanhMemristor):
    def spice(self, flux):
        return f"2 + tanh(min({flux}, {math.inf}))"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mlp(2, 2).to_memristive(Unbounded()), "'0': Unbounded.spice wrote 'inf'"),
        (lambda: mlp(2, 2).to_memristive(TanhMemristor()), "'0': TanhMemristor has no SPICE form"),
        (lambda: mlp(2, 2, 2, activation=nn.Softshrink).to_memristive(), "Softshrink has no"),
        (lambda: converted(2, 2, read_noise=0.1), "read_noise of layer '0'.*noiseless=True"),
        (lambda: Functional().to_memristive(exclude="norm"), "Functional has 2 circuits"),
        (lambda: nn.Sequential(*mlp(2, 2), nn.MaxPool1d(2)).to_memristive(), r"'1' \(MaxPool1d"),
        (lambda: mlp(2, 2, 2).to_memristive(coupled=False), "'2' starts a second circuit"),
        (lambda: mlp(2, 2), "no memristive layer"),
    ],
)
def test_what_a_netlist_cannot_express_is_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        tm.to_spice(build(), torch.ones(2))


class Capped(nn.Module):
    def __init__(self, top):
        super().__init__()
        self.top = top

    def forward(self, x):
        return x.clamp(max=self.top)

    def spice(self, x):
        return f"min({x}, {self.top!r})"


@pytest.mark.parametrize(
    ("activation", "message"),
    [
        (nn.LeakyReLU(math.inf), "LeakyReLU has no SPICE form with negative_slope=inf"),
        (nn.ELU(math.nan), "alpha=nan"),
        (nn.Hardtanh(0, 1), "max_val=nan"),
        (Capped(math.inf), "Capped.spice wrote 'inf'"),
        (Capped(torch.tensor(1.0)), "Capped.spice wrote 'tensor'"),
    ],
)
def test_a_parameter_that_ngspice_cannot_read_is_refused_by_name(activation, message):
    activation.max_val = math.nan  # torch's own check would not let it through
    layer = tm.MemristiveLinear(2, 2, activation=activation)
    with pytest.raises(ValueError, match=message):
        tm.to_spice(layer, torch.ones(2))


def test_a_netlist_is_for_one_input():
    with pytest.raises(ValueError, match="x holds 3"):
        tm.to_spice(blank(2, 2), torch.ones(3, 2))
