"""Every tool takes inputs in the forms that people have them in."""

import copy
from dataclasses import make_dataclass

import pytest
import torch
from torch import nn
from torch.nn.utils import rnn
from torch.utils.data import DataLoader, TensorDataset

import torchmem as tm
from tests.support import mlp, relative_error

A, B = torch.linspace(-9, 9, 24).sin().view(2, 4, 3)
LABELS = torch.arange(4)


class TwoInputs(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = mlp(3, 4, 2, activation=nn.ReLU)

    def forward(self, a, b, labels=None):
        assert labels is None
        return {"logits": self.body(a + b), "count": torch.tensor(7)}


FORMS = {
    "tuple": (A, B),
    "dict": {"b": B, "a": A},
    "loader": DataLoader(TensorDataset(A, B, LABELS), 3),
    "loader of pairs": DataLoader([((a, b), 0) for a, b in zip(A, B, strict=True)], 3),
    "loader of dicts": DataLoader(
        [{"a": a, "b": b, "labels": 1, "id": "x"} for a, b in zip(A, B, strict=True)], 3
    ),
}


@pytest.fixture(scope="module")
def plain():
    """A model, and what each tool gives for its body on a plain tensor."""
    torch.manual_seed(0)
    model, x = TwoInputs(), A + B
    options = {"imperfections": tm.Imperfections(timing_skew=0.05, dac_bits=6), "write": False}
    net = model.body.to_memristive(calibration=x, **options)
    worn = copy.deepcopy(net)
    tm.stream(worn, x)
    figures = tm.compare(model.body, net, x).error, tm.cost(net, x).energy
    return model, options, figures, worn, tm.lifetime(net, x, 1e-3).inferences


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_what_a_plain_tensor_does(form, plain):
    (model, options, figures, worn, life), x = plain, FORMS[form]
    net = model.to_memristive(calibration=x, **options)
    error = tm.compare(model, net, x).layers[-1].error
    assert (error, tm.cost(net, x).energy) == pytest.approx(figures, rel=1e-3)
    if form in ("dict", "loader"):
        assert tm.lifetime(net, x, 1e-3).inferences == pytest.approx(life, rel=1e-2)
    before = net.body[0].flux.clone()
    outputs = tm.stream(net, x)
    assert relative_error(net.body[0].flux - before, worn[0].flux - before) < 1e-3
    assert len(outputs["logits"]) == 4 if form in ("tuple", "dict") else len(outputs) == 2


def test_a_loader_of_images_and_labels():
    model = nn.Sequential(nn.Conv1d(1, 2, 2), nn.ReLU(), nn.Flatten(), nn.Linear(4, 2))
    loader = DataLoader(TensorDataset(A[:, None], LABELS), 3)
    net = model.to_memristive(calibration=loader)
    assert relative_error(tm.stream(net, loader), model(A[:, None])) < 1e-4
    assert [layer.calls for layer in tm.compare(model, net, loader).layers] == [2, 2]
    with pytest.raises(ValueError, match="no batches"):
        tm.calibrate(net, DataLoader([]))
    with pytest.raises(TypeError, match="must be a tensor"):
        tm.stream(net, "images")


def test_a_model_may_take_a_tuple_or_a_dict_as_its_one_argument():
    class Packed(TwoInputs):
        def forward(self, both, scale=1):
            return self.body(both[0] * scale + both[1])

    model = Packed()
    net = model.to_memristive(calibration={0: A, 1: B})
    assert tm.compare(model, net, (A, B)).error < 1e-4
    assert tm.compare(model, net, {0: A, 1: B}, scale=2).error < 1e-4


def test_a_sequence_counts_as_one_inference_wherever_its_steps_are():
    first, second = nn.GRU(3, 2, batch_first=True), nn.GRU(3, 2)
    second.load_state_dict(first.state_dict())
    x = torch.stack([A, B])
    forms = [(first, x), (second, x.transpose(0, 1)), (second, rnn.pack_sequence([A, B]))]
    nets = [(model.to_memristive(include="all", write=False), x) for model, x in forms]
    for net, x in nets:
        assert tm.cost(net, x).latency == pytest.approx(2 * 4 * 4 * net.ih_l0.tau)
    net, x = nets[1]
    ((output, _),) = tm.stream(net, x)
    assert relative_error(output, second(x)[0]) < 1e-4
    assert tm.simulate(net, x, [0], circuit="hh_l0").output.shape == (1, 8, 6)


def test_a_tuple_that_does_not_fit_says_so():
    net = mlp(3, 2).to_memristive(write=False)
    with pytest.raises(TypeError, match=r"tuple of 2.*forward\(input\).*labels"):
        tm.cost(net, (A, LABELS))


def test_an_output_may_be_a_dataclass_with_slots():
    output = make_dataclass("Output", ["logits"], slots=True)

    class Wrapped(TwoInputs):
        def forward(self, a):
            return output(self.body(a))

    model = Wrapped()
    net = model.to_memristive(write=False)
    net.body[2].gain *= 2
    assert tm.compare(model, net, A).error == pytest.approx(1, rel=1e-3)


def test_a_tool_runs_the_model_in_eval_mode_and_gives_the_modes_back():
    net = TwoInputs().to_memristive(write=False).train()
    net.body.eval()
    modes, seen = [module.training for module in net.modules()], []
    net.register_forward_pre_hook(lambda module, _: seen.append(module.training))
    tm.calibrate(net, (A, B))
    assert set(seen) == {False}
    assert [module.training for module in net.modules()] == modes


class Around(nn.Module):
    def __init__(self, inner, prepare=lambda x: x):
        super().__init__()
        self.inner, self.head, self.prepare = inner, nn.Linear(2, 2), prepare

    def forward(self, x):
        y = self.inner(self.prepare(x))
        return self.head(y[0] if isinstance(y, tuple) else y)


@pytest.mark.parametrize(
    ("model", "options", "shape", "count"),
    [
        (Around(nn.LSTM(3, 2)), {"include": "all"}, (5, 2, 3), 2),
        (Around(nn.LSTM(3, 2)), {"exclude": "inner"}, (5, 2, 3), 2),
        (Around(nn.GRU(3, 2), lambda x: x.transpose(0, 1)), {"include": "all"}, (5, 2, 3), 5),
        (Around(nn.GRU(3, 2, batch_first=True)), {"include": "all"}, (5, 3), 1),
        (Around(nn.Conv2d(3, 2, 2)), {}, (3, 3, 3), 1),
        (Around(nn.Conv1d(3, 2, 2), lambda x: x.flatten(0, 1)), {}, (2, 4, 3, 3), 2),
    ],
    ids=["time first", "digital", "turned", "one sequence", "one image", "frames"],
)
def test_inferences_are_counted_as_the_layers_read_them(model, options, shape, count):
    net, x = model.to_memristive(write=False, **options), torch.rand(shape)
    found = tm.cost(net, x)
    assert found.inferences == count
    assert f"of {count} counted" in repr(found)
    assert found.energy == pytest.approx(tm.cost(net, x, inferences=1).energy / count)
    assert relative_error(tm.stream(net, x), model(x)) < 1e-4


def test_a_lifetime_is_the_same_without_a_batch_dimension():
    flaws, x = tm.Imperfections(timing_skew=0.05), torch.rand(3, 2)
    net = nn.Conv1d(3, 2, 2).to_memristive(imperfections=flaws, write=False)
    lives = [tm.lifetime(net, form, 1e-3).inferences for form in (x, x[None])]
    assert lives[0] == pytest.approx(lives[1])


def test_a_count_that_is_in_doubt_is_asked_for():
    net, x = Around(nn.Conv1d(3, 2, 2), lambda x: x[None]).to_memristive(), torch.rand(3, 3)
    with pytest.warns(tm.AccuracyWarning, match="batch of 1; cost counts 3.*inferences="):
        tm.cost(net, x)
    with pytest.warns(tm.AccuracyWarning, match="lifetime takes x for 3"):
        tm.lifetime(net, x)
    assert tm.cost(net, x, inferences=1).latency == pytest.approx(4 * 4 * net.inner.tau)
    with pytest.raises(ValueError, match="inferences must be at least 1"):
        tm.cost(net, x, inferences=0)
