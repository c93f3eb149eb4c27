"""Layers that are taken apart, against torch's own."""

import copy
import io

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations, prune, rnn

import torchmem as tm
from tests.support import relative_error, with_statistics
from torchmem.nn.interop.inputs import tensors_in

flag = st.booleans()


def randomised(layer):
    for parameter in layer.parameters():  # torch starts attention's biases at zero
        nn.init.normal_(parameter, std=0.4)
    return layer.eval()


def assert_same(got, wanted, within=1e-4):
    torch.testing.assert_close(got, wanted, rtol=within, atol=within)


def check(layer, *args, **kwargs):
    """As crossbars, in training under no noise, and back again, it computes what torch does."""
    layer = randomised(layer)
    net = layer.to_memristive(include="all", write=False)
    back, wanted = tm.to_digital(net), layer(*args, **kwargs)
    assert isinstance(net, type(layer))
    assert tm.summary(net).share == 1
    assert_same(net(*args, **kwargs), wanted)
    assert type(back) is type(layer)
    assert list(back.state_dict()) == list(layer.state_dict())
    assert_same(back.state_dict(), layer.state_dict())
    assert_same(back(*args, **kwargs), wanted)
    tm.noise_aware(layer, tm.Imperfections(), include="all", clip=None)
    assert_same(layer.train()(*args, **kwargs), wanted)


@settings(max_examples=40)
@given(st.data())
def test_attention_with_any_options(data):
    names = ("bias", "add_bias_kv", "add_zero_attn", "batch_first")
    options = {name: data.draw(flag) for name in names}
    kdim, vdim = data.draw(st.sampled_from([(6, 6), (3, 5)]))
    layer = nn.MultiheadAttention(6, 3, kdim=kdim, vdim=vdim, **options)
    batch = data.draw(st.sampled_from([(), (2,)]))
    x = [torch.randn(*batch, *shape) for shape in ((4, 6), (5, kdim), (5, vdim))]
    x = [part.transpose(0, 1) if batch and not layer.batch_first else part for part in x]
    as_floats = data.draw(flag)

    def mask(*shapes):
        if (shape := data.draw(st.sampled_from([None, *shapes]))) is None:
            return None
        return (
            torch.randn(shape) if as_floats else (torch.rand(shape) < 0.4) & (torch.arange(5) > 0)
        )

    check(
        layer,
        *x,
        key_padding_mask=mask((*batch, 5)),
        attn_mask=mask((4, 5), (6 if batch else 3, 4, 5)),
        need_weights=data.draw(flag),
        average_attn_weights=data.draw(flag),
    )


@settings(max_examples=40)
@given(st.data())
def test_recurrent_layers_with_any_options(data):
    kind, options = data.draw(
        st.sampled_from(
            [
                *((kind, {}) for kind in (nn.LSTM, nn.GRU, nn.RNN)),
                (nn.LSTM, {"proj_size": 2}),
                (nn.RNN, {"nonlinearity": "relu"}),
            ]
        )
    )
    options = options | {name: data.draw(flag) for name in ("bias", "batch_first", "bidirectional")}
    layer = kind(3, 4, data.draw(st.integers(1, 2)), **options).double()
    form = data.draw(st.sampled_from(["packed", "padded", "single"]))
    sequences = [torch.randn(length, 3, dtype=torch.float64) for length in (2, 4, 1)]
    x = {
        "packed": rnn.pack_sequence(sequences, enforce_sorted=False),
        "padded": rnn.pad_sequence(sequences, layer.batch_first),
        "single": sequences[1],
    }[form]
    with torch.no_grad():
        check(layer, x, layer(x)[1] if data.draw(flag) else None)


@pytest.mark.parametrize("kind", [nn.RNNCell, nn.LSTMCell, nn.GRUCell])
@pytest.mark.parametrize(("shape", "bias"), [((3,), True), ((2, 3), False)])
def test_cells(kind, shape, bias):
    cell, x = kind(3, 4, bias), torch.randn(shape)
    check(copy.deepcopy(cell), x)
    check(cell, x, cell(x))


@given(st.data())
def test_transposed_convolutions_with_any_geometry(data):
    dimensions, groups = data.draw(st.integers(1, 3)), data.draw(st.integers(1, 2))
    kernel, stride, dilation, padding = (
        data.draw(st.tuples(*[st.integers(low, low + 2)] * dimensions)) for low in (1, 1, 1, 0)
    )
    extra = [data.draw(st.integers(0, step - 1)) for step in stride]
    geometry = zip(kernel, stride, dilation, padding, strict=True)
    size = [3 * s + d * (k - 1) + 1 - 2 * p for k, s, d, p in geometry]
    assume(min(size) > 0)
    kind = getattr(nn, f"ConvTranspose{dimensions}d")
    layer = kind(4, 6, kernel, stride, padding, extra, groups, data.draw(flag), dilation)
    x = torch.randn(*data.draw(st.sampled_from([(), (2,)])), 4, *[4] * dimensions)
    check(layer, x, output_size=size if data.draw(flag) else None)


def test_conv3d_folds_its_norm_and_gives_the_same_patch_by_patch():
    layer = nn.Conv3d(2, 4, (2, 3, 1), (1, 2, 1), 1, groups=2, padding_mode="reflect")
    model = with_statistics(nn.Sequential(layer, nn.BatchNorm3d(4), nn.ReLU())).eval()
    x = torch.randn(2, 2, 3, 5, 4)
    for flaws in (None, tm.Imperfections(read_noise=1e-9)):
        net = model.to_memristive(include="all", imperfections=flaws, write=False)
        assert tm.summary(net).digital == ()
        assert relative_error(net(x), model(x)) < 1e-4
    assert relative_error(tm.to_digital(net)(x), model(x)) < 1e-4


class Scaled(nn.Module):
    """A linear layer that keeps its weights at another scale, as StyleGAN's do."""

    def __init__(self):
        super().__init__()
        self.raw = nn.Parameter(torch.randn(5, 4))

    def forward(self, x):
        return x @ (0.3 * self.raw).T


class Dense(nn.Module):
    def __init__(self):
        super().__init__()
        self.kernel, self.shift = nn.Parameter(torch.randn(4, 5)), nn.Parameter(torch.randn(5))
        self.groups = "the user's own"

    def forward(self, x):
        return x @ self.kernel + self.shift


tm.register_linear(Scaled, lambda layer: 0.3 * layer.raw, None)
tm.register_linear(Dense, "kernel", "shift", transposed=True)


class Lends(nn.Module):
    """Passes a layer's weight to F.linear with a bias of its own, as BEiT does."""

    def __init__(self, bias=False):
        super().__init__()
        self.qkv, self.own_bias = nn.Linear(4, 5, bias), nn.Parameter(torch.randn(5))

    def forward(self, x):
        return nn.functional.linear(x, weight=self.qkv.weight.to(x.dtype), bias=self.own_bias)


X = torch.linspace(-2, 2, 48).sin().view(4, 3, 4)
KINDS = {
    "attention": (lambda: nn.MultiheadAttention(4, 2, batch_first=True), (X, X, X)),
    "lstm": (lambda: nn.LSTM(4, 3, batch_first=True, bidirectional=True), X),
    "relu rnn": (lambda: nn.RNN(4, 3, nonlinearity="relu"), X),
    "cell": (lambda: nn.GRUCell(4, 3), (X[0], X[1, :, :3])),
    "conv3d": (lambda: nn.Conv3d(1, 2, 2), X[None, None]),
    "transposed": (lambda: nn.ConvTranspose1d(3, 2, 3, 2), X),
    "registered": (Dense, X),
    "computed": (Scaled, X),
    "lent": (Lends, X),
    "lent with a bias": (lambda: Lends(True), X),
}
FLAWS = tm.Imperfections(variation=0.05, read_noise=0.001, dac_bits=10, adc_bits=10, drift=0.02)


def run(model, x):
    return next(tensors_in(model(*x) if isinstance(x, tuple) else model(x)))


@pytest.mark.parametrize("kind", KINDS)
def test_every_tool_works_on_every_kind(kind):
    build, x = KINDS[kind]
    model, other = randomised(build()), randomised(build())
    options = {"include": "all", "imperfections": FLAWS, "calibration": x, "progress": False}
    net = model.to_memristive(tm.HPMemristor(), seed=0, **options)
    found = tm.compare(model, net, x)
    assert 1e-4 < found.error < 0.03
    assert all(layer.calls and 1e-4 < layer.own_error < 0.03 for layer in found.layers)
    assert all(layer.energy > 0 for layer in tm.cost(net, x).layers)

    restored, file = model.to_memristive(tm.HPMemristor(), write=False, **options), io.BytesIO()
    restored.load_state_dict(net.state_dict())
    torch.save(net, file)
    file.seek(0)
    assert torch.equal(run(restored, x), run(torch.load(file, weights_only=False), x))

    if hasattr(model, "own_bias"):
        other.own_bias = model.own_bias
    net = model.to_memristive(include="all", write=False)
    assert tm.Programmer(net).program(other).converged
    assert relative_error(run(net, x), run(other, x)) < 1e-3
    assert relative_error(run(tm.to_digital(net), x), run(other, x)) < 1e-3


@pytest.mark.parametrize("preset", [tm.presets.pcm, tm.presets.oxide])
@pytest.mark.parametrize("kind", ["attention", "lstm", "transposed", "lent with a bias"])
def test_the_presets_take_every_kind(kind, preset):
    build, x = KINDS[kind]
    model = randomised(build())
    net = model.to_memristive(include="all", calibration=x, seed=0, progress=False, **preset())
    assert 1e-3 < tm.compare(model, net, x).error < 0.2
    assert tm.compare(tm.to_digital(net), net, x).error < 0.05


@pytest.mark.parametrize("kind", KINDS)
def test_training_feels_the_noise_that_the_chip_has(kind):
    build, x = KINDS[kind]
    model, flaws = randomised(build()), tm.Imperfections(read_noise=0.02)
    clean, keys = run(model, x).detach(), list(model.state_dict())
    net = model.to_memristive(include="all", imperfections=flaws, write=False, seed=0)
    tm.noise_aware(model, flaws, include="all", clip=None)
    trained = copy.deepcopy(model).train()
    on_chip, in_training = (
        torch.stack([run(form, x) - clean for _ in range(20)]).std() for form in (net, trained)
    )
    assert in_training.item() == pytest.approx(on_chip.item(), rel=0.2)
    in_training.backward()
    assert all(p.grad.any() for p in trained.parameters() if p.ndim > 1)
    assert torch.equal(run(model, x), clean)
    assert list(model.state_dict()) == keys
    assert relative_error(run(trained.to_memristive(include="all", write=False), x), clean) < 1e-4
    assert_same(run(tm.noise_aware(trained, None), x), clean, 1e-6)


@pytest.mark.parametrize("kind", ["attention", "lstm", "transposed", "registered"])
def test_training_clips_the_weights_of_parts(kind):
    build, x = KINDS[kind]
    model = tm.noise_aware(build(), tm.Imperfections(), include="all", clip=1.5)
    weight = next(model.parameters())
    weight.data.view(-1)[0] = 100
    run(model, x)
    assert weight.max() < 50


def test_one_chip_serves_all_steps_of_a_sequence_in_training():
    layer = nn.RNN(2, 3, bias=False)
    nn.init.zeros_(layer.weight_hh_l0)
    tm.noise_aware(layer, tm.Imperfections(stuck_off=0.3), include="all", clip=None)
    first, second = (layer(torch.ones(4, 2))[0] for _ in range(2))
    assert torch.equal(first[0], first[3])
    assert not torch.equal(first, second)


@pytest.mark.parametrize(
    "derive",
    [parametrizations.weight_norm, lambda layer, name: prune.l1_unstructured(layer, name, 0.5)],
)
@pytest.mark.parametrize(
    ("kind", "name"),
    [("transposed", "weight"), ("lstm", "weight_hh_l0"), ("attention", "in_proj_weight")],
)
def test_derived_weights(kind, name, derive):
    build, x = KINDS[kind]
    model = derive(build(), name)
    net = model.to_memristive(include="all", write=False)
    assert not list(net.parameters())
    assert_same(getattr(net, name), getattr(model, name).detach())
    for form in (net, tm.to_digital(net)):
        assert relative_error(run(form, x), run(model, x)) < 1e-4


def test_a_converted_lstm_serves_the_habits_of_its_owner():
    net = nn.LSTM(4, 3).to_memristive(include="all", write=False).double()
    net.flatten_parameters()
    assert (net.hidden_size, net.weight_ih_l0.dtype) == (3, torch.float64)
    x = X.double().requires_grad_()
    ours, theirs = (torch.autograd.grad(run(f, x).sum(), x) for f in (net, tm.to_digital(net)))
    assert_same(ours, theirs)
    with pytest.raises(AttributeError, match="weight_ih_l0 is derived"):
        net.weight_ih_l0 = nn.Parameter(torch.ones(12, 4))
    with pytest.warns(tm.AccuracyWarning, match="is a copy"):
        net.weight_ih_l0.zero_()


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        ("lstm", (X, (X, X)), r"hidden state must have shape \(2, 4, 3\) and"),
        ("lstm", (X[:, :0],), "at least one step"),
        ("lstm", (X[..., :3],), r"'ih_l0' takes inputs of shape \(\*, 4\)"),
        ("cell", (X,), "a cell takes"),
        ("attention", (X, X[:1], X[:1]), "one batch size"),
        ("attention", (X, X, X, X[0] > 0), r"key_padding_mask must have shape \(4, 3\)"),
        ("attention", (X, X, X, None, True, None, True, True), "pass that mask too"),
        ("transposed", (X[0, 0],), "a transposed convolution in 1-D takes"),
    ],
)
def test_bad_input_is_named(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        KINDS[kind][0]().to_memristive(include="all", write=False)(*arguments)


def test_options_select_layers_and_their_parts():
    model = nn.ModuleDict({"a": nn.GRU(2, 2), "b": nn.GRU(2, 2), "c": nn.MultiheadAttention(2, 1)})
    with pytest.warns(tm.DigitalLayerWarning, match="'b' .GRU.: GRU converts only on request"):
        net = model.to_memristive(
            include=["a", nn.MultiheadAttention],
            exclude="c.[kv]_proj",
            per_layer={"a": {"gain": 2}, "a.hh_l0": {"gain": 3}},
        )
    names = [layer.name for layer in tm.summary(net).crossbars]
    assert names == ["a.ih_l0", "a.hh_l0", "c.q_proj", "c.out_proj"]
    assert (net.a.ih_l0.gain, net.a.hh_l0.gain) == (2, 3)
    assert_same(tm.to_digital(net).state_dict(), model.state_dict())
    with pytest.raises(ValueError, match="include: the model has no module 'everything'"):
        model.to_memristive(include="everything")


def test_a_subclass_that_computes_something_else_stays_digital():
    class Halved(nn.GRU):
        def forward(self, x):
            return super().forward(x / 2)

    with pytest.warns(tm.DigitalLayerWarning, match="Halved overrides forward"):
        net = nn.Sequential(nn.Linear(4, 4), Halved(4, 2)).to_memristive(include="all")
    assert tm.summary(net).share == 16 / (16 + 36)


def test_a_registered_class_couples_and_comes_back():
    model = nn.Sequential(Dense(), nn.ReLU(), nn.Linear(5, 4), nn.Tanh(), Scaled())
    net = model.to_memristive()
    assert [layer.circuit for layer in tm.summary(net).crossbars] == [0, 0, 0]
    back = tm.to_digital(net)
    assert (type(back[0]), type(back[4]), back[0].groups) == (Dense, nn.Linear, "the user's own")
    assert_same(back[0].state_dict(), model[0].state_dict())
    assert relative_error(back(X), model(X)) < 1e-4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weight": "kernel", "transposed": True}, "does not compute x @ weight"),
        ({"weight": "kernel", "bias": None}, "fails on an input of shape"),
        ({"weight": "kernel", "bias": "shift"}, "which its bias does not have"),
        ({}, "weight='weight', which must give a matrix"),
    ],
)
def test_a_false_registration_is_refused(arguments, message):
    model = tm.register_linear(type("Mine", (Dense,), {}), **arguments)()
    with pytest.raises(tm.ConversionError, match=message):
        model.to_memristive()
    with pytest.raises(tm.ConversionError, match=message):
        tm.noise_aware(model, tm.Imperfections())
    assert "forward" not in vars(model)


@pytest.mark.parametrize("arguments", [(Dense(),), (nn.Linear,), (Dense, torch.ones(2, 2))])
def test_only_a_class_of_ones_own_is_registered(arguments):
    with pytest.raises((TypeError, ValueError), match=r"must be|of your own"):
        tm.register_linear(*arguments)


def owner_of(layer, forward):
    model = type("Owner", (nn.Module,), {"forward": forward})()
    model.layer = layer
    return model.eval()


def test_a_subclass_keeps_its_static_methods():
    cell = type("Cell", (nn.GRUCell,), {"twice": staticmethod(lambda x: 2 * x)})(3, 3)
    model, x = owner_of(cell, lambda m, x: m.layer.twice(m.layer(x))), torch.randn(2, 3)
    net = model.to_memristive(include="all", write=False)
    for form in (net, tm.to_digital(net)):
        assert_same(form(x), model(x))


def test_the_owner_of_a_transposed_weight_gets_it_as_it_was():
    class Flipped(nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = nn.Parameter(torch.randn(3, 3))

        def forward(self, x):
            return x @ self.weight

    model = owner_of(Flipped(), lambda m, x: nn.functional.linear(m.layer(x), m.layer.weight))
    x = torch.randn(2, 3)
    tm.register_linear(Flipped, transposed=True)
    with pytest.warns(tm.DigitalLayerWarning, match="computes with the weight"):
        assert_same(model.to_memristive(include="all", write=False)(x), model(x))
    tm.register_linear(Flipped, weight=lambda layer: layer.weight.T)
    with pytest.warns(tm.DigitalLayerWarning, match="may differ from the parameter"):
        model.to_memristive(include="all", write=False)(x)


def test_a_weight_that_was_changed_on_its_way_does_not_run_the_crossbar():
    def forward(self, x):
        weight = self.layer.weight.double()
        weight *= 2
        return nn.functional.linear(x, weight)

    model, x = owner_of(nn.Linear(3, 2), forward), torch.randn(2, 3).double()
    with pytest.warns(tm.DigitalLayerWarning, match="unchanged weight"):
        assert_same(model.to_memristive(include="all", write=False)(x), model(x))


def test_the_reader_of_a_weight_is_told_of_the_norm_in_it():
    block = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3))
    net = owner_of(block, lambda m, x: m.layer(x) @ m.layer[0].weight).to_memristive(write=False)
    with pytest.warns(tm.DigitalLayerWarning, match="'layer.1' folded in.*fold_batch_norm=False"):
        net(torch.randn(2, 3))


def test_a_function_that_is_assigned_to_forward_runs_the_crossbar_too():
    model = owner_of(nn.Linear(3, 2), lambda m, x: nn.functional.linear(x, m.layer.weight))
    net, x, calls = model.to_memristive(include="all", write=False), torch.randn(2, 3), []
    net.layer.register_forward_hook(lambda *call: calls.append(call))
    assert_same(net(x), model(x))
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("make", "arguments"),
    [
        (lambda: nn.GRU(4, 4, 2, dropout=1.0), 1),
        (lambda: nn.MultiheadAttention(4, 2, dropout=1.0), 3),
    ],
)
def test_dropout_inside_a_layer_follows_its_mode(make, arguments):
    layer, x = randomised(make()), [torch.randn(3, 2, 4)] * arguments
    net = layer.to_memristive(include="all", write=False)
    for training in (True, False):
        assert_same(net.train(training)(*x), layer.train(training)(*x))
