import pickle
import shutil
import subprocess

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import torchmem as tm
from tests.memristors.measured import files
from tests.support import mlp, relative_error
from torchmem.memristors.pulsed import PulsedMemristor

N = np.arange(40.0)
RISES = {
    "line": lambda x: x,
    "saturating": lambda x: np.expm1(-4 * x) / np.expm1(-4),
    "accelerating": lambda x: np.expm1(2 * x) / np.expm1(2),
    "sigmoid": lambda x: (1 + np.tanh(4 * x - 2) / np.tanh(2)) / 2,
    "logarithm": lambda x: np.log1p(20 * x) / np.log(21),
}
UP, DOWN = 1e-6 + 9e-6 * RISES["saturating"](N / 39), 1e-5 - 9e-6 * RISES["sigmoid"](N / 39)


def tensor(value):
    return torch.tensor(value, dtype=torch.float64)


def pulsed(law, conductance, side, count):
    """The conductance before and after each of the measured pulses, by SciPy's solver."""
    (low, high), volts = law.bounds, tensor(law.pulse_voltages[side])
    times = law.pulse_widths[side] * np.arange(count + 1)
    states = solve_ivp(
        lambda _, state: law.rate(tensor(state).clamp(0, 1), volts).numpy(),
        (0, times[-1]),
        [(conductance - low) / (high - low)],
        t_eval=times,
        rtol=1e-7,
        atol=1e-9,
    ).y[0]
    return law.memductance(tensor(states).clamp(0, 1)).numpy()


@pytest.mark.parametrize("name", RISES)
def test_the_measured_pulses_retrace_each_branch(name):
    up, down = 1e-6 + 9e-6 * RISES[name](N / 39), 1e-5 - 9e-6 * RISES[name](N[:25] / 24)
    law = PulsedMemristor(
        up, down, pulse_voltages=(-1.8, 1.4), pulse_widths=(5e-3, 1e-7), thresholds=(-0.4, 1.1)
    )
    np.testing.assert_allclose(pulsed(law, up[0], 1, 39), up, atol=0.005 * 9e-6)
    np.testing.assert_allclose(pulsed(law, down[0], 0, 24), down, atol=0.005 * 9e-6)
    assert law.bounds == pytest.approx((1e-6, 1e-5), abs=0.005 * 9e-6)
    assert law.scatter(tensor(0.5), tensor(2.0)) is None


@pytest.mark.parametrize(
    "down", [1e-5 / (1 + N) ** 2, np.maximum(1e-5 - 5e-7 * N, 1e-6)], ids=["steep", "hard stop"]
)
def test_a_sharp_bend_is_followed(down):
    law = PulsedMemristor(np.linspace(down[-1], 1e-5, 20), down)
    np.testing.assert_allclose(pulsed(law, down[0], 0, 39), down, atol=0.01 * 1e-5)


@given(st.sampled_from(list(RISES)), st.floats(0, 0.04), st.integers(8, 80), st.integers(0, 99))
def test_any_fit_holds_between_its_thresholds_and_follows_the_voltage_beyond(name, noise, n, seed):
    shape, random = RISES[name](np.linspace(0, 1, n)), np.random.default_rng(seed)
    law = PulsedMemristor(
        *(1e-6 * g * random.normal(1, noise, n) for g in (1 + 9 * shape, 10 - 9 * shape))
    )
    law.check()
    states, volts = torch.linspace(0, 1, 101)[:, None], torch.tensor([-3, -1.1, -1, 0, 1, 1.1, 3])
    rates = law.rate(states, volts)
    assert rates.dtype == torch.float32
    assert (rates.sign() == torch.tensor([-1, -1, 0, 0, 0, 1, 1])).all()
    torch.testing.assert_close(
        rates.double(), law.rate(states.double(), volts.double()), rtol=1e-4, atol=0
    )
    assert (law.memductance(states[:, 0]).diff() > 0).all()


def scattered(scatter, read_noise, sign):
    random, states = np.random.default_rng(0), [np.zeros(30)]
    for _ in range(99):
        states.append(states[-1] + 0.018 * (1.2 - states[-1]) * random.normal(1, scatter, 30))
    return 1e-6 * (2 + sign * (np.array(states).T - 0.5) + random.normal(0, read_noise, (30, 100)))


@pytest.mark.parametrize("read_noise", [0, 0.01])
def test_the_scatter_is_that_of_the_moves_without_the_read_noise(read_noise):
    law = PulsedMemristor(scattered(0.3, read_noise, 1), scattered(0.6, read_noise, -1))
    found = law.scatter(torch.rand(3, 1), torch.tensor([2.0, -2.0]))
    torch.testing.assert_close(found, torch.tensor([[0.3, 0.6]] * 3), rtol=0.15, atol=0)


def test_read_noise_alone_is_no_scatter():
    law = PulsedMemristor(scattered(0, 0.02, 1), scattered(0, 0.02, -1))
    assert law.scatter(tensor(0.5), tensor(2.0)) is None


def test_trains_may_start_anywhere_on_their_branch():
    law = PulsedMemristor([UP, UP[5:], UP[12:30]], torch.from_numpy(DOWN))
    assert law.potentiation.residual < 1e-3 * 9e-6


def test_two_files_of_ramps_give_a_device(tmp_path):
    paths = [files.write_ramps(tmp_path / f"{rising}.csv", rising) for rising in (True, False)]
    law = PulsedMemristor.from_csv(*paths, measured_at=0.1)
    assert law.bounds == pytest.approx((1.6e-3, 2.5e-3), rel=0.02)
    assert "12 rising and 12 falling trains" in repr(pickle.loads(pickle.dumps(law)))
    with pytest.raises(ValueError, match=r"potentiation must be rising.*fall in lines 2 to"):
        PulsedMemristor.from_csv(*paths[::-1], measured_at=0.1)
    with pytest.raises(ValueError, match="the other branch's file"):
        PulsedMemristor.from_csv(paths[0], measured_at=0.1)


def test_one_file_may_hold_both_branches(tmp_path):
    law = PulsedMemristor.from_csv(files.CURVES / "made_up_rows.txt")
    assert law.bounds == pytest.approx((4e-9, 8.4e-7), rel=0.02)
    path = files.write_normalised(tmp_path / "a.csv")
    low, high = PulsedMemristor.from_csv(path, conductance_range=(1e-6, 1e-5)).bounds
    assert 1e-6 < low < 3e-6 < 8e-6 < high < 1e-5


def test_a_branch_that_covers_little_of_the_range_warns():
    with pytest.warns(UserWarning, match="depression covers 6.4e-09 to 1.4e-08 S"):
        law = PulsedMemristor.from_csv(files.CURVES / "made_up_two_branches.txt")
    assert law.bounds == pytest.approx((6.4e-9, 33.6e-9), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"potentiation": "set.csv"}, "from_csv"),
        ({"potentiation": None}, "potentiation must be a 1-D sequence"),
        ({"potentiation": [UP, UP[:3]]}, r"potentiation\[1\] needs at least 4"),
        ({"depression": UP}, "depression must be falling"),
        ({"depression": DOWN * 1e6}, "share no conductance"),
        ({"depression": DOWN - 2e-6}, "must be positive"),
        ({"depression": np.where(N == 30, 3e-5, DOWN)}, "point 31 of depression lies far"),
        ({"pulse_voltages": (2, -2)}, r"pulse_voltages must be \(negative, positive\)"),
        ({"pulse_widths": (1e-6, 0)}, "pulse_widths must be two positive"),
        ({"thresholds": 2.5}, "must lie beyond the thresholds"),
    ],
)
def test_what_is_no_device_is_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        PulsedMemristor(**{"potentiation": UP, "depression": DOWN} | changes)


@pytest.mark.skipif(shutil.which("ngspice") is None, reason="needs ngspice")
@pytest.mark.parametrize(("state", "volts"), [(0.0, 2.5), (0.3, -1.5), (1.0, -2.0), (0.6, 0.5)])
def test_ngspice_finds_the_same_memductance_and_rate(state, volts):
    law = PulsedMemristor(UP, DOWN)
    netlist = (
        f"cell\nVs s 0 {state}\nVv v 0 {volts}\nBg g 0 V={law.spice('v(s)')}\n"
        f"Br r 0 V={law.spice_rate('v(s)', 'v(v)')}\n.control\nop\nprint v(g) v(r)\n.endc\n.end\n"
    )
    output = subprocess.run(["ngspice", "-b"], input=netlist, capture_output=True, text=True).stdout
    found = [float(line.split("=")[1]) for line in output.splitlines() if line.startswith("v(")]
    wanted = [float(law.memductance(tensor(state))), float(law.rate(tensor(state), tensor(volts)))]
    assert found == pytest.approx(wanted, rel=1e-5, abs=0)


def test_numbers_that_cannot_be_siemens_warn():
    up, down = 1e5 * UP[::8], 1e5 * DOWN[::8]
    with pytest.warns(UserWarning, match="taken as siemens.*conductance_range="):
        PulsedMemristor(up, down)
    law = PulsedMemristor(up, down, conductance_range=(1e-6, 1e-5), pulse_widths=1e-3)
    assert law.bounds == pytest.approx((1e-6, 1e-5), rel=0.1)
    assert repr(law).endswith("%, pulse_widths=(0.001, 0.001))")


def test_a_flux_per_pulse_is_not_taken_for_the_second_file():
    with pytest.raises(TypeError, match=r"depression must be the path of one file, got 0\.01"):
        PulsedMemristor.from_csv(files.CURVES / "made_up_rows.txt", 0.01)


def high_first_reading():
    down = np.r_[2e-4, 7e-6 / np.arange(1, 60)]
    with pytest.warns(UserWarning, match="held where both were measured"):
        return PulsedMemristor(down[-1] + 8e-6 * (1 - np.exp(-np.arange(60) / 25)), down)


def noisy(**keywords):
    wobble = 1 + 0.04 * np.sin(N**2)
    return PulsedMemristor(UP * wobble, DOWN * wobble, **keywords)


def test_weights_are_held_where_both_branches_were_measured():
    law = high_first_reading()
    low, high = law.working_range
    assert 1.2e-7 < low < 1e-6 < 6e-6 < high < 7.4e-6
    model, x = mlp(4, 5, 3), torch.randn(8, 4)
    assert relative_error(model.to_memristive(law)(x), model(x)) < 0.05
    assert PulsedMemristor(UP, DOWN).working_range == pytest.approx((1.45e-6, 8.65e-6), rel=0.01)


@pytest.mark.filterwarnings("ignore:the checkpoint was made with another fit")
@pytest.mark.parametrize("build", [high_first_reading, noisy])
def test_released_fits_open_and_give_their_outputs(build):
    """Release ec3f156 stored these, with another optimiser and another working range."""
    stored = torch.load(files.CURVES / "pulsed_fits.pt", weights_only=False)[build.__name__]
    net = mlp(4, 3, 2).to_memristive(build(), write=False)
    net.load_state_dict(stored["state"])
    for opened in (net, stored["net"]):
        assert relative_error(opened(stored["x"]), stored["output"]) < 1e-6
        assert relative_error(tm.to_digital(opened)(stored["x"]), stored["output"]) < 1e-5


def test_a_checkpoint_of_a_near_fit_warns_and_that_of_another_device_is_refused():
    def blank(law):
        return mlp(4, 3, 2).to_memristive(law, write=False)

    state = blank(noisy()).state_dict()
    with pytest.warns(UserWarning, match="another fit"):
        blank(PulsedMemristor(UP, DOWN)).load_state_dict(state)
    for law in (noisy(pulse_widths=2e-6), noisy(thresholds=1.01), PulsedMemristor(UP, DOWN * 1.2)):
        with pytest.raises(tm.CheckpointError, match="is not the checkpoint's"):
            blank(law).load_state_dict(state)
