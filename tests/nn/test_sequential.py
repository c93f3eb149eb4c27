import math

import pytest
import torch
from torch import nn

import torchmem as tm
from tests.support import blank, mlp, relative_error, scramble


def test_flatten_dropout_and_softmax_are_accepted():
    first, second, x = nn.Linear(6, 5), nn.Linear(5, 3), torch.randn(4, 2, 3)
    convert = tm.MemristiveLinear.from_linear
    net = tm.MemristiveSequential(
        nn.Flatten(), convert(first, nn.Tanh()), nn.Dropout(), convert(second), nn.Softmax(1)
    )
    logits = second(first(x.flatten(1)).tanh())
    assert relative_error(net(x), logits.softmax(1)) < 1e-5
    assert relative_error(net.simulate(x, [2 * net.tau]).output[0], logits) < 1e-5


def test_trace_shapes_and_times_in_any_order():
    net = scramble(blank(3, 4, 2))
    x, times = torch.randn(5, 3).double(), torch.tensor([0.2, 0.03, 0.0, 0.03, 0.1])
    trace = net.simulate(x, times)
    assert trace.output.shape == (5, 5, 2)
    assert trace.flux(0).shape == trace.memductance(0).shape == (5, 5, 8, 4)
    assert trace.voltages(1).shape == (5, 5, 5)
    assert trace.currents(-1).shape == (5, 5, 4)
    assert trace.residual_flux(1).shape == (5, 4, 5)
    assert torch.equal(trace.output[1], trace.output[3])
    assert torch.equal(trace.flux(1)[2, 0], net[1].flux)
    assert net.simulate(x[0]).output.shape == (101, 2)
    assert net.simulate(x[:0], times).flux(1).shape == (5, 0, 4, 5)


def test_the_block_signal_has_the_papers_values_at_its_edges():
    trace = blank(1, 1, tau=0.3).simulate(torch.ones(1), torch.arange(5) * 0.3)
    assert trace.voltages(0)[:, 0].tolist() == [-1, 1, 1, 1, -1]


def test_a_trace_outlives_changes_to_the_network():
    net = scramble(blank(3, 4, 2))
    trace, flux = net.simulate(torch.ones(3), [0]), net[0].flux.clone()
    net[0].flux.zero_()
    assert torch.equal(trace.flux(0)[0], flux)


def test_the_default_tau_is_short():
    assert blank(2, 2).tau == pytest.approx(0.05)


def test_the_circuit_follows_a_flux_scale_that_changes_while_the_curve_stays():
    class Scaled(tm.ArctanMemristor):
        flux_scale = 1.0

    net = mlp(2, 2).to_memristive(Scaled(), write=False)
    for scale in (1.0, 2.0):
        net.layers[0].memristor.flux_scale = scale
        assert net.tau == pytest.approx(0.05 * scale)
        assert float(net.simulate(torch.ones(2)).times[-1]) == pytest.approx(4 * net.tau)


@pytest.mark.parametrize(
    ("times", "message"),
    [([0.21], "from 0 to 0.2"), ([-0.01], "from 0"), ([[0.1]], "1-D"), ([math.nan], "finite")],
)
def test_bad_times_are_refused(times, message):
    with pytest.raises(ValueError, match=message):
        blank(2, 2).simulate(torch.ones(2), times)


@pytest.mark.parametrize("engine", ["ode", "closed_form"])
@pytest.mark.parametrize(
    ("x", "message"),
    [
        (torch.ones(2, 4), r"layer '0' takes inputs of shape \(\*, 3\), got \(2, 4\)"),
        (torch.tensor(1.0), "takes inputs of shape"),
        (torch.tensor([[0, math.nan, 0]]), r"input of layer '0' must be finite.*\(0, 1\)"),
        (torch.tensor([math.inf, 0, -math.inf]), "must be finite"),
        (torch.ones(3, dtype=torch.uint8), "floating-point"),
        ([1.0, 2.0, 3.0], "must be a tensor"),
    ],
)
def test_bad_inputs_are_refused(engine, x, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mlp(3, 4, 2).to_memristive(engine=engine, write=False)(x)


def test_a_nan_in_a_buffer_is_named():
    net = blank(2, 2, 2)
    net[1].flux[1, 0] = math.nan
    with pytest.raises(ValueError, match="flux of layer '1' must be finite"):
        net(torch.ones(2))


def test_bad_construction_is_refused():
    with pytest.raises(ValueError, match="layer '1' takes 5 inputs, but layer '0' gives 4"):
        tm.MemristiveSequential(tm.MemristiveLinear(3, 4), tm.MemristiveLinear(5, 2))
    with pytest.raises(TypeError, match="from_linear"):
        tm.MemristiveSequential(nn.Linear(3, 4))
    with pytest.raises(ValueError, match="at least one"):
        tm.MemristiveSequential()


@pytest.mark.parametrize(
    "setting", [{"tau": 0}, {"tau": math.inf}, {"engine": "fast"}, {"solver": "rk4"}, {"tua": 1}]
)
def test_bad_settings_are_refused_and_change_nothing(setting):
    net = blank(2, 2, 2, tau=0.7)
    with pytest.raises((TypeError, ValueError), match=next(iter(setting))):
        tm.configure(net, **{"read_voltage": 3, **setting})
    assert (net.tau, net.engine, net.read_voltage) == (0.7, "ode", 1)


def test_a_misspelt_solver_is_refused():
    with pytest.raises(ValueError, match=r"method must be one of .*'dopri5'"):
        tm.Solver(method="dopri")


def test_indexing_and_slicing():
    model, x = nn.Sequential(nn.Flatten(), *mlp(4, 5, 6, 3)), torch.randn(3, 2, 2)
    net = model.to_memristive(tau=0.3)
    assert [layer.out_features for layer in net[1:]] == [5, 6, 3]
    assert net[-1] is net.layers[2]
    assert (type(net[:2]), net[:2].tau) == (tm.MemristiveSequential, 0.3)
    assert relative_error(net[2:](net[:2](x)), model(x)) < 1e-4
    assert torch.equal(net[:1](x), x.flatten(1))


def test_one_layer_used_twice_is_called_twice():
    layer, x = tm.MemristiveLinear.from_linear(nn.Linear(3, 3), nn.Tanh()), torch.randn(2, 3)
    assert torch.equal(tm.MemristiveSequential(layer, layer)(x), layer(layer(x)))
