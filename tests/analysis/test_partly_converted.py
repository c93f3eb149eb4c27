"""Networks whose parts were converted one by one, in a copy of the model."""

import copy

import matplotlib
import pytest
import torch
from matplotlib import pyplot
from torch import nn

import torchmem as tm
from tests.support import Functional, mlp, relative_error, with_statistics


def convolutions():
    def block():
        return nn.Sequential(nn.Conv1d(2, 2, 2), nn.BatchNorm1d(2), nn.ReLU())

    return with_statistics(nn.Sequential(*block(), block(), nn.Sequential(block()))).eval()


def blocks():
    """Every part has a layer '0' of the same shape, as the whole has."""
    return nn.Sequential(nn.Linear(4, 4), nn.Sequential(nn.Linear(4, 4)), mlp(4, 4, 4))


CASES = {
    "one layer": (lambda: mlp(4, 4, 4, 2), ["2"], ["2"]),
    "two layers": (lambda: mlp(4, 4, 4, 2), ["0", "4"], ["0", "4"]),
    "a block": (blocks, ["1"], ["1.0"]),
    "every block": (blocks, ["0", "1", "2"], ["0", "1.0", "2.0", "2.2"]),
    "own forward": (Functional, ["conv", "head.2"], ["conv", "head.2"]),
    "folded norms": (convolutions, ["3", "4"], ["3.0", "4.0.0"]),
    "a norm that stays digital": (convolutions, ["0", "3.0", "4.0.0"], ["0", "3.0", "4.0.0"]),
}


def partly(model, parts, convert=tm.to_memristive):
    net = copy.deepcopy(model)
    for name in parts:
        parent, _, child = name.rpartition(".")
        setattr(net.get_submodule(parent), child, convert(net.get_submodule(name)))
    return net


@pytest.mark.parametrize("case", CASES)
def test_each_converted_layer_is_compared_with_the_one_in_its_place(case):
    build, parts, names = CASES[case]
    model = build()
    comparison = tm.compare(model, partly(model, parts), torch.randn(3, 2, 4))
    assert [layer.name for layer in comparison.layers] == names
    assert all(layer.error < 1e-4 and layer.own_error < 1e-4 for layer in comparison.layers)


@pytest.mark.parametrize("case", CASES)
def test_they_are_programmed_from_the_layers_in_their_places(case):
    build, parts, names = CASES[case]
    model, x = build(), torch.randn(3, 2, 4)
    net = partly(model, parts)
    for name in names:
        model.get_submodule(name).weight.data.neg_()
    tm.Programmer(net).program(model)
    assert relative_error(net(x), model(x)) < 1e-4


def test_the_plot_of_weights_finds_the_layer_and_its_norm():
    matplotlib.use("Agg")
    model = convolutions()
    ax = tm.plot.weights(partly(model, ["3", "4"]), model, layer=1)
    target, written = torch.tensor(ax.collections[0].get_offsets().data).T
    pyplot.close(ax.figure)
    assert relative_error(written, target) < 1e-4


def test_a_layer_that_was_built_by_hand_is_matched_in_its_place():
    model = mlp(4, 4, 4, 2)
    net = partly(model, ["2"], tm.MemristiveLinear.from_linear)
    (layer,) = tm.compare(model, net, torch.randn(3, 4)).layers
    assert layer.name == "2"
    assert layer.own_error < 1e-4
    model[2].weight.data.neg_()
    tm.Programmer(net).program(model)
    assert relative_error(net[2].weight, model[2].weight) < 1e-4


def test_a_conversion_inside_a_wrapper_is_still_matched_by_its_own_names():
    model = mlp(4, 4, 2)
    net = nn.Sequential(nn.Identity(), model.to_memristive())
    assert max(layer.error for layer in tm.compare(model, net, torch.randn(3, 4)).layers) < 1e-4


def test_parts_of_a_flat_model_that_all_count_from_zero_are_matched_in_order():
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))
    net = nn.Sequential(*(nn.Sequential(nn.Sequential(layer).to_memristive()) for layer in model))
    assert max(layer.error for layer in tm.compare(model, net, torch.randn(3, 4)).layers) < 1e-4
