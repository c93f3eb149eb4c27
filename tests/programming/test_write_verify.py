"""Write-verify: devices with thresholds, and any device behind a finite instrument."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch import nn

import torchmem as tm
from tests.support import blank, mlp, relative_error, state_of, unchanged
from tests.support.devices import DEVICES, OXIDE, PT_HF_TI, PULSED, YAKOPCIC, pulsed, time_to_move
from torchmem import Imperfections, Instrument
from torchmem.nn.state.hardware import MISSED
from torchmem.programming import Block, Paths, SimulatedChip, reports
from torchmem.programming.verify import loop, settings

HP = tm.HPMemristor()
SPREAD = {"variation": 0.1, "threshold_variation": 0.1, "write_noise": 0.3}
EIGHT_BITS = Instrument(meter_bits=8, source_bits=8, max_reads=1, shortest_pulse=1e-8)


def new_chip(model, law, seed=0, options=None, **flaws):
    net = model.to_memristive(
        law, imperfections=Imperfections(**flaws), seed=seed, write=False, **options or {}
    )
    for layer in net.layers:
        layer.flux.zero_()
    return net


def weight_error(net, model):
    pairs = zip(net, model[::2], strict=True)
    return max(float((a.weight - b.weight.data).norm() / b.weight.data.norm()) for a, b in pairs)


class Laboratory:
    """Terminals that show only the protocol, and keep a log of what they are asked."""

    def __init__(self, net):
        self._chip, self.store = (chip := SimulatedChip(net)), chip.store
        self.pulses, self.blocks, self.limits = [], [], []
        self.block_columns, self.block_array = chip.block_columns, chip.block_array

    def set_relays(self, relays):
        self.limits += [relay.limit for relay in relays]
        self._chip.set_relays(relays)

    def pulse(self, paths, voltages, duration):
        self.pulses.append((voltages, duration))
        return self._chip.pulse(paths, voltages, duration)

    def block(self, paths, signal):
        self.blocks.append(signal)
        return self._chip.block(paths, signal)


@pytest.mark.parametrize("name", DEVICES)
def test_every_device_is_written_and_read_along_deep_paths(name):
    model = mlp(4, 4, 3, 2, activation=nn.ReLU)
    net = model.to_memristive(DEVICES[name])
    assert weight_error(net, model) < 1e-5
    assert tm.summary(net).pulses < 8 * tm.summary(net).memristors
    before = state_of(net)
    for schedule in ("serial", "parallel"):
        for layer, found in zip(net, tm.Programmer(net, schedule=schedule).read(), strict=True):
            assert relative_error(found, layer.memductance) < 1e-5
    assert unchanged(net, before)


@pytest.mark.parametrize("law", [OXIDE, PT_HF_TI], ids=["oxide", "Pt-Hf-Ti"])
def test_an_unknown_chip_is_written_from_currents_alone(law):
    model = mlp(4, 3, 2)
    described, real = (new_chip(model, law, seed, **SPREAD) for seed in (1, 2))
    for layer in described:
        layer.flux.fill_(torch.nan)
    laboratory = Laboratory(real)
    report = tm.Programmer(described, law.bounds[1] / 200, terminals=laboratory).program(model)
    laboratory.store()
    for ours, theirs, done in zip(described, real, report.layers, strict=True):
        assert (theirs.memductance - ours.target)[ours.switches].abs().max() <= done.epsilon
    assert report.pulses == sum(len(voltages) for voltages, _ in laboratory.pulses)
    up, down = ([t for v, t in laboratory.pulses if sign * v[0] > 0] for sign in (1, -1))
    assert law is OXIDE or min(down) > 1e3 * max(up)  # a width for each polarity


@pytest.mark.parametrize("law", [OXIDE, YAKOPCIC, PT_HF_TI], ids=["oxide", "Yakopcic", "Pt-Hf-Ti"])
def test_a_write_of_a_deep_cell_moves_no_other(law):
    flaws = Imperfections(threshold_variation=0.1, write_noise=0.3, offset=0.1)
    net = mlp(3, 3, 3, 2).to_memristive(law, imperfections=flaws, seed=0, write=False)
    before, target = [layer.flux.clone() for layer in net], law.working_range[1]
    assert tm.Programmer(net).write_cell(2, 1, 2, target).converged
    moved = [
        (layer.flux != flux).nonzero().tolist() for layer, flux in zip(net, before, strict=True)
    ]
    assert moved == [[], [], [[1, 2]]]
    assert tm.Programmer(net).read_cell(2, 1, 2) == pytest.approx(target, rel=1e-3)


def test_the_controller_learns_each_cells_threshold():
    """Without noise, one response tells all: so ±30% costs two pulses more at most."""
    model = mlp(40, 20)
    plain, spread = (
        tm.Programmer(new_chip(model, OXIDE, threshold_variation=share), 2e-8).program(model)
        for share in (0, 0.15)
    )
    assert plain.pulses_per_cell < spread.pulses_per_cell < plain.pulses_per_cell + 2


@pytest.mark.parametrize("law", [OXIDE, YAKOPCIC, HP], ids=["oxide", "Yakopcic", "HP"])
@pytest.mark.parametrize("instrument", [None, EIGHT_BITS], ids=["ideal", "8 bits"])
def test_stuck_cells_are_found_and_made_up_for(law, instrument):
    model = mlp(12, 12, 8, 4)
    flaws = {"stuck_on": 0.03, "stuck_off": 0.03, "variation": 0.05, "write_noise": 0.2}
    blind = model.to_memristive(law, imperfections=Imperfections(**flaws), seed=0, write=False)
    report = tm.Programmer(net := new_chip(model, law, **flaws), instrument=instrument).program(
        model
    )
    for layer, done in zip(net, report.layers, strict=True):
        # One that is stuck at its target is never noticed, and does no harm.
        harmless = (layer.memductance - layer.target).abs() <= done.epsilon
        assert not (done.stuck & (layer.stuck == 0)).any()
        assert (done.stuck | harmless | ~layer.switches | (layer.stuck == 0)).all()
    assert report.stuck > 10
    assert weight_error(net, model) < weight_error(blind, model) / 1.4


def test_paths_go_round_cells_that_do_not_conduct():
    model = mlp(6, 6, 6, 3, bias=False)
    for linear in model[::2]:
        linear.weight.data[:, ::2] = 0
    assert weight_error(model.to_memristive(YAKOPCIC), model) < 1e-5
    with pytest.raises(ValueError, match="no current gets to column 1 of layer '1'"):
        tm.Programmer(blank(2, 2, 2, memristor=YAKOPCIC)).write_cell(1, 0, 1, 1e-3)


@pytest.mark.parametrize("instrument", [None, EIGHT_BITS], ids=["ideal", "8 bits"])
def test_a_refresh_undoes_drift_and_read_disturb(instrument):
    model, flaws = mlp(6, 6, 3), Imperfections(drift=0.02, **SPREAD)
    net = model.to_memristive(OXIDE, imperfections=flaws, seed=0, instrument=instrument)
    written = weight_error(net, model)
    tm.stream(tm.configure(tm.age(net, 1e5), read_voltage=1.7), torch.ones(3, 6))
    assert weight_error(net, model) > 0.15 > written
    tm.Programmer(net).refresh()
    assert weight_error(net, model) < 2 * written
    assert ("Instrument(meter_bits=8" in repr(tm.summary(net))) == (instrument is not None)
    assert ("an ideal instrument" in repr(tm.summary(net))) == (instrument is None)


@pytest.mark.parametrize(
    ("law", "ohms"), [(OXIDE, 150.0), (YAKOPCIC, 0.5), (HP, 15.0)], ids=["oxide", "Yakopcic", "HP"]
)
def test_wires_are_compensated_through_a_finite_instrument(law, ohms):
    model, flaws = mlp(24, 12, 4), Imperfections(wire_resistance=ohms)
    options = {"imperfections": flaws, "tile": (16, 16), "instrument": Instrument(12, 0, 10)}
    plain, fixed = (model.to_memristive(law, compensate_wires=c, **options) for c in (False, True))
    assert weight_error(fixed, model) < 0.03 < weight_error(plain, model) / 2


def test_a_pulsed_device_scatters_as_measured_and_as_its_seed_says():
    law, paths = (
        pulsed(0.3),
        Paths(torch.arange(3000)[:, None] * torch.tensor([1, 0])),
    )
    layer = tm.MemristiveLinear(3000, 1, False, None, law, False)
    layer.flux.fill_(0.4)
    chip = SimulatedChip(layer)
    chip.pulse(paths, torch.full((3000,), 2.0).double(), 1e-6)
    chip.store()
    moves = layer.flux - 0.4
    assert float(moves.std() / moves.mean()) == pytest.approx(law.potentiation.scatter, rel=0.1)
    model = mlp(3, 3)
    first, again, other = (
        model.to_memristive(law, epsilon=1e-6, seed=s)[0].flux for s in (1, 1, 2)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_eight_bits_and_one_read_leave_the_cells_truly_within_epsilon():
    model = mlp(60, 40, 30, 10, activation=nn.ReLU)
    net = new_chip(model, OXIDE, read_noise=0.01, **SPREAD)
    report = tm.Programmer(net, 1e-6, instrument=EIGHT_BITS).program(model)
    errors = torch.cat([(layer.memductance - layer.target)[layer.switches] for layer in net])
    assert (errors.abs() <= 1e-6).double().mean() > 0.99
    assert report.pulses_per_cell < 8.5
    assert report.pulses_per_cell < report.reads_per_cell < report.pulses_per_cell + 1.2


@pytest.mark.parametrize("law", [OXIDE, HP, tm.ArctanMemristor()], ids=["oxide", "HP", "arctan"])
def test_the_programmer_asks_only_for_what_the_instrument_has(law):
    model, instrument = (
        mlp(4, 3, 2),
        Instrument(8, 0, 7, 3, shortest_pulse=law.read_time / 5 if law is OXIDE else 1e-3),
    )
    described, real = (new_chip(model, law, read_noise=0.02, offset=0.1) for _ in "12")
    laboratory = Laboratory(real)
    tm.Programmer(described, terminals=laboratory, instrument=instrument).program(model)
    amplitudes = torch.tensor([*laboratory.limits, *(b.amplitude for b in laboratory.blocks)])
    levels = (
        torch.cat([amplitudes.double(), *(v for v, _ in laboratory.pulses)])
        * 63
        / law.write_voltage
    )
    assert (levels - levels.round()).abs().max() < 1e-4
    assert levels.abs().max() < 63.001
    widths = [t for _, t in laboratory.pulses] + [b.tau for b in laboratory.blocks]
    assert min(widths) >= instrument.shortest_pulse
    assert {block.repeats for block in laboratory.blocks} == {3}


@pytest.mark.parametrize("law", [OXIDE, HP], ids=["oxide", "HP"])
def test_a_read_shows_the_meters_bits_noise_and_range(law):
    net = mlp(40, 20).to_memristive(law, write=False, imperfections=Imperfections())
    assert len(tm.Programmer(net, instrument=Instrument(4)).read()[0].unique()) <= 7
    noisy = tm.Programmer(net, instrument=Instrument(meter_noise=1e-7, max_reads=16))
    for repeats in (1, 16):
        spread = (noisy.read(repeats)[0] - net[0].memductance).std()
        assert float(spread) == pytest.approx(1e-7 / 0.2 / repeats**0.5, rel=0.1)
    with pytest.raises(ValueError, match="repeats=17"):
        noisy.read(17)
    tm.set_imperfections(net, Imperfections(variation=1.0), seed=0)
    with pytest.warns(tm.AccuracyWarning, match="beyond the meter's range"):
        tm.Programmer(net, instrument=Instrument(8)).read()


@pytest.mark.parametrize("law", [OXIDE, HP], ids=["oxide", "HP"])
@pytest.mark.parametrize("bits", [4, 8])
def test_no_report_claims_more_than_the_meter_can_show(law, bits):
    model = mlp(1, 1, bias=False)
    for seed in range(5):
        net = new_chip(model, law, seed, variation=0.05)
        with pytest.warns(tm.AccuracyWarning, match="meter_bits") if bits == 4 else nullcontext():
            report = tm.Programmer(net, instrument=Instrument(bits)).program(model)
        true = float((net[0].memductance - net[0].target).abs().max())
        assert true <= report.layers[0].epsilon
        assert report.max_error >= max(report.layers[0].resolution, true / 2) > 0


def test_a_few_cells_that_do_not_arrive_are_made_up_for_and_many_are_a_failure():
    model = mlp(60, 30)
    net = new_chip(model, OXIDE, read_noise=0.01, **SPREAD)
    report = tm.Programmer(net, 1e-6, instrument=EIGHT_BITS, max_pulses=9).program(model)
    assert 0 < report.missed < 150
    assert f"{report.missed} cells used up" in repr(tm.summary(net))
    assert (net[0].weight - model[0].weight).abs().max() < 3e-6 * net[0].gain
    before = state_of(net)
    with pytest.raises(tm.WriteError, match="within 1 pulses"):
        tm.Programmer(net, 1e-6, instrument=EIGHT_BITS, max_pulses=1).program(mlp(60, 30))
    assert unchanged(net, before)


@pytest.mark.parametrize(
    ("law", "options", "message"),
    [
        (OXIDE, {"controller": "proportional"}, "paper's controller.*below the thresholds"),
        (OXIDE, {"alpha": 1.0}, "paper's controller"),
        (HP, {"controller": "proportional", "instrument": EIGHT_BITS}, "paper's controller.*floor"),
        (OXIDE, {"max_voltage": 1.1}, "within the thresholds"),
        (OXIDE, {"probe": 0.1}, "no probe"),
        (OXIDE, {"epsilon": 1e-7, "instrument": Instrument(8)}, "finer than.*its meter_bits"),
        (HP, {"epsilon": 1e-7, "instrument": Instrument(None, 1e-6, None, 4)}, "its max_reads"),
        (HP, {"epsilon": 1e-6, "instrument": Instrument(None, 0, 4, None, 0.1)}, "shortest_pulse;"),
        (OXIDE, {"instrument": Instrument(source_bits=3)}, "source_bits=3 has no voltage"),
        (OXIDE, {"period": 1e-9, "instrument": EIGHT_BITS}, "below shortest_pulse"),
        (HP, {"instrument": 8}, "instrument must be"),
    ],
)
def test_what_cannot_work_is_refused_by_name(law, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mlp(2, 2).to_memristive(law, **options)


@pytest.mark.parametrize(
    "option", [{"meter_bits": 1}, {"meter_noise": -1}, {"max_reads": 0}, {"shortest_pulse": 0}]
)
def test_an_impossible_instrument_is_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        Instrument(**option)


@pytest.mark.parametrize("law", [HP, YAKOPCIC], ids=["hp", "yakopcic"])
def test_cells_far_from_nominal_are_bisected_to_their_targets(law):
    flaws = Imperfections(variation=1.0, write_noise=0.05, read_noise=0.01)
    instrument = Instrument(meter_bits=8, source_bits=8, max_reads=1)
    net = mlp(30, 12).to_memristive(law, imperfections=flaws, instrument=instrument, seed=1)
    assert (net[0].faults == MISSED).double().mean() < 0.015


class Constant(tm.SwitchingMemristor):
    bounds, thresholds = (1e-6, 40e-6), (-1.0, 0.8)

    def rate(self, state, voltage):
        return 1e6 * ((voltage > 0.8).to(voltage.dtype) - (voltage < -1).to(voltage.dtype))


class Saturating(Constant):
    def rate(self, state, voltage):
        return 1e6 * (20 * (voltage - 0.8).clamp(min=0)).tanh() + 1e5 * (voltage + 1).clamp(max=0)


@pytest.mark.parametrize("flaws", [{}, SPREAD], ids=["nominal", "spread"])
@pytest.mark.parametrize(
    "law",
    [Constant(), Saturating(), tm.VTEAMMemristor(r_off=1e7)],
    ids=["constant speed", "saturating", "wide linear range"],
)
def test_devices_of_awkward_shapes_are_written(law, flaws):
    model = mlp(5, 4, 3, activation=nn.ReLU).double()
    net = model.to_memristive(law, imperfections=Imperfections(**flaws), seed=0)
    assert not any((layer.faults == MISSED).any() for layer in net)
    assert weight_error(net, model) < (0.02 if flaws else 1e-4)


def test_a_long_shortest_pulse_is_made_up_for_by_the_amplitude():
    model = mlp(5, 4, 3, activation=nn.ReLU)
    net = model.to_memristive(OXIDE, instrument=Instrument(shortest_pulse=1.0))
    assert weight_error(net, model) < 1e-4


@pytest.mark.parametrize(
    "given", [{"meter_bits": 2}, {"meter_noise": 1.0}, {"meter_noise": 1e-6, "max_reads": 1}]
)
def test_an_instrument_that_can_write_next_to_nothing_says_why(given):
    with pytest.warns(tm.AccuracyWarning, match=f"only to within .* for its {list(given)[-1]}"):
        mlp(3, 2).to_memristive(OXIDE, instrument=Instrument(**given))


class Scattering(tm.SwitchingMemristor):
    bounds, thresholds = (1e-6, 40e-6), (-1.0, 1.0)

    def __init__(self, spread):
        self.spread = spread

    def rate(self, state, voltage):
        return 1e6 * ((voltage - 1).clamp(min=0) + (voltage + 1).clamp(max=0))

    def scatter(self, state, voltage):
        return torch.full_like(state, self.spread)


@pytest.mark.parametrize("spread", [0.9, 1.9])
@pytest.mark.parametrize("instrument", [None, EIGHT_BITS], ids=["ideal", "8 bits"])
def test_healthy_cells_arrive_however_widely_their_moves_scatter(spread, instrument):
    model = mlp(32, 16)
    net = new_chip(model, Scattering(spread))
    report = tm.Programmer(net, instrument=instrument).program(model)
    assert report.stuck == report.out_of_range == 0
    assert report.missed <= (5 if instrument else 0)
    errors = (net[0].weight - model[0].weight).abs()
    assert errors.max() <= 2 * report.layers[0].epsilon * net[0].gain


def test_stuck_cells_are_still_found_under_wide_scatter():
    model = mlp(32, 16)
    net = new_chip(model, Scattering(1.9), stuck_on=0.03)
    report = tm.Programmer(net).program(model)
    assert torch.equal(report.layers[0].stuck, net[0].stuck != 0)


class BrokenDrivers(Laboratory):
    """The first two columns get no write pulse."""

    def pulse(self, paths, voltages, duration):
        return super().pulse(paths, voltages * (paths.nodes[:, 0] > 1), duration)


def test_cells_given_up_on_a_chip_without_imperfections_warn_and_show_in_the_summary():
    model = mlp(8, 4)
    net, other = (blank(8, 4, memristor=OXIDE) for _ in "12")
    with pytest.warns(tm.AccuracyWarning, match=r"16 of 72\), and its weights are off by"):
        report = tm.Programmer(net, terminals=BrokenDrivers(other)).program(model)
    assert not report.converged
    other.load_state_dict(net.state_dict())
    assert [tm.summary(chip).crossbars[0].stuck for chip in (net, other)] == [16, 16]
    assert tm.Programmer(net).program(model).converged
    assert tm.summary(net).crossbars[0].stuck == 0


@pytest.mark.parametrize("law", [OXIDE, YAKOPCIC, PULSED], ids=["oxide", "Yakopcic", "pulsed"])
def test_pulses_of_both_signs_and_of_none_move_and_heat_as_scipy_says(law):
    """One call holds a cell that falls, one at rest, one that rises, and one that meets its end."""
    low, high = law.thresholds
    voltages, states = [2 * low, high / 2, 2 * high, 2.4 * high], [0.6, 0.3, 0.2, 0.97]
    seconds = min(time_to_move(law, volts, 0.1) for volts in voltages[::2])
    layer = tm.MemristiveLinear(4, 1, False, None, law, False).double()
    layer.flux[0] = torch.tensor(states, dtype=torch.float64)
    paths, chip = Paths(torch.tensor([[k, 0] for k in range(4)])), SimulatedChip(layer)
    chip.block(paths, Block(0.1, seconds, repeats=3))
    watts = (law.current(layer.flux, volts) * volts for volts in torch.tensor([0.1, -0.1]).double())
    assert chip.energy == pytest.approx(6 * seconds * float(sum(watts).sum()), rel=1e-6, abs=0)

    def slope(_, y, volts):
        state = torch.tensor(np.clip(y[0], 0, 1))
        power = law.current(state, volts) * volts / law.bounds[1]
        return seconds * float(law.rate(state, volts)), float(power)

    ends, joules = np.array([
        solve_ivp(slope, (0, 1), (state, 0), args=(volts,), rtol=1e-8, atol=1e-10).y[:, -1]
        for state, volts in zip(states, torch.tensor(voltages, dtype=torch.float64), strict=True)
    ]).T  # fmt: skip
    chip.energy = 0.0
    chip.pulse(paths, torch.tensor(voltages, dtype=torch.float64), seconds)
    chip.store()
    assert layer.flux[0].tolist() == pytest.approx(ends.clip(0, 1), abs=1e-6)
    assert layer.flux[0, 1] == states[1]
    assert chip.energy == pytest.approx(joules.sum() * seconds * law.bounds[1], rel=1e-4, abs=0)


def test_a_layer_is_written_alike_in_many_batches_and_calls(monkeypatch):
    model, found = mlp(9, 7, 3), []
    for batch, at_once in ((1 << 19, 1 << 16), (50, 16)):
        monkeypatch.setattr(settings, "_BATCH", batch)
        monkeypatch.setattr(loop, "_AT_ONCE", at_once)
        net = new_chip(model, OXIDE, variation=0.05, threshold_variation=0.1)
        report = tm.Programmer(net, 1e-7).program(model)
        found.append((report.chip_time, report.energy, report.pulses, report.reads))
    assert found[1] == pytest.approx(found[0], rel=1e-9, abs=0)


def test_a_slow_cell_with_high_thresholds_is_not_given_up():
    model = mlp(6, 4)
    net = new_chip(model, OXIDE, threshold_variation=0.01)
    net[0].threshold_variation.fill_(1.7)
    report = tm.Programmer(net, 1e-6, instrument=EIGHT_BITS).program(model)
    assert report.stuck == report.out_of_range == report.missed == 0


def test_a_conversion_that_keeps_only_totals_has_the_same_summary(monkeypatch):
    options = {"imperfections": Imperfections(stuck_on=0.1), "seed": 0}
    model = mlp(8, 6)
    whole = repr(tm.summary(model.to_memristive(OXIDE, **options)))
    monkeypatch.setattr(reports, "_MANY_CELLS", 1)
    assert repr(tm.summary(net := model.to_memristive(OXIDE, **options))) == whole
    assert tm.Programmer(net).program(model).layers[0].pulses.shape == (12, 9)
