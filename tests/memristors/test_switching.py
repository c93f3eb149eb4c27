"""Devices with thresholds, one cell at a time: their rules, and ngspice."""

import copy
import math

import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from torch import nn

import torchmem as tm
from tests.support.devices import DEVICES, OXIDE, PT_HF_TI, Mine, published, time_to_move
from torchmem.dynamics.pulses.sine import states_under_sine
from torchmem.programming import Paths, SimulatedChip

CELL = Paths(torch.zeros(1, 2, dtype=torch.long))


def cell_netlist(law, source, state, times, steps=4000):
    current, rate = published(law)
    unit, step = times[-1], times[-1] / steps
    lines = [
        f"* one cell\nVin in 0 {source}\nBi i 0 V={current}\nBr r 0 V={unit}*({rate})",
        "Bx 0 x I=max(V(r), 0)*min(1, 1e7*(1 - V(x))) + min(V(r), 0)*min(1, 1e7*V(x))",
        f"Cx x 0 {unit} ic={state}\n.options reltol=1e-8 trtol=1 vntol=1e-12 abstol=1e-15",
        f".tran {step} {unit * 1.001} 0 {step} uic",
    ]
    for at, time in enumerate(times):
        lines += [f".meas tran {name}{at} FIND V({node}) AT={time}" for name, node in ("yi", "xx")]
    return "\n".join([*lines, ".end\n"])


def series(measured, name, count):
    return torch.tensor([measured[f"{name}{at}"] for at in range(count)], dtype=torch.float64)


def one_cell(law, state):
    layer = tm.MemristiveLinear(1, 1, False, None, law, False, dtype=torch.float64)
    layer.flux.fill_(state)
    return layer, SimulatedChip(layer)


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize("share", [1, 20], ids=["within the range", "into its ends"])
def test_a_cell_under_a_sine_agrees_with_ngspice(name, share, ngspice):
    law = DEVICES[name]
    volts = 2 * max(map(abs, law.thresholds))
    period = 3 * time_to_move(law, volts, share / 2)
    states, turns = states_under_sine(law, 0.2, volts, period, 41)[1:], torch.arange(1, 41) / 40
    currents = law.current(states, volts * (2 * math.pi * turns.double()).sin())
    times = (period * turns.double()).tolist()
    found = ngspice(cell_netlist(law, f"SIN(0 {volts} {1 / period})", 0.2, times, 20_000))
    assert states.max() > (0.3 if share == 1 else 0.9)
    assert (series(found, "x", 40) - states).abs().max() < 1e-4
    assert (series(found, "y", 40) - currents).abs().max() < 1e-4 * currents.abs().max()


@pytest.mark.parametrize("name", DEVICES)
def test_a_cell_under_pulses_agrees_with_ngspice(name, ngspice):
    law = DEVICES[name]
    low, high = law.thresholds
    train = [(2 * high, 0.3), (0.9 * low, 1), (1.7 * low, 0.2), (2.3 * high, 3), (2 * low, 0.6)]
    layer, chip = one_cell(law, 0.1)
    for volts, share in train:  # a run each, since Pt-Hf-Ti's two widths differ a billionfold
        width, before = (
            time_to_move(law, math.copysign(max(abs(volts), 1.5 * high), volts), share),
            float(layer.flux),
        )
        current = chip.pulse(CELL, torch.tensor([volts], dtype=torch.float64), width)
        chip.store()
        found = ngspice(cell_netlist(law, volts, before, [width]))
        assert found["x0"] == pytest.approx(float(layer.flux), abs=1e-4)
        assert found["y0"] == pytest.approx(float(current), rel=1e-4)
        assert (float(layer.flux) == before) == (low < volts < high)


@pytest.mark.parametrize(("volts", "width"), [(2.0, 1e-6), (-2.5, 5e-7), (1.5, 1e-6), (3, 1e-6)])
def test_the_linear_vteam_agrees_with_ngspices_own_memristor(volts, width, ngspice):
    """Its resistance rises by beta·(v − vt) per second, so it is mounted the other way round."""
    speed = 5e9 * 1.6 * 10e-9 / 9e3
    law = tm.VTEAMMemristor(
        r_on=1e3, r_off=1e4, v_on=-1.6, v_off=1.6, k_on=-speed, k_off=speed, alpha_on=1
    )
    _, chip = one_cell(law, 5 / 9)
    current = chip.pulse(CELL, torch.tensor([-volts], dtype=torch.float64), width)
    found = ngspice(
        f"* ngspice's own\nVin in 0 {volts}\nA1 in 0 own\nBi i 0 V=I(Vin)\n"
        ".model own memristor(rmin=1k rmax=10k rinit=5k alpha=0 beta=5e9 vt=1.6)\n"
        f".tran {width / 2e4} {width * 1.001} 0 {width / 2e4} uic\n"
        f".meas tran y0 FIND V(i) AT={width}\n.end\n"
    )
    assert found["y0"] == pytest.approx(float(current), rel=1e-4)


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize("ohms", [0, 0.2])
def test_a_pulses_move_and_energy_are_scipys(name, ohms):
    law = DEVICES[name]
    ohms, one = ohms / law.bounds[1], torch.ones((), dtype=torch.float64)
    for volts, share in ((2.4 * law.thresholds[1], 2.0), (2 * law.thresholds[0], 1e-4)):
        width = time_to_move(law, volts, share)

        def slope(_, y, volts=volts, width=width):
            state = one * min(max(float(y[0]), 0), 1)
            across = brentq(
                lambda v: v + ohms * float(law.current(state, one * v)) - volts, -9, 9, xtol=1e-14
            )
            power = across * law.current(state, one * across) / law.bounds[1]
            return [width * float(law.rate(state, one * across)), float(power)]

        state, energy = solve_ivp(slope, (0, 1), [0.3, 0], rtol=1e-8, atol=1e-11).y[:, -1]
        layer = one_cell(law, 0.3)[0]
        chip = SimulatedChip(
            tm.set_imperfections(layer, tm.Imperfections(wire_resistance=ohms / 2))
        )
        chip.pulse(CELL, one[None] * volts, width)
        chip.store()
        assert float(layer.flux) - 0.3 == pytest.approx(min(state, 1) - 0.3, rel=1e-4)
        assert chip.energy == pytest.approx(energy * width * law.bounds[1], rel=1e-3, abs=0)


def test_the_published_vteam_is_mounted_the_other_way_round():
    assert PT_HF_TI.thresholds == (-0.5, 0.53)
    up, down = (time_to_move(PT_HF_TI, volts, 1) for volts in (1, -1))
    assert down / up == pytest.approx(80 * (1 / 0.53 - 1) ** 3 / 4.03e-8)
    assert OXIDE.memductance(torch.tensor([0, 0.5, 1])).tolist() == pytest.approx(
        [1e-6, 40**0.5 * 1e-6, 40e-6], rel=1e-6, abs=0
    )


@pytest.mark.parametrize("name", DEVICES)
def test_the_default_read_voltage_is_far_below_the_thresholds(name):
    law = DEVICES[name]
    assert 0 < law.read_voltage <= 0.4 * min(map(abs, law.thresholds))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"thresholds": (0.1, 0.6)}, "thresholds must be"),
        ({"thresholds": None}, "must define thresholds"),
        ({"thresholds": (-1.0, 0.6)}, "be zero between the thresholds"),
        ({"thresholds": (-0.5, 0.6)}, "have the voltage's sign"),
        ({"rate": lambda *args: -Mine.rate(*args)}, "positive voltage raises"),
        ({"rate": lambda *args: 1.0}, "rate must return a tensor"),
        ({"memductance": lambda _, x: 21e-6 - 20e-6 * x}, "must rise strictly"),
        ({"bounds": (2.0, 1.0)}, "bounds must satisfy"),
        ({"current": lambda law, x, v: law.memductance(x) * v.abs()}, "the voltage's sign"),
        ({"current": lambda law, x, v: 2 * law.memductance(x) * v}, "small positive voltage"),
        ({"write_voltage": 0.7}, "beyond both thresholds"),
        ({"current": lambda law, x, v: law.memductance(x) * v + (1 - x) * v**3}, "with the state"),
        ({"write_voltage": "3"}, "write_voltage must be a number"),
        ({"rate": lambda law, x, v: Mine.rate(law, x, v) * x}, r"away from an end.*rate\(0, "),
        ({"rate": lambda law, x, v: Mine.rate(law, x, v) * (1 - x)}, r"an end.*rate\(1, -"),
        ({"rate": lambda _, x, v: v.sub_(v.clamp(-0.8, 0.6))}, "rate must not change its arg"),
        ({"scatter": lambda *_: 0.3}, "scatter must return a tensor"),
        ({"scatter": lambda _, x, v: x - 0.5}, "scatter must be finite and at least 0"),
        ({"read_time": -1}, "read_time must be positive"),
        ({"read_voltage": 0}, "read_voltage must be positive"),
        ({"working_range": (2e-6, 30e-6)}, "working_range must rise, within"),
    ],
)
def test_a_device_that_breaks_a_rule_is_refused_by_name(changes, message):
    with pytest.raises((TypeError, ValueError), match=f"Broken.*{message}"):
        nn.Linear(2, 2).to_memristive(type("Broken", (Mine,), changes)())


@pytest.mark.parametrize(
    ("kind", "option"),
    [
        *((tm.VTEAMMemristor, o) for o in ({"v_on": 0.5}, {"k_off": -1}, {"r_on": 1e9})),
        (tm.VTEAMMemristor, {"resistance": "cubic"}),
        *((tm.YakopcicMemristor, o) for o in ({"x_p": 1}, {"b": 0}, {"v_n": -0.1})),
    ],
)
def test_impossible_parameters_are_refused(kind, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        kind(**option)


def test_a_current_that_is_set_on_an_instance_is_the_one_that_flows():
    law = type("Ohmic", (Mine,), {"current": tm.SwitchingMemristor.current})()
    law.current = lambda state, voltage: law.memductance(state) * (3 * voltage).sinh() / 3
    layer, x = one_cell(law, 0.5)[0], torch.ones(1, 1, dtype=torch.float64)
    assert float(layer(x) / layer.weight) == pytest.approx(math.sinh(0.6) / 0.6)


@pytest.mark.parametrize("name", ["oxide", "Yakopcic", "pulsed"])
def test_a_subclass_with_another_rate_is_not_exported_with_its_parents(name):
    law, kind = copy.copy(DEVICES[name]), type(DEVICES[name])
    faster = type("Faster", (kind,), {"rate": lambda *args: 2 * kind.rate(*args)})
    object.__setattr__(law, "__class__", faster)
    with pytest.raises(ValueError, match="the rate of Faster has no SPICE form"):
        tm.to_spice(one_cell(law, 0.5)[0], torch.ones(1, dtype=torch.float64))


@pytest.mark.parametrize("name", DEVICES)
def test_a_rate_has_the_gradient_of_its_differences(name):
    law = DEVICES[name]
    state = torch.tensor([0.3, 0.6], dtype=torch.float64, requires_grad=True)
    volts = (1.5 * state.new_tensor(law.thresholds)).requires_grad_()
    size = law.rate(state, volts).detach()
    assert torch.autograd.gradcheck(lambda *both: law.rate(*both) / size, (state, volts))
