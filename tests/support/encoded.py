"""A layer that needs an encoding, as a pretrained one does, and a chip to put it on."""

import torch
from torch import nn

import torchmem as tm

CHIP = tm.presets.pcm() | {
    "tile": (64, 32),
    "imperfections": tm.Imperfections(dac_bits=8, adc_bits=8),
}


def awkward_layer(samples=256):
    """Its rows and its inputs differ in size, and its inputs are far from zero."""
    layer, sizes = nn.Linear(48, 40), torch.logspace(-1, 0.5, 48)[torch.randperm(48)]
    layer.weight.data = torch.randn(40, 48) * torch.logspace(-1, 0, 40)[:, None] / sizes
    return layer, (2 + torch.randn(samples, 48)) * sizes


@torch.no_grad()
def rms_error(net, model, x):
    """The root mean square of the error, over the spread of the outputs."""
    wanted = model(x)
    return float((net(x) - wanted).norm() / (wanted - wanted.mean(0)).norm())
