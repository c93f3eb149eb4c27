"""Devices with thresholds, a noisy, quantised ResNet-18, and the bill for GPT-2."""

import torch

import torchmem as tm
from benchmarks import peers
from benchmarks.case import Case, Cases, row
from benchmarks.measure import against

OXIDE = tm.presets.oxide()


def thresholds(cases: Cases) -> None:
    relu = cases["relu"]
    common = {"calibration": relu.images[:1000], "seed": 0}
    flaws = tm.Imperfections(variation=0.1, threshold_variation=0.1, write_noise=0.3)
    oxide = {"memristor": OXIDE["memristor"], "imperfections": flaws, **common}
    relu.report("writing the ReLU MLP, oxide device", lambda: relu.convert(**oxide), "≤ 200")
    net = relu.convert(**oxide)
    relu.report("  inference", lambda: net(relu.images), "≤ 2")
    bent = relu.convert(memristor=tm.YakopcicMemristor(), write=False, **common)
    relu.report("  inference with Yakopcic currents", lambda: bent(relu.images), "≤ 3")
    relu.report("drawing it with presets.pcm()", lambda: relu.convert(**tm.presets.pcm()))


@torch.no_grad()
def resnet(_: Cases) -> None:
    """Random weights and 16 random images of 224×224, since neither changes the work."""
    from torchvision.models import resnet18

    torch.manual_seed(0)
    case = Case(resnet18().eval(), torch.randn(16, 3, 224, 224))
    flaws = tm.Imperfections(read_noise=0.02, dac_bits=8, adc_bits=8)
    options = {"tile": (256, 256), "exclude": torch.nn.BatchNorm2d, "write": False}
    net = case.convert(imperfections=flaws, calibration=case.images, **options)
    name = "ResNet-18, read noise, 8-bit converters, tiles"
    case.report(name, lambda: net(case.images), "≤ 3.5, aim 2", budget=30)
    encoded = case.convert(imperfections=flaws, calibration=case.images, encoding="auto", **options)
    case.report('  with encoding="auto"', lambda: encoded(case.images), "< aihwkit")
    try:
        analog = peers.convert(name := "aihwkit, default noisy forward", case.model)
    except ImportError as error:
        row(name, "not run", "", str(error))
    else:
        case.report(name, lambda: analog(case.images))


def bill(_: Cases) -> None:
    """Random weights and 32 random tokens. The head stays digital."""
    name = "the bill for GPT-2 on presets.hermes()"
    try:
        from transformers import GPT2Config, GPT2LMHeadModel
    except ImportError as error:
        row(name, "not run", "", str(error))
        return
    torch.manual_seed(0)
    model, x = GPT2LMHeadModel(GPT2Config()).eval(), torch.randint(50_000, (1, 32))
    digital = "lm_head", torch.nn.Embedding, torch.nn.LayerNorm
    net = model.to_memristive(include="all", exclude=digital, calibration=x, **tm.presets.hermes())
    time, ratio = against(
        lambda: tm.cost(net, x, technology=tm.Technology()), lambda: tm.cost(net, x)
    )
    row(name, f"{time:.3g} s", f"{ratio:.3g}× plain cost", "≤ 2")
