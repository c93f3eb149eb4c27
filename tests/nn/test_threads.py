"""A noisy convolution shares its images out among torch's threads, and nobody can tell."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import torchmem as tm
from torchmem.nn.interop.threads import task_queue


@pytest.fixture(autouse=True)
def _three_threads():
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(1)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_a_seed_gives_the_outputs_that_it_gives_on_one_thread(mode, monkeypatch):
    monkeypatch.setattr("torchmem.nn.circuits.convolution._PATCH_VALUES", 1000)
    monkeypatch.setattr("torchmem.nn.circuits.measurement._WORTH_SHARING", 0)
    monkeypatch.setattr("torchmem.nn.conv.closed_form_chunk", lambda _: 10)
    shared = []
    watched = lambda flag: shared.append(flag) or task_queue(flag)  # noqa: E731
    monkeypatch.setattr("torchmem.nn.circuits.measurement.task_queue", watched)
    conv, x = nn.Conv2d(4, 3, 3, padding=1).double(), torch.randn(21, 4, 3, 3).double()
    flaws = tm.Imperfections(read_noise=0.1, dac_bits=8, adc_bits=8, offset=0.1)
    options = {"imperfections": flaws, "tile": (16, 12), "calibration": x, "write": False}
    found = []
    for threads in (3, 1):
        net = conv.to_memristive(seed=0, **options)
        torch.set_num_threads(threads)
        with mode():
            found.append(torch.stack([net(x), net(x)]))
    assert shared == [True, True, False, False]
    torch.testing.assert_close(*found)


def test_each_task_has_one_thread_and_all_other_code_keeps_its_number():
    seen, together = [], threading.Barrier(3, timeout=30)

    def task():
        together.wait()
        seen.append(torch.get_num_threads())

    with task_queue(shared=True) as submit:
        for future in [submit(task) for _ in range(3)]:
            future.result()
    with ThreadPoolExecutor(1) as later:
        assert later.submit(torch.get_num_threads).result() == torch.get_num_threads() == 3
    assert seen == [1, 1, 1]


def test_an_interruption_ends_the_tasks_that_have_begun_and_drops_the_others():
    begun, ended, first = [], [], threading.Event()

    def task(number):
        begun.append(number)
        first.set()
        threading.Event().wait(0.02)
        ended.append(number)

    def interrupted():
        with task_queue(shared=True) as submit:
            for number in range(1000):
                submit(task, number)
            first.wait()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert sorted(begun) == sorted(ended) == list(range(len(begun)))
    assert 0 < len(begun) < 1000


def test_a_draw_that_fails_reaches_the_caller_and_leaves_no_thread_waiting(monkeypatch):
    flaws = tm.Imperfections(read_noise=0.1, adc_bits=8)
    x = torch.randn(4, 8, 66, 66)
    options = {"imperfections": flaws, "tile": (64, 24), "calibration": x, "write": False}
    net = nn.Conv2d(8, 32, 3).to_memristive(**options)

    def no_room(*_):
        raise MemoryError(threading.current_thread().name)

    with monkeypatch.context() as patch:
        patch.setattr("torchmem.circuit.periphery.Noise.generator", no_room)
        with pytest.raises(MemoryError, match="torchmem"):
            net(x)
    assert net(x).isfinite().all()
