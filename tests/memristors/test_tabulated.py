import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

import torchmem as tm
from tests.memristors.measured import files
from tests.support import mlp, relative_error
from torchmem.memristors.measured.fitting import fit_steps, nonnegative_least_squares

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


@pytest.mark.parametrize(
    ("name", "points", "bounds"),
    [
        ("line", 40, (5e-07, 1.205985824e-05)),
        ("exponential", 150, (8.572257487e-07, 5.907515256e-05)),
        ("hp", 40, (9.22557487e-07, 7.678174595e-06)),
    ],
)
def test_of_the_fits_that_are_alike_the_released_one_is_found(name, points, bounds):
    flux, true, _ = sample(name, points=points)
    assert tm.TabulatedMemristor(flux, true).bounds == pytest.approx(bounds, rel=1e-7, abs=0)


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
        ({"flux": range(4), "conductance": [1, 2, 3, 4], "branch": "up"}, "branch must be one of"),
        ({"flux": range(99), "conductance": [*range(1, 50), 9e3, *range(50, 99)]}, "bad reading"),
        ({"pulses": [0, 1, 2, 3], "conductance": [1, 2, 3, 4]}, "need flux_per_pulse"),
        ({"conductance": [1, 2, 3, 4]}, "either flux, or pulses"),
    ],
)
def test_points_that_are_no_curve_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tm.TabulatedMemristor(**arguments)


@given(st.sampled_from(list(CURVES)), st.floats(0, 0.03), st.integers(5, 100), st.floats(0, 1e-4))
def test_the_bounds_lie_near_the_points(name, noise, points, pedestal):
    flux, _, noisy = sample(name, noise, points)
    law = tm.TabulatedMemristor(flux, noisy + pedestal)
    fitted = law.memductance(torch.from_numpy(flux)).numpy()
    low, high = min(fitted[0], law.points[1].min()), max(fitted[-1], law.points[1].max())
    assert law.bounds[0] >= max(law.points[1].min() / 2, low - (high - low) / 2)
    assert law.bounds[1] <= high * min(2, (high / low) ** 0.5)


@pytest.mark.parametrize("name", ["line", "saturating", "sigmoid"])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_free_fit_that_is_sound_is_kept(name, noise):
    flux, _, noisy = sample(name, noise)
    assert tm.TabulatedMemristor(flux, noisy)._steps == fit_steps(flux, noisy)


def test_pooled_ramps_that_end_steeply_level_off_just_above_their_peak():
    trains = files.ramps(rising=True)
    pulses, values = np.concatenate([np.arange(len(t)) for t in trains]), np.concatenate(trains)
    law = tm.TabulatedMemristor(pulses=pulses, conductance=values, flux_per_pulse=1e-3)
    free = fit_steps(*law.points)
    assert law.bounds[1] < 2.6e-3 < 3e-3 < free.ceiling
    assert law.residual < 1.05 * np.std(free.at(law.points[0]) - law.points[1])


def test_a_fall_of_one_over_n_squared_is_followed():
    pulses = np.arange(1, 61)
    law = tm.TabulatedMemristor(pulses=pulses, conductance=1e-4 / pulses**2, flux_per_pulse=-1e-3)
    fitted = law.memductance(torch.from_numpy(-1e-3 * pulses))
    np.testing.assert_allclose(fitted, 1e-4 / pulses**2, rtol=5e-3)
    model, x = mlp(4, 5, 3), torch.randn(3, 4)
    assert relative_error(model.to_memristive(law)(x), model(x)) < 1e-3


@pytest.mark.parametrize("name", ["saturating", "sigmoid"])
def test_five_points_that_bend_sharply_are_followed(name):
    flux, true, _ = sample(name, points=5)
    fitted = tm.TabulatedMemristor(flux, true).memductance(torch.from_numpy(flux))
    np.testing.assert_allclose(fitted, true, rtol=5e-3)


def test_a_stray_point_warns():
    flux, true, _ = sample("line")
    true[30] *= 4
    with pytest.warns(UserWarning, match="1.49091e-05 S.*far from its neighbours"):
        tm.TabulatedMemristor(flux, true)


def steep_end():
    pulses = np.arange(30.0)
    curve = 1e-6 * (1 - pulses / 30) ** -0.5
    return tm.TabulatedMemristor(pulses=pulses, conductance=curve, flux_per_pulse=1e-3)


def branch_of_file(branch, step=1e-3):
    path = files.CURVES / "made_up_two_branches.txt"
    return tm.TabulatedMemristor.from_csv(path, step, branch=branch)


def branch_of_arrays():
    ((pulses, values),) = files.read(files.CURVES / "made_up_two_branches.txt")
    with pytest.raises(ValueError, match="fall in points 1 to 10, and rise in points 10 to 20"):
        tm.TabulatedMemristor(pulses=pulses, conductance=values, flux_per_pulse=1e-3)
    return tm.TabulatedMemristor(
        pulses=pulses, conductance=values, flux_per_pulse=1e-3, branch="rising"
    )


def blank(law):
    return mlp(4, 3, 2).to_memristive(law, write=False)


@pytest.mark.parametrize(
    ("case", "build"),
    [
        ("steep end", steep_end),
        ("steep end", lambda: pickle.loads(pickle.dumps(steep_end()))),
        ("two branches", branch_of_arrays),
        ("two branches", lambda: branch_of_file("rising")),
        ("two branches", lambda: branch_of_file("falling", -1e-3)),
    ],
)
def test_a_checkpoint_of_a_free_fit_opens_and_gives_its_output(case, build):
    """Release abf38ec stored these chips, with cells stuck at its fits' upper bounds."""
    stored, law = torch.load(files.CURVES / "free_fits.pt", weights_only=True)[case], build()
    net, bounds = blank(law), law.bounds
    own = {key: value.clone() for key, value in net.state_dict().items()}
    with pytest.warns(UserWarning, match="another fit to the same measurements"):
        net.load_state_dict(stored["state"])
    assert relative_error(net(stored["x"]), stored["output"]) < 1e-5
    assert law.bounds == bounds != pytest.approx(stored["bounds"], rel=0.01)
    with pytest.warns(UserWarning, match="another fit"):
        net.load_state_dict(own)
    assert all(layer.memristor.bounds == bounds for layer in net.layers)


def test_a_checkpoint_of_other_measurements_is_refused():
    stored = torch.load(files.CURVES / "free_fits.pt", weights_only=True)["two branches"]
    with pytest.raises(tm.CheckpointError, match="is not the checkpoint's"):
        blank(steep_end()).load_state_dict(stored["state"])


def test_many_values_of_a_fit_with_many_steps_are_those_of_its_formula():
    pulses = np.arange(101)
    law = tm.TabulatedMemristor(1e-3 * pulses, 1e-6 * (32 - 30 * np.exp(-pulses / 35)))
    assert len(law._steps.heights) > 20
    flux = torch.linspace(-1, 1, 100_000, dtype=torch.float64).view(2, -1).T  # beyond both ends
    flux[:3, 0] = torch.tensor([1e30, -1e30, torch.nan])
    wanted = torch.from_numpy(law._steps.at(flux.numpy()))
    torch.testing.assert_close(law.memductance(flux), wanted, rtol=2e-11, atol=0, equal_nan=True)
