"""What keeps large models within memory."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import torchmem as tm

UNDER_A_CAP = """
import re, resource, torch, torchmem as tm
model = torch.nn.Sequential(torch.nn.Linear(8, 8), torch.nn.Linear(8, 2**20))
used = 1024 * int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
try:
    model.to_memristive(**tm.presets.pcm())
except tm.ConversionError as error:
    print(error)
print(model.to_memristive(**tm.presets.pcm(), exclude="1")(torch.ones(8)).shape)
"""


@pytest.mark.skipif(not Path("/proc/self/limits").exists(), reason="the free memory is not known")
def test_what_cannot_fit_under_a_cap_is_refused_and_the_remedy_works():
    printed = subprocess.check_output([sys.executable, "-c", UNDER_A_CAP], text=True)
    assert "8,388,672 weights needs about 0.52 GiB" in printed
    assert "exclude=" in printed
    assert printed.endswith("[1048576])\n")


def test_a_drawn_chip_keeps_little_and_reads_as_if_it_kept_all():
    layer = nn.Linear(64, 64, bias=False)
    net = tm.age(layer.to_memristive(**tm.presets.pcm()), 60)
    assert sum(b.untyped_storage().nbytes() for b in net.buffers()) < 3.6 * layer.weight.nbytes
    assert net.age.shape == net.target.shape == net.faults.shape == net.flux.shape == (128, 64)
    assert (net.age == net.age[0, 0]).all()
    plus, minus = net.target.chunk(2)
    torch.testing.assert_close((plus - minus) * net.gain, layer.weight.detach())


def test_compare_gives_the_same_with_its_signals_in_a_file(monkeypatch):
    model = nn.Sequential(nn.Conv1d(2, 3, 3), nn.ReLU(), nn.Flatten(), nn.Linear(9, 2))
    net, x = model.to_memristive(**tm.presets.pcm()), torch.rand(4, 2, 5)
    in_memory = tm.compare(model, net, x)
    monkeypatch.setattr("torchmem.analysis.comparison._IN_MEMORY", 100)
    assert tm.compare(model, net, x) == in_memory


@pytest.mark.parametrize("options", [{}, tm.presets.hermes()], ids=["written", "drawn"])
def test_a_conversion_has_one_bar_that_only_goes_forward(options, monkeypatch):
    bars = []

    class Bar:
        def __init__(self, initial, **_):
            self.n = initial
            bars.append(self)

        def update(self, more):
            assert more > 0
            self.n += more

        def close(self):
            pass

    monkeypatch.setattr("torchmem._progress.DELAY", 0)
    monkeypatch.setattr("torchmem._progress.tqdm", Bar)
    model = nn.Sequential(nn.Linear(4, 4), nn.LayerNorm(4), nn.Linear(4, 4), nn.Linear(4, 2))
    model.to_memristive(**options, exclude="1", calibration=list(torch.rand(3, 5, 4)))
    assert [bar.n for bar in bars] == [pytest.approx(1)]
