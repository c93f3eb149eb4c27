"""What a write costs the simulator, in time and in memory."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from torch import nn

import torchmem as tm
from benchmarks.case import Cases, row
from benchmarks.measure import peak_of_writing

_ROOT, _EARLIER = Path(__file__).parent.parent, "ec3f156"

# A program of its own, so that an earlier release can run it too.
_TIMED = """
import sys, time, torch, torchmem as tm
from torchvision.models import resnet18

torch.manual_seed(0)
model, x = resnet18().eval(), torch.randn(2, 3, 224, 224)
if sys.argv[1] == "stage":
    model, x = model.layer3, torch.randn(2, 128, 28, 28)
start = time.perf_counter()
model.to_memristive(
    **tm.presets.oxide(), calibration=x, exclude=torch.nn.BatchNorm2d, seed=0, progress=False
)
print(time.perf_counter() - start, tm.__file__)
"""


def writing(cases: Cases, whole: bool = False) -> None:
    relu = cases["relu"]
    options = tm.presets.oxide() | {"calibration": relu.images[:1000], "seed": 0}
    name = "writing the ReLU MLP on presets.oxide()"
    relu.report(name, lambda: relu.convert(**options), "≤ 20, aim 8", budget=15)
    _against_earlier(whole)
    weights, peak = peak_of_writing(_wide_layers)
    name = "an ideal write of 24 layers of 1024×1024"
    row(name, f"{peak:.0f} MB", f"{peak / weights:.1f}× weights", "≤ 8, aim 5")


class _Unused(nn.ModuleList):
    """Layers that are written, and never run."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x


def _wide_layers() -> tuple[nn.Module, torch.Tensor]:
    return _Unused(nn.Linear(1024, 1024) for _ in range(24)), torch.zeros(1)


def _against_earlier(whole: bool) -> None:
    name = "writing ResNet-18 on it" if whole else "writing ResNet-18's third stage on it"
    now = _seconds(_ROOT, whole)
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "release.zip"
        try:
            command = ["git", "archive", "--output", str(archive), _EARLIER, "torchmem"]
            subprocess.run(command, cwd=_ROOT, capture_output=True, check=True)
        except (OSError, subprocess.CalledProcessError):
            row(name, f"{now:.3g} s", "", f"not compared: git has no {_EARLIER} here")
            return
        shutil.unpack_archive(archive, folder)
        before = _seconds(Path(folder), whole)
    row(name, f"{now:.3g} s", f"{now / before:.2f}× {_EARLIER}", "≤ 0.25, aim 0.1")


def _seconds(root: Path, whole: bool) -> float:
    """Of the write, in a fresh process that takes torchmem from ``root``."""
    command = [sys.executable, "-c", _TIMED, "whole" if whole else "stage"]
    environment = os.environ | {"PYTHONPATH": str(root)}
    shown = subprocess.check_output(command, cwd=root, env=environment, text=True)
    seconds, package = shown.strip().split(maxsplit=1)
    if not Path(package).resolve().is_relative_to(root.resolve()):
        raise RuntimeError(f"the timed process took torchmem from {package}, and not from {root}")
    return float(seconds)
