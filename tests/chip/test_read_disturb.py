import math

import numpy as np
import pytest
import torch
from torch import nn

import torchmem as tm
from tests.support import blank, mlp, relative_error, scramble, state_of, unchanged
from tests.support.reference import DenseCircuit
from torchmem import Imperfections


@pytest.mark.parametrize("activation", [nn.Tanh, nn.SiLU])
@pytest.mark.parametrize(("offset", "skew"), [(0.05, 0), (0, 0.1), (-0.03, -0.05)])
def test_streamed_flux_and_outputs_match_scipy(activation, offset, skew):
    net = scramble(blank(3, 4, 3, 2, activation=activation, tau=0.5))
    tm.set_imperfections(net, Imperfections(offset=offset, timing_skew=skew, variation=0.1), 0)
    dense, x = DenseCircuit(net, offset=offset, skew=skew), torch.randn(5, 3).double()
    start, before, wanted = dense.state.copy(), state_of(net), []
    for sample in x.numpy():
        state, _ = dense.run(sample)(0.5 * (2 + skew))
        wanted.append(dense.signals(state, sample, 1)[2])
    np.testing.assert_allclose(net(x)[0], wanted[0], atol=1e-6)
    assert unchanged(net, before)
    np.testing.assert_allclose(tm.stream(net, x), wanted, atol=1e-6)
    assert np.abs(dense.state - start).max() > 0.01
    for layer, flux in zip(net, dense.fluxes(dense.state), strict=True):
        np.testing.assert_allclose(layer.flux, flux, atol=1e-6)


def test_streaming_an_ideal_chip_keeps_no_solver_error():
    net, x = mlp(3, 4, 4, 2).to_memristive(tau=2), torch.randn(3, 3)
    before = state_of(net)
    assert relative_error(tm.stream(net, x), net(x)) < 1e-4
    assert unchanged(net, before)


def test_every_patch_of_a_grouped_convolution_leaves_its_flux():
    layer = (
        nn.Conv1d(2, 4, 2, groups=2)
        .double()
        .to_memristive(imperfections=Imperfections(timing_skew=0.1))
    )
    x, before = torch.randn(3, 2, 5).double(), layer.flux.clone()
    tm.stream(layer, x)
    sums = nn.functional.pad(x.unfold(2, 2, 1), (0, 1), value=1).sum((0, 2))
    wanted = 2 * 0.1 * 0.05 * sums.repeat_interleave(2, 0).repeat(2, 1)
    torch.testing.assert_close(layer.flux - before, wanted)


def test_a_stream_that_fails_changes_nothing():
    net, x = (
        mlp(3, 4, 2).to_memristive(imperfections=Imperfections(timing_skew=0.1)),
        torch.ones(3, 3),
    )
    before, x[2, 0] = state_of(net), math.nan
    with pytest.raises(ValueError, match="must be finite"):
        tm.stream(net, x)
    with pytest.raises(ValueError, match="batch"):
        tm.stream(net, x[0])
    assert unchanged(net, before)


def test_the_lifetime_estimate_matches_a_long_stream_and_a_refresh_restores_the_outputs():
    model, x = mlp(3, 4, 2), torch.rand(4, 3)
    net = model.to_memristive(imperfections=Imperfections(offset=0.004, timing_skew=0.01))
    fresh, before = net(x), state_of(net)
    life = tm.lifetime(net, x, tolerance=0.05)
    assert unchanged(net, before)
    rounds = round(life.inferences / 4)
    assert rounds > 50
    predicted = life.after(4 * rounds)
    tm.stream(net, x.repeat(rounds, 1))
    assert relative_error(net(x), fresh) == pytest.approx(0.05, rel=0.03)
    for ours, theirs, key in zip(net, predicted, ("0.flux", "2.flux"), strict=True):
        assert relative_error(theirs.flux - before[key], ours.flux - before[key]) < 0.01
    assert tm.Programmer(net).refresh().converged
    assert relative_error(net(x), fresh) < 1e-3


def test_the_lifetime_reaches_millions_of_inferences_and_beyond():
    model, x = mlp(3, 4, 2), torch.rand(4, 3)

    def life(skew):
        net = model.to_memristive(imperfections=Imperfections(timing_skew=skew), write=False)
        return tm.lifetime(net, x).inferences

    assert life(1e-7) == pytest.approx(1e4 * life(1e-3), rel=0.01)
    assert life(1e-7) > 1e6
    assert life(0) == math.inf
