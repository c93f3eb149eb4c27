import os
import re
import shutil
import subprocess

import pytest
import torch
from hypothesis import HealthCheck, settings

# Tests run in several processes. Threads would only spin while they wait for each other.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"  # for ngspice, and the processes that tests start

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


EXTRAS = "distributed|matplotlib|mlxtend|openpyxl|pandas|pytorch_lightning"
EXTRAS += "|safetensors|timm|tokenizers|torchvision|transformers"


def pytest_addoption(parser):
    parser.addoption("--without-extras", action="store_true", help="skip what needs a missing one")


def _skipping_extras(report, node):
    missing = report.failed and re.search(f"No module named '({EXTRAS})'", str(report.longrepr))
    if missing and node.config.getoption("without_extras"):
        report.outcome, report.longrepr = "skipped", (str(node.path), 0, f"needs {missing[1]}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _skipping_extras((yield), collector)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _skipping_extras((yield), item)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def ngspice(tmp_path):
    if not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")

    def run(netlist):
        (tmp_path / "net.cir").write_text(netlist)
        done = subprocess.run(
            ["ngspice", "-b", "net.cir"], cwd=tmp_path, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, done.stderr
        found = re.findall(r"^(y\w+|x\w+|energy)\s*=\s*(\S+)", done.stdout, re.MULTILINE)
        return {name: float(value) for name, value in found}

    return run
