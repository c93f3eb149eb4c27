"""Lemma 1 and Theorem 1, and the transient against a model with one flux per memristor."""

import numpy as np
import pytest
import torch
from hypothesis import given
from torch import nn

import torchmem as tm
from tests.support import (
    NanoMemristor,
    blank,
    circuits,
    inputs_for,
    mlp,
    relative_error,
    scramble,
    state_of,
    unchanged,
)
from tests.support.reference import DenseCircuit
from torchmem.dynamics.integrate import integrate

NOT_ODD = [nn.ReLU, nn.GELU, nn.Sigmoid, nn.ELU]


def agree(got, wanted, within=1e-5):
    wanted = torch.as_tensor(wanted)
    assert (got - wanted).abs().max() <= within * max(1, wanted.abs().max())


@given(circuits())
def test_lemma_1_fluxes_are_even_and_voltages_odd_in_each_half(net):
    net.polarity_switches = False  # the paper's own circuit
    times = net.tau * torch.tensor([0.1, 0.5, 0.9], dtype=torch.float64)
    for start in (0, 2 * net.tau):
        early = net.simulate(inputs_for(net), start + times)
        late = net.simulate(inputs_for(net), start + 2 * net.tau - times)
        agree(early.output, -late.output)
        for layer in range(len(net)):
            agree(early.flux(layer), late.flux(layer))
            agree(early.voltages(layer), -late.voltages(layer))


@given(circuits() | circuits(NOT_ODD))
def test_theorem_1_the_output_is_the_networks_and_the_flux_returns(net):
    x = wanted = inputs_for(net)
    for layer in net:
        conducting = (2 + layer.flux.atan()) * layer.switches
        weights = torch.sub(*conducting.chunk(2)) if layer.differential else conducting
        signal = wanted if layer.bias is None else nn.functional.pad(wanted, (0, 1), value=1)
        wanted = layer.activation(layer.gain * signal @ weights.T)
    before = state_of(net)
    agree(net(x), wanted)
    assert net.simulate(x, [0]).max_residual_flux < 1e-5
    assert unchanged(net, before)
    agree(tm.configure(net, engine="closed_form")(x), wanted, within=1e-12)


@given(circuits() | circuits(NOT_ODD))
def test_the_transient_matches_scipy(net):
    x = inputs_for(net, 1)[0]
    times = net.tau * np.array([0.3, 0.95, 1.4, 2.0, 2.7, 3.5, 4.0])
    trace, dense = net.simulate(x, times), DenseCircuit(net)
    at = dense.run(x.numpy())
    for moment, time in enumerate(times):
        state, q = at(time)
        voltages, currents, output = dense.signals(state, x.numpy(), q)
        agree(trace.output[moment], output)
        for layer, flux in enumerate(dense.fluxes(state)):
            agree(trace.flux(layer)[moment], flux)
            agree(trace.voltages(layer)[moment], voltages[layer])
            agree(trace.currents(layer)[moment], currents[layer])


def test_without_polarity_switches_a_relu_network_drifts_as_scipy_says():
    net = scramble(blank(3, 4, 4, 2, activation=nn.ReLU, tau=1.0))
    x = inputs_for(net, 1)[0]
    assert net.simulate(x).max_residual_flux < 1e-6
    net.polarity_switches = False
    trace, dense = net.simulate(x), DenseCircuit(net, polarity=False)
    state, q = dense.run(x.numpy())(2.0)
    assert trace.max_residual_flux > 0.5
    agree(net(x), dense.signals(state, x.numpy(), q)[2])
    for index, flux in enumerate(dense.fluxes(dense.state)):
        agree(net[index].flux + trace.residual_flux(index), flux)
    net.engine = "closed_form"
    with pytest.raises(ValueError, match=r"closed form does not hold.*layer '0' is not odd"):
        net(x)


def test_a_law_in_si_units_is_integrated_as_accurately():
    law = NanoMemristor()
    net = mlp(3, 4, 2).double().to_memristive(law, tau=4e-8, write=False)
    x = inputs_for(net, 1)[0]
    dense = DenseCircuit(net, lambda f: law.memductance(torch.from_numpy(f)).numpy(), volts=0.1)
    state, q = dense.run(x.numpy(), atol=1e-21)(3.6e-8)
    output = net.simulate(x, [3.6e-8]).output[0]
    agree(output, dense.signals(state, x.numpy(), q)[2], within=1e-7)
    assert relative_error(output, -net(x)) > 0.05


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
def test_fixed_step_methods_converge_at_their_order(method, order):
    net = scramble(blank(3, 4, 4, 2, tau=0.5))
    x = inputs_for(net)
    net.solver = tm.Solver(method="dopri8", rtol=1e-13, atol=1e-14, kernel="direct")
    exact, errors = net.simulate(x, [0.5]).flux(2), []
    for steps in (16, 32):
        net.solver = tm.Solver(method=method, steps=steps, kernel="direct")
        errors.append(relative_error(net.simulate(x, [0.5]).flux(2), exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("tau", [0.01, 0.05, 0.2])
@pytest.mark.parametrize("atol", [1e-5, 1e-8, 1e-11])
def test_the_default_method_keeps_its_tolerance_whether_or_not_one_step_will_do(tau, atol):
    net = scramble(blank(3, 4, 4, 2, tau=tau))
    x = inputs_for(net)
    net.solver = tm.Solver(method="dopri8", rtol=1e-14, atol=1e-15, kernel="direct")
    exact = net.simulate(x, [tau]).flux(2)
    net.solver = tm.Solver(rtol=1e-14, atol=atol, kernel="direct")
    assert (net.simulate(x, [tau]).flux(2) - exact).abs().max() < 5 * atol


def test_solver_error_is_reported_and_never_stored():
    net = scramble(blank(3, 4, 4, 2, tau=3.0))
    net.solver = tm.Solver(method="euler", steps=2)
    before = state_of(net)
    assert net.simulate(inputs_for(net)).max_residual_flux > 0.1
    with pytest.warns(tm.AccuracyWarning, match="solver error"):
        net(inputs_for(net))
    assert unchanged(net, before)


def test_a_solver_that_cannot_finish_says_why():
    net = scramble(blank(3, 4, 4, 2, tau=50.0))
    net.solver = tm.Solver(max_steps=3)
    with pytest.raises(tm.SolverError, match="max_steps=3"):
        net(inputs_for(net))


@pytest.mark.parametrize("tau", [None, 5.0])
def test_a_sample_does_not_depend_on_its_batch(tau):
    net = scramble(blank(12, 16, 8, 4, tau=tau, dtype=torch.float32), spread=0.5)
    hard, times = 3 * torch.randn(1, 12), [0.9 * net.tau, 2 * net.tau]
    alone = net.simulate(hard, times).output[:, 0]
    for company in (torch.zeros(2000, 12), 30 * torch.randn(5, 12)):
        among = net.simulate(torch.cat([hard, company]), times).output[:, 0]
        assert relative_error(among, alone) < (1e-5 if tau is None else 1e-3)


def test_idle_states_do_not_dilute_the_error_of_a_busy_one():
    def error_among(count):
        state = torch.zeros(count, dtype=torch.float64)
        state[0] = 1
        solver = tm.Solver(method="dopri5", rtol=1e-5)
        end = integrate(lambda _, y: 3 * y, state, solver, stroke=3)[-1]
        return abs(float(end[0]) / np.exp(3) - 1)

    assert error_among(1) < 1e-4
    assert error_among(40_000) == pytest.approx(error_among(1), rel=1e-3)


@pytest.mark.parametrize("engine", ["ode", "closed_form"])
def test_chunks_join_up(engine, monkeypatch):
    model, x = mlp(5, 6, 3), torch.randn(700, 5)
    monkeypatch.setattr("torchmem.dynamics.motions._ODE_CHUNK", 900)
    monkeypatch.setattr("torchmem.dynamics.inference._CLOSED_FORM_CHUNK", 1)
    net = model.to_memristive(engine=engine, write=False)
    assert relative_error(net(x), model(x)) < 1e-5
    assert relative_error(net.simulate(x, [0.1]).output[0], model(x)) < 1e-5


@pytest.mark.parametrize("engine", ["ode", "closed_form"])
def test_input_gradients_are_the_digital_models(engine):
    model, x = mlp(5, 8, 6, 3, activation=nn.GELU), torch.randn(4, 5, requires_grad=True)
    net = model.to_memristive(engine=engine)
    (wanted,), (got,) = (torch.autograd.grad(f(x).square().sum(), x) for f in (model, net))
    assert relative_error(got, wanted) < 1e-4


def test_no_graph_is_built_through_the_solver():
    net, saved = mlp(5, 8, 6, 3, activation=nn.PReLU).to_memristive(tau=5), []
    assert not net(torch.randn(4, 5)).requires_grad
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        net(torch.randn(4, 5, requires_grad=True))
    assert 0 < len(saved) < 12
