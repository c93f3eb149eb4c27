import copy
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchmem as tm
from tests.support import (
    NanoMemristor,
    TanhMemristor,
    blank,
    circuits,
    mlp,
    relative_error,
    scramble,
    state_of,
    unchanged,
)
from torchmem.nn.sequential import circuits_of
from torchmem.programming.algorithms.schedules import schedule_for
from torchmem.programming.datasheet import Datasheet

CONTROLLERS = ["proportional", "adaptive"]


def targets_for(net, spread=0.5):
    generator = torch.Generator().manual_seed(2)
    draws = (torch.rand(layer.flux.shape, generator=generator) for layer in net)
    return [2 + spread * (2 * draw.double() - 1) for draw in draws]


def worst_error(net, targets):
    return max(float((a.memductance - b).abs().max()) for a, b in zip(net, targets, strict=True))


@settings(max_examples=15)
@given(circuits(spread=1, gains=(0.8, 1.5)), st.sampled_from(["serial", "parallel"]))
def test_theorem_3_every_cell_converges_without_overshoot(net, schedule):
    targets, switches = targets_for(net), [layer.switches.clone() for layer in net]
    report = tm.Programmer(net, 0.05, schedule=schedule).write(targets, history=True)
    assert report.converged
    assert worst_error(net, targets) == pytest.approx(report.max_error)
    assert report.max_error <= 0.05
    for index, layer in enumerate(net):
        assert torch.equal(layer.switches, switches[index])
        for cell in torch.ones_like(layer.switches).nonzero().tolist():
            history = report.history(index, *cell)
            errors = history.target - history.memductances
            assert (errors.abs().diff() < 0).all()
            assert (errors * errors[0] > -1e-9).all()


@given(circuits(spread=8, gains=(0.01, 10)) | circuits([nn.ReLU, nn.Sigmoid, nn.SiLU, nn.ReLU6]))
def test_the_adaptive_controller_converges_from_anywhere(net):
    targets = targets_for(net, spread=1.45)
    report = tm.Programmer(net, 1e-9, controller="adaptive").write(targets)
    assert worst_error(net, targets) <= 1e-9
    assert max(int(layer.pulses.max()) for layer in report.layers) < 150


@pytest.mark.parametrize("schedule", ["serial", "parallel"])
@pytest.mark.parametrize("controller", CONTROLLERS)
def test_batched_writing_equals_one_at_a_time_along_the_same_paths(schedule, controller):
    batched = scramble(blank(2, 3, 3, 2), spread=0.5)
    single, targets = copy.deepcopy(batched), targets_for(batched)
    report = tm.Programmer(batched, 0.01, schedule=schedule, controller=controller).write(targets)
    programmer, datasheet = (
        tm.Programmer(single, 0.01, controller=controller),
        Datasheet.of(circuits_of(single)[0]),
    )
    for layer in (2, 1, 0):
        for group in schedule_for(datasheet, layer, schedule).groups:
            for path in group.nodes.tolist():
                cell = path[-1], path[-2]
                alone = programmer.write_cell(layer, *cell, targets[layer][cell], path)
                assert alone.pulses == report.layers[layer].pulses[cell]
    for ours, theirs in zip(batched, single, strict=True):
        torch.testing.assert_close(ours.flux, theirs.flux, rtol=0, atol=1e-6)


@given(st.lists(st.integers(1, 7), min_size=2, max_size=5), st.booleans(), st.booleans())
def test_the_paths_of_one_round_share_no_row_and_no_column(widths, bias, differential):
    net = blank(*widths, bias=bias, differential=differential)
    layer = len(net) - 1
    order = schedule_for(Datasheet.of(circuits_of(net)[0]), layer, "parallel")
    cells, lines = [], []
    for group, rounds in zip(order.groups, order.rounds, strict=True):
        for nodes, number in zip(group.nodes.tolist(), rounds.tolist(), strict=True):
            cells.append((nodes[-1], nodes[-2]))
            lines += [(number, group.first + at, node) for at, node in enumerate(nodes)]
    assert sorted(cells) == [tuple(c) for c in net[layer].switches.nonzero().tolist()]
    assert len(set(lines)) == len(lines)


def test_chip_time_counts_diagonals_and_the_narrowest_layer_upstream():
    def rounds(*widths):
        net = blank(*widths, bias=False, differential=False)
        # With this ε the probe is the only pulse, so a round takes one period.
        report = tm.Programmer(net, 1.0, period=2).write([layer.memductance for layer in net])
        return [layer.chip_time / 2 for layer in report.layers]

    assert rounds(9, 6, 4) == [9, 6]  # the paper's Σ max(n_ℓ, n_ℓ+1)
    assert rounds(2, 6, 4) == [6, 12]  # two inputs feed two paths at once, not four


def test_write_cell_moves_its_path_and_nothing_else():
    net = blank(3, 3, 3, 3)
    tm.Programmer(net, 1e-3).write_cell(1, 4, 2, 2.5, path=(1, 2, 4))
    assert [layer.flux.nonzero().tolist() for layer in net] == [[[2, 1]], [[4, 2]], []]


@pytest.mark.parametrize("controller", CONTROLLERS)
@pytest.mark.parametrize("memristor", [None, TanhMemristor(), NanoMemristor()], ids=repr)
def test_program_reaches_the_target_fluxes_and_the_models_outputs(controller, memristor):
    model, x = mlp(6, 8, 7, 3), torch.randn(5, 6)
    net = blank(6, 8, 7, 3, dtype=torch.float32, memristor=memristor)
    net[2].activation = nn.Identity()
    programmer, before = tm.Programmer(net, controller=controller), state_of(net)
    fluxes = programmer.target_fluxes(model)
    assert unchanged(net, before)
    assert programmer.program(model).converged
    for layer, flux in zip(net, fluxes, strict=True):
        assert (layer.flux - flux).abs().max() < 1e-4 * layer.memristor.flux_scale
    assert relative_error(net(x), model(x)) < 1e-4


def test_epsilon_holds_for_the_stored_float32_flux():
    net = blank(30, 30, dtype=torch.float32)
    targets = targets_for(net)
    tm.Programmer(net, 1e-6, alpha=0.05).write(targets)
    assert worst_error(net, targets) <= 1e-6


def test_the_default_alpha_is_theorem_3s_bound_with_the_gains():
    net = blank(2, 2, 2, 2)
    net[0].gain.fill_(3)
    net[1].activation = tm.ScaledSigmoid()
    report = tm.Programmer(net, 0.1, period=0.5).write_cell(2, 0, 0, 2.5, history=True)
    history = report.history(2, 0, 0)
    alpha = history.voltages[1] / (2.5 - history.memductances[0])
    assert alpha * 0.5 == pytest.approx(1 / (3 * 0.75 * (2 + math.pi / 2) ** 2))


def test_an_alpha_beyond_the_bound_warns():
    net, bound = blank(2, 2, 2), 2 / (4 + math.pi)
    tm.Programmer(net, alpha=bound)
    net[0].gain.fill_(2)
    with pytest.warns(UserWarning, match="exceeds Theorem 3's bound of 0.14.* for layer '1'"):
        tm.Programmer(net, alpha=bound)


def test_a_write_that_does_not_converge_names_its_cell_and_changes_nothing():
    net = blank(2, 2, 2)
    targets, before = targets_for(net, spread=0.01), state_of(net)
    targets[0][3, 1] = 0.44
    with pytest.raises(tm.WriteError, match=r"layer '0': cell \(3, 1\) .* 40 pulses") as caught:
        tm.Programmer(net, 1e-3, max_pulses=40).write(targets)
    assert not caught.value.report.converged
    assert unchanged(net, before)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t[1][0, 1].fill_(3.6), r"layer '1': the target 3.6 of cell \(0, 1\) is unreach"),
        (lambda t: t[0][0, 0].fill_(math.nan), "layer '0' must be finite"),
        (lambda t: t[1].t_(), r"layer '1' must have shape \(4, 3\)"),
        (lambda t: t.pop(), "2 matrices"),
    ],
)
def test_bad_targets_are_refused_and_change_nothing(spoil, message):
    net = blank(2, 2, 2)
    targets, before = targets_for(net), state_of(net)
    spoil(targets)
    with pytest.raises(ValueError, match=message):
        tm.Programmer(net).write(targets)
    assert unchanged(net, before)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (mlp(2, 3, 2), r"layer '0' holds weights of shape \(2, 2\), got \(3, 2\)"),
        (mlp(2, 2), "2 crossbars, but the model has 1"),
        (nn.Sequential(*mlp(2, 2, 2), nn.LayerNorm(2)), r"layer '3' \(LayerNorm\)"),
        ("model", "torch.nn.Module"),
    ],
)
def test_a_model_that_does_not_fit_is_refused(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tm.Programmer(blank(2, 2, 2)).program(model)


def test_a_model_with_other_activations_warns():
    with pytest.warns(UserWarning, match=r"layer '0' is Tanh\(\), but the model's is ReLU"):
        tm.Programmer(blank(2, 2, 2)).program(mlp(2, 2, 2, activation=nn.ReLU))


@pytest.mark.parametrize(
    "option",
    [
        {"epsilon": 0},
        {"epsilon": [1, 2, 3]},
        {"period": -1},
        {"alpha": math.nan},
        {"probe": 0},
        {"schedule": "fast"},
        {"controller": "pid"},
        {"max_pulses": 0},
        {"terminals": object()},
    ],
)
def test_bad_settings_are_refused(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        tm.Programmer(blank(2, 2, 2), **option)


def test_an_epsilon_that_the_dtype_cannot_store_is_refused():
    with pytest.raises(ValueError, match=r"finer than layer '2' can store in torch.float32"):
        mlp(2, 2, 2).to_memristive(epsilon=1e-9)


@pytest.mark.parametrize("progress", [True, False])
def test_the_progress_bar_can_be_turned_off(progress, capsys, monkeypatch):
    monkeypatch.setattr("torchmem._progress.DELAY", 0)
    mlp(2, 2, 2).to_memristive(progress=progress)
    assert ("writing" in capsys.readouterr().err) == progress


def test_by_default_a_network_with_low_gains_is_rewritten_in_few_pulses():
    net = mlp(8, 16, 16, 16, 4).to_memristive(write=False)
    report = tm.Programmer(net).write([layer.memductance.flip(0) for layer in net])
    assert max(int(layer.pulses.max()) for layer in report.layers) < 20
