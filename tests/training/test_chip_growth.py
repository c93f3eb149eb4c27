"""Weights and signals that outgrow their ranges, weights of zero, and pairs at an end."""

import pytest
import torch
from torch import nn

import torchmem as tm
from tests.support import mlp
from tests.support.devices import OXIDE, PULSED
from tests.support.learning import SGD, UPDATES, blobs, fit, one_layer, push, quantum

HP = tm.HPMemristor()


def pull(layer, optimiser, target, steps):
    """Least squares on one-hot inputs, which draws each weight to its ``target``."""
    x = torch.eye(layer.in_features, dtype=torch.float64)
    for _ in range(steps):
        optimiser.zero_grad()
        ((layer(x).T - target).square().sum() / 2).backward()
        optimiser.step()


@pytest.mark.parametrize(
    ("update", "law"),
    [
        *[("mixed", HP), ("outer", HP), ("mixed", OXIDE)],
        *(pytest.param(update, None, marks=pytest.mark.exhaustive) for update in UPDATES),
        pytest.param("verified", HP, marks=pytest.mark.exhaustive),
    ],
)
def test_weights_grow_far_beyond_the_range_that_they_were_written_in(update, law):
    flaws = tm.Imperfections(variation=0.1, write_noise=0.3)
    layer = one_layer([[0.1, -0.05, 0.02]], memristor=law, imperfections=flaws)
    optimiser, target = tm.ChipOptimizer(layer, SGD, update, lr=0.05), torch.tensor([[1, 0.5, -1]])
    pull(layer, optimiser, target, steps=100 if law else 250)  # the arctan flattens
    assert (layer.weight - target).abs().max() < 0.1
    assert 3 <= optimiser.cost.layers[0].growths <= 4


def test_a_larger_gain_leaves_the_weights_as_they_were():
    layer = one_layer(torch.rand(64, 64) * 2 - 1, imperfections=tm.Imperfections(write_noise=0.3))
    optimiser, gain, start = tm.ChipOptimizer(layer, SGD, lr=1), float(layer.gain), layer.weight
    push(optimiser, layer, 0.1 * start.sign())
    assert float(layer.gain) == 8 * gain
    assert (layer.weight - start - 0.1 * start.sign()).abs().max() < 1.1 * quantum(layer)


@pytest.mark.parametrize("update", ["mixed", "verified"])
def test_a_step_that_dwarfs_the_weights_is_made_whole(update):
    layer = one_layer([[1e-3, -5e-4, 2e-4]], memristor=HP)
    optimiser = tm.ChipOptimizer(layer, SGD, update, lr=1)
    push(optimiser, layer, [[0.3, 0.2, -0.25]])
    assert layer.weight[0].tolist() == pytest.approx([0.3, 0.2, -0.25], abs=0.02)
    assert optimiser.cost.layers[0].growths == 1


def test_stuck_cells_do_not_make_the_gain_grow():
    flaws, (x, labels) = tm.Imperfections(variation=0.1, stuck_on=0.1, stuck_off=0.1), blobs(96, 60)
    model = mlp(60, 40, 3)
    for layer in model[::2]:
        layer.weight.data[0, 0] = 1
    net = model.to_memristive(imperfections=flaws, seed=0, write=False, coupled=False)
    optimiser = tm.ChipOptimizer(net, torch.optim.Adam, lr=0.01)
    assert fit(net, optimiser, x, labels, steps=20) < 0.1
    assert optimiser.cost.layers[0].growths == 0


@pytest.mark.parametrize(
    ("options", "grow", "cause"),
    [({"gain": 0.5}, True, "gain was fixed"), ({}, False, "grow=False")],
)
def test_a_gain_that_may_not_grow_stays_and_says_so_once(options, grow, cause):
    layer = one_layer([[0.5, 0.1]], **options)
    optimiser, gain = tm.ChipOptimizer(layer, SGD, "verified", lr=1, grow=grow), float(layer.gain)
    with pytest.warns(tm.AccuracyWarning, match=cause):
        push(optimiser, layer, [[50, 0]])
    push(optimiser, layer, [[50, 0]])
    top = float(layer.weight[0, 0])
    assert float(layer.gain) == gain
    assert top < 3.15 * gain
    push(optimiser, layer, [[-0.3, 0]])  # the dropped steps are no debt to pay off first
    assert float(layer.weight[0, 0]) == pytest.approx(top - 0.3, abs=quantum(layer))


def test_single_memristors_learn_and_say_that_they_cannot_turn_negative():
    layer = one_layer([[0.5, 1.0, 0.7]], differential=False)
    optimiser = tm.ChipOptimizer(layer, SGD, lr=1)
    push(optimiser, layer, [[0.2, -0.2, 0]])
    assert layer.weight[0].tolist() == pytest.approx([0.7, 0.8, 0.7], abs=quantum(layer))
    with pytest.warns(tm.AccuracyWarning, match="differential=False"):
        push(optimiser, layer, [[-2, 0, 0]])


@pytest.mark.parametrize("update", ["mixed", "verified"])
@pytest.mark.parametrize("end", [0, 1])
def test_a_pair_at_an_end_still_moves_both_ways_and_comes_back(update, end):
    layer = one_layer([[0.1, 1.0]], memristor=PULSED)
    layer.flux[:, 0] = end
    optimiser, step = tm.ChipOptimizer(layer, SGD, update, lr=1), 4.2 * quantum(layer)
    for sign in [1, -1, -1, 1] * 4:
        before = float(layer.weight[0, 0])
        push(optimiser, layer, [[sign * step, 0]])
        assert sign * (float(layer.weight[0, 0]) - before) > step / 2
    low, high = PULSED.working_range
    assert low - 0.02 * high < layer.memductance[:, 0].mean() < 1.02 * high


@pytest.mark.parametrize("update", UPDATES)
def test_a_weight_of_zero_is_switched_on_when_it_is_needed(update):
    layer = one_layer([[0.0, 0.0, 1.0]], write=True)
    target = torch.tensor([[-0.4, 0.0, 1.0]])
    pull(layer, tm.ChipOptimizer(layer, SGD, update, lr=0.3), target, steps=20)
    assert (layer.weight - target).abs().max() < 0.04
    assert layer.switches.tolist() == [[True, False, True]] * 2


def test_a_pair_that_a_write_switched_off_for_a_short_stays_off():
    flaws = tm.Imperfections(stuck_on=1e-9)
    layer = one_layer([[0.0, 1.0]], memristor=HP, imperfections=flaws)
    layer.stuck[0, 0] = 1  # over forty times the largest weight
    optimiser = tm.ChipOptimizer(layer, SGD, lr=1)
    push(optimiser, layer, [[0.2, 0]])
    pulses = optimiser.cost.pulses
    push(optimiser, layer, [[0.2, 0]])
    assert (float(layer.weight[0, 0]), optimiser.cost.pulses) == (0, pulses)


@pytest.mark.parametrize("coupled", [False, True])
def test_converters_widen_with_the_signals(coupled):
    (x, labels), losses = blobs(), {}
    flaws, model = tm.Imperfections(dac_bits=8, adc_bits=8), mlp(6, 8, 3, activation=nn.ReLU)
    for grow in (True, False):
        options = {"imperfections": flaws, "calibration": x, "coupled": coupled, "gain": 2.0}
        net = model.to_memristive(engine="closed_form", **options)
        optimiser = tm.ChipOptimizer(net, torch.optim.Adam, lr=0.05, grow=grow)
        losses[grow] = fit(net, optimiser, x, labels, steps=20)
    assert losses[True] < 0.1 < 0.3 < losses[False]


def test_growing_signals_are_kept_below_the_thresholds():
    (x, labels), model = blobs(), mlp(6, 8, 3, activation=nn.ReLU)
    net = model.to_memristive(OXIDE, engine="closed_form", coupled=False, write=False)
    fit(net, tm.ChipOptimizer(net, torch.optim.Adam, lr=0.1), 2 * x, labels, steps=25)
    assert net[:2](2 * x).max() * OXIDE.read_voltage > 1.2  # which the closed form would refuse


def test_a_refresh_keeps_what_was_learnt():
    (x, labels), flaws = blobs(), tm.Imperfections(variation=0.1, drift=0.05)
    net = mlp(6, 8, 3).to_memristive(imperfections=flaws, seed=0, coupled=False)
    optimiser = tm.ChipOptimizer(tm.age(net, 100), torch.optim.Adam, "verified", lr=0.03)
    fit(net, optimiser, x, labels, steps=15)
    assert (net.layers[0].age == 0).float().mean() > 0.9
    learnt = net(x).detach()
    tm.Programmer(tm.age(net, 1e6)).refresh()
    assert (net(x) - learnt).abs().max() < 0.02 * learnt.abs().max()
