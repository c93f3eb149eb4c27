"""What a chip should hold, what compensation does to its ADC, and changes that are cut short."""

import copy

import pytest
import torch
from torch import nn

import torchmem as tm
from tests.support import Functional, mlp, relative_error, state_of, unchanged
from tests.support.devices import OXIDE
from tests.support.interrupts import calls_of, interrupt
from tests.support.learning import blobs, fit
from torchmem.nn.handle import Handle

X, LABELS = blobs(24)
DAY = 86_400
NOISY = {"variation": 0.1, "write_noise": 0.3, "drift": 0.05}


@pytest.mark.parametrize(
    ("law", "more", "learning"),
    [
        (tm.HPMemristor(), {}, lambda net: net[1].parameters()),
        (tm.HPMemristor(), {"wire_resistance": 20}, nn.Module.parameters),
        (OXIDE, {"threshold_variation": 0.1, "stuck_off": 0.05}, nn.Module.parameters),
    ],
    ids=["the head alone", "wires", "thresholds"],
)
def test_what_an_aged_and_compensated_chip_has_learnt_is_kept(law, more, learning):
    options = {"write": False, "seed": 0, "coupled": False, "engine": "closed_form"}
    flaws = tm.Imperfections(**NOISY, **more)
    net = mlp(6, 4, 3).to_memristive(law, imperfections=flaws, calibration=X, **options)
    tm.compensate_drift(tm.age(net, DAY))
    fit(net, tm.ChipOptimizer(net, torch.optim.Adam, params=learning, lr=0.02), X, LABELS, steps=3)
    learnt = net(X).detach()
    assert relative_error(tm.compensate_drift(net)(X), learnt) < 1e-5
    assert tm.Programmer(net).refresh().pulses == 0
    assert relative_error(tm.age(net, 100 * DAY)(X), learnt) > 0.1
    tm.Programmer(net).refresh()
    assert relative_error(net(X), learnt) < 5e-3


def learnt_chip(coupled=False, instrument=None, **flaws):
    flaws = tm.Imperfections(**NOISY, **flaws)
    options = {"write": False, "seed": 0, "solver": tm.Solver(rtol=1e-3), "instrument": instrument}
    net = mlp(6, 16, 3).to_memristive(
        tm.HPMemristor(), imperfections=flaws, coupled=coupled, **options
    )
    fit(net, tm.ChipOptimizer(net, torch.optim.Adam, lr=0.02), X, LABELS, steps=2)
    return net


def test_learnt_targets_have_the_steps_of_the_meter():
    net = learnt_chip(instrument=tm.Instrument(meter_bits=6))
    held, targets = net[0].memductance, tm.age(net, DAY)[0].target
    levels = targets.unique()
    assert len(levels) < 32 < len(held.unique())
    assert (targets - held).abs().max() <= 0.501 * levels.diff().min()


@pytest.mark.parametrize("coupled", [False, True])
def test_learnt_targets_have_the_noise_of_the_reads_which_leave_no_trace(coupled):
    net = learnt_chip(coupled, tm.Instrument(max_reads=4), read_noise=0.02, timing_skew=0.05)
    fluxes, streams = [layer.flux.clone() for layer in net.layers], noise_of(net[0])
    tm.compensate_drift(net)
    errors = torch.cat([(one.target / one.memductance - 1).flatten() for one in net.layers])
    assert float(errors.square().mean().sqrt()) == pytest.approx(0.02 / 4**0.5, rel=0.15)
    assert all(map(torch.equal, fluxes, (layer.flux for layer in net.layers)))
    assert all(torch.equal(noise_of(net[0])[name], streams[name]) for name in streams)


def noise_of(layer):
    return {name: state["cpu"] for name, state in Handle("", layer).hardware.noise_state().items()}


@pytest.mark.parametrize("name", ["write_cell", "refresh", "age", "stream", "set_imperfections"])
def test_a_loaded_chip_is_read_before_its_cells_move_and_only_then(name):
    net, trained = learnt_chip(), learnt_chip(timing_skew=0.05)
    tm.age(net, 1).load_state_dict(trained.state_dict())
    {
        "write_cell": lambda: tm.Programmer(net).write_cell(1, 0, 0, float(net[1].target.mean())),
        "stream": lambda: tm.stream(net, X[:1]),
        "set_imperfections": lambda: tm.set_imperfections(net, tm.Imperfections(**NOISY), 1),
    }.get(name, lambda: CHANGES[name](net))()
    for _ in range(2):
        assert relative_error(net[0].target, trained[0].memductance) < 1e-5
        tm.age(net, DAY)


def drifting(**options):
    model, x = nn.Linear(32, 8, bias=False), torch.randn(64, 32)
    flaws = tm.Imperfections(drift=0.05, adc_bits=4)
    return model.to_memristive(tm.HPMemristor(), imperfections=flaws, calibration=x, **options), x


def test_compensation_scales_what_the_adc_has_given():
    net, x = drifting()
    fresh, gain = net(x), float(net.gain)
    aged = tm.age(net, DAY)(x)
    factor = float(tm.compensate_drift(tm.compensate_drift(net)).gain) / gain
    assert factor > 1.5
    torch.testing.assert_close(net(x), factor * aged)
    loaded = drifting(write=False)[0]
    loaded.load_state_dict(net.state_dict())
    assert torch.equal(loaded(x), net(x))
    assert net(x).abs().max() > 0.8 * fresh.abs().max()
    peak = (x @ net.weight.T).abs().max()  # a new calibration puts it on the ADC's top level
    torch.testing.assert_close(tm.calibrate(loaded, x)(x).abs().max(), peak)
    compensated, optimiser = net(x), tm.ChipOptimizer(net, torch.optim.SGD)
    optimiser.step()
    torch.testing.assert_close(net(x), compensated)


def test_a_step_widens_a_compensated_range_only_once():
    net, x = drifting()
    optimiser = tm.ChipOptimizer(tm.compensate_drift(tm.age(net, DAY)), torch.optim.SGD, lr=0)
    before = net(x / 2)
    net(1.2 * x).sum().backward()  # within the range, if that counts the compensation
    optimiser.step()
    torch.testing.assert_close(net(x / 2), before)


def test_a_write_of_memductances_takes_compensation_back():
    net, x = drifting()
    fresh, targets = net(x), net.target.clone()
    tm.Programmer(tm.compensate_drift(tm.age(net, DAY))).write([targets])
    assert relative_error(net(x), fresh) < 0.03


def test_a_second_counts_after_a_year():
    net = tm.age(nn.Linear(2, 2).to_memristive(**tm.presets.pcm()), 365 * DAY)
    net.load_state_dict(net.state_dict())
    assert tm.age(net, 1).age.unique().tolist() == [365 * DAY + 1]


def a_step(net):
    optimiser = tm.ChipOptimizer(net, torch.optim.Adam, lr=0.1)
    fit(net, optimiser, X[:2, :2], LABELS[:2] * 0)


CHANGES = {
    "step": a_step,
    "program": lambda net: tm.Programmer(net).program(tm.to_digital(net)),
    "write": lambda net: tm.Programmer(net).write([layer.target for layer in net.layers]),
    "write_cell": lambda net: tm.Programmer(net).write_cell(1, 0, 0, 2.0),
    "refresh": lambda net: tm.Programmer(net).refresh(),
    "age": lambda net: tm.age(net, DAY),
    "stream": lambda net: tm.stream(net, X[:1, :2]),
    "compensate_drift": tm.compensate_drift,
    "calibrate": lambda net: tm.calibrate(net, X[:, :2]),
    "set_imperfections": lambda net: tm.set_imperfections(net, tm.Imperfections(levels=9), 1),
}


def check_every_moment(net, change):
    """Calls are tried ever further from the end, where the chip changes."""
    new = copy.deepcopy(net)
    calls, old, new = calls_of(lambda: change(new)), state_of(net), state_of(new)
    assert not unchanged(net, new)
    for before_the_end in {int(calls ** (share / 12)) for share in range(12)}:
        cut = copy.deepcopy(net)
        interrupt(lambda: change(cut), calls - before_the_end)  # noqa: B023
        assert unchanged(cut, old) or unchanged(cut, new)


@pytest.mark.parametrize("name", CHANGES)
def test_an_interrupted_change_leaves_the_old_chip_or_the_new(name):
    flaws = tm.Imperfections(drift=0.02, timing_skew=0.05)
    net = mlp(2, 1, 2).to_memristive(imperfections=flaws, write=False, coupled=False, seed=0)
    check_every_moment(tm.age(net, 100), CHANGES[name])


def test_an_interrupted_load_leaves_the_old_crossbars_or_the_new():
    flaws, options = tm.Imperfections(variation=0.1), {"write": False, "exclude": "norm"}
    state = Functional().to_memristive(imperfections=flaws, tau=0.3, **options).state_dict()
    net = Functional().to_memristive(**options)
    check_every_moment(net, lambda chip: chip.load_state_dict(state))
