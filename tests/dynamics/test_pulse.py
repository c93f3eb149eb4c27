"""Write pulses along paths, held to SciPy."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp

import torchmem as tm
from tests.support import KinkedMemristor, NanoMemristor
from torchmem.circuit.crossbar import Defects
from torchmem.dynamics.pulses.flux import Tolerance, advance
from torchmem.dynamics.pulses.path import PathCells
from torchmem.memristors.charge import charge

LAWS = [tm.ArctanMemristor(), tm.HPMemristor(), KinkedMemristor(), NanoMemristor()]
TOLERANCE = Tolerance(1e-7, 1e-9)


def one(value):
    return torch.tensor([float(value)], dtype=torch.float64)


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_the_charge_is_the_integral_of_the_memductance(law):
    middle = float(law.flux(one(sum(law.working_range) / 2)))
    for low, high in middle + law.flux_scale * np.array([(-0.01, 0.02), (-1, 1.5), (-30, 30)]):
        pieces = np.linspace(low, high, 41)
        wanted = sum(
            quad(lambda f: float(law.memductance(one(f))), *ends, epsabs=0, epsrel=1e-9, limit=99)[
                0
            ]
            for ends in pairwise(pieces)
        )
        got = charge(law, one(high)) - charge(law, one(low))
        assert float(got) == pytest.approx(wanted, rel=1e-6, abs=0)


@settings(max_examples=40)
@given(
    st.sampled_from(LAWS),
    st.integers(1, 3),
    st.sampled_from([1e-6, 1e-3, 0.3, 6.0]),
    st.sampled_from([0, 0.1, 2]),
    st.sampled_from([torch.tanh, torch.clone]),
    st.integers(0, 2**31),
)
def test_a_pulse_moves_each_path_as_scipy_does(law, depth, stroke, wire, curve, seed):
    """Through the ends of the HP law, a relay's voltage limit, wires and a stuck cell."""
    random, middle, unit = np.random.default_rng(seed), sum(law.working_range) / 2, law.flux_scale
    flux = float(law.flux(one(middle))) + unit * random.uniform(-2, 2, depth)
    scale = random.choice([0, 0.8, 1, 1.2], depth)
    fixed, volts = middle * (scale == 0), random.choice([-1, 1]) * random.uniform(0.5, 1)

    def relay(current):
        return curve(1.5 * current / middle).clamp(-0.9, 0.9)

    def slope(_, state):
        memductance = scale * law.memductance(torch.from_numpy(flux + unit * state[:-1])).numpy()
        column, rates, power = volts, [], 0
        for cell in memductance + fixed:
            rates.append(column / (1 + wire * cell / middle))
            power += cell / middle * rates[-1] ** 2
            column = float(relay(one(cell * rates[-1])))
        return [*rates, power]

    options = {"rtol": 1e-9, "atol": 1e-11 * stroke, "max_step": stroke / 8}
    *moved, energy = solve_ivp(slope, (0, stroke), np.zeros(depth + 1), **options).y[:, -1]
    links = [
        PathCells(
            law, unit, one(f), Defects(one(s), one(c)), one(wire / middle) if wire else None, relay
        )
        for f, s, c in zip(flux, scale, fixed, strict=True)
    ]
    got, joules = advance(links, one(volts), one(stroke * unit), TOLERANCE)
    np.testing.assert_allclose(torch.cat(got) / unit, moved, rtol=1e-6, atol=1e-8)
    assert joules == pytest.approx(energy * unit * middle, rel=3e-4, abs=0)


def test_a_path_at_a_kink_costs_the_others_nothing():
    class Counting(tm.HPMemristor):
        def memductance(self, flux):
            evaluated.append(flux.numel())
            return super().memductance(flux)

    def work(stragglers):
        volts = torch.full((2000,), 0.01, dtype=torch.float64)
        volts[:stragglers] = 5
        link = PathCells(Counting(), 0.05, volts * 0, None, None, lambda i: (3e3 * i).clamp(-1, 1))
        evaluated.clear()
        advance([link, link], volts, volts * 0 + 0.25, TOLERANCE)
        return sum(evaluated)

    evaluated = []
    assert work(0) < work(1) < 1.2 * work(0)
