"""Digital biases, conductance levels, calibration by quantile, and the kinds of wire."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchmem as tm
from tests.support import mlp, relative_error, with_statistics
from tests.support.devices import OXIDE
from torchmem import Imperfections

HP = tm.HPMemristor()


def convolutional():
    front = nn.Conv1d(2, 4, 2, groups=2, bias=False), nn.BatchNorm1d(4), nn.ReLU(), nn.Flatten()
    return with_statistics(nn.Sequential(*front, *mlp(12, 5, 3, activation=nn.ReLU))).eval()


@pytest.mark.parametrize("flaws", [None, Imperfections(adc_bits=20)], ids=repr)
@pytest.mark.parametrize("law", [HP, OXIDE], ids=["HP", "oxide"])
def test_a_digital_bias_has_no_column_and_is_followed_everywhere(flaws, law):
    model, x = convolutional(), torch.randn(5, 2, 4)
    options = {"digital_bias": True, "imperfections": flaws, "tile": (8, 4), "calibration": x}
    net = model.to_memristive(law, **options)
    assert [layer.flux.shape[1] for layer in net.layers] == [2, 12, 5]
    assert torch.equal(net.layers[-1].bias, model[-1].bias)
    loaded = convolutional().to_memristive(law, **options, write=False)
    loaded.load_state_dict(net.state_dict())
    for output in (net(x), loaded(x), tm.to_digital(net)(x), tm.stream(net, x)):
        assert relative_error(output, model(x)) < 1e-3
    with pytest.raises(tm.CheckpointError, match="bias"):
        convolutional().to_memristive(law, write=False).load_state_dict(net.state_dict())
    model[-1].bias.data += 0.1
    tm.Programmer(net).program(model)
    assert relative_error(net(x), model(x)) < 1e-3


def test_a_large_digital_bias_adds_no_noise_and_no_energy():
    linear, x, flaws = nn.Linear(100, 50), torch.rand(200, 100), Imperfections(read_noise=0.01)
    errors, energies = {}, {}
    for bias, digital in ((0, True), (1, True), (1, False)):
        linear.bias.data.fill_(bias)
        layer = linear.to_memristive(imperfections=flaws, digital_bias=digital, write=False, seed=0)
        errors[bias, digital] = float((layer(x) - linear(x).data).std())
        energies[bias, digital] = tm.cost(layer, x[:2]).energy
    assert errors[1, True] == pytest.approx(errors[0, True], rel=1e-3)
    assert errors[1, False] > 5 * errors[1, True]
    assert energies[1, True] == energies[0, True]


@given(st.integers(2, 17), st.sampled_from(["centred", "low"]), st.sampled_from([HP, OXIDE]))
def test_with_levels_each_weight_is_the_nearest_that_a_pair_can_hold(levels, mapping, law):
    linear, flaws = nn.Linear(9, 7, bias=False).double(), Imperfections(levels=levels)
    layer = linear.to_memristive(law, imperfections=flaws, mapping=mapping, write=False)
    step = linear.weight.data.abs().max() / (levels - 1)
    torch.testing.assert_close(layer.weight, (linear.weight.data / step).round() * step)
    assert off_level(layer, levels).max() < 1e-9


def off_level(layer, levels):
    low, high = layer.memristor.working_range
    numbers = (layer.memductance - low) / (high - low) * (levels - 1)
    return (numbers - numbers.round().clamp(0, levels - 1)).abs()


@pytest.mark.parametrize("law", [tm.ArctanMemristor(), OXIDE], ids=["arctan", "oxide"])
def test_the_partner_of_a_stuck_cell_stays_on_a_level(law):
    model, flaws = nn.Linear(30, 20), Imperfections(levels=8, stuck_on=0.05, stuck_off=0.05)
    layer, blind = (
        model.to_memristive(law, imperfections=flaws, seed=0, write=w) for w in (True, False)
    )
    healthy = layer.switches & (layer.stuck == 0)
    assert off_level(layer, 8)[healthy].max() < 2e-3
    assert (healthy & (layer.stuck != 0).roll(20, 0) & (layer.target != blind.target)).sum() > 10
    assert (layer.weight - model.weight).norm() < 0.6 * (blind.weight - model.weight).norm()


def test_levels_hold_for_a_redrawn_chip_and_for_targets_that_the_user_gives():
    layer = tm.set_imperfections(nn.Linear(5, 4).to_memristive(), Imperfections(levels=4))
    assert off_level(layer, 4).max() < 1e-5
    tm.Programmer(layer).write([1.3 + torch.rand(8, 6)])
    tm.Programmer(layer).write_cell(0, 0, 0, 2.0)
    assert off_level(layer, 4).max() < 1e-3
    with pytest.raises(ValueError, match="levels must be at least 2"):
        Imperfections(levels=1)


@pytest.mark.parametrize("kept", [1 << 22, 5000])
def test_calibration_by_quantile_is_not_thrown_by_an_outlier(kept, monkeypatch):
    monkeypatch.setattr("torchmem.chip.calibration._MOST_KEPT", kept)
    model, x = mlp(20, 10), torch.randn(2000, 20)
    samples = x.clone().index_put_((torch.tensor(0), torch.tensor(0)), torch.tensor(300.0))
    net = model.to_memristive(
        imperfections=Imperfections(dac_bits=8, adc_bits=8), calibration=samples
    )

    def error():
        return float((net(x) - model(x).data).norm() / model(x).data.norm())

    assert error() > 0.4
    tm.calibrate(net, samples, quantile=0.998)
    assert error() < 0.04
    volts = float(net.simulate(torch.full((20,), 1e3), [0]).voltages(0).abs().max())
    assert volts == pytest.approx(1)
    assert net[0]._hardware.ranges.input == pytest.approx(
        float(samples.abs().quantile(0.998)), rel=0.1
    )
    with pytest.raises(ValueError, match="quantile must be"):
        tm.calibrate(net, x, quantile=99.9)


WIRES = [
    {"driver_resistance": 300.0},
    {"row_resistance": 80.0},
    {"column_resistance": 80.0},
    {"row_resistance": 80.0, "driver_resistance": 200.0},
    {"wire_resistance": 50.0, "column_resistance": 120.0, "driver_resistance": 200.0},
    {"wire_resistance": 50.0, "row_resistance": 0.0},
]


@pytest.mark.parametrize("wires", WIRES, ids=str)
def test_each_kind_of_wire_agrees_with_ngspice(wires, ngspice, monkeypatch):
    model, x = mlp(4, 3, 2).double(), torch.linspace(-1, 1, 4).double()
    options = {"tile": (4, 3), "write": False, "digital_bias": "row_resistance" in wires}
    net = model.to_memristive(HP, imperfections=Imperfections(**wires), **options)
    times = net.tau * torch.tensor([0.5, 1.5, 3.3]).double()
    found, waveform = ngspice(tm.to_spice(net, x, times)), net.simulate(x, times).output
    theirs = torch.tensor([[found[f"y{k}_at{at}"] for k in range(2)] for at in range(3)])
    assert relative_error(theirs, waveform) < 1e-4
    loaded = model.to_memristive(HP, **options)
    loaded.load_state_dict(net.state_dict())
    for form in (net, tm.to_digital(net), tm.configure(loaded, engine="closed_form")):
        assert relative_error(torch.tensor([found["y0"], found["y1"]]), form(x)) < 1e-4
    assert relative_error(net(x), model(x)) > 0.01
    assert tm.cost(net, x).total_energy == pytest.approx(found["energy"], rel=1e-4)
    monkeypatch.setattr("torchmem.nn.circuits.wiring.MOST_MEMRISTORS", 1)  # and so, at rest
    assert tm.cost(net, x).total_energy == pytest.approx(found["energy"], rel=1e-3)


def test_a_path_measures_its_cell_in_series_with_each_kind_of_wire():
    flaws = Imperfections(row_resistance=1.0, column_resistance=20.0, driver_resistance=400.0)
    layer = nn.Linear(2, 1, bias=False).double().to_memristive(HP, imperfections=flaws, write=False)
    ohms = 1 / tm.Programmer(layer).read()[0] - 1 / layer.memductance
    torch.testing.assert_close(ohms, torch.tensor([[422.0, 421], [442, 441]]).double())
