"""The way in which a model is written must not change its chip."""

import copy
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

import torchmem as tm
from tests.support import mlp, relative_error, with_statistics

X = torch.linspace(-9, 9, 24).sin().view(6, 4)
COARSE = {"imperfections": tm.Imperfections(adc_bits=3), "calibration": X, "write": False}


class Perceptron(nn.Module):
    def __init__(self):
        super().__init__()
        self.fc1, self.fc2, self.fc3 = nn.Linear(4, 6), nn.Linear(6, 5), nn.Linear(5, 3)

    def forward(self, x):
        return self.fc3(functional.relu(self.fc2(functional.relu(self.fc1(x)))))

    def twin(self):
        return nn.Sequential(self.fc1, nn.ReLU(), self.fc2, nn.ReLU(), self.fc3)


def written(forward, **layers):
    model = type("Mine", (nn.Module,), {"forward": forward})()
    for name, layer in ({key: nn.Linear(4, 4) for key in "abc"} | layers).items():
        setattr(model, name, layer)
    return with_statistics(model).eval()


def circuits(net):
    found = {}
    for layer in tm.summary(net).crossbars:
        found.setdefault(layer.circuit, []).append(layer.name)
    return [" ".join(names) for names in found.values()]


def test_a_class_and_its_sequential_twin_are_the_same_chip():
    model = Perceptron()
    flaws = tm.Imperfections(
        variation=0.1,
        stuck_off=0.02,
        read_noise=0.01,
        dac_bits=6,
        adc_bits=3,
        offset=0.01,
        timing_skew=0.02,
    )
    options = {"imperfections": flaws, "calibration": X, "seed": 3, "progress": False}
    net = model.to_memristive(tm.HPMemristor(), coupled="trace", **options)
    twin = model.twin().to_memristive(tm.HPMemristor(), **options)
    assert type(net) is Perceptron
    assert circuits(net) == ["fc1 fc2 fc3"]
    assert torch.equal(net(X), twin(X))
    ours, theirs = tm.simulate(net, X), twin.simulate(X)
    assert torch.equal(ours.output, theirs.output)
    assert all(torch.equal(ours.flux(layer), theirs.flux(layer)) for layer in range(3))
    assert tm.cost(net, X).energy == tm.cost(twin, X).energy
    lives = [tm.lifetime(form, X[:1], tolerance=0.002).inferences for form in (net, twin)]
    assert lives[0] == lives[1] < 1e9
    assert torch.equal(tm.stream(net, X[:2]), tm.stream(twin, X[:2]))
    ours, theirs = (
        [line for line in tm.to_spice(form, X[:1], noiseless=True).splitlines() if line[:1] != "*"]
        for form in (net, twin)
    )
    assert ours == theirs


def test_the_twins_are_the_same_chip_of_a_preset_too():
    model, flaws = Perceptron(), tm.Imperfections(adc_bits=4)
    options = tm.presets.pcm() | {"imperfections": flaws, "calibration": X, "seed": 0}
    net = model.to_memristive(coupled="trace", **options)
    assert torch.equal(tm.age(net, 1e5)(X), tm.age(model.twin().to_memristive(**options), 1e5)(X))


def swish(x):
    return x * torch.sigmoid(x)


ACTIVATIONS = [
    (functional.relu, nn.ReLU()),
    (lambda x: functional.relu(x, inplace=True), nn.ReLU()),
    (lambda x: x.relu_(), nn.ReLU()),
    (torch.tanh, nn.Tanh()),
    (lambda x: nn.Sigmoid()(x), nn.Sigmoid()),
    (lambda x: functional.leaky_relu(x, 0.3), nn.LeakyReLU(0.3)),
    (lambda x: functional.gelu(x, approximate="tanh"), nn.GELU("tanh")),
    (lambda x: functional.dropout(x, 0.5, False), nn.Dropout()),
    (lambda x: x.clamp(min=-0.2, max=0.4), nn.Hardtanh(-0.2, 0.4)),
    (lambda x: 1.5 * (x / 2).tanh(), tm.ScaledSigmoid()),
    (swish, nn.SiLU()),
]


@settings(max_examples=15)
@given(st.lists(st.lists(st.sampled_from(ACTIVATIONS), max_size=2), min_size=3, max_size=3))
def test_any_spelling_of_any_activations_gives_the_twins_outputs(gaps):
    def forward(self, x):
        for layer, gap in zip((self.a, self.b, self.c), gaps, strict=True):
            x = layer(x)
            for function, _ in gap:
                x = function(x)
        return x

    model, twin = written(forward), nn.Sequential()
    for layer, gap in zip(model.children(), gaps, strict=True):
        twin.extend([layer, *(module for _, module in gap)])
    net = model.to_memristive(coupled="trace", **COARSE)
    assert circuits(net) == ["a b c"]
    torch.testing.assert_close(net(X), twin.to_memristive(**COARSE)(X), rtol=1e-4, atol=1e-5)


class Cnn(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.bn = nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2)
        self.fc1, self.norm = nn.Linear(8, 6), nn.BatchNorm1d(6)
        self.drop, self.fc2, self.fc3 = nn.Dropout(), nn.Linear(6, 5), nn.Linear(5, 3)

    def forward(self, x):
        x = functional.max_pool2d(functional.relu(self.bn(self.conv(x))), 2)
        x = self.drop(functional.relu(self.norm(self.fc1(x.view(x.size(0), -1)))))
        x = functional.dropout(functional.relu(self.fc2(x)), training=self.training)
        return functional.log_softmax(self.fc3(x), dim=1)


def test_the_head_of_a_cnn_is_one_circuit_with_its_norms_folded():
    model, x = with_statistics(Cnn()).eval(), torch.randn(3, 1, 6, 6)
    net = model.to_memristive(coupled="trace")
    assert circuits(net) == ["conv", "fc1 fc2 fc3"]
    assert [layer.folded for layer in tm.summary(net).crossbars] == ["bn", "norm", None, None]
    found = tm.compare(model, net, x)
    assert max(found.error, *(layer.own_error for layer in found.layers)) < 1e-4
    assert relative_error(tm.to_digital(net)(x), model(x)) < 1e-4
    trace = tm.simulate(net, x, [2 * net.fc1.tau], circuit="fc2")
    assert relative_error(trace.output[0].log_softmax(1), model(x)) < 1e-4
    assert tm.simulate(net, x, [0], circuit=0).output.shape == (1, 3 * 16, 2)
    with pytest.raises(ValueError, match=r"2 circuits.*0 from 'conv', 1 from 'fc1'"):
        tm.simulate(net, x)
    with pytest.raises(ValueError, match="no crossbar 'drop'"):
        tm.to_spice(net, x[:1], circuit="drop")
    with pytest.raises(ValueError, match="layer 'conv' gets 16"):
        tm.to_spice(net, x[:1], circuit="conv")
    assert "3 crossbars" in tm.to_spice(net, x[:1], circuit=-1)


@pytest.mark.parametrize(
    ("forward", "expected"),
    [
        (lambda m, x: m.c(m.b(m.a(x).relu()) + x), ["a b", "c"]),
        (lambda m, x: m.c(m.b(h := m.a(x).relu())) + h, ["a", "b c"]),
        (lambda m, x: m.c(m.b(m.a(x).softmax(1))), ["a", "b c"]),
        (lambda m, x: m.c(m.b(m.a(x).sign())), ["a", "b c"]),
        (lambda m, x: m.c(m.b(m.a(x).flip(1))), ["a", "b c"]),
        (lambda m, x: m.c(m.b(m.a(m.a(x)))), ["a", "b c"]),
        (lambda m, x: m.c(m.a(x).relu() * m.b(x)), ["a", "b", "c"]),
        (lambda m, x: m.c(m.b(functional.dropout(m.a(x), 1e-9))), ["a", "b c"]),
        (lambda m, x: m.a(m.b(m.c(x))), ["c b a"]),
        (lambda m, x: m.c(m.b(h := m.a(x))).view(h.shape[0], -1), ["a b c"]),
        (lambda m, x, twice=False: m.c(m.b(m.a(2 * x if twice else x))), ["a b c"]),
    ],
)
def test_only_a_chain_is_coupled(forward, expected):
    model = written(forward)
    net = model.to_memristive(coupled="trace", write=False)
    assert circuits(net) == expected
    assert relative_error(net(X), model(X)) < 1e-4


def test_a_chain_runs_through_sequentials_and_other_modules():
    def forward(self, x):
        return self.b(self.a(x)).tanh() + self.c(x)

    model = written(forward, a=nn.Sequential(*mlp(4, 4, 4), nn.PReLU()), b=Perceptron())
    model.c = mlp(4, 4, 3)
    net = model.to_memristive(coupled="trace")
    assert circuits(net) == ["a.0 a.2 b.fc1 b.fc2 b.fc3", "c.0 c.2"]
    assert tm.summary(net).digital == ()
    assert relative_error(net(X), model(X)) < 1e-4
    assert net.c.simulate(X).output.shape == (101, 6, 3)
    with pytest.raises(ValueError, match="coupled to a layer outside this module"):
        tm.cost(net.a, X)
    outer = nn.Sequential(nn.Linear(4, 4), nn.ReLU(), Perceptron())
    net = outer.to_memristive(coupled="trace")
    assert circuits(net) == ["0 2.fc1 2.fc2 2.fc3"]
    for form in (net, tm.to_digital(net)):
        assert relative_error(form(X), outer(X)) < 1e-4


def test_the_feed_forward_block_of_a_transformer_is_a_circuit():
    model, x = nn.TransformerDecoderLayer(4, 2, 6), (X[None], X[None])
    net = model.to_memristive(include="all", coupled="trace", write=False)
    assert [names for names in circuits(net) if " " in names] == ["linear1 linear2"]
    assert tm.compare(model, net, x).error < 1e-4


def test_what_cannot_be_traced_stays_uncoupled_and_the_summary_says_why():
    def branches(self, x):
        return self.c(self.b(self.a(x) if x.sum() > 0 else x))

    model = written(lambda m, x: m.c(m.b(m.a(x))), a=written(branches, c=Perceptron()))
    model.b = nn.Linear(3, 4)
    net = model.to_memristive(coupled="trace", write=False)
    assert circuits(net) == ["a.a", "a.b", "a.c.fc1 a.c.fc2 a.c.fc3", "b c"]
    (note,) = tm.summary(net).notes
    assert "Mine.forward, in 'a'" in note
    assert "control flow" in note
    assert note in repr(net)
    assert relative_error(net(X), model(X)) < 1e-4


def test_tracing_leaves_no_mark_and_runs_no_hook(capsys):
    def forward(self, x):
        print("called")
        self.seen.append(hidden := self.a(x))
        return self.c(self.b(hidden))

    model, calls = written(forward, seen=[]), []
    model.b.register_forward_hook(lambda *call: calls.append(call))
    net = model.to_memristive(coupled="trace", write=False)
    assert (net.seen, model.seen, calls, capsys.readouterr().out) == ([], [], [], "")
    assert circuits(net) == ["a", "b c"]


def test_a_norm_is_not_folded_if_the_layer_may_be_read_before_it():
    def optional(self, x, raw=False):
        return self.a(x) if raw else self.b(self.a(x))

    other = written(lambda self, x: self.b(self.a(x)), b=nn.BatchNorm1d(4))
    type(other).raw = lambda self, x: self.a(x)
    for model in (written(optional, b=nn.BatchNorm1d(4)), other):
        net = model.to_memristive(coupled="trace", include="all", write=False)
        assert relative_error(net.a(X), model.a(X)) < 1e-4


def normed(forward=lambda m, x: m.norm(m.a(x))):
    return written(forward, norm=nn.BatchNorm1d(4))


class Kept:
    def __init__(self, value):
        self.value = value


@pytest.mark.filterwarnings("ignore:.*computes with the weight")
@pytest.mark.parametrize(
    ("inner", "outer"),
    [
        (lambda m, x: m.norm(m.a(x)) @ m.a.weight, lambda m, x: m.b(x)),
        (lambda m, x: m.norm(m.a(x)) + m.a.bias, lambda m, x: m.b(x)),
        (lambda m, x: m.norm(m.a(x)) * m.norm.running_var, lambda m, x: m.b(x)),
        (lambda m, x: (m.norm(h := m.a(x)), Kept(h)), lambda m, x: len(x) * m.b(x)[1].value),
        (lambda m, x: m.norm(m.a(x)), lambda m, x: len(x) * m.b(x) + m.b.a(x)),
        (lambda m, x: m.norm(m.a(x)), lambda m, x: len(x) * m.b(x) + m.b.a.bias),
        (
            lambda m, x, y: m.a(x) if y is None else m.norm(m.a(x)),
            lambda m, x: len(x) * m.b(x, None),
        ),
    ],
    ids=["weight", "bias", "statistics", "kept", "untraced call", "untraced read", "None"],
)
def test_folding_changes_nothing_that_the_model_can_see(inner, outer):
    model = written(outer, b=normed(inner))  # len(x) cannot be traced
    net = model.to_memristive(coupled="trace", include="all", write=False)
    assert relative_error(net(X), model(X)) < 1e-4


def test_other_methods_keep_a_norm_only_if_they_use_its_layer():
    def folded(**methods):
        model = written(lambda m, x: len(x) * m.b(m.a(x)), b=normed())
        for name, method in methods.items():
            method.__name__ = name
            setattr(type(model), name, method)
        net = model.to_memristive(coupled="trace", include="all", write=False)
        return [layer.folded for layer in tm.summary(net).crossbars if layer.folded]

    assert folded() == folded(init_weights=lambda m: m.b.a.bias) == ["b.norm"]
    assert folded(prepare=lambda m: [nn.init.zeros_(k.bias) for k in (m.b.norm,)]) == ["b.norm"]
    assert folded(raw=lambda m, x: m.b.a(x)) == folded(offset=lambda m: m.b.a.bias) == []


def test_a_module_with_two_names_is_neither_coupled_nor_folded():
    model = written(lambda m, x: m.c(m.b(m.a(x))))
    model.alias = model.c
    assert circuits(model.to_memristive(coupled="trace", write=False)) == ["a b", "c"]
    model = normed(lambda m, x: m.alias(m.a(x)))
    model.alias = model.norm
    net = model.to_memristive(coupled="trace", include="all", write=False)
    assert relative_error(net(X), model(X)) < 1e-4


def test_an_uncoupled_chain_warns_only_where_it_matters():
    model = Perceptron()
    for flaw in ({"adc_bits": 3}, {"dac_bits": 3}, {"offset": 0.1}, {"timing_skew": 0.1}):
        with pytest.warns(tm.AccuracyWarning, match="'fc1' → 'fc2' → 'fc3'.*coupled=\"trace\""):
            net = model.to_memristive(**COARSE | {"imperfections": tm.Imperfections(**flaw)})
        assert circuits(net) == ["fc1", "fc2", "fc3"]
    model.to_memristive(imperfections=tm.Imperfections(variation=0.1), write=False)
    model.to_memristive(coupled=False, **COARSE)
    model.twin().to_memristive(**COARSE)
    for coupled in (True, "trace"):  # each tile has an ADC, so nothing can be coupled
        assert len(circuits(model.to_memristive(tile=(4, 4), coupled=coupled, **COARSE))) == 3


def test_the_summary_shows_where_the_converters_sit():
    options = COARSE | {"imperfections": tm.Imperfections(dac_bits=7, adc_bits=3)}
    found = tm.summary(Perceptron().to_memristive(coupled="trace", **options))
    bits = [(layer.dac_bits, layer.adc_bits) for layer in found.crossbars]
    assert bits == [(7, None), (None, None), (None, 3)]
    assert "DAC bits  ADC bits" in repr(found)


def test_a_traced_network_is_saved_copied_and_differentiated():
    model = written(Perceptron.forward, **dict(Perceptron().named_children()))
    net = Perceptron().to_memristive(coupled="trace", **COARSE)
    loaded = Perceptron().to_memristive(coupled="trace", write=False)
    loaded.load_state_dict(net.state_dict())
    for form in (loaded, copy.deepcopy(net), pickle.loads(pickle.dumps(net))):
        assert torch.equal(form.forward(X), net(X))
    apart = Perceptron().to_memristive(write=False)
    for ours, theirs in ((apart, net), (net, apart)):
        with pytest.raises(tm.CheckpointError, match='coupled="trace"'):
            ours.load_state_dict(theirs.state_dict())
    x = X.clone().requires_grad_()
    forms = model.to_memristive(coupled="trace", write=False), model
    ours, theirs = (torch.autograd.grad(form(x).square().sum(), x)[0] for form in forms)
    assert relative_error(ours, theirs) < 1e-4


def test_a_changed_signal_or_chip_is_never_answered_with_the_old_solution():
    model = Perceptron()
    net = model.to_memristive(coupled="trace", write=False)
    for form in (model, net):
        hook = form.fc1.register_forward_hook(lambda *call: 2 * call[2])
    assert relative_error(net(X), model(X)) < 1e-4
    hook.remove()
    hidden = net.fc1(X).relu()
    net.fc2.gain *= 2
    assert relative_error(net.fc2(hidden), 2 * model.fc2(hidden)) < 1e-4
    x = torch.randn(3, 1, 6, 6)
    net = Cnn().to_memristive(coupled="trace", **COARSE | {"calibration": x})
    with pytest.warns(tm.AccuracyWarning, match="got another signal.*dropout"):
        net.train()(x)


def test_options_per_layer_cut_a_chain():
    for own in ({"tau": 2}, {"coupled": False}):
        net = Perceptron().to_memristive(coupled="trace", per_layer={"fc3": own}, write=False)
        assert circuits(net) == ["fc1 fc2", "fc3"]
    with pytest.warns(tm.AccuracyWarning, match="part of a coupled circuit"):
        net.fc2.tau = 3
    with pytest.raises(ValueError, match="or \"trace\", got 'fx'"):
        Perceptron().to_memristive(coupled="fx")
