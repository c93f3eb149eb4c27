"""What the processes of the tests do. An assertion that fails here becomes an exit code."""

import multiprocessing
import os
import runpy
import signal
import sys
import time
import warnings
from pathlib import Path

import pytest
import torch
from torch import distributed

import torchmem as tm
from tests.support import mlp
from tests.support.processes import free_port
from torchmem.analysis.sweeps import noticeboard, ranks

SCRIPT = str(Path(__file__).with_name("sweep_script.py"))
TRIALS = 6
SHORT = 1.0  # seconds, for waits that are meant to run out


def script(size, *arguments):
    if size == 1:
        sys.argv = [SCRIPT, *arguments]
        runpy.run_path(SCRIPT, run_name="__main__")
        return
    from torch.distributed import run as torchrun

    address = ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    forked = ["--start-method=fork", "--run-path"]
    torchrun.main([f"--nproc-per-node={size}", *address, *forked, SCRIPT, *arguments])


def in_group(work, rank, size, address, folder):
    distributed.init_process_group("gloo", address, rank=rank, world_size=size)
    work(rank, folder)


def sweep(before=lambda: None, path=None, seeds=TRIALS, **options):
    """``before`` is called in every trial."""

    def metric(net):
        before()
        return net(torch.ones(2)).sum()

    torch.manual_seed(0)
    options = {"write": False, "engine": "closed_form", "progress": False} | options
    return tm.sweep(mlp(2, 2), metric, {"variation": [0.1]}, seeds, path, **options)


def wait_for(path):
    while not path.exists():
        time.sleep(0.01)


def fail_once(rank, folder, failure):
    """Rank 1 fails in its first trial, and the others hold theirs until it has one."""

    def before():
        if rank == 1 and not (folder / "failed").exists():
            (folder / "failed").touch()
            failure()
        wait_for(folder / "failed")

    return before


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def freeze():
    os.kill(os.getpid(), signal.SIGSTOP)


def a_rank_is_lost(failure, rank, folder):
    ranks._PATIENCE, noticeboard._HEARTBEAT = SHORT, SHORT / 10
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = sweep(fail_once(rank, folder, failure), folder / "journal")
    assert rows == sweep(local=True)
    assert any("rank 1 stopped answering" in str(w.message) for w in caught) == (rank == 0)
    if rank == 0:
        with pytest.raises(TimeoutError, match=r"ranks? 1.* did not join"):
            sweep(timeout=SHORT / 2)


def the_first_rank_is_lost(failure, rank, folder):
    def before():
        if rank == 0:
            while (folder / "journal").read_text().count("\n") < 2:
                time.sleep(0.01)
            failure()

    distributed.barrier()
    with pytest.raises((ConnectionError, TimeoutError), match=r"rank 0.*same call resumes"):
        sweep(before, folder / "journal", timeout=SHORT)


def one_thing_after_another(rank, folder):
    """None of these may leave anything behind that disturbs the next."""
    expected = sweep(local=True)

    for caller in (0, 1):
        if rank == caller:
            assert sweep(local=True) == expected
            with pytest.raises(TimeoutError, match=f"rank {1 - rank} did not join.*local=True"):
                sweep(timeout=SHORT / 2)
        distributed.barrier()

    with pytest.raises(ValueError, match="rank 1 differs from rank 0 in its seeds"):
        sweep(seeds=2 + rank)
    (folder / f"notes{rank}").write_text("notes")
    with pytest.raises(ValueError, match="not a sweep's file"):
        sweep(path=folder / f"notes{rank}")

    def interrupt():
        (folder / f"started{rank}").touch()
        wait_for(folder / f"started{1 - rank}")
        if rank == 0:
            raise KeyboardInterrupt

    with pytest.raises(ConnectionError if rank else KeyboardInterrupt):
        sweep(interrupt, seeds=2)

    def slow():
        calls.append(rank)
        time.sleep(1.5 * SHORT)

    calls = []
    distributed.barrier()
    assert sweep(slow, seeds=2, timeout=SHORT) == expected[:2]
    assert calls == [rank]

    noticeboard._PART = 50
    assert sweep() == expected
    before = resources(rank)
    for _ in range(10):
        assert sweep() == expected
    assert resources(rank) == before


def resources(rank):
    """Counted while no rank sweeps, and before rank 0 can end and take the store with it."""
    distributed.barrier()
    time.sleep(0.2 * rank)  # the late rank is the one at risk, so let it always be late
    world = distributed.distributed_c10d
    counts = world.get_pg_count(), world._get_default_store().num_keys(), len(os.listdir("/dev/fd"))
    distributed.barrier()
    return counts


def alone_without_a_group(port):
    address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
    os.environ.update(address, RANK="0", WORLD_SIZE="2")
    assert len(sweep(local=True)) == TRIALS
    assert not distributed.is_initialized()
    ranks._NOTICE = 0.05
    with (
        pytest.warns(UserWarning, match="waiting for other ranks.*local=True"),
        pytest.raises(TimeoutError, match=r"did not meet.*local=True"),
    ):
        sweep(timeout=SHORT / 2)


def chip():
    flaws = tm.Imperfections(variation=0.1)
    return tm.set_imperfections(tm.MemristiveLinear(1, 1), flaws).variation.tolist()


def draw_chips(seed, path):
    """Two chips in this process, and one in each of two workers that it forks."""
    torch.seed() if seed is None else torch.manual_seed(seed)
    chips = [chip(), chip()]
    for _ in range(2):
        with multiprocessing.get_context("fork").Pool(1) as pool:
            chips.append(pool.apply(chip))
    torch.save(chips, path)
