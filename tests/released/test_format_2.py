"""Files in checkpoint format 2 open, whole. Running this module stores them anew."""

from pathlib import Path

import pytest
import torch
from torch import nn

import torchmem as tm

FOLDER = Path(__file__).parents[1] / "fixtures" / "format_2"
X = torch.linspace(0, 1, 12).view(3, 4)


def convert(name, **options):
    model = nn.Sequential(nn.Linear(4, 3), nn.ReLU(), nn.Linear(3, 2))
    return model.to_memristive(**getattr(tm.presets, name)(), calibration=X, **options)


def observed(net):
    """Noise is left out, as it differs between machines."""
    if net.layers[0].age is not None:
        net = tm.compensate_drift(net)
    return tm.to_digital(net)(X).detach(), [entry.pulses for entry in tm.summary(net).crossbars]


@pytest.mark.parametrize("name", ["oxide", "pcm"])
def test_a_state_dict_and_a_pickle_give_their_stored_outputs(name):
    stored = torch.load(FOLDER / f"{name}.pt", weights_only=False)
    fresh = convert(name, write=False)
    fresh.load_state_dict(stored["state"])
    for net in (fresh, stored["net"]):
        outputs, pulses = observed(net)
        torch.testing.assert_close(outputs, stored["outputs"])
        assert pulses == stored["pulses"]


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, net in (("oxide", convert("oxide")), ("pcm", tm.age(convert("pcm"), 3600))):
        torch.save({"state": net.state_dict(), "net": net}, path := FOLDER / f"{name}.pt")
        stored = torch.load(path, weights_only=False)
        outputs, pulses = observed(net)
        torch.save(stored | {"outputs": outputs, "pulses": pulses}, path)
