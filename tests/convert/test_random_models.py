"""Random models either match their conversion, or are refused by name."""

import copy
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations, prune

import torchmem as tm
from tests.support import with_statistics

WIDTH = 4


class Shifted(nn.Linear):
    def forward(self, x):
        return super().forward(x) + 1


class Renamed(nn.Linear):
    pass


class Backwards(nn.Sequential):
    def forward(self, x):
        for module in reversed(self):
            x = module(x)
        return x


class Residual(nn.Module):
    def __init__(self, *parts):
        super().__init__()
        self.parts = nn.ModuleList(parts)

    def forward(self, x):
        for part in self.parts:
            x = x + part(x.clone())
        return x


def zeroed(layer):
    for parameter in layer.parameters():
        parameter.data.zero_()
    return layer


def hooked(layer):
    layer.register_forward_hook(lambda module, args, output: output * 0.5)
    return layer


def conv():
    layer = nn.Conv1d(2, 2, 3, padding=1, groups=2, padding_mode="circular")
    return nn.Sequential(nn.Unflatten(1, (2, 2)), layer, nn.BatchNorm1d(2), nn.Flatten())


def linear():
    return nn.Linear(WIDTH, WIDTH)


LEAVES = {
    "linear": linear,
    "no bias": lambda: nn.Linear(WIDTH, WIDTH, bias=False),
    "zero": lambda: zeroed(linear()),
    "hooked": lambda: hooked(linear()),
    "overrides forward": lambda: Shifted(WIDTH, WIDTH),
    "subclass": lambda: Renamed(WIDTH, WIDTH),
    "weight norm": lambda: parametrizations.weight_norm(linear()),
    "spectral norm": lambda: parametrizations.spectral_norm(linear()),
    "old spectral norm": lambda: nn.utils.spectral_norm(linear()),
    "pruned": lambda: prune.random_unstructured(linear(), "weight", 0.5),
    "conv": conv,
    "batch norm": lambda: nn.BatchNorm1d(WIDTH),
    "batch statistics": lambda: nn.BatchNorm1d(WIDTH, track_running_stats=False, eps=0.1),
    "relu": lambda: nn.ReLU(inplace=True),
    "hooked tanh": lambda: hooked(nn.Tanh()),
    "sigmoid": nn.Sigmoid,
    "prelu": lambda: nn.PReLU(WIDTH),
    "softmax": lambda: nn.Softmax(-1),
    "dropout": nn.Dropout,
}
CONTAINERS = {"sequence": nn.Sequential, "backwards": Backwards, "residual": Residual}

recipes = st.recursive(
    st.sampled_from([*LEAVES, *["linear", "batch norm", "reuse", "tie"] * 3]),
    lambda inner: st.tuples(
        st.sampled_from([*CONTAINERS, "sequence", "sequence"]),
        st.lists(inner, min_size=1, max_size=6),
    ),
    max_leaves=14,
)


def build(recipe, made):
    if isinstance(recipe, tuple):
        module = CONTAINERS[recipe[0]](*(build(part, made) for part in recipe[1]))
    elif recipe == "reuse" and made:
        module = made[int(torch.randint(len(made), ()))]
    else:
        module = LEAVES.get(recipe, linear)()
        for earlier in made if recipe == "tie" else ():
            if type(earlier) is nn.Linear and isinstance(earlier.weight, nn.Parameter):
                module.weight = earlier.weight
    made.append(module)
    return module


@pytest.mark.exhaustive
@settings(max_examples=200)
@given(st.sampled_from(list(CONTAINERS)), st.lists(recipes, min_size=1, max_size=6), st.booleans())
def test_a_random_model_matches_or_is_refused_by_name(container, parts, write):
    torch.manual_seed(0)
    model = with_statistics(build((container, parts), []))
    x = torch.randn(5, WIDTH)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            net = model.to_memristive(write=write)
        except tm.ConversionError as error:
            refusal, net = str(error), None
    shifted = [name for name, module in model.named_modules() if isinstance(module, Shifted)]
    if net is None:
        assert "nothing in" in refusal
        assert all(repr(name) in refusal for name in shifted[:2])
        weighted = [m for m in model.modules() if isinstance(m, nn.Linear | nn.Conv1d)]
        assert len(weighted) == len(shifted)
        return
    left = [m for m in net.modules() if isinstance(m, nn.Linear | nn.Conv1d)]
    assert len(left) == len(shifted)
    assert all(repr(name) in str(seen[0].message) for name in shifted[:2])
    assert set(shifted) <= {entry.name for entry in tm.summary(net).digital}
    with torch.no_grad():
        wanted = model.eval()(x.clone())
        for form in (net, copy.deepcopy(net), tm.to_digital(net)):
            assert (form(x.clone()) - wanted).abs().max() <= 1e-3 * max(wanted.abs().max(), 1e-2)
        assert tm.compare(model, net, x.clone()).error < 1e-3 or wanted.abs().max() < 1e-2
