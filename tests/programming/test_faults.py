import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchmem as tm
from tests.support import blank, mlp, relative_error, state_of, unchanged
from torchmem import Imperfections
from torchmem.programming import SimulatedChip
from torchmem.programming.remapping import nearest_pairs

LAWS = [tm.ArctanMemristor(), tm.HPMemristor()]
STUCK = {"stuck_on": 0.03, "stuck_off": 0.03}


def programmed(model, law=None, programmer=None, **flaws):
    net = model.to_memristive(law, imperfections=Imperfections(**flaws), seed=0, write=False)
    blind = weight_error(net, model)
    return net, tm.Programmer(net, **programmer or {}).program(model), blind


def weight_error(net, model):
    pairs = zip(net, model[::2], strict=True)
    return max(float((a.weight - b.weight.data).norm() / b.weight.data.norm()) for a, b in pairs)


@pytest.mark.parametrize("law", LAWS, ids=repr)
@pytest.mark.parametrize(
    "flaw", [{"variation": 0.05}, {"write_noise": 0.3}, {"offset": 0.2}, {"timing_skew": 0.2}]
)
@pytest.mark.parametrize("activation", [nn.Tanh, nn.ReLU])
def test_feedback_absorbs_what_it_can_measure(law, flaw, activation):
    model = mlp(8, 8, 8, 8, 4, activation=activation)
    net, report, _ = programmed(model, law, **flaw)
    assert report.converged
    assert weight_error(net, model) < 1e-3
    for layer, found in zip(net, tm.Programmer(net).read(), strict=True):
        assert relative_error(found, layer.memductance) < 1e-4


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_under_read_noise_the_true_memductances_land_within_epsilon(law):
    net, report, _ = programmed(mlp(30, 30, 30, 10), law, read_noise=0.05, write_noise=0.05)
    for layer, done in zip(net, report.layers, strict=True):
        assert (layer.memductance - layer.target).abs().max() <= done.epsilon
        assert done.reads > 100 * done.pulses.sum()


@pytest.mark.parametrize("law", LAWS, ids=repr)
@pytest.mark.parametrize("noise", [0, 0.02])
def test_stuck_cells_are_found_and_made_up_for(law, noise):
    model = mlp(30, 30, 20, 10)
    net, report, blind = programmed(model, law, read_noise=noise, **STUCK)
    assert report.converged
    for layer, linear, done, entry in zip(
        net, model[::2], report.layers, tm.summary(net).crossbars, strict=True
    ):
        assert torch.equal(done.stuck, layer.stuck != 0)
        assert entry.stuck == done.stuck.sum()
        # Never worse than switching the pair off, and better than that on the whole.
        faulty = done.stuck.unflatten(0, (2, -1)).any(0)[:, :-1]
        error, slack = (layer.weight - linear.weight.data).abs(), 3 * done.epsilon * layer.gain
        assert (error <= linear.weight.data.abs() * faulty + slack).all()
        assert error[faulty].norm() < 0.9 * linear.weight.data[faulty].norm()
        assert done.weight_error == pytest.approx(
            float(error.norm() / linear.weight.data.norm()), rel=0.3
        )
    assert weight_error(net, model) < blind / 3


def test_faults_are_found_from_currents_alone():
    """The programmer's own network is another chip of the same kind, with other faults."""
    model, flaws = mlp(10, 10, 10), Imperfections(variation=0.1, **STUCK)
    described, real = (
        model.to_memristive(imperfections=flaws, seed=s, write=False) for s in (1, 2)
    )
    report = tm.Programmer(described, terminals=SimulatedChip(real)).program(model)
    for layer, done in zip(real, report.layers, strict=True):
        assert torch.equal(done.stuck, layer.stuck != 0)


@pytest.mark.parametrize("controller", ["adaptive", "proportional"])
def test_a_cell_that_is_out_of_range_is_made_up_for_by_its_partner(controller):
    model = nn.Sequential(nn.Linear(2, 1, bias=False))
    model[0].weight.data = torch.tensor([[1.0, 0.5]])
    net = model.to_memristive(imperfections=Imperfections(variation=1e-9), write=False)
    net[0].variation[0, 1] = 0.6  # it ends at 2.14, short of its target of 2.39
    report = tm.Programmer(net, controller=controller).program(model)
    assert report.layers[0].out_of_range.tolist() == [[False, True], [False, False]]
    assert (report.stuck, report.out_of_range) == (0, 1)
    assert weight_error(net, model) < 1e-3


def test_a_deep_network_with_many_faults_is_programmed():
    model = mlp(*[6] * 9, activation=nn.ReLU)
    net, report, _ = programmed(model, variation=0.3, stuck_on=0.1, stuck_off=0.1)
    assert report.converged
    assert weight_error(net, model) < 0.75


def test_single_memristors_that_are_stuck_stay_closed_only_where_that_is_nearer():
    model = nn.Sequential(nn.Linear(2, 1, bias=False))
    model[0].weight.data = torch.tensor([[1.0, 3.0]])
    net = model.to_memristive(imperfections=Imperfections(stuck_on=1), differential=False, gain=1)
    assert net[0].switches.tolist() == [[False, True]]


@given(st.floats(-3, 3), st.lists(st.floats(0.5, 3.5), min_size=4, max_size=4))
def test_no_setting_of_a_pair_comes_nearer_than_the_chosen_one(weight, ends):
    low, high = torch.tensor(ends, dtype=torch.float64).view(2, 2, 1).sort(0).values
    targets, switches = nearest_pairs(low.new_tensor([weight]), low * 0 + 2, low, high, sides=2)
    assert ((low - 1e-12 <= targets) & (targets <= high + 1e-12)).all()
    plus, minus = (
        torch.cat([low[i] * 0, torch.linspace(low[i, 0], high[i, 0], 99).double()]) for i in (0, 1)
    )
    best = (plus[:, None] - minus - weight).abs().min()
    assert abs(torch.sub(*(targets * switches)) - weight) <= best + 1e-6


def test_write_reports_and_warns_of_cells_that_it_cannot_make_up_for():
    net = tm.set_imperfections(blank(4, 4, 4), Imperfections(stuck_on=0.1), seed=0)
    with pytest.warns(tm.AccuracyWarning, match="stuck or cannot reach"):
        report = tm.Programmer(net).write([torch.full((8, 5), 1.5)] * 2)
    assert not report.converged
    assert report.stuck == sum(int(layer.stuck.sum()) for layer in net) > 0
    assert tm.Programmer(net).refresh().pulses == 0


def test_a_refresh_rewrites_only_what_has_moved_and_what_that_disturbs():
    model = mlp(6, 6, 6, 3)
    net, _, _ = programmed(model, variation=0.05, **STUCK)
    weights, before = [layer.weight for layer in net], [layer.flux.clone() for layer in net]
    assert tm.Programmer(net).refresh().pulses == 0
    assert all(map(torch.equal, (layer.flux for layer in net), before))
    row, column = (net[1].switches & (net[1].stuck == 0)).nonzero()[0].tolist()
    net[1].flux[row, column] += 300
    report = tm.Programmer(net).refresh()
    assert [int(layer.pulses.count_nonzero()) for layer in report.layers] == [1, 1, 0]
    for layer, weight in zip(net, weights, strict=True):
        assert relative_error(layer.weight, weight) < 1e-3


def test_a_refresh_undoes_drift_and_closes_the_loop_of_an_unwritten_chip():
    model, flaws = mlp(6, 6, 3), Imperfections(drift=0.05, variation=0.1)
    net = tm.age(model.to_memristive(imperfections=flaws, seed=0, write=False), 1e6)
    assert weight_error(net, model) > 0.3
    tm.Programmer(net).refresh()
    assert weight_error(net, model) < 1e-3


def test_an_ideal_chip_has_nothing_to_refresh_to():
    net = mlp(2, 2).to_memristive()
    before = state_of(net)
    with pytest.raises(ValueError, match="keeps no targets"):
        tm.Programmer(net).refresh()
    assert unchanged(net, before)


@pytest.mark.parametrize("shift", [0, 0.2])
def test_a_new_chip_is_written_however_far_its_curve_lies_from_zero_flux(shift):
    pulses = torch.arange(65.0)
    law = tm.TabulatedMemristor(pulses * 1e-3 + shift, 1e-6 + 9e-6 * ((pulses - 45) / 3).sigmoid())
    model = mlp(5, 4, 3)
    net = model.to_memristive(law, imperfections=Imperfections(variation=0.01), seed=0)
    assert weight_error(net, model) < 1e-3


def test_giving_up_far_more_cells_than_expected_warns():
    model = mlp(5, 4)
    net = model.to_memristive(imperfections=Imperfections(variation=0.01), seed=0)
    net[0].flux += 500
    with pytest.warns(tm.AccuracyWarning, match="far more cells.*refresh"):
        tm.Programmer(net).program(model)


def test_a_redrawn_chip_keeps_its_targets_and_warns_of_old_repairs():
    model = mlp(6, 6)
    net = tm.age(model.to_memristive(imperfections=Imperfections(drift=0.05)), 1e7)
    tm.Programmer(tm.set_imperfections(net, Imperfections(write_noise=0.01))).refresh()
    assert weight_error(net, model) < 1e-3
    net, _, _ = programmed(model, stuck_on=0.2)
    with pytest.warns(tm.AccuracyWarning, match="faults of its old chip"):
        tm.set_imperfections(net, Imperfections())


def test_new_weights_under_old_converter_ranges_warn():
    model = mlp(4, 4)
    net = model.to_memristive(imperfections=Imperfections(adc_bits=8), calibration=torch.ones(1, 4))
    tm.Programmer(net).program(model)
    model[0].weight.data *= 4
    with pytest.warns(tm.AccuracyWarning, match="calibrate"):
        tm.Programmer(net).program(model)


def staircase():
    """As a fit to noisy measurements is: steep steps, and flat stretches between them."""
    pulses = torch.arange(200.0)
    curve = 1 + sum(((pulses - centre) / 2.5).sigmoid() for centre in range(20, 200, 32))
    return tm.TabulatedMemristor(pulses * 1e-3, 1e-5 * curve)


@pytest.mark.parametrize(("law", "variation"), [(tm.HPMemristor(), 1.0), (staircase(), 0.1)])
def test_a_cell_that_circles_its_target_is_brought_in(law, variation):
    model = mlp(30, 20, 5)
    net = model.to_memristive(law, imperfections=Imperfections(variation=variation), seed=0)
    assert tm.summary(net).pulses < 30 * tm.summary(net).memristors
    for layer, entry in zip(net, tm.summary(net).crossbars, strict=True):
        written = layer.switches & (layer.faults == 0)
        assert ((layer.memductance / layer.target - 1)[written].abs() < 0.01).all()
        assert entry.out_of_range > 0 or variation < 1
    assert weight_error(net, model) < (0.3 if variation == 1 else 0.01)


def test_ranges_that_were_calibrated_on_stuck_cells_warn_when_those_are_made_up_for():
    model, flaws = mlp(8, 8), Imperfections(adc_bits=8, **STUCK)
    net = model.to_memristive(imperfections=flaws, calibration=torch.ones(1, 8), write=False)
    with pytest.warns(tm.AccuracyWarning, match="stuck cells.*calibrate"):
        tm.Programmer(net).program(model)


def test_a_failure_in_a_later_circuit_leaves_the_earlier_ones_and_reports_on_all():
    net = mlp(3, 3, 3, 3).to_memristive(coupled=False)
    before, programmer = state_of(net), tm.Programmer(net, [0.5, 1e-5, 0.5], max_pulses=8)
    with pytest.raises(tm.WriteError, match="layer '2'") as failure:
        programmer.program(mlp(3, 3, 3, 3))
    assert [bool(layer.pulses.any()) for layer in failure.value.report.layers] == [
        True,
        True,
        False,
    ]
    assert unchanged(net, before)
