"""Habits of a user's own code that a crossbar must serve, or else speak up about."""

import warnings
from collections import OrderedDict
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn import functional

import torchmem as tm
from tests.support import Functional, mlp, relative_error, with_statistics

X = torch.linspace(-2, 2, 20).view(5, 4)


def model_with(forward, **attributes):
    model = type("Mine", (nn.Module,), {"forward": forward})()
    for name, value in attributes.items():
        setattr(model, name, value)
    return with_statistics(model).eval()


def test_tapping_a_layer_before_its_folded_norm_warns():
    def forward(self, x):
        return self.block[0](x)

    model = model_with(forward, block=nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3)))
    with pytest.warns(tm.AccuracyWarning, match="'block.0' itself.*fold_batch_norm=False"):
        model.to_memristive()(X)
    net = model.to_memristive(fold_batch_norm=False, exclude=nn.BatchNorm1d)
    assert relative_error(net(X), model(X)) < 1e-4


def test_a_folded_convolution_needs_a_batch():
    net = nn.Sequential(nn.Conv1d(2, 4, 3), nn.BatchNorm1d(4)).to_memristive()
    with pytest.raises(ValueError, match="needs a batch dimension"):
        net(torch.ones(2, 6))


def test_a_forward_that_tests_its_layers_class_warns():
    def forward(self, x):
        return [layer(x) for layer in self.children() if isinstance(layer, nn.Linear)]

    with pytest.warns(tm.AccuracyWarning, match="accept torchmem.MemristiveLinear too"):
        model_with(forward, fc=nn.Linear(4, 2)).to_memristive()


def test_a_forward_can_still_ask_its_parameters_for_their_dtype():
    def forward(self, x):
        return self.fc(x.to(next(self.parameters()).dtype))

    model = model_with(forward, fc=nn.Linear(4, 2))
    net = model.to_memristive().double()
    assert net(X).dtype == torch.float64
    assert tm.to_digital(net).state_dict().keys() == model.state_dict().keys()


def test_any_method_that_goes_round_a_crossbar_warns():
    model = model_with(lambda self, x: x, fc=nn.Linear(4, 4))
    type(model).decode = decode
    net = model.to_memristive()
    with pytest.warns(tm.DigitalLayerWarning, match="Mine.decode"):
        net.decode(X)
    net.apply(lambda module: module is net.fc and module.weight.sum())


def decode(model, z):
    return functional.linear(z, model.fc.weight.t())


@pytest.mark.parametrize("hold", [lambda f: {"a": f}, partial, lambda f: [(f,)]])
def test_a_closure_is_refused_wherever_it_is_held(hold):
    model = model_with(lambda self, x: x, fc=nn.Linear(4, 4))
    model.steps = hold(lambda x: model.fc(x))
    with pytest.raises(tm.ConversionError, match="steps is a function"):
        model.to_memristive()


def test_weights_outside_parameters_are_named_too():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch is moving its quantization elsewhere
        quantized = torch.ao.nn.quantized.dynamic.Linear(4, 4)
    model = model_with(
        lambda self, x: x, fc=nn.Linear(4, 4), small=quantized, listed=[nn.Linear(4, 4)]
    )
    model.register_buffer("weight", torch.ones(4, 4))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        found = tm.summary(model.to_memristive()).digital
    assert [(e.name, e.parameters) for e in found] == [("", 16), ("small", 16), ("listed", 20)]
    assert tm.DigitalLayerWarning in [warning.category for warning in seen]


def test_a_users_attributes_on_a_layer_are_kept_or_keep_it_digital():
    model = mlp(4, 4, 4)
    model[0].weight_scale, model[0]._note, model[2].tau = 2.0, "mine", 3.0
    with pytest.warns(tm.DigitalLayerWarning, match="its attribute 'tau'"):
        net = model.to_memristive()
    for form in (net, tm.to_digital(net)):
        assert (form[0].weight_scale, form[0]._note, form[-1].tau) == (2, "mine", 3)


def test_a_recorder_that_hooks_a_layer_goes_on_recording():
    class Recorder(list):
        def hook(self, module, args, output):
            self.append(output)

    model, recorder = mlp(4, 3, 2), Recorder()
    model[0].register_forward_hook(recorder.hook)
    model.to_memristive()(X)
    assert relative_error(recorder[0], model[0](X)) < 1e-4


@pytest.mark.parametrize(
    "forward",
    [lambda _, x: x / (x.norm(dim=-1, keepdim=True) / 100).clamp(min=1), lambda _, x: x[..., :64]],
)
def test_a_module_that_only_looks_elementwise_on_small_inputs_stays_digital(forward):
    model = nn.Sequential(nn.Linear(4, 64), model_with(forward), nn.Linear(64, 2))
    net = model.to_memristive()
    assert [layer.circuit for layer in tm.summary(net).crossbars] == [0, 1]
    assert relative_error(net(100 * X), model(100 * X)) < 1e-4


def test_settings_for_an_inner_sequential_keep_it_one_circuit():
    net = Functional().to_memristive(exclude="norm", per_layer={"head": {"tau": 0.5}})
    assert [layer.circuit for layer in tm.summary(net).crossbars] == [0, 1, 1]
    assert (net.conv.tau, net.head.tau) == pytest.approx((0.05, 0.5))


def test_to_digital_restores_an_activations_name_sharing_and_gradient():
    shared = nn.PReLU()
    parts = OrderedDict(a=nn.Linear(4, 4), act=shared, b=nn.Linear(4, 4), again=shared)
    back = tm.to_digital(nn.Sequential(parts).to_memristive())
    assert list(back._modules) == list(parts)
    assert back.act is back.again
    assert back.act.weight.requires_grad


def test_a_checkpoint_with_another_inner_activation_is_refused():
    relu, tanh = (
        nn.Sequential(mlp(4, 4, 4, activation=a)).to_memristive() for a in (nn.ReLU, nn.Tanh)
    )
    with pytest.raises(tm.CheckpointError, match="its activation '1'"):
        tanh.load_state_dict(relu.state_dict())


def test_programming_warns_of_what_it_does_not_take_over_and_keeps_a_fixed_gain():
    model = nn.Sequential(*mlp(4, 4, 4, activation=nn.PReLU), nn.LayerNorm(4))
    net = model.to_memristive(exclude=nn.LayerNorm, gain=1)
    model[1].weight.data.fill_(0.9)
    model[3].bias.data.fill_(1)
    with pytest.warns(tm.AccuracyWarning, match="differs from the network in '1', '3'"):
        tm.Programmer(net).program(model)
    assert net[0].gain == 1
    with pytest.warns(tm.AccuracyWarning, match="in '1'"):
        tm.Programmer(mlp(4, 4, 4).to_memristive()).program(mlp(4, 4, 4, activation=nn.ReLU))


def test_compare_is_fair_to_both_runs():
    def forward(self, x):
        x -= 0.5
        logits = self.fc(x) + torch.randn(4)
        return SimpleNamespace(logits=logits.masked_fill(x > 0, -torch.inf))

    model, x = model_with(forward, fc=nn.Linear(4, 4)), X.clone()
    assert tm.compare(model, model.to_memristive(), x).error < 1e-4
    assert torch.equal(x, X)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_compare_sees_the_positions_that_a_transformer_skips():
    model = nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), 2)
    net = model.to_memristive(exclude=[nn.MultiheadAttention, nn.LayerNorm])
    mask = torch.arange(5)[None] > 2
    with torch.no_grad():
        wanted, got = (f(X[None], src_key_padding_mask=mask) for f in (model.eval(), net))
    with pytest.warns(tm.AccuracyWarning, match="zeros at padded positions"):
        found = tm.compare(model, net, X[None], src_key_padding_mask=mask)
    assert found.error == pytest.approx(relative_error(got, wanted))
    assert max(layer.error for layer in found.layers) < 1e-4
    assert tm.compare(model, net, X[None]).error < 1e-4


def test_an_ordinary_forward_pass_walks_the_stack_only_for_folded_norms(monkeypatch):
    def forward(self, x):
        return self.head(self.encoder(self.features(x[:, None]).mT).flatten(1))

    model = model_with(
        forward,
        features=nn.Sequential(nn.Conv1d(1, 4, 3), nn.BatchNorm1d(4), nn.ReLU()),
        encoder=nn.TransformerEncoderLayer(4, 2, 6, batch_first=True),
        head=nn.Sequential(nn.Linear(8, 3), nn.BatchNorm1d(3), nn.ReLU(), nn.Linear(3, 2)),
    )
    digital = [nn.MultiheadAttention, nn.LayerNorm]
    for exclude in (digital, [*digital, nn.BatchNorm1d]):
        net = model.to_memristive(exclude=exclude)
        net.head[3].register_forward_hook(lambda *_: None)  # so that its layers are called in turn
        assert relative_error(net(X), model(X)) < 1e-4
    monkeypatch.setattr("torchmem.nn.interop.callers.sys", None)
    assert relative_error(net(X), model(X)) < 1e-4


@pytest.mark.parametrize("layer", [nn.Linear(4, 4), nn.Conv1d(1, 1, 1)], ids=["linear", "conv"])
def test_a_tap_warns_even_after_the_sequential_has_run(layer):
    def forward(self, x):
        return self.block(x) + self.block[0](x)

    norm, x = (nn.BatchNorm1d(4), X) if layer.weight.ndim == 2 else (nn.BatchNorm1d(1), X[:, None])
    net = model_with(forward, block=nn.Sequential(layer, norm)).to_memristive()
    for _ in range(2):
        with pytest.warns(tm.AccuracyWarning, match="'block.0' itself") as seen:
            net(x)
        assert len(seen) == 1
    assert not tm.to_digital(net).block._forward_pre_hooks
