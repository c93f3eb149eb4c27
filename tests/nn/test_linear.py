import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchmem as tm
from tests.support import ODD_ACTIVATIONS, TanhMemristor, relative_error


def linear_with(weight):
    weight = torch.tensor(weight, dtype=torch.float64)
    linear = nn.Linear(*weight.shape[::-1], bias=False, dtype=torch.float64)
    linear.weight.data = weight
    return linear


def test_a_new_layer_has_zero_flux_closed_switches_and_gain_one():
    layer = tm.MemristiveLinear(3, 2)
    assert layer.flux.shape == layer.switches.shape == (4, 4)
    assert not layer.flux.any()
    assert layer.switches.all()
    assert layer.gain == 1
    assert (layer.memductance == 2).all()
    assert not layer(torch.randn(5, 3)).any()


def test_plus_rows_come_first_and_the_bias_column_last():
    layer = tm.MemristiveLinear(2, 2)
    layer.flux[0, 1], layer.flux[3, 2] = 1, 1
    layer.gain.fill_(4 / math.pi)
    torch.testing.assert_close(layer.weight, torch.tensor([[0.0, 1], [0, 0]]))
    torch.testing.assert_close(layer.bias, torch.tensor([0.0, -1]))


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("activation", ODD_ACTIVATIONS)
@pytest.mark.parametrize("memristor", [None, TanhMemristor()])
def test_a_layer_matches_nn_linear(bias, activation, memristor):
    linear, x = nn.Linear(20, 7, bias=bias), torch.randn(9, 20)
    layer = tm.MemristiveLinear.from_linear(linear, activation(), memristor=memristor)
    assert relative_error(layer(x), activation()(linear(x))) < 1e-6
    assert relative_error(layer.weight, linear.weight) < 1e-6
    assert (layer.bias is None) == (not bias)


def test_scaled_sigmoid_is_the_papers():
    x = torch.linspace(-9, 9, 37)
    torch.testing.assert_close(tm.ScaledSigmoid()(x), 3 * x.sigmoid() - 1.5)


@given(st.lists(st.floats(-3.57, 3.57), min_size=1, max_size=8))
def test_at_gain_one_a_pair_reaches_all_of_plus_minus_w_max(weights):
    linear = linear_with([[*weights, 3.57, -3.3]])
    layer = tm.MemristiveLinear.from_linear(linear, gain=1)
    assert layer.gain == 1
    torch.testing.assert_close(layer.weight, linear.weight.data, rtol=0, atol=1e-12)
    assert layer.switches[:, -2:].tolist() == [[True, False], [False, True]]


def test_single_memristors_take_positive_weights():
    linear = linear_with([[0.05, 0.35], [0.0, 0.2]])
    layer = tm.MemristiveLinear.from_linear(linear, differential=False)
    assert layer.flux.shape == (2, 2)
    torch.testing.assert_close(layer.weight, linear.weight.data)


@pytest.mark.parametrize(
    ("weight", "options", "message"),
    [
        ([[1, 3.6]], {"gain": 1}, r"weight\[0, 1\] = 3.6 is unreachable"),
        ([[1, -1]], {"differential": False}, "needs differential=True"),
        ([[1, 100]], {"differential": False}, "unreachable"),
        ([[1, math.nan]], {}, r"weight .* NaN or infinite.*\(0, 1\)"),
        ([[math.inf, 1]], {}, "must be finite"),
    ],
)
def test_weights_that_no_crossbar_can_hold_are_refused(weight, options, message):
    with pytest.raises(ValueError, match=message):
        tm.MemristiveLinear.from_linear(linear_with(weight), **options)


@pytest.mark.parametrize("name", ["weight", "bias", "memductance"])
def test_derived_values_are_read_only(name):
    layer = tm.MemristiveLinear.from_linear(nn.Linear(3, 3))
    before = getattr(layer, name).clone()
    with pytest.raises(AttributeError, match="derived"):
        setattr(layer, name, nn.Parameter(before))
    with pytest.warns(tm.AccuracyWarning, match="is a copy"):
        getattr(layer, name).zero_()
    assert torch.equal(getattr(layer, name), before)


@pytest.mark.parametrize(
    ("activation", "message"),
    [
        (torch.tanh, "module instance"),
        (nn.Tanh, "module instance"),
        (nn.Softmax(-1), "each element"),
        (nn.Threshold(0.5, 0), "jump"),
        (nn.PReLU(3), "differ from neuron to neuron"),
    ],
)
def test_what_cannot_be_a_neuron_is_refused(activation, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tm.MemristiveLinear(3, 3, activation=activation)
