"""Readings of written cells give back the statistics that they were drawn from."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from torch import nn

import torchmem as tm
from tests.memristors.measured.files import as_columns
from torchmem.circuit.statistics import drawn

PCM = tm.presets.pcm()["statistics"]
LEVELS = 1e-6 * np.array([1.0, 5, 12, 25])
AGES = [0, 60, 3600, 86_400]
from_readings, from_csv = tm.Statistics.from_readings, tm.Statistics.from_csv


def read(statistics, targets, ages):
    targets, draws, random = torch.as_tensor(targets), {}, np.random.default_rng(0)

    def normal(name):
        return draws.setdefault(name, torch.from_numpy(random.normal(size=len(targets))))

    return np.array([drawn(statistics, targets, age, normal).numpy() for age in ages]).T


def at_levels(statistics, name):
    return np.interp(LEVELS, statistics.conductances, getattr(statistics, name))


@pytest.mark.filterwarnings("ignore:the readings do not tell")
@pytest.mark.parametrize(
    ("targets", "ages"),
    [
        (np.repeat([0, *LEVELS], 2000), AGES),
        (LEVELS.repeat(2000), [1, 100, 1e4, 1e6]),
        (LEVELS.repeat(4000), [600, 86_400, 3e7]),
        (np.linspace(0, 25e-6, 60_000), AGES),
    ],
    ids=["from the write", "from a second", "from ten minutes", "a target for each cell"],
)
def test_readings_of_pcm_give_back_pcm(targets, ages):
    fitted = from_readings(targets, read(PCM, targets, ages), ages)
    for name, tolerance in (
        ("error", {"rel": 0.1}),
        ("drift", {"abs": 0.005}),
        ("drift_spread", {"abs": 0.01}),
        ("noise", {"rel": 0.2}),
    ):
        assert at_levels(fitted, name) == pytest.approx(at_levels(PCM, name), **tolerance), name
    assert np.abs(fitted.shift).max() < 0.3e-6
    assert fitted.longest == ages[-1]


def sagging():
    """Skewed levels, of which the lowest is as wide as it is high."""
    means = 1e-6 * np.array([[8, 10], [45, 31], [110, 90], [170, 168]]).repeat(3000, axis=0)
    shapes = (means / [8e-6, 12e-6]) ** 2
    return np.arange(12_000) // 3000, np.random.default_rng(0).gamma(shapes, means / shapes)


def test_a_chip_has_the_means_and_spreads_of_levels_that_sag():
    levels, readings = sagging()
    with pytest.warns(UserWarning, match="two ages; no other is accepted"):
        fitted = from_readings(None, readings, [0, 1800], levels=levels)
    linear = nn.Linear(4, 5000, bias=False)
    linear.weight.data[:] = torch.tensor(fitted.conductances[1:]) * 1e4
    net, copy = (
        linear.to_memristive(**tm.presets.pcm() | {"statistics": s}, seed=0)
        for s in (fitted, dataclasses.replace(fitted, shift=0))
    )
    for at, wanted in enumerate(readings.reshape(4, -1, 2).T):
        if at:  # through a checkpoint, which must carry the shift
            copy.load_state_dict(net.state_dict())
            tm.age(net := copy, 1800)
        cells = net.memductance[:5000].numpy()
        np.testing.assert_allclose(cells.mean(0), wanted.mean(0), atol=0.6e-6)
        np.testing.assert_allclose(cells.std(0), wanted.std(0), rtol=0.05)
    assert dataclasses.replace(fitted) == fitted == pickle.loads(pickle.dumps(fitted))
    with pytest.raises(ValueError, match="0, 1800 s only"):
        tm.age(net, 100)


def test_the_plot_draws_the_fit_through_the_readings():
    levels, readings = sagging()
    with pytest.warns(UserWarning, match="two ages"):
        fitted = from_readings(None, readings, [0, 1800], levels=levels)
    ax = tm.plot.fit(fitted, Figure().subplots())
    sag = 1e6 * np.diff(readings.reshape(4, -1, 2).mean(1))[:, 0]
    for line in ax.lines[-2:]:
        np.testing.assert_allclose(line.get_ydata(), sag, atol=1)


def test_a_shift_changes_the_digest_and_its_absence_does_not():
    assert repr(PCM) == "Statistics(PCM, up to 2.5e-05 S, 54fb3f18)"  # as released
    assert repr(dataclasses.replace(PCM, shift=-1e-7)) != repr(PCM)


@pytest.mark.parametrize(
    ("ages", "curve", "untold", "tabulated"),
    [
        ([0], [1], "the drift, since there is one age", True),
        ([5, 50], [1, 0.9], "(?s)two ages.*fresh write, which is taken as it was at 5 s", True),
        ([0, 10, 100, 1000], [1, 1.2, 0.7, 0.9], "no power law", True),
        ([10, 100, 1000], [1, 0.9, 0.81], "fresh write, which is extrapolated", False),
    ],
)
def test_what_the_readings_cannot_tell_is_named(ages, curve, untold, tabulated):
    targets = LEVELS.repeat(50)
    with pytest.warns(UserWarning, match=untold):
        fitted = from_readings(targets, read(PCM, targets, [0]) * curve, ages)
    assert fitted.times == tuple(ages) * tabulated


def test_two_ages_and_the_start_give_the_drift():
    targets = LEVELS.repeat(1000)
    with pytest.warns(UserWarning, match="1/f noise"):
        fitted = from_readings(targets, read(PCM, targets, [0, 1e5]), [0, 1e5], drift_start=20)
    assert at_levels(fitted, "drift") == pytest.approx(at_levels(PCM, "drift"), abs=0.01)


def test_one_cell_shows_a_drift_and_no_spread(tmp_path):
    minutes = np.arange(60.0)
    log = as_columns([minutes, 50 * (1 + minutes / 2) ** 0.07], ["time / min", "R (kOhm)"])
    (tmp_path / "a.csv").write_text(log)
    with pytest.warns(UserWarning, match="(?s)spread of the drift.*several cells.*below 2e-05 S"):
        fitted = from_csv(tmp_path / "a.csv")
    assert (fitted.drift[1], fitted.drift_start) == pytest.approx((0.07, 120), rel=0.1)


TARGETS = LEVELS.repeat(20)
CELLS = read(PCM, TARGETS, AGES).round(10)
ORDER = np.random.default_rng(0).permutation(CELLS.size)
LONG = [a.ravel()[ORDER] for a in np.broadcast_arrays(np.c_[:80], TARGETS[:, None], AGES, CELLS)]


@pytest.mark.parametrize(
    ("texts", "keywords"),
    [
        (
            [
                as_columns(
                    [1e6 * TARGETS, *1e6 * CELLS.T],
                    ["Target", "G@0s (uS)", "G (uS) 1 min", "G_1h_uS", "G after 1 day [µS]"],
                )
            ],
            {},
        ),
        ([as_columns(LONG, ["cell", "G_target (S)", "age (s)", "G"], ";")], {}),
        ([as_columns(LONG)], {"columns": {"cell": 0, "target": 1, "time": 2, "conductance": 3}}),
        (
            [as_columns([AGES, *CELLS], ["time", *(f"G{n}" for n in range(80))])],
            {"targets": TARGETS},
        ),
        (
            [as_columns([0.2 * c]) for c in CELLS.T],
            {"targets": TARGETS, "times": AGES, "measured_at": 0.2},
        ),
    ],
    ids=["a column an age", "a row a reading", "no header", "a column a cell", "a file an age"],
)
def test_every_layout_gives_the_statistics_of_its_arrays(texts, keywords, tmp_path):
    paths = [tmp_path / f"{at}.csv" for at in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text, encoding="utf-8")
    found, wanted = from_csv(paths, **keywords), from_readings(TARGETS, CELLS, AGES)
    for name in ("conductances", "error", "drift", "drift_spread", "noise"):
        np.testing.assert_allclose(getattr(found, name), getattr(wanted, name), rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((None, CELLS, AGES), "pass targets= in S, or levels="),
        ((np.arange(80) // 20, CELLS, AGES), "levels= if the targets are only labels"),
        ((TARGETS, CELLS), r"a column for each of times.*\(80, 4\)"),
        ((TARGETS[1:], CELLS, AGES), "a row for each target"),
        ((TARGETS, -CELLS, AGES), "conductances must be finite and at least 0"),
        ((TARGETS, CELLS[:, 0], np.arange(80)), "two or more cells at each.*round the times"),
        (([], []), "a row for each target"),
    ],
)
def test_readings_that_make_no_sense_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        from_readings(*arguments)


def test_a_column_that_is_given_no_role_is_not_read(tmp_path):
    rows = (f"{t},noon,{g}\n" for t, g in zip(TARGETS, CELLS[:, 0], strict=True))
    (tmp_path / "a.csv").write_text("target,time,G\n" + "".join(rows))
    with pytest.warns(UserWarning, match="one age"):
        fitted = from_csv(tmp_path / "a.csv", columns={"target": 0, "conductance": 2})
    assert fitted.conductances[1:] == tuple(LEVELS)
