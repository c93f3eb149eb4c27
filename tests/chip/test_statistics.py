"""Chips that are drawn from measured statistics, their ageing, and the presets."""

import copy

import pytest
import torch
from matplotlib.figure import Figure
from torch import nn

import torchmem as tm
from tests.support import Functional, mlp, relative_error, state_of, unchanged
from torchmem import Imperfections

HOUR, DAY, YEAR = 3600, 86_400, 365 * 86_400

AIHWKIT = {  # µS: mean and standard deviation of a million cells in aihwkit 1.1.0, by age
    2: [(2.00, 0.413), (1.448, 0.477), (1.200, 0.457), (0.861, 0.436)],
    10: [(10.00, 0.862), (7.759, 0.949), (6.651, 0.906), (5.003, 0.849)],
    20: [(20.00, 1.085), (15.51, 1.303), (13.30, 1.340), (10.00, 1.394)],
}


def even(preset, microsiemens, top):
    """A chip whose + cells all have this target, but for one at the top, which sets the gain."""
    linear = nn.Linear(400, 250, bias=False)
    linear.weight.data.fill_(microsiemens)[0, 0] = top
    return linear.to_memristive(**preset, seed=0)


def plus_cells(layer):
    return 1e6 * layer.memductance[:250].flatten()[1:]


@pytest.mark.parametrize("target", AIHWKIT)
def test_pcm_has_the_published_means_and_deviations(target):
    layer = even(tm.presets.pcm(), target, 25)
    for seconds, (mean, deviation) in zip(
        (0, HOUR, DAY - HOUR, YEAR - DAY), AIHWKIT[target], strict=True
    ):
        cells = plus_cells(tm.age(layer, seconds))
        assert float(cells.mean()) == pytest.approx(mean, rel=0.01)
        assert float(cells.std()) == pytest.approx(deviation, rel=0.01)


def test_rram_has_the_published_errors_at_its_three_ages_and_refuses_others():
    layer = even(tm.presets.rram(), 20, 40)
    for seconds, deviation in ((1, 2.023), (DAY - 1, 3.909), (DAY, 3.929)):  # the fits at u = ½
        assert float(plus_cells(tm.age(layer, seconds)).std()) == pytest.approx(deviation, rel=0.01)
    before = state_of(layer)
    with pytest.raises(ValueError, match="ages of 1, 86400, 172800 s only"):
        tm.age(layer, HOUR)
    with pytest.raises(ValueError, match="up to an age of"):
        tm.age(nn.Linear(2, 2).to_memristive(**tm.presets.pcm()), 100 * YEAR)
    assert unchanged(layer, before)


def test_ageing_in_steps_or_across_a_checkpoint_is_ageing_at_once():
    model, x = Functional(), torch.randn(3, 2, 4)
    net = model.to_memristive(**tm.presets.pcm(), exclude="norm", seed=0)
    assert torch.equal(net(x), net(x))  # the noise is drawn when time passes, and not at a product
    at_once = tm.compensate_drift(tm.age(copy.deepcopy(net), 2 * HOUR))
    loaded = Functional().to_memristive(**tm.presets.pcm(), exclude="norm", write=False)
    loaded.load_state_dict(tm.age(net, HOUR).state_dict())
    assert torch.equal(tm.compensate_drift(tm.age(loaded, HOUR))(x), at_once(x))
    assert "Drawn from Statistics(PCM" in repr(tm.summary(loaded))


@pytest.mark.parametrize(
    "chip",
    [tm.presets.pcm(), {"memristor": tm.HPMemristor(), "imperfections": Imperfections(drift=0.02)}],
    ids=["statistics", "drift"],
)
def test_compensation_restores_the_size_of_the_outputs_until_the_next_write(chip):
    model, x = mlp(60, 40, 10, bias=False), torch.randn(50, 60)
    net = model.to_memristive(**chip, seed=0)
    fresh, gain, size = net(x), float(net[0].gain), net[0].weight.abs().mean()
    aged = relative_error(tm.age(net, DAY)(x), fresh)
    assert relative_error(tm.compensate_drift(net)(x), fresh) < aged / 2
    assert float(net[0].weight.abs().mean() / size) == pytest.approx(1, rel=1e-5)
    tm.Programmer(net).refresh()
    assert float(net[0].gain) == gain
    assert float(net[0].weight.abs().mean() / size) == pytest.approx(1, rel=0.01)


def test_a_users_own_fit_is_drawn_anew_by_every_write():
    fit = tm.Statistics(conductances=[0, 1e-5], error=[0, 1e-6], drift=0.1, drift_start=1)
    model, options = mlp(200, 100), {"statistics": fit, "mapping": "low", "seed": 0}
    net = model.to_memristive(**options)
    first, report = net[0].memductance, tm.Programmer(net).program(model)
    assert report.pulses == 0
    torch.testing.assert_close(
        report.layers[0].errors, net[0].target - net[0].memductance, rtol=0, atol=1e-11
    )
    assert not torch.equal(net[0].memductance, first)
    assert torch.equal(model.to_memristive(**options, write=False)[0].memductance, first)
    used, written = net[0].target > 0, net[0].memductance
    assert float((written / net[0].target)[used].std()) == pytest.approx(0.1, rel=0.03)
    assert relative_error(tm.age(net, 1023)[0].memductance, written / 2) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memristor": tm.HPMemristor()}, "do not go with a memristor"),
        ({"instrument": tm.Instrument(8)}, "leave out instrument"),
        ({"compensate_wires": True}, "leave out compensate_wires"),
        ({"imperfections": Imperfections(drift=0.1)}, "leave out drift"),
        ({"imperfections": Imperfections(write_noise=0.1)}, "leave out write_noise"),
        ({"imperfections": Imperfections(threshold_variation=0.1)}, "out threshold_variation"),
        ({"epsilon": 1e-6}, "leave out epsilon"),
        ({"controller": "proportional"}, "leave out controller"),
        ({"statistics": "pcm"}, "statistics must be"),
    ],
)
def test_what_has_no_meaning_on_a_drawn_chip_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mlp(2, 2).to_memristive(**tm.presets.pcm() | options)


def test_single_cells_of_a_range_from_zero_hold_positive_weights():
    model, exact = nn.Linear(5, 3), tm.Statistics(conductances=[0, 1e-5], error=0.0)
    model.weight.data.abs_()
    net = model.to_memristive(**tm.presets.pcm() | {"statistics": exact}, differential=False)
    assert relative_error(net.weight, model.weight) < 1e-6


@pytest.mark.parametrize(
    "option",
    [
        {"conductances": [1, 2]},
        {"error": [1, 2, 3]},
        {"noise": -1},
        {"times": [2, 1]},
        {"drift": "x"},
    ],
)
def test_a_malformed_fit_is_refused(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        tm.Statistics(**{"conductances": [0, 1e-5]} | option)


@pytest.mark.parametrize("name", tm.presets.__all__)
def test_a_preset_is_a_new_dict_that_converts_sweeps_and_resumes(name, tmp_path):
    preset, model, x = getattr(tm.presets, name), mlp(8, 6, 3, activation=nn.ReLU), torch.rand(9, 8)
    preset().clear()

    def error(net):
        return tm.compare(model, net, x).error

    options = {"path": tmp_path / "journal", "progress": False, "calibration": x, **preset()}
    rows = tm.sweep(model, error, {"stuck_on": [0, 0.6]}, **options)
    assert 0 < rows[0]["metric"] < 0.4
    assert 2 * rows[0]["metric"] < rows[1]["metric"]
    assert tm.sweep(model, error, {"stuck_on": [0, 0.6]}, **options | preset()) == rows


def test_the_plot_over_time_shows_both_curves_and_changes_nothing():
    model, x = mlp(30, 20), torch.randn(9, 30)
    nets = [model.to_memristive(**tm.presets.pcm(), seed=seed) for seed in (0, 1)]
    before, ax = state_of(nets[0]), Figure().subplots()
    tm.plot.over_time(nets, lambda net: tm.compare(model, net, x).error, ax=ax)
    compensated, left = ax.lines
    assert (left.get_xdata()[0], left.get_xdata()[-1]) == (1, YEAR)
    wanted = sum(tm.compare(model, tm.age(copy.deepcopy(net), YEAR), x).error for net in nets) / 2
    assert left.get_ydata()[-1] == pytest.approx(wanted)
    assert compensated.get_ydata()[-1] < wanted / 2
    assert unchanged(nets[0], before)
    tm.plot.over_time(model.to_memristive(**tm.presets.rram()), lambda _: 0, ax=ax)
    assert list(ax.lines[-1].get_xdata()) == [1, DAY, 2 * DAY]


def test_the_plot_over_time_counts_from_the_write_on_a_chip_that_has_aged():
    model, ax = mlp(4, 3), Figure().subplots()
    pcm, rram = (model.to_memristive(**chip()) for chip in (tm.presets.pcm, tm.presets.rram))
    tm.plot.over_time([pcm, tm.age(rram, DAY)], lambda net: net[0].age.max(), ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[DAY, DAY], [2 * DAY, 2 * DAY]]
    assert ax.get_xlim()[1] < 3 * DAY
    with pytest.raises(ValueError, match="from their present 86400 s on"):
        tm.plot.over_time(rram, lambda _: 0, times=[1], ax=ax)
    with pytest.raises(ValueError, match="has no hysteresis"):
        tm.plot.hysteresis(pcm[0].memristor, ax=ax)


def test_each_age_gets_the_errors_of_the_nearest_measurement():
    rows = [[0, 0], [1e-7, 1e-7], [2e-7, 2e-7]]
    fit = tm.Statistics(conductances=[0, 1e-5], times=[0, 1000, 1005], error=rows)
    net, ax = mlp(4, 3).to_memristive(statistics=fit), Figure().subplots()
    tm.plot.over_time(net, lambda aged: (aged[0].memductance - aged[0].target).std(), ax=ax)
    first, second = ax.lines[0].get_ydata()
    assert second == pytest.approx(2 * first, rel=1e-3)


def test_sizes_that_the_cells_would_not_follow_are_not_taken_in_silence():
    with pytest.raises(ValueError, match="error is in S"):
        tm.Statistics(conductances=[0, 1e-5], error=0.05)
    with pytest.raises(ValueError, match="beyond longest=10"):
        tm.Statistics(conductances=[0, 1e-5], times=[1, 60], longest=10)
    with pytest.warns(UserWarning, match="conductances are in S"):
        tm.Statistics(conductances=[0, 10, 30], error=1e-6)
    with pytest.warns(UserWarning, match="clipped at 1.5e-05 S"):
        tm.Statistics(conductances=[0, 1e-5], error=3e-6)


def test_the_noise_of_one_age_is_independent_of_that_of_another():
    fit = tm.Statistics(conductances=[0, 1e-5], noise=0.01)
    net = mlp(60, 40).to_memristive(statistics=fit, seed=0)
    used = net[0].target > 0
    shifts = [(tm.age(net, HOUR)[0].memductance / net[0].target)[used] for _ in range(2)]
    assert float(shifts[0].std()) == pytest.approx(0.01 * 22.7**0.5, rel=0.05)  # ln(3620 s/500 ns)
    assert abs(float(torch.stack(shifts).corrcoef()[0, 1])) < 0.05


def test_fits_of_one_name_are_told_apart_by_any_of_their_numbers():
    changes = {"error": 1e-7, "drift": 0.1, "drift_spread": 0.1, "noise": 0.1, "times": [1]}
    changes |= {"drift_start": 1, "read_time": 1e-6, "longest": 10, "name": "statistics"}
    fits = [tm.Statistics(conductances=[0, 1e-5], **{key: changes[key]}) for key in changes]
    assert len(set(map(repr, fits))) == len(changes)


@pytest.mark.parametrize("inputs", [32, 33, 39, 40, 75])
def test_a_seed_keeps_its_cells_however_they_fall_into_blocks(inputs, monkeypatch):
    linear = nn.Linear(inputs, 1)
    whole = tm.age(linear.to_memristive(**tm.presets.pcm(), seed=0), DAY)
    monkeypatch.setattr("torchmem.chip.drawing._BLOCK", 32)
    assert tm.age(linear.to_memristive(**tm.presets.pcm(), seed=0), DAY).flux.equal(whole.flux)
