"""A run is cut where it turns, and nowhere else."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchmem.memristors.measured.branches import one_branch, trains_of
from torchmem.memristors.measured.runs import run_of


def run(values, pulses=None):
    pulses = np.arange(len(values)) if pulses is None else pulses
    return run_of(np.array(pulses, dtype=float), np.array(values, dtype=float))


def directions(values, pulses=None):
    return [train.direction for train in trains_of([run(values, pulses)])]


@given(st.floats(-6, 6), st.integers(8, 500), st.floats(0, 0.08), st.integers(0, 999))
def test_noise_on_one_branch_is_no_turn(bend, points, noise, seed):
    x = np.linspace(0, 1, points)
    shape = np.cumsum(np.exp(bend * x))
    values = (1 + 20 * shape / shape[-1]) * np.random.default_rng(seed).normal(1, noise, points)
    assert (directions(values), directions(values[::-1])) == ([1], [-1])


@given(st.lists(st.integers(8, 60), min_size=2, max_size=6), st.booleans(), st.integers(0, 999))
def test_every_turn_of_a_cycled_device_is_found(lengths, up_first, seed):
    values, wanted = [1.0 if up_first else 10.0], []
    for at, length in enumerate(lengths):
        wanted.append(1 if up_first == (at % 2 == 0) else -1)
        end = 10 if wanted[-1] > 0 else 1
        values += list(end + (values[-1] - end) * np.exp(-2.5 * np.arange(1, length) / length))
    assert directions(values * np.random.default_rng(seed).normal(1, 0.005, len(values))) == wanted


def test_long_branches_are_found_in_heavy_noise():
    values = 5 + np.abs(np.linspace(-2, 4, 900)) + 0.5 * np.random.default_rng(0).normal(size=900)
    assert directions(values) == [-1, 1]


def test_a_short_fall_low_in_a_wide_range_is_a_branch():
    assert directions([*np.geomspace(10, 1, 10), *np.geomspace(2, 1000, 30)]) == [-1, 1]


def test_a_meters_last_digit_is_no_turn():
    assert directions([2, 2, 2, 2, 1, 1, 1, 1, *np.repeat(np.arange(2, 40), 4)]) == [1]


def test_pulse_numbers_that_start_again_start_a_train():
    assert directions([1, 3, 4, 5, 5, 3, 2, 1], [1, 2, 3, 4] * 2) == [1, -1]


def test_ramps_with_a_sudden_reset_between_them_are_pooled():
    ramp = np.linspace(1, 10, 12)
    pulses, values = one_branch([run(np.tile(ramp, 3))], None)
    np.testing.assert_allclose(values, ramp[pulses.round().astype(int)])
    assert len(values) == 36


def test_a_train_that_starts_halfway_is_moved_to_its_place():
    curve = 10 - 9 * np.exp(-np.arange(40) / 15)
    pulses, _ = one_branch([run(curve), run(curve[12:])], None)
    np.testing.assert_allclose(pulses, [*range(40), *range(12, 40)])


def test_a_dead_train_and_a_missing_branch_are_named():
    with pytest.raises(ValueError, match=r"neither rise nor fall in points 1 to 5.*columns="):
        one_branch([run([1, 2, 3, 4]), run([2, 2, 2, 2, 2])], None)
    with pytest.raises(ValueError, match="no falling branch: the points rise in points 1 to 4"):
        one_branch([run([1, 2, 3, 4])], "falling")
