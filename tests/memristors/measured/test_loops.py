"""A loop gives back the device that made it, and what is no loop is named."""

import functools
import shutil

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchmem as tm
from tests.memristors.measured.files import as_columns
from tests.memristors.measured.spice_loop import ngspice_loop
from tests.support import mlp, relative_error

VTEAM = tm.VTEAMMemristor
OXIDE = tm.presets.oxide()["memristor"]
LINEAR = VTEAM(r_on=1e3, r_off=1e4, v_on=-0.8, v_off=0.6, k_on=-1e-7, k_off=1e-7, alpha_on=1)
LOOPS = {OXIDE: (2.4, 1e-4, 3, 120), LINEAR: (1.5, 1, 1, 200)}
VOLTS = np.interp(np.arange(121), [0, 30, 90, 120], [0, 1, -1, 0])
BACK = np.gradient(np.abs(VOLTS)) < 0

needs_ngspice = pytest.mark.skipif(shutil.which("ngspice") is None, reason="needs ngspice")


@functools.cache
def loop(law):
    times, volts, amperes = ngspice_loop(law, *LOOPS[law])
    return times, volts, amperes * np.random.default_rng(0).normal(1, 0.02, len(volts))


def assert_near(fitted, law):
    assert fitted.bounds == pytest.approx(law.bounds, rel=0.02)
    assert fitted.thresholds == pytest.approx(law.thresholds, rel=0.15)
    assert fitted.resistance == law.resistance


@needs_ngspice
@pytest.mark.parametrize(("law", "sign"), [(OXIDE, 1), (LINEAR, -1)])
def test_a_noisy_loop_of_either_polarity_gives_back_its_device(law, sign):
    times, volts, amperes = loop(law)
    fitted = VTEAM.from_sweep(sign * volts, sign * amperes, times)
    assert_near(fitted, law)
    state, strong = torch.tensor(0.5), 1.7 * torch.tensor(law.thresholds)
    torch.testing.assert_close(
        fitted.rate(state, strong), law.rate(state, strong), rtol=0.2, atol=0
    )
    assert (fitted.fit.polarity, fitted.fit.nonlinearity) == (-sign, 1)
    assert fitted.fit.residual == pytest.approx(0.02, rel=0.25)
    assert {"r_on", "r_off", "k_off"} <= set(fitted.fit.fixed)
    assert eval(repr(fitted), vars(tm)) == fitted
    model, x = mlp(6, 5, 3), torch.randn(8, 6)
    assert relative_error(model.to_memristive(fitted)(x), model(x)) < 1e-3


@needs_ngspice
@pytest.mark.parametrize("stated", [False, True])
def test_points_at_the_current_limit_are_left_out(stated):
    times, volts, amperes = loop(OXIDE)
    capped = amperes < -5e-5
    amperes = np.where(capped, -5e-5, amperes)
    fitted = VTEAM.from_sweep(volts, amperes, times, current_limit=5e-5 if stated else None)
    assert_near(fitted, OXIDE)
    assert fitted.fit.limited[capped].all()
    assert fitted.fit.limited.sum() < 1.3 * capped.sum()
    ax = tm.plot.fit(fitted, Figure().subplots())
    assert len(ax.collections[1].get_offsets()) == fitted.fit.limited.sum()


@needs_ngspice
def test_a_device_that_is_not_ohmic_keeps_its_range_and_thresholds():
    times, volts, amperes = loop(OXIDE)
    fitted = VTEAM.from_sweep(volts, amperes * np.cosh(volts / 2), times)
    assert_near(fitted, OXIDE)
    assert fitted.fit.nonlinearity == pytest.approx(np.cosh(1.2), rel=0.1)


@needs_ngspice
def test_cycles_side_by_side_of_magnitudes_and_without_times(tmp_path):
    _, volts, amperes = loop(OXIDE)
    pairs = [1e3 * part[at : at + 120] for at in (0, 120) for part in (volts, np.abs(amperes))]
    (tmp_path / "a.csv").write_text(as_columns(pairs, ["V1 (mV)", "I1 (mA)", "V2 (mV)", "I2 (mA)"]))
    with pytest.warns(UserWarning, match="does not fix.*k_on.*k_off.*speeds are made up"):
        fitted = VTEAM.from_csv(tmp_path / "a.csv")
    assert_near(fitted, OXIDE)
    assert len(fitted.fit.voltages) == 240


@pytest.mark.parametrize(
    ("volts", "amperes", "message"),
    [
        (VOLTS, VOLTS / 1e4, r"retraces.*a resistor of [\d.e+]+ Ω"),
        (VOLTS[:31], VOLTS[:31] / 1e4, "does not go out and back.*a resistor"),
        (VOLTS, 1e-9 * np.expm1(VOLTS / 0.08), "a diode"),
        (VOLTS, 1e-6 * np.sinh(5 * VOLTS), "a nonlinear resistor"),
        (VOLTS, 0 * VOLTS, "an open circuit"),
        (VOLTS, VOLTS * (1 + BACK) / 1e4, "volatile"),
        (VOLTS[:61], (VOLTS * (1 + BACK))[:61] / 1e4, "half of one"),
        (0.2 + 0 * VOLTS, 2 + VOLTS, "does not sweep.*PulsedMemristor"),
        (VOLTS, VOLTS[1:], "121 voltages, 120 currents"),
    ],
)
def test_what_is_no_loop_is_refused_by_name(volts, amperes, message):
    noise = np.random.default_rng(0).normal(1, 0.02, len(amperes))
    with pytest.raises(ValueError, match=message):
        VTEAM.from_sweep(volts, amperes * noise)
