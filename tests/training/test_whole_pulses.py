"""Writing and learning with pulses that are never resized, against a loop over single pulses."""

import copy
import io
import math
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from torch import nn

import torchmem as tm
from tests.support import mlp, relative_error, state_of, unchanged
from tests.support.devices import OXIDE, PULSED, pulsed
from tests.support.learning import SGD, blobs, fit, one_layer, push, quantum
from tests.training.test_chip_physics import recorded_pulses
from torchmem.programming.learning import coincidences

X, LABELS = blobs(24)
UPDATES = ["mixed", "verified", "outer", "tiki-taka"]
WHOLE = tm.Instrument(whole_pulses=True)
STATED = tm.Instrument(whole_pulses=True, pulse_voltages=(-2, 1.5), pulse_widths=(2e-6, 1e-6))


class Soft(tm.SwitchingMemristor):
    """A stated pulse takes it a share 1 − e^(−2/states) of the way to its end."""

    bounds, thresholds = (1e-6, 10e-6), (-1.0, 1.0)

    def __init__(self, states=20):
        self.states = states

    def rate(self, state, voltage):
        rising, falling = 4 * (voltage - 1).clamp(min=0), (voltage + 1).clamp(max=0)
        return 1e6 / self.states * (rising * (1 - state) + falling * state)

    def after(self, state, sign, thresholds=1.0):
        if sign > 0:
            return 1 - (1 - state) * math.exp(-4 * max(1.5 / thresholds - 1, 0) / self.states)
        return state * math.exp(-2 * max(2 / thresholds - 1, 0) / self.states)


def chip(model, law=None, **options):
    usual = {"instrument": STATED, "coupled": False, "seed": 0, "engine": "closed_form"}
    return model.to_memristive(law or Soft(), **usual | options)


def kinds(pulses):
    """The voltage that each pulse put on its cell's column, and its width."""
    return {
        (round(math.copysign(relays[len(path) - 2][2], volts) if path[1:] else volts, 9), width)
        for path, _, volts, width, relays in pulses
    }


HP_PULSE = tm.Instrument(whole_pulses=True, pulse_voltages=0.5, pulse_widths=0.02)
OXIDE_PULSE = tm.Instrument(whole_pulses=True, pulse_voltages=(-2.4, 2), pulse_widths=1e-8)


@pytest.mark.parametrize(
    ("law", "instrument", "coupled", "expected"),
    [
        (PULSED, WHOLE, True, {(-2, 1e-6), (2, 1e-6)}),
        (OXIDE, OXIDE_PULSE, False, {(-2.4, 1e-8), (2, 1e-8)}),
        (tm.HPMemristor(), HP_PULSE, True, {(-0.5, 0.02), (0.5, 0.02)}),
    ],
    ids=["measured", "oxide", "HP"],
)
def test_a_write_and_a_refresh_send_only_the_two_pulses(law, instrument, coupled, expected):
    model, flaws = mlp(2, 2, 1), tm.Imperfections(variation=0.1, write_noise=0.3, drift=0.05)
    with recorded_pulses() as pulses:
        net = chip(model, law, instrument=instrument, coupled=coupled, imperfections=flaws)
        written = net[0].weight.clone()
        tm.Programmer(tm.age(net, 1e5)).refresh()
    assert kinds(pulses) == expected
    assert relative_error(written, model[0].weight) < 0.1


@pytest.mark.parametrize("states", [5, 20, 100])
def test_a_write_stops_where_a_loop_over_single_pulses_does(states):
    law, targets = Soft(states), torch.linspace(1.5e-6, 8.5e-6, 14).double().view(2, 7)
    layer = tm.MemristiveLinear(7, 1, bias=False, memristor=law, dtype=torch.float64)
    report = tm.Programmer(layer, instrument=STATED).write([targets])
    goals = ((targets - 1e-6) / 9e-6).flatten().tolist()
    for goal, state in zip(goals, layer.flux.flatten().tolist(), strict=True):
        expected = 0.0
        while abs((after := law.after(expected, goal - expected)) - goal) < abs(expected - goal):
            expected, overshot = after, (after - goal) * (expected - goal) < 0
            if overshot or abs(expected - goal) < 1 / states / 8:
                break
        assert abs(state - goal) <= abs(expected - goal) + 1e-6
    assert report.converged
    assert 0.1 / states < report.max_error / 9e-6 < 1 / states


@pytest.mark.exhaustive
def test_scatter_gives_no_cell_up_and_partners_make_up_for_stuck_ones():
    model, flaws = mlp(20, 10), tm.Imperfections(write_noise=1.0)
    net = chip(model, pulsed(0.3), instrument=WHOLE, imperfections=flaws)
    assert (net[0].faults != 0).float().mean() < 0.02
    assert relative_error(net[0].weight, model[0].weight) < 0.1
    flaws = tm.Imperfections(stuck_on=0.03, stuck_off=0.03)
    written, blind = (chip(model, imperfections=flaws, write=w)[0] for w in (True, False))
    errors = [(layer.weight - model[0].weight).norm() for layer in (written, blind)]
    assert errors[0] < 0.7 * errors[1]
    assert not written.faults[written.stuck == 0].any()


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("steps", [1, pytest.param(40, marks=pytest.mark.exhaustive)])
def test_every_update_learns_with_only_the_two_pulses_and_bills_them_all(update, steps):
    flaws = tm.Imperfections(variation=0.05, write_noise=0.3, read_noise=0.01)
    model = nn.Sequential(nn.Unflatten(1, (2, 3)), nn.Conv1d(2, 4, 2, groups=2), nn.Flatten())
    net = chip(model.append(nn.Linear(8, 3)), Soft(30), imperfections=flaws, write=False)
    optimiser = tm.ChipOptimizer(net, SGD, update, lr=0.5)
    with recorded_pulses() as pulses:
        loss = fit(net, optimiser, X, LABELS, steps)
    assert steps == 1 or loss < 0.4  # from ln 3 = 1.1
    assert kinds(pulses) == {(-2, 2e-6), (1.5, 1e-6)}
    assert optimiser.cost.pulses == len(pulses)
    fast = [layer for layer in optimiser.cost.layers if layer.name.endswith("(fast)")]
    assert len(fast) == 2 * (update == "tiki-taka")
    assert all(layer.reads and layer.energy > 0 and layer.chip_time > 0 for layer in fast)


@contextmanager
def recorded_slots():
    slots, real = [], coincidences.pulse_trains

    def recording(*arguments):
        for rows, columns in real(*arguments):
            slots.extend(zip(rows.tolist(), columns.tolist(), strict=True))
            yield rows, columns

    with mock.patch.object(coincidences, "pulse_trains", recording):
        yield slots


@pytest.mark.parametrize("update", ["outer", "tiki-taka"])
@pytest.mark.parametrize("at_once", [1 << 21, pytest.param(40, marks=pytest.mark.exhaustive)])
def test_coincidences_leave_the_states_of_a_loop_over_single_pulses(update, at_once, monkeypatch):
    monkeypatch.setattr(coincidences, "_AT_ONCE", at_once)
    law, flaws = Soft(), tm.Imperfections(threshold_variation=0.1)
    net = chip(mlp(6, 3).double(), law, imperfections=flaws, write=False, gain=3e5)
    optimiser = tm.ChipOptimizer(net, SGD, update, lr=3.0)
    array = net[0] if update == "outer" else optimiser._learners[net[0]].fast.layer
    array.switches[1, 2] &= update != "outer"
    fit(net, optimiser, X.double(), LABELS)
    states, before = array.flux.tolist(), optimiser.cost.layers[-1]
    with recorded_slots() as slots:
        fit(net, optimiser, X.double().repeat(4, 1), LABELS.repeat(4))
    counts = torch.zeros(6, 7, dtype=torch.long)
    for rows, columns in slots:
        for row, sign in enumerate([*rows, *(-sign for sign in rows)]):
            for column, other in enumerate(columns):
                if sign * other and array.switches[row, column]:
                    factor = float(array.threshold_variation[row, column])
                    states[row][column] = law.after(states[row][column], sign * other, factor)
                    counts[row, column] += 1
    after = optimiser.cost.layers[-1]
    assert counts.max() > 4
    assert (array.flux - torch.tensor(states, dtype=torch.float64)).abs().max() < 1e-7
    assert torch.equal(after.pulses - before.pulses, counts)
    reading = 4 * array.tau * 7 * (update == "tiki-taka")
    assert after.chip_time - before.chip_time == pytest.approx(2 * 2e-6 * len(slots) + reading)


@pytest.mark.parametrize(
    "law", [pytest.param(Soft(400), marks=pytest.mark.exhaustive), tm.ArctanMemristor()]
)
def test_coincidences_make_the_step_of_sgd_on_average(law):
    flux = tm.Instrument(whole_pulses=True, pulse_voltages=1, pulse_widths=0.004)
    span = law.working_range[1] - law.working_range[0]
    options = {"instrument": STATED if isinstance(law, Soft) else flux, "gain": 10 / span}
    model = mlp(6, 3).double()
    start = copy.deepcopy(model[0])
    x, labels = X.double().repeat(20, 1), LABELS.repeat(20)
    steps = []
    for seed in range(8):
        net = chip(model, law, write=False, seed=seed, **options)
        fit(net, tm.ChipOptimizer(net, SGD, "outer", lr=4), x, labels)
        steps.append(net[0].weight - start.weight)
    fit(model, SGD(model.parameters(), lr=4), x, labels)
    expected = model[0].weight - start.weight
    assert (torch.stack(steps).mean(0) - expected).norm() < 0.15 * expected.norm()


def held_under_noise(update):
    """What weights come to, of their targets, when gradients are mostly noise."""
    flaws = tm.Imperfections(variation=0.1, threshold_variation=0.05)
    options = {"memristor": Soft(), "instrument": STATED, "gain": 1 / 7.2e-6}
    layer = one_layer(torch.full((8, 4), 1e-3), imperfections=flaws, **options)
    optimiser, x = tm.ChipOptimizer(layer, SGD, update, lr=0.02), torch.eye(4).double()
    for _ in range(120):
        optimiser.zero_grad()
        errors = layer(x.repeat(8, 1)) - 0.4 - torch.randn(32, 8)
        (errors.square().sum() / 16).backward()
        optimiser.step()
    return float(layer.weight.mean()) / 0.4


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:weights of the layer have reached", "ignore:the layer has one")
def test_asymmetry_pulls_outer_products_to_zero_and_tiki_taka_resists():
    assert held_under_noise("outer") < 0.65
    assert held_under_noise("tiki-taka") > 0.8


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:the layer has one gain")
def test_choppers_cancel_what_a_fast_array_shows_for_no_gradient():
    def drift():
        torch.manual_seed(0)
        flaws = tm.Imperfections(variation=0.2)
        options = {"memristor": Soft(5), "instrument": STATED, "gain": 1e9}  # so no pulse is due
        layer = one_layer(torch.ones(16, 2), imperfections=flaws, **options)
        optimiser = tm.ChipOptimizer(layer, SGD, "tiki-taka", lr=1e-2)
        start = next(layer.parameters()).detach().clone()
        for _ in range(60):
            optimiser.zero_grad()
            (layer(torch.ones(32, 2).double()) * torch.randn(32, 16).sign()).sum().backward()
            optimiser.step()
        return (next(layer.parameters()).detach() - start).norm()

    with mock.patch("torchmem.training.fast_array._CHOP", math.inf):
        unchopped = drift()
    assert drift() < 0.5 * unchopped


def run(seed):
    torch.manual_seed(seed)
    flaws = tm.Imperfections(variation=0.1, write_noise=0.3, read_noise=0.02)
    net = chip(mlp(6, 3), imperfections=flaws, seed=seed, write=False)
    return net, tm.ChipOptimizer(net, SGD, "tiki-taka", lr=0.5)


@pytest.mark.parametrize("order", [pytest.param(1, marks=pytest.mark.exhaustive), -1])
def test_tiki_taka_is_resumed_and_copied_exactly(order):
    first, loaded = run(0), run(1)
    fit(*first, X, LABELS, steps=3)
    torch.save([part.state_dict() for part in first], file := io.BytesIO())
    states = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for part, state in list(zip(loaded, states, strict=True))[::order]:
        part.load_state_dict(state)
    runs = first, loaded, copy.deepcopy(first)
    assert len({(fit(*each, X, LABELS, steps=3), repr(each[1].cost)) for each in runs}) == 1
    assert unchanged(loaded[0], state_of(first[0]))
    del states[1]["chip"]["layers"]["0"]["fast"]["layer"]["flux"]
    with pytest.raises(tm.CheckpointError, match=r"fast array.*flux"):
        loaded[1].load_state_dict(states[1])


def test_rounding_to_the_nearest_pulse_leaves_half_a_step_at_most():
    layer = one_layer([[0.2, -0.3, 0.1, 1.0]])
    optimiser, start = tm.ChipOptimizer(layer, SGD, lr=1, rounding="nearest"), layer.weight.clone()
    push(optimiser, layer, quantum(layer) * torch.tensor([[0.4, 0.6, -2.7, 0]]))
    sent = (layer.weight - start) / quantum(layer)
    assert sent[0].tolist() == pytest.approx([0, 1, -3, 0], abs=0.01)


def test_a_new_layer_grows_although_soft_bounds_keep_its_cells_from_the_ends():
    layer = one_layer(torch.linspace(0.8, 1, 8)[None], memristor=Soft(), instrument=STATED)
    optimiser, gain = tm.ChipOptimizer(layer, SGD, lr=1), float(layer.gain)
    push(optimiser, layer, -1.1 * quantum(layer) * 50 / 16)  # one pulse, away from the end
    assert float(layer.gain) == 2 * gain


def whole(**pulse):
    return {"instrument": tm.Instrument(whole_pulses=True, **pulse)}


@pytest.mark.parametrize(
    ("options", "learning", "message"),
    [
        (whole(), None, "no pulse was measured.*pulse_voltages="),
        (whole(pulse_voltages=0.9, pulse_widths=1e-6), None, "beyond the threshold of 1 V"),
        (whole(pulse_voltages=3, pulse_widths=1e-6), None, "at most 2.5 V"),
        (whole(pulse_voltages=2, pulse_widths=1e-7, shortest_pulse=2e-7), None, "shortest_pulse"),
        ({"epsilon": 1e-8}, None, "finer than whole pulses"),
        ({"period": 1e-6}, None, "leave period unset"),
        ({}, {"epsilon": 1e-6}, "leave epsilon and levels unset"),
        ({"coupled": True}, {"update": "outer"}, "coupled=False"),
        ({"instrument": None}, {"update": "outer"}, r"whole_pulses=True"),
        ({"instrument": None}, {"update": "tiki-taka"}, r"whole_pulses=True"),
        ({}, {"update": "tiki-taka", "momentum": 0.9}, "plain SGD"),
        ({}, {"update": "outer", "rounding": "nearest"}, "leave out rounding"),
    ],
)
def test_what_whole_pulses_cannot_do_is_refused(options, learning, message):
    with pytest.raises(ValueError, match=message):
        tm.ChipOptimizer(chip(mlp(2, 2, 2), write=learning is None, **options), SGD, **learning)


@pytest.mark.parametrize(
    "options",
    [
        {"pulse_voltages": 2},
        {"whole_pulses": True, "pulse_voltages": (2, 2)},
        {"whole_pulses": True, "pulse_widths": (1e-6, 0)},
        {"whole_pulses": True, "pulse_widths": (1, 1, 1)},
    ],
)
def test_a_pulse_that_is_none_is_refused(options):
    with pytest.raises(ValueError, match="pulse_"):
        tm.Instrument(**options)
