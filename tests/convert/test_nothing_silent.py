import inspect
import math

import pytest
import torch
from torch import nn
from torch.nn import functional

import torchmem as tm
from tests.support import Functional, TanhMemristor, mlp, relative_error, with_statistics


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


def test_a_layer_that_stays_digital_unasked_warns_and_is_in_the_summary():
    model = nn.Sequential(nn.Embedding(5, 4), nn.Linear(4, 4), Doubled(4, 4), nn.Linear(4, 2))
    with pytest.warns(tm.DigitalLayerWarning, match=r"'2' \(Doubled\).*'0' \(Embedding\)") as seen:
        net = model.to_memristive()
    assert seen[0].filename == __file__
    found = tm.summary(net)
    assert [(e.name, e.memristors) for e in found.crossbars] == [("1", 40), ("3", 20)]
    assert all(0 < e.write_error < 4e-6 for e in found.crossbars)
    assert [(e.name, e.parameters) for e in found.digital] == [("0", 20), ("2", 20)]
    assert "Doubled overrides forward" in repr(net)
    assert relative_error(net(torch.arange(5)), model(torch.arange(5))) < 1e-4


def test_a_model_of_any_class_prints_its_summary():
    text = repr(Functional().to_memristive(exclude="norm", write=False))
    for expected in (
        "head.2",
        "not written",
        "excluded",
        "206 memristors",
        "MemristiveConv1d(2, 3",
    ):
        assert expected in text


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (nn.Sequential(nn.ReLU()), {}, "no layer with weights"),
        (nn.Sequential(nn.LSTM(2, 2)), {}, r"'0' \(LSTM\): .*include=.all"),
        (mlp(2, 2), {"exclude": nn.Linear}, "nothing in Sequential can be converted"),
        (nn.Sequential(nn.LazyLinear(3)), {}, "layer '0' is lazy"),
        (nn.Linear(2, 2, dtype=torch.cfloat), {}, "real floating-point"),
        (nn.Linear(2, 2, device="meta"), {}, "on meta"),
        (nn.Sequential(tm.MemristiveLinear(2, 2)), {}, "layer '0' is memristive already"),
    ],
)
def test_what_cannot_be_converted_is_an_error(model, options, message):
    with pytest.raises(tm.ConversionError, match=message):
        model.to_memristive(**options)


def test_a_nan_weight_names_its_layer():
    model = mlp(2, 3, 2)
    model[2].bias.data[1] = math.nan
    with pytest.raises(ValueError, match="bias of layer '2' must be finite"):
        model.to_memristive()


@pytest.mark.parametrize("exclude", ["head", ["head.*"], nn.Sequential, "instance"])
def test_layers_are_excluded_by_name_pattern_class_or_instance(exclude):
    model = Functional()
    exclude = [model.head] if exclude == "instance" else exclude
    with pytest.warns(tm.DigitalLayerWarning, match=r"digital: 'norm' \(LayerNorm\): [^;]*$"):
        net = model.to_memristive(exclude=exclude)
    assert [layer.name for layer in tm.summary(net).crossbars] == ["conv"]
    assert type(net.head) is nn.Sequential


def test_options_per_layer():
    model, x = mlp(3, 4, 4, 2), torch.randn(2, 3)
    special = {"0": {"memristor": TanhMemristor(), "gain": 1}, "4": {"epsilon": 1e-2, "tau": 3}}
    net = model.to_memristive(per_layer=special, controller="proportional")
    assert (type(net[0].memristor), net[0].gain, net[2].tau) == (TanhMemristor, 1, 3)
    assert [layer.circuit for layer in tm.summary(net).crossbars] == [0, 0, 1]
    assert [e.write_error > 1e-4 for e in tm.summary(net).crossbars] == [False, False, True]
    assert relative_error(net(x), model(x)) < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exclude": ["fc9"]}, "no module 'fc9'; its layers are '0', '2'"),
        ({"per_layer": {"1.": {}}}, "no module"),
        ({"per_layer": {"0": {"gian": 1}}}, "unknown option 'gian'"),
        ({"per_layer": ["0"]}, "per_layer must be"),
        ({"controler": "adaptive"}, "unknown option 'controler'.*controller"),
        ({"write": "no"}, "write must be True or False"),
        ({"write": False, "schedule": "quick"}, "schedule"),
    ],
)
def test_a_mistaken_option_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mlp(2, 2, 2).to_memristive(**options)


class Bypasses(nn.Module):
    def __init__(self):
        super().__init__()
        self.used, self.bypassed = nn.Linear(3, 3), nn.Linear(3, 3)

    def forward(self, x):
        x = self.used(x.to(self.used.weight.dtype).view(-1, self.used.weight.size(1)))
        return functional.linear(x, self.bypassed.weight, self.bypassed.bias)


def test_a_forward_that_goes_round_a_crossbar_warns():
    model, x = Bypasses(), torch.randn(2, 3)
    net = model.to_memristive()
    with pytest.warns(tm.DigitalLayerWarning, match="layer 'bypassed' directly") as seen:
        y = net(x)
    assert len(seen) == 1
    assert type(y) is torch.Tensor
    with pytest.warns(tm.DigitalLayerWarning):
        assert "never called" in repr(tm.compare(model, net, x))
    functional.linear(x, net.bypassed.weight)  # outside a forward, that is the user's business


def test_a_closure_over_the_digital_model_is_refused():
    class Closes(nn.Module):
        def __init__(self):
            super().__init__()
            self.fc = nn.Linear(2, 2)
            self.step = lambda x: self.fc(x)

    with pytest.raises(tm.ConversionError, match="step is a function"):
        Closes().to_memristive()


def test_compare_points_at_the_layer_that_is_wrong():
    model = nn.Sequential(*mlp(4, 6, 6), nn.BatchNorm1d(6), nn.ReLU(True), nn.Linear(6, 3))
    net = with_statistics(model).to_memristive()
    x = torch.randn(16, 4)
    assert max(layer.error for layer in tm.compare(model, net, x).layers) < 1e-4
    net[1].gain *= 1.1
    result = tm.compare(model, net, x)
    assert [layer.name for layer in result.layers] == ["0", "2", "5"]
    assert [layer.own_error > 1e-4 for layer in result.layers] == [False, True, False]
    assert result.layers[1].error == pytest.approx(0.1, rel=1e-3)
    assert result.error == pytest.approx(relative_error(net(x), model.eval()(x)), rel=1e-3)


def test_every_option_is_in_the_signature_of_the_function_and_of_the_method():
    for form in (tm.to_memristive, mlp(2, 2).to_memristive):
        parameters = inspect.signature(form).parameters
        assert {"imperfections", "tile", "solver", "controller"} <= parameters.keys()
        for parameter in parameters.values():
            assert parameter.kind != parameter.VAR_KEYWORD
            assert parameter.annotation is not parameter.empty
            assert parameter.name == "model" or parameter.name in form.__doc__
