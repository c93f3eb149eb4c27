import copy

import pytest
import torch

import torchmem as tm
from tests.support import jobs, mlp
from tests.support.processes import exit_code, started
from torchmem import Imperfections

DRIFT = Imperfections(drift=0.05)
HOUR = 3600


def drifting():
    return mlp(4, 3).double().to_memristive(imperfections=DRIFT, seed=0, write=False)


def test_a_redrawn_chip_goes_on_ageing_where_it_was():
    net = drifting()
    before = net[0].memductance
    tm.age(tm.set_imperfections(tm.age(net, HOUR), DRIFT), HOUR)
    floor = net[0].memductance.min()
    torch.testing.assert_close(net[0].memductance, (before * (1 + 2 * HOUR) ** -0.05).clamp(floor))
    assert net[0].age.unique().tolist() == [2 * HOUR]


def test_the_age_outlasts_a_time_without_drift_and_a_checkpoint():
    net, restored = drifting(), drifting()
    expected = tm.age(copy.deepcopy(net), 2 * HOUR)
    tm.set_imperfections(tm.age(net, HOUR), Imperfections())
    with pytest.raises(ValueError, match="does not drift"):
        tm.age(net, HOUR)
    restored.load_state_dict(net.state_dict())
    tm.age(tm.set_imperfections(restored, DRIFT), HOUR)
    torch.testing.assert_close(restored[0].memductance, expected[0].memductance)


def test_a_seeded_script_repeats_its_chips_and_no_other_chips_are_alike(tmp_path):
    seeds = [5, 5, 6, None, None]
    with started(*((jobs.draw_chips, s, tmp_path / str(n)) for n, s in enumerate(seeds))) as runs:
        assert {exit_code(run) for run in runs} == {0}
    first, again, *others = (
        torch.load(tmp_path / str(n), weights_only=True) for n in range(len(seeds))
    )
    assert first == again
    assert len({str(chip) for run in (first, *others) for chip in run}) == 16


def test_chips_that_a_metric_draws_depend_on_its_trial_alone():
    def redrawn(net):
        return tm.set_imperfections(net, Imperfections(variation=0.1))[0].variation.sum()

    def metrics(offsets):
        rows = tm.sweep(model, redrawn, {"offset": offsets}, 2, write=False, progress=False)
        return [row["metric"] for row in rows]

    model = mlp(2, 2)
    both = metrics([0.0, 0.1])
    assert both[2:] == metrics([0.1])
    assert both[0] != both[1]
