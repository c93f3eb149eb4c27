"""Activation checkpointing changes neither the gradients nor the noise that follows."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchmem as tm
from tests.support import mlp

NOISY = {"imperfections": tm.Imperfections(read_noise=0.1), "write": False, "seed": 0}
MODELS = {
    "coupled": (lambda: mlp(4, 5, 4), (3, 4)),
    "dropout": (lambda: nn.Sequential(nn.Linear(4, 4), nn.LayerNorm(4), nn.Dropout()), (3, 4)),
    "convolution": (lambda: nn.Sequential(nn.Conv1d(2, 2, 3, padding=1), nn.Tanh()), (3, 2, 4)),
}


def uses(net, x, wrap):
    """Equal inputs within a segment and across segments, and one segment within another."""
    twice = wrap(lambda x: net(x) * net(x).sin(), x)
    nested = wrap(lambda x: net(net(x).sin() * wrap(net, x)).sin(), x)
    return twice + wrap(net, x).square() * nested


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_the_gradients_are_those_without_checkpoints(name, reentrant, learns):
    (build, shape), found = MODELS[name], []
    model, x = build(), torch.randn(shape, requires_grad=True)
    for wrap in (lambda f, x: f(x), partial(checkpoint, use_reentrant=reentrant)):
        net = model.to_memristive(engine="closed_form", exclude=nn.LayerNorm, **NOISY)
        optimiser = tm.ChipOptimizer(net.train(), torch.optim.SGD, lr=1) if learns else None
        torch.manual_seed(0)
        x.grad, loss = None, uses(net, x, wrap).sum()
        loss.backward(retain_graph=True)
        loss.backward()
        found.append([x.grad, *(p.grad for p in net.parameters()), net(x), torch.rand(1)])
        del optimiser
    torch.testing.assert_close(*found)


def test_an_unknown_way_of_recomputing_warns():
    net, x = mlp(4, 4).to_memristive(**NOISY), torch.ones(4, requires_grad=True)
    x.register_hook(lambda _: net(x))
    with pytest.warns(tm.AccuracyWarning, match="new read noise.*torch.utils.checkpoint"):
        x.sum().backward()
