"""Large signals cost no more steps than small ones, and what the solver misses is reported."""

import inspect

import pytest
import torch
from torch import nn
from torchdiffeq._impl import rk_common

import torchmem as tm
from tests.support import blank, counted_slopes, inputs_for, mlp, relative_error, scramble
from torchmem import Imperfections
from torchmem.dynamics.integrate import integrate

HP = tm.HPMemristor()


@pytest.mark.parametrize("law", [None, HP], ids=repr)
@pytest.mark.parametrize("activation", [nn.ReLU, nn.GELU, nn.Tanh])
@pytest.mark.parametrize("size", [1, 255, 1e6])
def test_signals_of_any_size_take_one_step_a_phase(law, activation, size):
    model, x = mlp(8, 6, 6, 3, activation=activation), size * torch.rand(16, 8)
    net = model.to_memristive(law)
    with counted_slopes() as slopes:
        assert relative_error(net(x), tm.to_digital(net)(x)) < 1e-4
    assert {phase for phase, _ in slopes} == {0, 1, 2, 3}
    assert len(slopes) <= 3 * 20


def test_only_a_tau_that_was_left_open_and_cannot_matter_is_shortened():
    def taus(run, **options):
        net = mlp(3, 4, 2).to_memristive(**options)
        with counted_slopes() as slopes:
            run(net, torch.full((2, 3), 4.0))
        return {tau for _, tau in slopes}

    assert max(taus(nn.Module.__call__)) <= 0.05 / 4
    assert taus(nn.Module.__call__, tau=0.05) == {0.05}
    assert taus(nn.Module.__call__, imperfections=Imperfections(timing_skew=0.01)) == {0.05}
    for tool in (tm.cost, tm.stream, tm.MemristiveSequential.simulate):
        assert taus(tool) == {0.05}


def unstable(**options):
    model = nn.Sequential(nn.Linear(5, 6), nn.ReLU(), nn.Linear(6, 4), nn.Tanh(), nn.Linear(4, 3))
    net = model.to_memristive(HP, tau=0.1, write=False, solver=tm.Solver(rtol=1e-3), **options)
    return net, 3 * torch.randn(2, 5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"imperfections": Imperfections(offset=1e-12)},
        {"imperfections": Imperfections(timing_skew=1e-12)},
    ],
    ids=str,
)
def test_the_solvers_error_is_estimated_on_every_chip(options):
    net, x = unstable(**options)
    with pytest.warns(tm.AccuracyWarning, match="solver error has moved the output") as seen:
        true = relative_error(net(x), tm.to_digital(net)(x))
    estimate = float(str(seen[0].message).split("about ")[1].split("%")[0]) / 100
    assert true / 3 < estimate < 3 * true


@pytest.mark.parametrize("activation", [nn.Tanh, nn.ReLU])
def test_the_solvers_error_is_estimated_without_polarity_switches(activation):
    net = scramble(blank(3, 4, 4, 2, tau=0.7, activation=activation))
    tm.configure(net, polarity_switches=False, solver=tm.Solver(method="euler", steps=2))
    for run in (net, lambda x: tm.stream(net, x)):
        with pytest.warns(tm.AccuracyWarning) as seen:
            run(inputs_for(net))
        assert any("solver error" in str(warning.message) for warning in seen)


@pytest.mark.parametrize("tool", [tm.cost, tm.stream, tm.lifetime, tm.to_spice, "simulate"])
def test_a_signal_above_the_write_voltage_is_named(tool):
    model, x = mlp(3, 4, 2, activation=nn.ReLU), torch.ones(1, 3)
    model[0].weight.data.fill_(5)
    model[0].bias.data.zero_()
    run = tm.MemristiveSequential.simulate if tool == "simulate" else tool
    with pytest.warns(tm.AccuracyWarning, match=r"layer '2' gets up to 3 V.*1 V.*calibration="):
        run(model.to_memristive(HP, tau=1e-4), x)
    run(model.to_memristive(HP, tau=1e-4, calibration=x), x)


@pytest.mark.parametrize("method", ["auto", "dopri5", "dopri8", "bosh3", "adaptive_heun"])
@pytest.mark.parametrize("tau", [0.02, 1.0])
def test_every_adaptive_method_keeps_its_tolerance_at_inner_times(method, tau):
    net = scramble(blank(3, 4, 4, 2, tau=tau))
    x, times = inputs_for(net), tau * torch.linspace(0.03, 0.97, 9, dtype=torch.float64)
    net.solver = tm.Solver(method="dopri8", rtol=1e-12, atol=1e-13)
    exact = net.simulate(x, times).flux(2)
    net.solver = tm.Solver(method=method, rtol=1e-12, atol=1e-5)
    assert (net.simulate(x, times).flux(2) - exact).abs().max() < 1e-4


def test_the_solvers_limits_do_not_rest_on_asserts(monkeypatch):
    stripped = dict(vars(rk_common))  # the module as python -O compiles it
    exec(compile(inspect.getsource(rk_common), "rk_common", "exec", optimize=1), stripped)
    for name in ("_advance", "_adaptive_step"):
        method = getattr(stripped["RKAdaptiveStepsizeODESolver"], name)
        monkeypatch.setattr(rk_common.RKAdaptiveStepsizeODESolver, name, method)
    with pytest.raises(tm.SolverError, match="max_steps=3"):
        integrate(lambda _, y: 50 * y.sin(), torch.ones(1), tm.Solver(max_steps=3), 1.0)
    with pytest.raises(tm.SolverError, match="broke down"):
        integrate(lambda _, y: y * torch.nan, torch.ones(1), tm.Solver(), 1.0)


def test_long_work_shows_a_bar_with_advice_and_short_work_none(capsys, monkeypatch):
    net, x = mlp(3, 4, 2).to_memristive(tau=2), torch.ones(2, 3)
    monkeypatch.setattr("torchmem._progress.DELAY", 1e6)
    net(x)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("torchmem._progress.DELAY", 0)
    for run in (net, net.simulate, lambda x: tm.cost(net, x)):
        run(x)
        assert "calibration=x or a shorter tau" in capsys.readouterr().err
