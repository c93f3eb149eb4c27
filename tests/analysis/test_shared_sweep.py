"""Sweeps over several processes. What those do and assert is in ``tests/support/jobs.py``."""

import json
from functools import partial

import pytest

from tests.support import jobs
from tests.support.processes import exit_code, free_port, started


def run_script(folder, ranks, *arguments):
    with started((jobs.script, ranks, str(folder), *arguments)) as (process,):
        return exit_code(process)


def ran(folder):
    return [line.split() for line in (folder / "ran.txt").read_text().splitlines()]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    assert run_script(folder, 1) == 0
    return json.loads((folder / "rows0.json").read_text())


def test_two_ranks_give_the_rows_of_one_process(alone, tmp_path):
    assert run_script(tmp_path, 2) == 0
    for rank in "01":
        assert json.loads((tmp_path / f"rows{rank}.json").read_text()) == alone
    assert {rank for rank, _ in ran(tmp_path)} == {"0", "1"}
    assert len(ran(tmp_path)) == len(alone) == 16


@pytest.mark.parametrize(("before", "after"), [(1, 2), (2, 1)])
def test_killed_halfway_it_loses_no_finished_trial_and_repeats_none(before, after, alone, tmp_path):
    assert run_script(tmp_path, before, "8") != 0
    lines = (tmp_path / "journal.jsonl").read_text().splitlines()[1:]
    finished = {repr(json.loads(line)["metrics"]["metric"]) for line in lines}
    assert 8 <= len(finished) < 16
    assert len(ran(tmp_path)) - len(finished) < before  # only another rank's may be in flight
    (tmp_path / "ran.txt").unlink()
    assert run_script(tmp_path, after) == 0
    assert json.loads((tmp_path / "rows0.json").read_text()) == alone
    assert len(ran(tmp_path)) == 16 - len(finished)
    assert not finished & {output for _, output in ran(tmp_path)}


def group(job, size, folder, store="tcp"):
    address = f"tcp://127.0.0.1:{free_port()}" if store == "tcp" else f"file://{folder}/store"
    return started(*((jobs.in_group, job, rank, size, address, folder) for rank in range(size)))


@pytest.mark.parametrize(("failure", "size"), [(jobs.die, 3), (jobs.freeze, 2)])
def test_the_trial_of_a_lost_rank_is_run_again(failure, size, tmp_path):
    with group(partial(jobs.a_rank_is_lost, failure), size, tmp_path) as (first, _, *others):
        assert {exit_code(process) for process in (first, *others)} == {0}
    assert (tmp_path / "journal").read_text().count("\n") == 1 + jobs.TRIALS


@pytest.mark.parametrize(
    ("failure", "store"), [(jobs.die, "tcp"), (jobs.freeze, "tcp"), (jobs.die, "file")]
)
def test_without_rank_0_the_others_raise_and_the_journal_resumes(failure, store, tmp_path):
    with group(partial(jobs.the_first_rank_is_lost, failure), 2, tmp_path, store) as (_, second):
        assert exit_code(second) == 0
    calls = []
    assert jobs.sweep(lambda: calls.append(1), tmp_path / "journal") == jobs.sweep()
    assert 0 < len(calls) < jobs.TRIALS


def test_a_group_survives_absent_ranks_refusals_and_long_trials_and_nothing_leaks(tmp_path):
    with group(jobs.one_thing_after_another, 2, tmp_path) as processes:
        assert [exit_code(process) for process in processes] == [0, 0]


def test_one_rank_of_a_launcher_can_sweep_alone_and_is_told_how():
    with started((jobs.alone_without_a_group, free_port())) as (process,):
        assert exit_code(process) == 0
