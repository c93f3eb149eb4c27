"""Sweeps on an executor give the rows, and the journal, of one process."""

import json
import os
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import forkserver
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

import torchmem as tm
from tests.support import mlp, workers
from tests.support.processes import CONTEXT, exit_code, started

TRIALS = 12


def sweep(metric=workers.noisy_total, model=None, **options):
    torch.manual_seed(0)
    options = {"write": False, "read_noise": 0.01, "progress": False} | options
    grid = {"variation": [0.05, 0.1]}
    return tm.sweep(model or mlp(3, 2), metric, grid, TRIALS // 2, **options)


def journalled(path):
    return sorted(json.loads(line)["trial"] for line in path.read_text().splitlines()[1:])


def dense(folder):
    tm.register_linear(workers.Dense, "kernel", None, transposed=True)
    return workers.Dense(folder / "arrivals")


@pytest.fixture
def pool():
    with ProcessPoolExecutor(2, CONTEXT) as executor:
        yield executor


def test_processes_get_the_model_once_and_the_callers_settings(pool, tmp_path):
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad():
            model = dense(tmp_path)
            assert sweep(model=model, executor=pool) == sweep(model=model)
    finally:
        torch.set_default_dtype(torch.float32)
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert len(arrivals) == len(set(arrivals)) <= 2


def test_threads_do_not_disturb_each_others_random_numbers():
    with ThreadPoolExecutor(3) as executor:
        assert sweep(lambda net: workers.noisy_total(net), executor=executor) == sweep()


def test_trials_lost_with_a_process_are_not_recorded_and_run_on_resuming(pool, tmp_path):
    metric, path = partial(workers.die_once, tmp_path), tmp_path / "journal"
    with pytest.raises(RuntimeError, match=r"lost \d+ of 12 .*BrokenProcessPool.*call resumes"):
        sweep(metric, path=path, executor=pool)
    kept = journalled(path)
    assert 0 < len(kept) < TRIALS
    (tmp_path / "pids").unlink()
    assert sweep(metric, path=path) == sweep()
    assert len((tmp_path / "pids").read_text().split()) == TRIALS - len(kept)


def test_forked_workers_neither_hang_on_torchs_threads_nor_keep_the_journal_locked(tmp_path):
    with started((workers.sweep_twice_on_forks, tmp_path / "journal")) as (process,):
        assert exit_code(process) == 0


def test_an_interrupt_cancels_what_is_pending_and_keeps_what_has_ended(tmp_path, monkeypatch):
    futures = []

    def submit(function, *arguments):
        futures.append(Future())
        if len(futures) in (2, 5):
            futures[-1].set_result(function(*arguments))
        return futures[-1]

    def sleep(seconds):
        if len(futures) == TRIALS:
            raise KeyboardInterrupt

    monkeypatch.setattr(time, "sleep", sleep)
    with pytest.raises(KeyboardInterrupt):
        sweep(path=tmp_path / "journal", executor=SimpleNamespace(submit=submit))
    assert [n for n, future in enumerate(futures) if not future.cancelled()] == [1, 4]
    assert journalled(tmp_path / "journal") == [1, 4]


def test_an_engine_that_can_hold_a_value_is_given_the_study_once():
    shelf = []

    def submit(function, reference, index):
        value = function(shelf[reference], index)
        return SimpleNamespace(done=lambda: True, result=lambda: value)

    executor = SimpleNamespace(submit=submit, put=lambda value: shelf.append(value) or 0)
    assert sweep(executor=executor) == sweep()
    assert len(shelf) == 1


def test_what_cannot_work_is_refused(pool):
    with pytest.raises(TypeError, match="top of a module, or use Dask"):
        sweep(lambda net: 0, executor=pool)
    for wrong in (4, ProcessPoolExecutor):
        with pytest.raises(TypeError, match="executor must be like"):
            sweep(executor=wrong)
    with pytest.raises(ValueError, match="local=True"):
        sweep(executor=pool, local=True)


def test_dask_takes_lambdas_holds_the_model_and_outlives_a_worker(tmp_path):
    dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
    model, path = dense(tmp_path), tmp_path / "journal"
    expected = sweep(model=model)
    forkserver.ensure_running()  # with torch loaded, before Dask chooses what it loads
    settings = {"distributed.worker.multiprocessing-method": "forkserver"}
    # The scheduler serves HTTP even without a dashboard.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": scheduler}
    with (
        mock.patch.dict(os.environ),
        dask.config.set(settings, temporary_directory=str(tmp_path)),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert sweep(model=model, executor=client) == expected
        arrivals = len((tmp_path / "arrivals").read_text().split())
        die_once = workers.die_once
        executor = client.get_executor()
        rows = sweep(lambda net: die_once(tmp_path, net), model, path=path, executor=executor)
    assert rows == expected
    assert journalled(path) == list(range(TRIALS))
    pids = (tmp_path / "pids").read_text().split()
    assert (tmp_path / "died").exists()
    assert len(pids) > TRIALS
    assert len(set(pids) - {str(os.getpid())}) >= 2
    # Once in the scheduler and in each worker, for each sweep, and after the loss.
    assert max(arrivals, len((tmp_path / "arrivals").read_text().split()) - arrivals) < TRIALS / 2
