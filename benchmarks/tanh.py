"""The tanh MLP on the arctan law: the engines, programming, scaling, and other simulators."""

from collections.abc import Callable

import torch
from torch import nn

import torchmem as tm
from benchmarks import peers
from benchmarks.case import IMAGES, Case, Cases, row
from benchmarks.dense import dense_inference
from benchmarks.measure import against, once, peak_megabytes, seconds


def against_dense(case: Case, net: tm.MemristiveSequential, time: float, goal: str) -> None:
    """``time`` is torchmem's for one image."""
    few = case.images[:3]
    outputs: list[torch.Tensor] = []
    dense = min(once(lambda x=x: outputs.append(dense_inference(net, x))) for x in few)
    torch.testing.assert_close(torch.stack(outputs), net(few), rtol=0, atol=1e-2)
    row(
        "  dense, one flux per memristor",
        f"{1 / dense:.3g} images/s",
        f"{dense / time:.0f}× slower",
        goal,
    )


def engines(cases: Cases) -> None:
    case = cases["tanh"]
    row("digital", f"{seconds(case.digital):.3f} s")
    net = case.convert()
    time = case.report("ODE engine, default τ", lambda: net(case.images), "≤ 20, aim 10")
    against_dense(case, net, time / IMAGES, "≥ 500")
    net.solver = tm.Solver(method="dopri5")
    case.report("ODE engine, default τ, dopri5", lambda: net(case.images))

    long = case.convert(tau=5)
    time = seconds(lambda: long(case.images[:500])) / 500
    row("ODE engine, τ = 5", f"{1 / time:.3g} images/s")
    against_dense(case, long, time, "≥ 50, aim 500")

    net.engine = "closed_form"
    case.report("closed-form engine", lambda: net(case.images), "≤ 1.2, aim 1.0")
    peak = peak_megabytes(case.convert(), case.images)
    row("net(x) without no_grad, above the loaded process", f"{peak:.0f} MB", "", "≤ 1000, aim 200")


def programming(cases: Cases) -> None:
    case = cases["tanh"]
    case.report("converting and writing, adaptive controller", case.convert, "≤ 200, aim 20")
    case.report(
        "converting and writing, the paper's controller",
        lambda: case.convert(controller="proportional"),
        "≤ 200, aim 20",
    )
    case.report("reading", tm.Programmer(case.convert(), progress=False).read, "≤ 50, aim 10")


def imperfect(cases: Cases) -> None:
    case = cases["tanh"]
    flaws = tm.Imperfections(read_noise=0.02, dac_bits=8, adc_bits=8)
    net = case.convert(imperfections=flaws, calibration=case.images[:1000], engine="closed_form")
    case.report("closed form, read noise, 8-bit converters", lambda: net(case.images), "≤ 4")

    def wired() -> tm.MemristiveSequential:
        flaws = tm.Imperfections(wire_resistance=1.0)
        options = {"tile": (128, 128), "write": False, "engine": "closed_form"}
        return case.convert(memristor=tm.HPMemristor(), imperfections=flaws, **options)

    case.report("wires: convert, solve, evaluate", lambda: wired()(case.images), "≤ 300")
    solved = wired()
    case.report("wires: a later batch", lambda: solved(case.images), "≤ 2")


def scaling(cases: Cases) -> None:
    """Each figure is over ten times that of the small case, so that 1 is linear growth."""
    case = cases["tanh"]

    def time(name: str, large: Callable[[], object], small: Callable[[], object]) -> None:
        taken, ratio = against(large, lambda: [small() for _ in range(10)])
        row(f"  {name}", f"{taken:.3f} s", f"{ratio:.2f}× linear", "≤ 1")

    def memory(large: float) -> None:
        row("  memory of net(x)", f"{large:.0f} MB", f"{large / peak / 10:.2f}× linear", "≤ 1")

    net, many = case.convert(), torch.cat([case.images] * 10)
    peak = peak_megabytes(net, case.images)
    print("ten times the images")
    time("ODE engine", lambda: net(many), lambda: net(case.images))
    memory(peak_megabytes(net, case.images, repeat=10))

    # Every width but the output's grows by √10. Weights keep the signals at the same size.
    wide = nn.Sequential(
        *(nn.Linear(2482, 812), nn.Tanh(), nn.Linear(812, 406), nn.Tanh(), nn.Linear(406, 10))
    )
    with torch.no_grad():
        for new, old in zip(wide[::2], case.model[::2], strict=True):
            new.weight.normal_(0, old.weight.std() * (old.in_features / new.in_features) ** 0.5)
    big = Case(wide, case.images.repeat(1, 4)[:, :2482].contiguous())
    large = big.convert()
    print(f"{tm.summary(large).memristors / tm.summary(net).memristors:.1f} times the memristors")
    time("ODE engine", lambda: large(big.images), lambda: net(case.images))
    time("converting and writing", big.convert, case.convert)
    time("reading", *(tm.Programmer(n, progress=False).read for n in (large, net)))
    memory(peak_megabytes(large, big.images))


def others(cases: Cases) -> None:
    case = cases["tanh"]
    for name in peers.PEERS:
        try:
            analog = peers.convert(name, case.model)
        except ImportError as error:
            row(name, "not run", "", str(error))
        else:
            case.report(name, torch.no_grad()(lambda analog=analog: analog(case.images)))
