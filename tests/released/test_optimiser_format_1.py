"""A run that was saved in ChipOptimizer's format 1 goes on. Running this module stores it anew."""

from pathlib import Path

import torch
from torch import nn

import torchmem as tm

PATH = Path(__file__).parents[1] / "fixtures" / "optimiser_v1.pt"
X = torch.linspace(0, 1, 12).view(3, 4)


def new_run():
    model = nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 2))
    flaws = tm.Imperfections(variation=0.1)
    net = model.to_memristive(tm.HPMemristor(), imperfections=flaws, engine="closed_form")
    return net, tm.ChipOptimizer(net, torch.optim.Adam, lr=0.01)


def train(net, optimiser):
    for _ in range(3):
        optimiser.zero_grad()
        net(X).square().sum().backward()
        optimiser.step()
    return net(X).detach(), [layer.pulses for layer in optimiser.cost.layers]


def test_a_stored_run_goes_on_as_it_did():
    stored, (net, optimiser) = torch.load(PATH, weights_only=True), new_run()
    net.load_state_dict(stored["net"])
    optimiser.load_state_dict(stored["optimiser"])
    torch.testing.assert_close(train(net, optimiser), stored["later"])


if __name__ == "__main__":
    torch.manual_seed(0)
    net, optimiser = new_run()
    train(net, optimiser)
    torch.save({"net": net.state_dict(), "optimiser": optimiser.state_dict()}, PATH)
    torch.save(torch.load(PATH, weights_only=True) | {"later": train(net, optimiser)}, PATH)
