"""Small tasks and loops for the tests of learning on a chip."""

import torch
from torch import nn

import torchmem as tm

UPDATES = ["mixed", "verified", "outer"]
SGD = torch.optim.SGD


def blobs(samples=96, features=6, classes=3, dtype=torch.float32):
    generator = torch.Generator().manual_seed(1)
    labels = torch.arange(samples) % classes
    centres = torch.randn(classes, features, generator=generator)
    noise = torch.randn(samples, features, generator=generator)
    return (0.5 * centres[labels] + 0.15 * noise).to(dtype), labels


def loss_of(net, x, labels):
    return nn.functional.cross_entropy(net(x), labels)


def fit(net, optimiser, x, labels, steps=1):
    """Returns the loss after the last step."""
    for _ in range(steps):
        optimiser.zero_grad()
        loss_of(net, x, labels).backward()
        optimiser.step()
    with torch.no_grad():
        return float(loss_of(net, x, labels))


def push(optimiser, layer, steps):
    """Have plain SGD at a rate of 1 move the layer's weights by ``steps``."""
    optimiser.zero_grad()
    weight = dict(layer.named_parameters())["weight"]
    weight.grad = -torch.as_tensor(steps).to(weight).expand_as(weight).clone()
    optimiser.step()


def one_layer(weights, **options):
    """A crossbar without a bias that is set to ``weights``, in float64."""
    weights = torch.as_tensor(weights, dtype=torch.float64)
    linear = nn.Linear(*weights.shape[::-1], bias=False, dtype=torch.float64)
    linear.weight.data.copy_(weights)
    return tm.to_memristive(linear, **{"write": False, "seed": 0} | options)


def quantum(layer):
    """What a weight moves for one pulse, at the default ε."""
    low, high = layer.memristor.working_range
    return float(layer.gain) * (high - low) / 50
