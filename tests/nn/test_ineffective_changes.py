"""A change that does not reach the chip is never silent."""

import copy
import pickle

import pytest
import torch
from torch import nn

import torchmem as tm
from tests.support import Functional, mlp, state_of, unchanged

EDITS = [
    "layer.weight.data.zero_()",
    "nn.init.xavier_uniform_(layer.weight)",
    "layer.weight[0, 0] = 1",
    "layer.weight.data = torch.ones(layer.weight.shape)",
    "layer.weight.detach().numpy()[0] = 1",
    "layer.bias.data.fill_(3)",
    "layer.memductance.mul_(2)",
]


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("digital", [nn.Linear(3, 2), nn.Conv2d(1, 2, 2)], ids=["linear", "conv"])
def test_an_edit_of_a_derived_tensor_warns_at_its_line(edit, digital):
    layer = digital.to_memristive(write=False)
    before = state_of(layer)
    with pytest.warns(tm.AccuracyWarning, match=r"is a copy.*Programmer\(net\).program") as seen:
        exec(compile(edit, "mine.py", "exec"))
    assert [warning.filename for warning in seen] == ["mine.py"]
    assert unchanged(layer, before)


def test_an_edit_of_a_kept_copy_warns_at_the_next_call():
    layer = nn.Linear(3, 2).to_memristive(write=False)
    weight = layer.weight
    weight.zero_()
    with pytest.warns(tm.AccuracyWarning, match="is a copy"):
        layer(torch.ones(3))
    assert layer.weight.any()


def test_the_copy_is_a_plain_tensor():
    linear = nn.Linear(3, 2)
    layer = linear.to_memristive(write=False)
    assert type(layer.weight) is torch.Tensor
    for form in (nn.Parameter, copy.deepcopy, lambda w: pickle.loads(pickle.dumps(w))):
        torch.testing.assert_close(form(layer.weight), linear.weight)
    layer.weight.clone().zero_()


@pytest.mark.parametrize("form", [lambda net: net, copy.deepcopy])
@pytest.mark.parametrize(("name", "value"), [("tau", 3), ("engine", "closed_form")])
def test_a_setting_of_one_coupled_layer_warns_and_names_the_ways(form, name, value):
    net = form(Functional().to_memristive(exclude="norm", write=False))
    with pytest.warns(tm.AccuracyWarning, match=f"its own {name}.*configure.*per_layer"):
        setattr(net.head[0], name, value)
    setattr(net.conv, name, value)
    setattr(net.head, name, value)
    setattr(net.head[0], name, value)
    setattr(mlp(2, 2, 2).to_memristive(coupled=False, write=False)[0], name, value)


def test_a_copy_that_has_seen_a_call_is_still_watched():
    layer = nn.Linear(3, 2).to_memristive(write=False)
    weight, data = layer.weight, layer.weight.data
    layer(torch.ones(3))
    weight.zero_()
    with pytest.warns(tm.AccuracyWarning, match="is a copy"):
        layer(torch.ones(3))
    data.zero_()
    with pytest.warns(tm.AccuracyWarning, match="is a copy"):
        del data
    del weight  # which has had its warning


@pytest.mark.parametrize("digital", [nn.Linear(2, 2), nn.LSTM(2, 2), nn.ConvTranspose1d(1, 1, 2)])
def test_reset_parameters_warns(digital):
    layer = digital.to_memristive(include="all", write=False)
    before = state_of(layer)
    with pytest.warns(tm.AccuracyWarning, match="reset_parameters has not changed the chip"):
        layer.reset_parameters()
    assert unchanged(layer, before)
