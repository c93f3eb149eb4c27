import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchmem as tm
from tests.support import blank, mlp, relative_error


@pytest.mark.parametrize(
    "options",
    [{}, {"r_on": 1e3, "r_off": 4e4, "thickness": 5e-9, "r_initial": 3e4, "mobility": 1e-15}],
)
def test_the_law_matches_direct_integration_of_the_state_equation(options):
    law = tm.HPMemristor(**options)
    start = law.r_initial or (law.r_on + law.r_off) / 2
    k = law.mobility * law.r_on / law.thickness**2

    def resistance(doped):
        return law.r_on * doped + law.r_off * (1 - doped)

    def slope(t, state):
        voltage = 0.099 * np.sin(t) - 0.01 * (t > np.pi)
        return [k * voltage / resistance(state[0]), voltage]

    first = [(law.r_off - start) / (law.r_off - law.r_on), 0]
    solution = solve_ivp(slope, (0, 12), first, "DOP853", rtol=1e-12, atol=1e-14, max_step=0.05)
    doped, flux = solution.y
    assert 0 < doped.min() < doped.max() < 1
    assert np.ptp(doped) > 0.2
    found = law.memductance(torch.from_numpy(flux))
    np.testing.assert_allclose(found, 1 / resistance(doped), rtol=1e-6)


def test_the_full_swing_and_the_slopes():
    law = tm.HPMemristor()
    ends = torch.tensor([1 / 15_999.999, 1 / 100.001], dtype=torch.float64)
    assert float(law.flux(ends).diff()) == pytest.approx(0.805, rel=1e-5)
    assert law.lipschitz == pytest.approx(159)
    assert law.lipschitz == pytest.approx(law._survey().slope, rel=1e-2)


def test_at_the_ends_the_memductance_holds_and_an_inference_still_returns():
    law = tm.HPMemristor()
    assert law.memductance(torch.tensor([-5.0, 5.0]).double()).tolist() == list(law.bounds)
    model, x = mlp(3, 4, 2).double(), torch.ones(1, 3).double()
    net = model.to_memristive(law, tau=5)
    trace = net.simulate(x, [5, 15])
    assert (float(trace.memductance(0).min()), float(trace.memductance(0).max())) == law.bounds
    assert trace.max_residual_flux < 1e-5
    assert relative_error(net(x), model(x)) < 1e-3


@pytest.mark.parametrize("depth", [1, 3, 7])
def test_writing_keeps_to_the_voltage_limit_from_any_state(depth):
    law, model = tm.HPMemristor(write_voltage=0.5), mlp(*[4] * (depth + 1))
    net, x = model.to_memristive(law, write=False), torch.randn(3, 4)
    for layer in net:
        layer.flux.uniform_(-1.5, 1.5)  # well beyond both ends
    report = tm.Programmer(net).program(model, history=True)
    assert relative_error(net(x), model(x)) < 1e-4
    for index, layer in enumerate(net):
        cells = layer.switches.nonzero().tolist()
        assert max(report.history(index, *cell).voltages.abs().max() for cell in cells) <= 0.5


def test_the_papers_controller_is_too_slow_for_this_law_and_says_what_to_use():
    programmer = tm.Programmer(
        blank(1, 1, memristor=tm.HPMemristor()), controller="proportional", max_pulses=500
    )
    with pytest.raises(tm.WriteError, match="controller='adaptive'"):
        programmer.write_cell(0, 0, 0, 2e-4)


def test_signals_are_scaled_to_the_read_voltage():
    model, x = mlp(3, 4, 2, activation=torch.nn.ReLU), 255 * torch.rand(20, 3)
    unit = model.to_memristive(tm.HPMemristor()).simulate(torch.ones(3), [0])
    assert unit.voltages(0)[0].tolist() == pytest.approx([-0.2] * 4)
    net = model.to_memristive(tm.HPMemristor(), calibration=x, read_voltage=0.1)
    trace = net.simulate(x, [2 * net.tau])
    assert [float(trace.voltages(i).max()) for i in (0, 1)] == pytest.approx([0.1, 0.1], rel=1e-4)
    assert relative_error(net(x), model(x)) < 1e-4


@pytest.mark.parametrize("option", [{"r_on": 2e4}, {"mobility": 0}, {"r_initial": 5}])
def test_impossible_devices_are_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        tm.HPMemristor(**option)


@pytest.mark.parametrize("start", [None, "r_on", "r_off"])
def test_a_ratio_of_up_to_a_million_is_no_jump(start):
    for ratio in np.geomspace(1e4, 1e6, 9):
        ends = {"r_on": 1e3, "r_off": 1e3 * ratio}
        law = tm.HPMemristor(**ends, r_initial=ends.get(start))
        assert law.reachable == pytest.approx(law.bounds, rel=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("r_off", [5e7, 1e9])
def test_a_large_ratio_is_written_run_and_restored(r_off, dtype):
    law = tm.HPMemristor(r_on=1e3, r_off=r_off)
    model, x = mlp(3, 4, 2).to(dtype), torch.randn(5, 3, dtype=dtype)
    net, fresh = model.to_memristive(law), mlp(3, 4, 2).to(dtype).to_memristive(law, write=False)
    assert relative_error(net(x), model(x)) < 1e-5
    fresh.load_state_dict(net.state_dict())
    assert torch.equal(fresh(x), net(x))


def test_a_ratio_beyond_float64_is_refused_as_that():
    with pytest.raises(ValueError, match="steeper there than float64 can resolve"):
        tm.HPMemristor(r_on=1, r_off=1e9).check()
