"""The tuned kernels, held to direct evaluation."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmem as tm
from tests.support import KinkedMemristor, NanoMemristor, TanhMemristor, mlp, relative_error
from torchmem.dynamics.kernels.currents import (
    DirectKernel,
    ExcursionKernel,
    FluxKernel,
    choose_kernel,
)

LAWS = [tm.ArctanMemristor(), TanhMemristor(), NanoMemristor(), KinkedMemristor()]


def network(law=None, tau=None, open_share=0.0, dtype=torch.float64):
    torch.manual_seed(0)
    net = mlp(24, 20, 16, 10).to(dtype).to_memristive(law, write=False)
    net.tau = tau and tau * net.tau / 0.05
    for layer in net:
        layer.switches &= torch.rand(layer.switches.shape) >= open_share
    return net


@given(
    st.sampled_from(LAWS),
    st.floats(1e-3, 300),
    st.sampled_from([1e-3, 1e-6, 1e-10]),
    st.sampled_from([0, 0.3]),
)
def test_every_weight_is_within_the_stated_tolerance(law, excursion, tolerance, open_share):
    layer = network(law, open_share=open_share)[0]
    solver = tm.Solver(kernel_tolerance=tolerance)
    kernel, reach = choose_kernel(layer._crossbar(), excursion, solver, torch.float64)
    assert reach >= excursion
    unit = torch.eye(24, dtype=torch.float64)
    for s in torch.linspace(-1, 1, 61).pow(3) * excursion:
        conducting = law.memductance(layer.flux + float(s) * law.flux_scale) * layer.switches
        wanted = layer.gain * torch.sub(*conducting.chunk(2))[:, :-1]
        got = kernel(torch.full_like(unit, float(s)), unit).T
        assert (got - wanted).abs().max() <= tolerance * layer.weight.abs().max()


@pytest.mark.parametrize(
    ("law", "excursion", "kind"),
    [
        (None, 0.05, ExcursionKernel),
        (None, 5, FluxKernel),
        (TanhMemristor(), 0.05, ExcursionKernel),
        (TanhMemristor(), 12, FluxKernel),
        (KinkedMemristor(), 0.5, DirectKernel),
    ],
)
def test_the_cheapest_sufficient_kernel_is_chosen_and_kept(law, excursion, kind):
    layer = network(law, dtype=torch.float32)[0]
    first, second = (
        choose_kernel(layer._crossbar(), excursion, tm.Solver(), torch.float32)[0] for _ in "12"
    )
    assert type(first) is kind
    assert second is first


@pytest.mark.parametrize("law", LAWS, ids=repr)
@pytest.mark.parametrize(
    ("tau", "largest_input", "open_share"),
    [(None, 1, 0), (5, 1, 0), (None, 255, 0), (None, 1, 0.4), (5, 1, 0.4)],
)
def test_the_tuned_engine_matches_direct_evaluation_mid_pulse(law, tau, largest_input, open_share):
    net = network(law, tau, open_share)
    x = largest_input * torch.rand(3, 24, dtype=torch.float64)
    times = net.tau * torch.tensor([0.4, 1.0, 1.7, 3.2], dtype=torch.float64)
    outputs = []
    for kernel in ("tuned", "direct"):  # with equal steps, so that only the kernels differ
        net.solver = tm.Solver(method="rk4", steps=8, kernel=kernel, kernel_tolerance=1e-8)
        outputs.append(net.simulate(x, times).output)
    # A weight's error of 1e-8 reaches the output through the sum over 24 inputs.
    assert relative_error(*outputs) < 1e-8 * 24 * largest_input


@pytest.mark.parametrize("tau", [None, 5])
def test_float32_defaults_match_direct_evaluation_in_float64(tau):
    net, x = network(tau=tau, dtype=torch.float32), torch.rand(3, 24)
    times = [0.4 * net.tau, net.tau, 2 * net.tau]
    tuned = net.simulate(x, times).output
    exact = tm.configure(net.double(), solver=tm.Solver(kernel="direct"))
    assert relative_error(tuned, exact.simulate(x.double(), times).output) < 5e-5


@pytest.mark.parametrize("excursion", [0.05, 5])
def test_variation_and_stuck_cells_are_in_the_tuned_kernels(excursion):
    flaws = tm.Imperfections(variation=0.2, stuck_on=0.1, stuck_off=0.1)
    crossbar = tm.set_imperfections(network(), flaws, seed=0)[0]._crossbar()
    kernel, _ = choose_kernel(crossbar, excursion, tm.Solver(), torch.float64)
    s, signal = (scale * (2 * torch.rand(9, 24).double() - 1) for scale in (excursion, 1))
    assert not isinstance(kernel, DirectKernel)
    assert (
        relative_error(kernel(s, signal), DirectKernel(crossbar.signal_columns)(s, signal)) < 1e-9
    )


def test_a_few_cells_at_a_kink_do_not_cost_the_layer_its_kernel():
    law = tm.HPMemristor()
    layer = network(law)[0]
    layer.flux[[1, 25], [3, 7]] = law.flux(torch.tensor(1 / 15_990, dtype=torch.float64))
    kernel, _ = choose_kernel(
        layer._crossbar(), 0.05, tm.Solver(kernel_tolerance=1e-7), torch.float64
    )
    s, signal = (
        torch.linspace(-0.05, 0.05, 9).double()[:, None].repeat(1, 24),
        torch.ones(9, 24).double(),
    )
    assert kernel.outliers is not None
    direct = DirectKernel(layer._crossbar().signal_columns)
    assert relative_error(kernel(s, signal), direct(s, signal)) < 1e-6


def test_a_state_that_outgrows_its_kernel_gets_a_wider_one():
    layers = [tm.MemristiveLinear(n, 12, bias=False, dtype=torch.float64) for n in (2, 12)]
    net = tm.MemristiveSequential(*layers, tau=2.0)
    # The two columns cancel at rest, so the first signals tell nothing of the later ones.
    net[0].flux[:12].fill_(1.0)
    net[1].flux.uniform_(-1, 1)
    x = torch.tensor([1.0, -1.0], dtype=torch.float64)
    trace = net.simulate(x, [0, 1.9, 5.9])
    assert trace.voltages(1)[0].abs().max() < 1e-15
    assert (trace.flux(1)[1] - net[1].flux).abs().max() > 0.5
    net.solver = tm.Solver(kernel="direct")
    assert relative_error(trace.output, net.simulate(x, [0, 1.9, 5.9]).output) < 1e-7
