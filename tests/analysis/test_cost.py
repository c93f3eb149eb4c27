import pickle

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from torch import nn

import torchmem as tm
from tests.support import Functional, blank, mlp, scramble, state_of, unchanged
from tests.support.reference import DenseCircuit


def charge(flux):
    """The paper's q = g(φ), the integral of the arctan law."""
    return 2 * flux - torch.log(flux**2 + 1) / 2 + flux * torch.atan(flux)


@pytest.mark.parametrize("tau", [0.05, 5.0])
def test_a_layers_energy_is_voltage_times_charge(tau):
    net, x = scramble(blank(3, 2, tau=tau)), torch.tensor([[0.5, -1, 2], [1, 0, 0]]).double()
    volts, layer = nn.functional.pad(x, (0, 1), value=1)[:, None], net[0]
    swing = charge(layer.flux + tau * volts) - charge(layer.flux - tau * volts)
    before, found = state_of(net), tm.cost(net, x)
    assert found.energy == pytest.approx(
        float((2 * volts * swing * layer.switches).sum()) / 2, rel=1e-4
    )
    assert (found.latency, found.memristors, found.max_excursion) == pytest.approx(
        (4 * tau, 16, 2 * tau)
    )
    assert unchanged(net, before)


def test_energy_and_peak_power_of_each_layer_match_scipy():
    net, x = scramble(blank(3, 4, 2, tau=1.0)), np.array([0.7, -1, 0.2])
    dense = DenseCircuit(net)
    at = dense.run(x)

    def power(t):
        state, q = at(t)
        cells = zip(dense.fluxes(state), net, dense.signals(state, x, q)[0], strict=True)
        return np.array(
            [((2 + np.arctan(f)) * m.switches.numpy() * v**2).sum() for f, m, v in cells]
        )

    found = tm.cost(net, torch.from_numpy(x))
    sampled = np.array([power(t) for t in np.linspace(0, 4, 401)])
    for index, layer in enumerate(found.layers):
        energy, _ = quad(lambda t, index=index: power(t)[index], 0, 4, points=[1, 2, 3])
        assert layer.energy == pytest.approx(energy, rel=1e-4)
        assert layer.peak_power == pytest.approx(sampled[:, index].max(), rel=1e-2)
    assert found.peak_power == pytest.approx(sampled.sum(1).max(), rel=1e-2)


def test_patches_and_circuits_take_their_turns_and_the_periphery_is_the_users():
    net, x = Functional().to_memristive(exclude="norm"), torch.randn(5, 2, 4)
    bare = tm.cost(net, x)
    assert bare.latency == pytest.approx(0.2 * (3 + 1))
    assert bare.peripheral_energy == 0
    for part in ("neurons (give neuron_power)", "ADCs", "layers that stay digital"):
        assert part in repr(bare)
    full = tm.cost(net, x, neuron_power=5, dac_energy=100, adc_energy=10_000)
    conv, head = 3 * (3 * 5 * 0.2 + 4 * 100 + 3 * 10_000), 10 * 5 * 0.2 + 9 * 100 + 4 * 10_000
    assert full.total_energy == pytest.approx(bare.energy + conv + head)
    assert "neurons" not in " ".join(full.left_out)


@pytest.mark.parametrize("law", [None, tm.HPMemristor()], ids=repr)
def test_the_low_mapping_computes_the_same_for_less(law):
    model, x = mlp(20, 10, 4), torch.randn(4, 20)
    centred, low = (model.to_memristive(law, mapping=mapping) for mapping in ("centred", "low"))
    torch.testing.assert_close(low(x), centred(x), rtol=0, atol=1e-4)
    assert tm.cost(low, x).energy < 0.85 * tm.cost(centred, x).energy


@pytest.mark.parametrize("layer", [0, 1])
def test_a_writes_energy_is_that_of_its_pulses_along_the_path(layer):
    net = blank(1, 1, 1, activation=nn.Identity, bias=False, differential=False)
    report = tm.Programmer(net, 0.01, probe=2).write_cell(layer, 0, 0, 1.2, history=True)
    start, energy = torch.zeros((), dtype=torch.float64), 0.0
    for volts in report.history(layer, 0, 0).voltages:
        energy += float(volts * (charge(start + volts) - charge(start)))

        def second(t, start=start, volts=volts):  # its flux is the first one's charge
            flux = start + volts * t
            return float((2 + charge(flux).atan()) * ((2 + flux.atan()) * volts) ** 2)

        energy += layer * quad(second, 0, 1)[0]
        start = start + volts
    assert report.energy == pytest.approx(energy, rel=1e-3)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="adc_energy"):
        tm.cost(blank(2, 2), torch.ones(2), adc_energy=-1)
    with pytest.raises(ValueError, match="at least one sample"):
        tm.cost(blank(2, 2), torch.ones(0, 2))


def test_a_report_that_was_pickled_under_its_released_name_opens():
    report = tm.cost(blank(2, 2), torch.ones(2))
    stored = pickle.dumps(report, 0).replace(
        type(report).__module__.encode(), b"torchmem.analysis.costs"
    )
    assert pickle.loads(stored) == report
