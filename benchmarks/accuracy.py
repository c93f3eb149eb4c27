"""Accuracy, chip time and energy on MNIST, and the accuracy of pretrained networks."""

import argparse
import copy
import cProfile
import re
import shutil
import statistics
import subprocess
import tempfile
import time
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import nn

import torchmem as tm
from benchmarks import pretrained, real_accuracy
from examples.mnist.data import Digits, add_data_arguments, load_digits
from examples.mnist.models import RECIPES, accuracy, train, trained
from torchmem import Imperfections

SEEDS = 3
STUCK = {"stuck_on": 0.025, "stuck_off": 0.025}
NOISE = {"read_noise": 0.02, "write_noise": 0.02}
SHORT_TAU = 100e-9


@dataclass(frozen=True)
class Case:
    model: nn.Module
    digits: Digits

    @torch.no_grad()
    def score(self, net: nn.Module) -> float:
        return accuracy(net(self.digits.test_images), self.digits.test_labels)

    def convert(self, **options: object) -> nn.Module:
        return self.model.to_memristive(progress=False, **options)

    def over_chips(self, flaws: Imperfections, **options: object) -> str:
        scores = [
            self.score(
                self.convert(imperfections=flaws, seed=seed, engine="closed_form", **options)
            )
            for seed in range(SEEDS)
        ]
        return spread(scores)

    def blank(self, **options: object) -> tuple[nn.Module, tm.Programmer]:
        """A new chip with every memristor at zero flux, and the programmer that conversion uses."""
        net = self.convert(write=False, engine="closed_form", **options)
        for layer in net.layers:
            layer.flux.zero_()
        return net, tm.Programmer(net, controller="adaptive", progress=False)


class OwnForward(nn.Module):
    """The layers of a Sequential, called one by one as a model of the user's class would."""

    def __init__(self, model: nn.Sequential) -> None:
        super().__init__()
        self.steps = nn.ModuleList(model)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        for step in self.steps:
            x = step(x)
        return x


def spread(scores: list[float]) -> str:
    return f"{statistics.mean(scores):.2f} ({min(scores):.2f} to {max(scores):.2f})"


def solver_calls(net: nn.Module, x: torch.Tensor) -> int:
    with cProfile.Profile() as profile:
        net(x)
    entries = profile.getstats()
    return sum(e.callcount for e in entries if getattr(e.code, "co_name", None) == "odeint")


def engines(case: Case) -> None:
    images = case.digits.test_images[:16]
    torch.manual_seed(0)
    lenet = RECIPES["lenet"].build()  # what is integrated does not depend on training
    forms = {
        "the MLP as a Sequential": case.model,
        "the MLP with its own forward": OwnForward(case.model),
        "LeNet-5's convolutions": lenet[:7],
        "all of LeNet-5": lenet,
    }
    for name, model in forms.items():
        calls = solver_calls(model.to_memristive(progress=False), images)
        print(f"{name}: {calls} solver calls under engine='ode'")
    for tau in (0.05, 5):
        net = case.convert(tau=tau)
        error, moved = tm.compare(case.model, net, images).error, tm.cost(net, images).max_excursion
        print(f"τ = {tau:g}: a flux moves by up to {moved:.2g}, the outputs are within {error:.0e}")


def devices(case: Case) -> None:
    for law in (tm.ArctanMemristor(), tm.HPMemristor()):
        print(f"{law!r}, ODE engine: {case.score(case.convert(memristor=law)):.2f}")


def faults(case: Case) -> None:
    for flaws in ({"variation": 0.1}, STUCK, {"variation": 0.1, **STUCK, **NOISE}):
        chip = Imperfections(**flaws)
        print(f"{chip}\n  open loop {case.over_chips(chip, write=False)}")
        print(f"  feedback alone {spread([feedback_alone(case, chip, s) for s in range(SEEDS)])}")
        print(f"  feedback and remapping {case.over_chips(chip)}", flush=True)


def feedback_alone(case: Case, flaws: Imperfections, seed: int) -> float:
    """Algorithm 4 on the mapped targets, with no partner making up for a stuck cell."""
    net, programmer = case.blank(imperfections=flaws, seed=seed)
    pairs = zip(net.layers, programmer.target_fluxes(case.model), strict=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*stuck or cannot reach", tm.AccuracyWarning)
        programmer.write([layer.memristor.memductance(flux) for layer, flux in pairs])
    return case.score(net)


def writing(case: Case) -> None:
    """What the chip would go through, as opposed to how long the simulation takes."""
    for law in (tm.ArctanMemristor(), tm.HPMemristor()):
        for flaws in (None, Imperfections(variation=0.1, **STUCK, **NOISE)):
            net, programmer = case.blank(memristor=law, imperfections=flaws, seed=0)
            report = programmer.program(case.model)
            cells, reads = tm.summary(net).memristors, sum(part.reads for part in report.layers)
            print(
                f"{law!r}, {flaws or 'ideal'}\n  {report.chip_time:,.0f} s on the chip, with "
                f"pulses of {law.pulse_length:.3g} s; for each memristor "
                f"{report.pulses / cells:.1f} pulses and {reads / cells:,.0f} verifying reads",
                flush=True,
            )


def training(case: Case) -> None:
    flaws = Imperfections(read_noise=0.1)
    torch.manual_seed(0)
    aware = tm.noise_aware(copy.deepcopy(case.model), flaws)
    train(aware, case.digits, replace(RECIPES["tanh"], epochs=2, learning_rate=1e-3))
    print(f"{flaws}\n  plain {case.over_chips(flaws)}")
    print(
        f"  after two epochs of noise-aware training {replace(case, model=aware).over_chips(flaws)}"
    )


def wear(case: Case) -> None:
    net = case.convert(imperfections=Imperfections(offset=0.01, timing_skew=0.05))
    print(f"{net[1].imperfections}\n  written {case.score(net):.2f}")
    life = tm.lifetime(net, case.digits.train_images[:32], tolerance=0.1)
    print(f"  outputs 10% off after an estimated {life.inferences:.0f} inferences")
    tm.stream(net, case.digits.train_images[:600])
    print(f"  after a stream of 600 images {case.score(net):.2f}")
    tm.Programmer(net, progress=False).refresh()
    print(f"  refreshed {case.score(net):.2f}")


def wires(case: Case) -> None:
    options = {"memristor": tm.HPMemristor(), "tile": (128, 128), "engine": "closed_form"}
    for ohms in (1.0, 2.0):
        options["imperfections"] = Imperfections(wire_resistance=ohms)
        modes = {
            "open loop": {"write": False},
            "written": {},
            "compensated": {"compensate_wires": True},
        }
        scores = (
            f"{name} {case.score(case.convert(**options, **mode)):.2f}"
            for name, mode in modes.items()
        )
        print(f"{ohms} Ω per segment: {', '.join(scores)}", flush=True)


def energy(case: Case) -> None:
    for law in (tm.ArctanMemristor(), tm.HPMemristor()):
        nets = [case.convert(memristor=law, mapping=mapping) for mapping in ("centred", "low")]
        for tau in (None, SHORT_TAU) if isinstance(law, tm.HPMemristor) else (None,):
            centred, low = (
                tm.cost(tm.configure(net, tau=tau), case.digits.test_images[:1000]) for net in nets
            )
            print(
                f"{law!r}, τ = {nets[0].tau:.3g} s, an inference of {centred.latency:.3g} s: "
                f"centred {centred.energy:.3g} J, low {low.energy:.3g} J, "
                f"saves {1 - low.energy / centred.energy:.0%}"
            )


def spice(case: Case) -> None:
    if not shutil.which("ngspice"):
        print("not run: ngspice is not installed")
        return
    net = trained("paper", case.digits).to_memristive(**RECIPES["paper"].conversion)
    image = case.digits.test_images[:1]
    start = time.perf_counter()
    ours = net(image)[0]
    middle = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "net.cir").write_text(tm.to_spice(net, image))
        log = subprocess.run(["ngspice", "-b", path], capture_output=True, text=True, check=True)
    end = time.perf_counter()
    theirs = torch.tensor([float(v) for v in re.findall(r"(?m)^y\d+\s*=\s*(\S+)", log.stdout)])
    print(f"the paper's network, τ = 5, a {case.digits.test_labels[0]}:")
    print(f"  ODE engine: {ours.argmax()} in {middle - start:.2f} s, its kernels' set-up included")
    print(f"  ngspice: {theirs.argmax()} in {end - middle:.0f} s")
    print(
        f"  outputs differ by {(ours - theirs).abs().max() / ours.abs().max():.1e} of the largest"
    )


SECTIONS = {
    section.__name__: section
    for section in (engines, devices, faults, writing, training, wear, wires, energy, spice)
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    add_data_arguments(parser)
    parser.add_argument("--curves", type=Path, nargs=2, metavar=("SET", "RESET"))
    on_real_devices = {
        "oxide": real_accuracy.oxide,
        "measured": lambda digits: real_accuracy.measured(digits, options.curves),
        "retention": real_accuracy.retention,
        "hermes": lambda digits: real_accuracy.retention(digits, ("hermes",)),
    }
    names = [*SECTIONS, *on_real_devices, *pretrained.NAMES]
    parser.add_argument("--chips", type=int, default=SEEDS, help="for each pretrained network")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    options = parser.parse_args()
    if set(options.only) - set(pretrained.NAMES):
        digits = load_digits(options.data, options.download)
        print(f"Data: {digits.source}")
    if set(options.only) & set(SECTIONS):
        case = Case(trained("tanh", digits), digits)
        print(f"784-256-128-10 tanh MLP, digital: {case.score(case.model):.2f}%")
    for name in options.only:
        print(f"\n[{name}]", flush=True)
        if name in pretrained.NAMES:
            pretrained.report(name, options.data, options.chips)
        else:
            SECTIONS[name](case) if name in SECTIONS else on_real_devices[name](digits)


if __name__ == "__main__":
    main()
