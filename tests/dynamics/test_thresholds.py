"""Networks of devices with thresholds: static below them, and integrated beyond."""

import copy
from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchmem as tm
from tests.support import counted_slopes, mlp, relative_error, state_of, unchanged, with_exhaustive
from tests.support.devices import BENT, DEVICES, OXIDE, SYMMETRIC, Mine, time_to_move
from torchmem import Imperfections

FLAWS = Imperfections(variation=0.1, threshold_variation=0.1, stuck_on=0.05, stuck_off=0.05)


def chip(law, *widths, activation=nn.Tanh, volts=None, share=0.1, flaws=None, **options):
    """With ``volts``, in units of the positive threshold, a signal of 1 moves about ``share``."""
    if volts:
        volts *= law.thresholds[1]
        options |= {"read_voltage": volts, "tau": time_to_move(law, volts, share)}
    model = mlp(*widths, activation=activation).double()
    return model.to_memristive(law, write=False, imperfections=flaws, seed=0, **options)


def cell_by_cell(net, x):
    for layer in net:
        volts, state = net.read_voltage, layer.flux
        if layer.stuck is not None:
            state = state.where(layer.stuck == 0, (layer.stuck > 0).double())
        currents = layer.memristor.current(
            state, volts * nn.functional.pad(x, (0, 1), value=1)[:, None]
        )
        rows = (
            currents * layer.switches * (1 if layer.variation is None else layer.variation)
        ).sum(-1)
        x = layer.activation(layer.gain * torch.sub(*rows.chunk(2, -1)) / volts)
    return x


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize("engine", ["ode", "closed_form"])
def test_between_the_thresholds_the_output_is_the_sum_of_the_cells_currents(name, engine):
    net, x = (
        chip(DEVICES[name], 5, 4, 3, flaws=FLAWS, engine=engine),
        torch.rand(6, 5).double() * 2 - 1,
    )
    with counted_slopes() as slopes:
        assert relative_error(net(x), cell_by_cell(net, x)) < 1e-8
    assert not slopes
    assert relative_error(net.simulate(x, [2 * net.tau]).output[0], net(x)) < 1e-12


@pytest.mark.parametrize("law", [OXIDE, BENT], ids=["ohmic", "bent"])
def test_a_convolution_is_its_patches_through_the_same_cells(law):
    conv, x = nn.Conv1d(2, 3, 2).double(), torch.rand(4, 2, 2).double() * 2 - 1
    linear = nn.Linear(4, 3).double()
    linear.weight.data, linear.bias.data = conv.weight.data.flatten(1), conv.bias.data
    for options in ({}, {"read_voltage": 2 * law.thresholds[1]}):
        layer, twin = (m.to_memristive(law, write=False, **options) for m in (conv, linear))
        assert relative_error(layer(x)[..., 0], twin(x.flatten(1))) < 1e-9


NETWORKS = {
    **{name: (law, {}) for name, law in DEVICES.items()},
    "into the ends": (OXIDE, {"share": 0.6}),
    "relu and flaws": (OXIDE, {"activation": nn.ReLU6, "share": 0.01, "flaws": FLAWS}),
    "plain pulse": (OXIDE, {"signal": "pulse", "digital_bias": True, "share": 0.02, "volts": 2.5}),
    "on wires": (OXIDE, {"flaws": Imperfections(wire_resistance=300.0)}),
    "offset and skew": (OXIDE, {"flaws": Imperfections(offset=0.1, timing_skew=0.1)}),
}


SLOW = "Pt-Hf-Ti", "Yakopcic", "bent", "mine", "on wires", "into the ends", "offset and skew"


@pytest.mark.parametrize("name", with_exhaustive(NETWORKS, *SLOW))
def test_three_layers_beyond_the_thresholds_agree_with_ngspice(name, ngspice):
    law, options = NETWORKS[name]
    net, x = (
        chip(law, 3, 3, 2, 2, **{"volts": 2.2} | options),
        torch.tensor([-1, 0.2, 0.9]).double(),
    )
    for layer in net[:2]:
        layer.gain *= 10 if name == "plain pulse" else 2.5  # so that hidden signals cross too
    net.solver = tm.Solver(rtol=1e-5, atol=1e-6)  # the defaults of float32
    end = sum(
        net.tau * (1 + net[0]._hardware.flaws.timing_skew * (q > 0))
        for q in ([1] if net.signal == "pulse" else [-1, 1, 1, -1])
    )
    times = end * torch.tensor([0.02, 0.1, 0.2, 0.3, 0.45, 0.6, 0.7, 0.8, 0.98]).double()
    cells = [
        (at, *cell) for at, layer in enumerate(net) for cell in layer.switches.nonzero().tolist()
    ]
    probes = "".join(
        f".save V({cell}.moved)\n.meas tran {cell} FIND V({cell}.moved) AT={end}\n"
        for cell in ("x" + "_".join(map(str, place)) for place in cells)
    )
    found = ngspice(tm.to_spice(net, x, times).replace("\n.end\n", f"\n{probes}.end\n"))
    trace = net.simulate(x, times)
    theirs = torch.tensor([[found[f"y{k}_at{at}"] for k in range(2)] for at in range(len(times))])
    assert (theirs - trace.output).abs().max() < 1e-4 * trace.output.abs().max()
    assert (
        torch.tensor([found["y0"], found["y1"]]) - net(x)
    ).abs().max() < 1e-4 * trace.output.abs().max()
    for at, row, column in cells:
        left = float(trace.residual_flux(at)[row, column])
        assert found[f"x{at}_{row}_{column}"] == pytest.approx(left, abs=1e-4)
    assert all((trace.flux(at) - net[at].flux).abs().max() > 1e-3 for at in range(3))
    assert tm.cost(net, x).total_energy == pytest.approx(found["energy"], rel=1e-3, abs=0)


@pytest.mark.exhaustive
def test_a_current_that_bends_on_wired_tiles_agrees_with_ngspice(ngspice):
    flaws, x = Imperfections(wire_resistance=100.0), torch.tensor([-1, 0.9]).double()
    net = chip(BENT, 2, 1, volts=2.2, flaws=flaws, tile=(2, 2))
    net.solver = tm.Solver(rtol=1e-5, atol=1e-6)
    times = net.tau * torch.tensor([0.1, 0.9, 1.5, 2.5, 3.9]).double()
    found, ours = ngspice(tm.to_spice(net, x, times)), net.simulate(x, times).output[:, 0]
    assert relative_error(torch.tensor([found[f"y0_at{at}"] for at in range(5)]), ours) < 1e-4
    assert relative_error(ours[0], ours[1]) > 1e-2  # the cells have moved


def test_a_voltage_that_turns_round_within_a_phase_finds_its_cell_at_the_end(ngspice):
    """The first layer's movement flips a hidden signal after its cells have reached an end."""
    options = {"bias": False, "memristor": SYMMETRIC, "dtype": torch.float64}
    first = tm.MemristiveLinear(1, 1, activation=nn.Tanh(), **options)
    net = tm.MemristiveSequential(first, tm.MemristiveLinear(1, 1, **options), read_voltage=2.0)
    tm.configure(net, tau=time_to_move(SYMMETRIC, 2, 0.5), signal="pulse")
    tm.set_imperfections(net, Imperfections(threshold_variation=1e-9))
    first.threshold_variation[1] = 10
    for layer, states in zip(net, ([0.2, 0.55], [0.02, 0.9]), strict=True):
        layer.flux.copy_(torch.tensor(states)[:, None])
        layer.gain.fill_(2e7)
    x = torch.ones(1).double()
    assert float(net(x)) == pytest.approx(ngspice(tm.to_spice(net, x))["y0"], rel=1e-4)
    assert net.simulate(x).residual_flux(1)[0] > 0


@pytest.mark.exhaustive
def test_below_the_thresholds_ten_thousand_inferences_leave_every_state_bit_for_bit():
    flaws = Imperfections(
        variation=0.1, threshold_variation=0.1, stuck_on=0.1, timing_skew=0.2, offset=0.1
    )
    net = mlp(3, 3, 2).to_memristive(OXIDE, imperfections=flaws, seed=0, write=False)
    x, before = torch.rand(10_000, 3), state_of(net)
    assert relative_error(tm.stream(net, x), net(x)) < 1e-5
    assert unchanged(net, before)
    assert tm.lifetime(net, x[:8]).inferences == torch.inf


@settings(max_examples=12)
@given(
    st.integers(0, 2**31), st.floats(1.3, 2.4), st.sampled_from([nn.Tanh, nn.Hardtanh, nn.ReLU6])
)
def test_beyond_them_an_odd_rate_returns_and_an_asymmetric_one_does_not(seed, volts, activation):
    left = []
    for law in (SYMMETRIC, OXIDE):
        torch.manual_seed(seed)
        net = chip(law, 3, 3, 2, activation=activation, volts=volts, share=1e-3)
        left.append(net.simulate(torch.tensor([1, -0.7, 0.1]).double(), [0]).max_residual_flux)
    assert left[0] < 1e-8
    assert left[1] > 1e-3


def test_a_stream_keeps_what_each_read_leaves_and_lifetime_foresees_it():
    net, x = chip(OXIDE, 3, 2, volts=1.5, share=1e-3), torch.ones(1, 3).double()
    life, twin = tm.lifetime(net, x, tolerance=0.1), copy.deepcopy(net)
    twin[0].flux += twin.simulate(x[0], [0]).residual_flux(0)
    tm.stream(net, x)
    torch.testing.assert_close(net[0].flux, twin[0].flux)
    tm.stream(net, x.expand(19, 3))
    torch.testing.assert_close(life.after(20)[0].flux, net[0].flux, rtol=0, atol=1e-3)
    assert life.after(1e5)[0].flux.max() == 1
    assert tm.lifetime(chip(SYMMETRIC, 3, 2, volts=1.5, share=1e-3), x).inferences == torch.inf
    with pytest.raises(ValueError, match=r"too far to extrapolate.*stream"):
        tm.lifetime(chip(OXIDE, 3, 2, volts=1.5, share=0.2), x)


def test_a_crossing_by_accident_warns_and_the_closed_form_refuses_it():
    net, x = chip(OXIDE, 3, 3, 2, activation=nn.ReLU), torch.tensor([[9.0, 0, 0]]).double()
    with pytest.warns(tm.AccuracyWarning, match=r"layer '0' crosses a threshold.*calibration="):
        assert relative_error(net(x), cell_by_cell(net, x)) > 1e-3
    with pytest.raises(ValueError, match=r"closed form holds only between.*layer '0'"):
        tm.configure(net, engine="closed_form")(x)
    assert relative_error(tm.calibrate(net, x)(x), tm.to_digital(net)(x)) < 1e-9


def test_only_the_columns_that_cross_count_towards_the_limit():
    layer = nn.Linear(400, 200, bias=False).to_memristive(OXIDE, write=False, read_voltage=2.0)
    x = torch.full((400,), 0.1)
    with pytest.raises(ValueError, match=r"limited to 65,536, and these are 160,000"):
        layer(10 * x)
    x[7] = 1
    moved = layer.simulate(x, [0]).residual_flux(0).abs().amax(0)
    assert moved.nonzero().flatten().tolist() == [7]


def test_what_has_no_meaning_is_refused_by_name():
    with pytest.raises(ValueError, match="threshold_variation needs a device with thresholds"):
        mlp(2, 2).to_memristive(imperfections=Imperfections(threshold_variation=0.1))
    with pytest.raises(ValueError, match="all but ohmic"):
        mlp(64, 40).to_memristive(BENT, imperfections=Imperfections(wire_resistance=1), write=False)
    with pytest.raises(ValueError, match=r"closed form does not hold: signal='pulse'"):
        mlp(2, 2).to_memristive(signal="pulse", engine="closed_form")
    bare = type("Bare", (Mine,), {"spice_rate": tm.SwitchingMemristor.spice_rate})()
    with pytest.raises(ValueError, match=r"rate of Bare has no SPICE form"):
        tm.to_spice(chip(bare, 2, 2), torch.ones(2))
    net = chip(OXIDE, 2, 2)
    net[0].flux[0, 0] = 3
    with pytest.raises(ValueError, match=r"states of VTEAM.*from 0 to 1"):
        net(torch.ones(2))


def test_devices_of_both_kinds_are_circuits_of_their_own():
    model, x = mlp(3, 3, 3, 2), torch.rand(2, 3)
    net = model.to_memristive(OXIDE, per_layer={"4": {"memristor": tm.HPMemristor()}})
    assert [entry.circuit for entry in tm.summary(net).crossbars] == [0, 0, 1]
    assert relative_error(net(x), model(x)) < 1e-4


def test_a_checkpoint_holds_the_thresholds_and_knows_the_device_by_its_dynamics():
    net, x = chip(OXIDE, 3, 2, volts=1.5, flaws=FLAWS, signal="pulse"), torch.ones(3).double()
    fresh = chip(OXIDE, 3, 2)
    fresh.load_state_dict(net.state_dict())
    assert torch.equal(fresh(x), net(x))
    assert fresh.signal == "pulse"
    slower = replace(OXIDE, k_on=-1e-3)
    with pytest.raises(tm.CheckpointError, match="is not the checkpoint's"):
        chip(slower, 3, 2).load_state_dict(net.state_dict())


@pytest.mark.parametrize("law", [tm.ArctanMemristor(), tm.HPMemristor()], ids=repr)
def test_a_plain_pulse_leaves_voltage_times_time_and_agrees_with_ngspice(law, ngspice):
    net, x = chip(law, 3, 3, 2, activation=nn.ReLU, signal="pulse"), torch.rand(3).double()
    net.tau *= 10
    trace, found = net.simulate(x), ngspice(tm.to_spice(net, x))
    sent = net.tau * net.read_voltage * nn.functional.pad(x, (0, 1), value=1)
    torch.testing.assert_close(trace.residual_flux(0), sent.expand(6, 4))
    assert relative_error(torch.tensor([found["y0"], found["y1"]]), net(x)) < 1e-4
    assert relative_error(trace.output[-1], net(x)) < 1e-6 < relative_error(trace.output[0], net(x))
    assert tm.cost(net, x).latency == trace.duration == net.tau
    assert tm.cost(net, x).energy == pytest.approx(found["energy"], rel=1e-3)


def test_a_users_own_attribute_named_signal_stays_theirs():
    model = mlp(2, 2)
    model[0].signal = "mine"
    net = model.to_memristive(write=False)
    net[0].signal = "still mine"
    assert (net[0].signal, net.signal) == ("still mine", "block")
