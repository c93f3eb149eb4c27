"""Accuracy of the calibrated ReLU MLP on devices with thresholds, and on measured chips."""

import copy
import functools
import statistics
import warnings
from dataclasses import replace
from pathlib import Path

import torch
from torch import nn

import torchmem as tm
from benchmarks import peers
from examples.mnist.data import Digits
from examples.mnist.models import accuracy, trained

OXIDE, DAY = tm.presets.oxide(), 86_400


@functools.cache
@torch.enable_grad()
def relu(digits: Digits) -> nn.Module:
    model = trained("relu", digits)
    print(f"784-256-128-10 ReLU MLP, digital: {score(model, digits):.2f}%")
    return model


@torch.no_grad()
def score(net: nn.Module, digits: Digits) -> float:
    return accuracy(net(digits.test_images), digits.test_labels)


def written(name: str, digits: Digits, remap: bool = True, **options: object) -> None:
    """Writes a new chip, as conversion does, and prints what that took and gave."""
    model, sample = relu(digits), digits.train_images[:1000]
    settings = {key: options.pop(key) for key in ("epsilon", "instrument") if key in options}
    net = model.to_memristive(write=False, calibration=sample, seed=0, **options)
    for layer in net.layers:
        layer.flux.zero_()
    programmer = tm.Programmer(net, progress=False, **settings)
    pairs = zip(net.layers, programmer.target_fluxes(model), strict=True)
    targets = [layer.memristor.memductance(flux) for layer, flux in pairs]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*stuck or cannot reach", tm.AccuracyWarning)
        report = programmer.program(model) if remap else programmer.write(targets)
    tm.calibrate(net, sample)
    errors = torch.cat([(part.memductance - part.target).flatten() for part in net.layers])
    epsilon = report.layers[0].epsilon
    within = f"{(errors.abs() <= epsilon).double().mean():.2%} truly within ε = {epsilon:.2g} S"
    print(
        f"{name}: {score(net, digits):.2f}%; {report.pulses_per_cell:.1f} pulses and "
        f"{report.reads_per_cell:.1f} reads a cell, {report.chip_time:.3g} s on the chip; "
        f"{f'{report.stuck:,} found stuck' if report.stuck else within}",
        flush=True,
    )
    if "tau" in options:
        cost = tm.cost(net, sample)
        print(f"  an inference takes {cost.latency:.3g} s and {cost.energy:.3g} J")


def oxide(digits: Digits) -> None:
    flaws = replace(OXIDE["imperfections"], dac_bits=None, adc_bits=None)
    device = {"memristor": OXIDE["memristor"]}
    written("ideal instrument", digits, imperfections=replace(flaws, read_noise=0), **device)
    device |= {key: OXIDE[key] for key in ("epsilon", "instrument")}
    written("8-bit instrument, 1% read noise", digits, imperfections=flaws, **device)
    stuck = replace(flaws, stuck_on=0.025, stuck_off=0.025)
    written("  5% stuck, not remapped", digits, False, imperfections=stuck, **device)
    written("  5% stuck, remapped", digits, imperfections=stuck, **device)
    written("presets.oxide()", digits, **OXIDE)


def measured(digits: Digits, files: list[Path] | None) -> None:
    if files is None:
        print("not run: give the SET and RESET files with --curves")
        return
    model = relu(digits)
    law = tm.PulsedMemristor.from_csv(*files, measured_at=0.1)
    net = model.to_memristive(law, calibration=digits.train_images[:1000], seed=0, progress=False)
    print(f"{law!r}: {score(net, digits):.2f}%\n{tm.summary(net)}")


@torch.no_grad()
def retention(digits: Digits, kinds: tuple[str, ...] = ("pcm", "rram"), chips: int = 10) -> None:
    """Accuracy and rms output error, both in per cent, as mean ± sd over chips."""
    model, images = relu(digits), digits.test_images
    wanted = model(images)

    def figures(nets: object) -> str:
        outputs = [net(images) for net in nets]
        scores = [accuracy(y, digits.test_labels) for y in outputs]
        errors = [float(100 * y.dist(wanted) / wanted.norm()) for y in outputs]
        return ", ".join(
            f"{statistics.mean(v):5.2f} ± {statistics.stdev(v):.2f}" for v in (scores, errors)
        )

    for kind in kinds:
        ages = (1, DAY, 2 * DAY) if kind == "rram" else (1, 3600, DAY, 365 * DAY)
        preset = getattr(tm.presets, kind)()
        if kind == "hermes":  # its cells alone
            preset = tm.presets.pcm() | {"statistics": preset["statistics"]}
        fresh = [model.to_memristive(seed=seed, **preset) for seed in range(chips)]
        for age in ages:
            aged = [tm.age(copy.deepcopy(net), age) for net in fresh]
            for fix in (False, True):
                ours = figures(map(tm.compensate_drift, aged) if fix else aged)
                try:
                    theirs = figures(peers.aged(kind, model, age, fix, s) for s in range(chips))
                except ImportError as error:
                    theirs = f"not run: {error}"
                name = f"{kind}, {age:,} s{', compensated' * fix}"
                print(f"{name:34}torchmem {ours}    aihwkit {theirs}", flush=True)
