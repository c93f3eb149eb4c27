"""Beyond the easy case: ReLU, the HP law, imperfect chips, small batches, BERT's size."""

import warnings

import numpy as np
import torch
from torch import nn

import torchmem as tm
from benchmarks import peers
from benchmarks.case import Case, Cases, row
from benchmarks.measure import against, peak_of_writing

HP = tm.HPMemristor()
FAULTY = {"imperfections": tm.Imperfections(variation=0.1, stuck_on=0.01, read_noise=0.02)}


def defaults(cases: Cases) -> None:
    relu, tanh = cases["relu"], cases["tanh"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for name, options, goal in (
            ("ReLU MLP, uncalibrated", {}, "≤ 30, aim 12"),
            ("  on the HP law", {"memristor": HP}, "≤ 60, aim 25"),
            ("  and calibrated", {"memristor": HP, "calibration": relu.images[:1000]}, ""),
        ):
            net = relu.convert(**options)
            relu.report(name, lambda net=net: net(relu.images), goal)
    net = tanh.convert()
    tanh.report("cost of the tanh MLP", lambda: tm.cost(net, tanh.images), "≤ 150, aim 50")


def writes(cases: Cases) -> None:
    relu = cases["relu"]
    relu.report(
        "ReLU MLP, HP, variation, stuck cells, read noise",
        lambda: relu.convert(memristor=HP, seed=0, **FAULTY),
        "≤ 200, aim 50",
    )
    flaws = tm.Imperfections(variation=0.1, wire_resistance=1.0, dac_bits=8, adc_bits=8)
    tiled = {"imperfections": flaws, "tile": (128, 128), "calibration": relu.images[:1000]}
    relu.report(
        "ReLU MLP, HP, variation, wires, tiles, converters",
        lambda: relu.convert(memristor=HP, seed=0, **tiled),
        "≤ 500, aim 150",
    )


def other_writes(cases: Cases) -> None:
    """The first of those chips. The MLPs have the ReLU MLP's weights, which is all a write sees."""
    lenet, relu = cases["lenet"], cases["relu"]
    lenet.report("LeNet-5", lambda: lenet.convert(memristor=HP, seed=0, **FAULTY))
    pulses = np.arange(101)
    curve = tm.TabulatedMemristor(1e-3 * pulses, 1e-6 * (32 - 30 * np.exp(-pulses / 35)))
    for name, activation, law in (
        ("GELU MLP", nn.GELU, HP),
        ("sigmoid MLP", nn.Sigmoid, HP),
        ("tanh MLP", nn.Tanh, HP),
        ("ReLU MLP, a tabulated law", nn.ReLU, curve),
    ):
        modules = (activation() if isinstance(m, nn.ReLU) else m for m in relu.model)
        case = Case(nn.Sequential(*modules), relu.images)
        case.report(name, lambda case=case, law=law: case.convert(memristor=law, seed=0, **FAULTY))


@torch.no_grad()
def small_batches(cases: Cases) -> None:
    case = cases["tanh"]
    forms = {"closed form": case.convert(engine="closed_form")}
    for name in ("aihwkit, perfect forward", "aihwkit-lightning, default"):
        try:
            forms[name] = peers.convert(name, case.model)
        except ImportError as error:
            row(name, "not run", "", str(error))
    for size, goal in ((64, "≤ aihwkit, aim lightning"), (1, "≤ 6, aim 2")):
        batches = case.images.split(size)[:100]
        for name, form in forms.items():
            time, ratio = against(
                lambda form=form, batches=batches: [form(x) for x in batches],
                lambda batches=batches: [case.model(x) for x in batches],
                budget=1.5,
            )
            ours = goal * (name == "closed form")
            row(f"{name}, batch of {size}", f"{1e4 * time:.0f} µs", f"{ratio:.3g}× digital", ours)


def memory(_: Cases) -> None:
    weights, peak = peak_of_writing(bert_sized)
    row(
        "writing and running 85 million weights",
        f"{peak:.0f} MB",
        f"{peak / weights:.1f}× weights",
        "≤ 10, aim 5",
    )


class Layers(nn.ModuleList):
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        for layer in self:
            x = layer(x).tanh()
        return x


def bert_sized() -> tuple[nn.Module, torch.Tensor]:
    """The 72 linear layers of BERT-base, each called on its own, and 128 tokens."""
    block = [(768, 768)] * 4 + [(768, 3072), (3072, 768)]
    return Layers(nn.Linear(*shape) for shape in block * 12), torch.randn(128, 768)
