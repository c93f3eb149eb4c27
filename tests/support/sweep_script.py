"""One script for one process and for torchrun: ``sweep_script.py FOLDER [TRIALS_UNTIL_KILL]``."""

import json
import os
import signal
import sys
import time
from pathlib import Path

import torch

import torchmem as tm

folder, rank = Path(sys.argv[1]), int(os.environ.get("RANK", 0))
torch.set_num_threads(1)
torch.manual_seed(0)
model = torch.nn.Sequential(torch.nn.Linear(4, 5), torch.nn.Tanh(), torch.nn.Linear(5, 2))


def metric(net):
    stored = (folder / "journal.jsonl").read_text().count("\n") - 1
    if len(sys.argv) > 2 and rank == 0 and stored >= int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
    output = float(net(torch.randn(4)).sum())
    with open(folder / "ran.txt", "a") as log:
        log.write(f"{rank} {output!r}\n")
    time.sleep(0.03)  # so that no rank takes all trials while another waits for its first
    return output


grid = {"variation": [0.05, 0.1], "write": [False, True]}
rows = tm.sweep(model, metric, grid, 4, folder / "journal.jsonl", read_noise=0.01, progress=False)
(folder / f"rows{rank}.json").write_text(json.dumps(rows))
