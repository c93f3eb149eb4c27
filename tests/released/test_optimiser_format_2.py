"""A run that was saved in ChipOptimizer's format 2 opens. Running this module stores it anew."""

import torch
from torch import nn

import torchmem as tm
from tests.released.test_optimiser_format_1 import PATH as FORMAT_1
from tests.released.test_optimiser_format_1 import train

PATH = FORMAT_1.with_name("optimiser_v2.pt")


def new_run():
    instrument = tm.Instrument(whole_pulses=True, pulse_voltages=(-2.4, 2), pulse_widths=2e-8)
    options = {"instrument": instrument, "imperfections": tm.Imperfections(variation=0.1)}
    net = nn.Linear(4, 2).to_memristive(tm.presets.oxide()["memristor"], write=False, **options)
    return net, tm.ChipOptimizer(net, torch.optim.SGD, "tiki-taka", lr=0.5)


def test_a_stored_run_of_tiki_taka_goes_on_as_it_did():
    stored, (net, optimiser) = torch.load(PATH, weights_only=True), new_run()
    net.load_state_dict(stored["net"])
    optimiser.load_state_dict(stored["optimiser"])
    torch.testing.assert_close(train(net, optimiser), stored["later"])


if __name__ == "__main__":
    torch.manual_seed(0)
    net, optimiser = new_run()
    train(net, optimiser)
    torch.save({"net": net.state_dict(), "optimiser": optimiser.state_dict()}, PATH)
    torch.save(torch.load(PATH) | {"later": train(net, optimiser)}, PATH)
