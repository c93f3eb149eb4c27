"""Other processes for tests, forked from one that has imported torch, which takes seconds."""

import multiprocessing
import os
import socket
import sys
import warnings
from contextlib import contextmanager

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["torchmem", "torch.distributed.run", "pytest"])


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _main(function, *arguments):
    if sys.platform == "linux":
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    warnings.filterwarnings("error", category=UserWarning, module="tests|torchmem")
    function(*arguments)


@contextmanager
def started(*calls):
    """A process for each (function, *arguments). The functions must be in ``tests.support``."""
    processes = [CONTEXT.Process(target=_main, args=call) for call in calls]
    for process in processes:
        process.start()
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.join()


def exit_code(process):
    process.join(120)
    assert process.exitcode is not None, "it hangs"
    return process.exitcode
