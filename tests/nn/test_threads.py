"""A noisy convolution shares its images out among torch's threads, and nobody can tell."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch import nn

import torchmem as tm
from torchmem.nn.interop.threads import share_out


@pytest.fixture(autouse=True)
def _three_threads():
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(1)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_a_seed_gives_the_outputs_that_it_gives_on_one_thread(mode, monkeypatch):
    monkeypatch.setattr("torchmem.nn.circuits.convolution._PATCH_VALUES", 1000)
    shared = []
    monkeypatch.setattr("torchmem.nn.conv.share_out", lambda t: shared.append(share_out(t)))
    conv, x = nn.Conv2d(4, 3, 3, padding=1).double(), torch.randn(21, 4, 3, 3).double()
    flaws = tm.Imperfections(read_noise=0.1, dac_bits=8, adc_bits=8)
    options = {"imperfections": flaws, "tile": (16, 16), "calibration": x, "write": False}
    found = []
    for threads in (3, 1):
        net = conv.to_memristive(seed=0, **options)
        torch.set_num_threads(threads)
        with mode():
            found.append(torch.stack([net(x), net(x)]))
    assert len(shared) == 2
    torch.testing.assert_close(*found)


def test_each_task_has_one_thread_and_all_other_code_keeps_its_number():
    seen, together = [], threading.Barrier(3, timeout=30)

    def task():
        together.wait()
        seen.append(torch.get_num_threads())

    share_out(iter([task] * 3))
    with ThreadPoolExecutor(1) as later:
        assert later.submit(torch.get_num_threads).result() == torch.get_num_threads() == 3
    assert seen == [1, 1, 1]


def test_an_error_reaches_the_caller_and_ends_the_work():
    running = set()

    def task(number):
        running.add(number)
        threading.Event().wait(0.002)
        running.remove(number)
        if number == 5:
            raise MemoryError("the sixth")

    numbers = iter(range(10_000))
    with pytest.raises(MemoryError, match="the sixth"):
        share_out(partial(task, number) for number in numbers)
    assert not running
    assert next(numbers) < 5000
