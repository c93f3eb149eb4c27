"""What the workers of an executor run in the tests. They find it by this module's name."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from torch import nn

import torchmem as tm


def noisy_total(net):
    """It depends on the generator, the default dtype and the gradient mode of its process."""
    x = torch.randn(3)
    time.sleep(0.01)  # a trial on another thread could now take the generator over
    return {"total": net(x + torch.randn(3)).sum(), "gradients": torch.is_grad_enabled()}


def large_sum(net):
    """Large enough for torch to use its threads."""
    return torch.ones(1 << 20).exp().numel()


def sweep_twice_on_forks(path):
    torch.set_num_threads(2)
    expected, model = large_sum(None), nn.Linear(2, 2)
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as executor:
        for _ in range(2):
            rows = tm.sweep(model, large_sum, {}, 2, path, executor=executor, progress=False)
            assert [row["metric"] for row in rows] == [expected] * 2


def die_once(folder, net):
    """Notes each trial's process, and ends that of the fourth."""
    with open(folder / "pids", "a") as log:
        print(os.getpid(), file=log)
    if len((folder / "pids").read_text().split()) >= 4 and not (folder / "died").exists():
        try:
            (folder / "died").touch(exist_ok=False)
        except FileExistsError:
            return noisy_total(net)
        os._exit(1)
    return noisy_total(net)


class Dense(nn.Module):
    """Linear only to a process that was told so. Notes each time that it arrives in one."""

    def __init__(self, log):
        super().__init__()
        self.kernel, self.log = nn.Parameter(torch.randn(3, 2)), Path(log)

    def forward(self, x):
        return x @ self.kernel

    def __deepcopy__(self, memo):
        twin = Dense(self.log)
        twin.load_state_dict(self.state_dict())
        return twin

    def __setstate__(self, state):
        super().__setstate__(state)
        with open(self.log, "a") as log:
            print(os.getpid(), file=log)
