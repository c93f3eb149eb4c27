import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

import torchmem as tm
from tests.support import mlp, relative_error
from torchmem.memristors.measured.fitting import nonnegative_least_squares

CURVES = {
    "line": lambda x: 1 + 9 * x,
    "saturating": lambda x: 1 + 30 * (1 - np.exp(-4 * x)),
    "exponential": lambda x: np.exp(4 * x),
    "sigmoid": lambda x: 6 + 5 * np.tanh(8 * (x - 0.4)),
    "hp": lambda x: (1 - 0.98 * x) ** -0.5,
}


def sample(name, noise=0.0, points=100, seed=0):
    x = np.linspace(0, 1, points)
    true = 1e-6 * CURVES[name](x)
    return 0.3 * x, true, true * (1 + noise * np.random.default_rng(seed).normal(size=points))


@pytest.mark.parametrize("name", CURVES)
def test_clean_points_are_followed_closely(name):
    flux, true, _ = sample(name)
    law = tm.TabulatedMemristor(flux, true)
    np.testing.assert_allclose(law.memductance(torch.from_numpy(flux)), true, rtol=5e-3)


@pytest.mark.parametrize("name", CURVES)
def test_the_fit_is_nearer_the_truth_than_noisy_points_are_and_reports_their_noise(name):
    flux, true, noisy = sample(name, noise=0.05, points=300)
    law = tm.TabulatedMemristor(flux, noisy)
    noise = np.sqrt(np.mean((noisy - true) ** 2))
    assert (
        np.sqrt(np.mean((law.memductance(torch.from_numpy(flux)).numpy() - true) ** 2)) < noise / 2
    )
    assert law.residual == pytest.approx(noise, rel=0.15)


@given(st.sampled_from(list(CURVES)), st.floats(0, 0.08), st.integers(8, 200), st.integers(0, 99))
def test_any_fit_is_a_law_that_can_be_written(name, noise, points, seed):
    flux, _, noisy = sample(name, noise, points, seed)
    law = tm.TabulatedMemristor(flux, noisy)
    assert (law.memductance(torch.linspace(0, 0.3, 500).double()).diff() > 0).all()
    torch.manual_seed(0)
    model, x = mlp(4, 5, 3), torch.randn(3, 4)
    assert relative_error(model.to_memristive(law)(x), model(x)) < 1e-3


@given(st.integers(0, 1000))
def test_the_least_squares_solver_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    matrix, wanted = random.normal(size=(12, 8)), random.normal(size=12)
    np.testing.assert_allclose(
        nonnegative_least_squares(matrix, wanted), nnls(matrix, wanted)[0], atol=1e-9
    )


def test_pulses_order_and_direction_give_the_same_curve():
    flux, true, _ = sample("sigmoid", points=31)
    plain, pulses = tm.TabulatedMemristor(flux, true), np.arange(31)
    grid = torch.from_numpy(flux)
    by_pulse = tm.TabulatedMemristor(
        pulses=pulses[::-1], conductance=true[::-1], flux_per_pulse=0.01
    )
    falling = tm.TabulatedMemristor(pulses=pulses, conductance=true[::-1], flux_per_pulse=-0.01)
    assert relative_error(by_pulse.memductance(grid), plain.memductance(grid)) < 1e-6
    assert relative_error(falling.memductance(grid - 0.3), plain.memductance(grid)) < 1e-6


def test_weights_keep_clear_of_a_last_point_that_shoots_up():
    flux, true, _ = sample("line", points=40)
    true[-1] *= 10
    assert tm.TabulatedMemristor(flux, true).working_range[1] < true[-2]


def test_many_points_are_fitted():
    flux, true, noisy = sample("saturating", noise=0.05, points=100_000)
    law = tm.TabulatedMemristor(flux, noisy)
    np.testing.assert_allclose(law.memductance(torch.from_numpy(flux))[500:], true[500:], rtol=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"flux": [0, 1, 2], "conductance": [1, 2, 3]}, "at least 4"),
        ({"flux": [0, 1, 2, 3], "conductance": [1, 2, 3]}, "4 fluxes or pulses, but 3"),
        ({"flux": [0, 1, 2, 3], "conductance": [4, 3, 2, 1]}, "negative flux_per_pulse"),
        ({"flux": [0, 1, 2, 3], "conductance": [2, 2, 2, 2]}, "Assumption 3"),
        ({"flux": [0, 1, 2, 3], "conductance": [0, 1, 2, 3]}, "Assumption 2.*point 1"),
        ({"flux": [0, 1, 2, 3], "conductance": [1, np.nan, 2, 3]}, "conductance must be finite"),
        ({"flux": range(12), "conductance": [1, 2, 3, 4, 5, 6, 7, 8, 9, 7, 4, 1]}, "one branch"),
        ({"flux": range(10), "conductance": [*range(1, 10), 9.91e37]}, "point 10.*overflow"),
        ({"pulses": [0, 1, 2, 3], "conductance": [1, 2, 3, 4]}, "need flux_per_pulse"),
        ({"conductance": [1, 2, 3, 4]}, "either flux, or pulses"),
    ],
)
def test_points_that_are_no_curve_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tm.TabulatedMemristor(**arguments)
