"""Files in checkpoint format 3 open, whole. Running this module stores them anew."""

from pathlib import Path

import pytest
import torch
from torch import nn

import torchmem as tm

FOLDER = Path(__file__).parents[1] / "fixtures" / "format_3"
X = torch.linspace(0, 1, 48).view(6, 8).cos() * torch.arange(1, 9)
CHIPS = {
    "hermes": tm.presets.hermes(),
    "sliced": {
        "imperfections": tm.Imperfections(levels=4, dac_bits=6, adc_bits=8),
        "encoding": tm.Encoding(slices=2, input_bits=2),
        "tile": (8, 4),
    },
}


def new_model():
    return nn.Sequential(nn.Linear(8, 3), nn.ReLU(), nn.Linear(3, 2))


def observed(net):
    """Noise is left out, as it differs between machines."""
    return tm.to_digital(net)(X).detach(), tm.summary(net).crossbars[0].digital_operations


@pytest.mark.parametrize("name", CHIPS)
def test_a_state_dict_and_a_pickle_give_their_stored_outputs(name):
    stored = torch.load(FOLDER / f"{name}.pt", weights_only=False)
    fresh = new_model().to_memristive(**CHIPS[name], calibration=torch.ones(2, 8), write=False)
    fresh.load_state_dict(stored["state"])
    for net in (fresh, stored["net"]):
        outputs, operations = observed(net)
        torch.testing.assert_close(outputs, stored["outputs"])
        assert operations == stored["operations"]


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, options in CHIPS.items():
        model = new_model()
        net = model.to_memristive(**options, calibration=X, seed=0)
        tm.retune(tm.age(net, 86_400) if name == "hermes" else net, model, X)
        outputs, operations = observed(net)
        stored = {"state": net.state_dict(), "net": net, "outputs": outputs}
        torch.save(stored | {"operations": operations}, FOLDER / f"{name}.pt")
