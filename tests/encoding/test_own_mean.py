"""Taking each vector's own mean off, which ``centre="auto"`` does where vectors move as a whole."""

import copy

import pytest
import torch
from torch import nn

import torchmem as tm
from tests.support import relative_error
from tests.support.encoded import CHIP, rms_error

STEP = "each vector's mean taken off"


def filters(groups=1):
    """They nearly ignore brightness, and their images differ in little else."""
    model = nn.Conv2d(4, 16, 3, padding=1, padding_mode="reflect", groups=groups)
    model.weight.data -= 0.9 * model.weight.data.mean((1, 2, 3), keepdim=True)
    return model, 1 + 3 * torch.randn(24, 1, 1, 1) + 0.3 * torch.randn(24, 4, 6, 6)


def chip(model, x, encoding="auto", **options):
    return model.to_memristive(**CHIP | options, encoding=encoding, calibration=x, seed=0)


@pytest.mark.parametrize("groups", [1, 2])
def test_it_cuts_the_error_of_filters_on_bright_patches(groups):
    model, x = filters(groups)
    net, without = chip(model, x), chip(model, x, tm.Encoding(centre=True))
    assert STEP in repr(tm.summary(net))
    assert rms_error(net, model, x) < rms_error(without, model, x) / 3
    noise = torch.randn_like(x)
    assert STEP not in repr(tm.summary(chip(model, noise)))


@pytest.mark.parametrize("groups", [1, 2])
def test_it_is_exact_without_converters_and_to_digital_follows(groups):
    model, x = filters(groups)
    flaws = {"imperfections": tm.Imperfections(read_noise=1e-7), "write": False, "tile": (8, 16)}
    net = model.to_memristive(**flaws, encoding=tm.Encoding(clip=None), calibration=x)
    assert STEP in repr(tm.summary(net))
    assert relative_error(net(x), model(x)) < 1e-4

    net = tm.retune(tm.age(chip(model, x, imperfections=None), 1e7), model, x)
    assert relative_error(tm.to_digital(net)(x), net(x)) < 1e-4


def test_the_summary_counts_two_operations_for_each_input_and_output():
    model, x = filters()
    x = x + 5 * torch.randn(4, 1, 1)  # so that both chips centre each input
    nets = (chip(model, x, tm.Encoding(equalise=0.5, centre=centre)) for centre in ("auto", True))
    ours, without = (tm.summary(net).crossbars[0].digital_operations for net in nets)
    assert ours - without == 2 * 36 + 2 * 16


def test_checkpoints_load_into_chips_that_chose_otherwise():
    model, x = filters()
    nets = chip(model, x), chip(model, torch.randn_like(x))
    for source, other in (nets, nets[::-1]):
        (other := copy.deepcopy(other)).load_state_dict(source.state_dict())
        assert other(x).equal(source(x))
        assert other.state_dict().keys() == source.state_dict().keys()


def test_new_weights_bring_their_own_sums():
    model, x = filters()
    net, other = chip(model, x), nn.Conv2d(4, 16, 3, padding=1, padding_mode="reflect")
    tm.Programmer(net).program(other)
    assert rms_error(net, other, x) < 0.03


def test_spice_adds_the_mean_back(ngspice):
    model, x = nn.Linear(5, 2).double(), (4 * torch.randn(20, 1) + torch.rand(20, 5)).double()
    flaws = tm.Imperfections(dac_bits=4, adc_bits=16)
    net = model.to_memristive(imperfections=flaws, encoding="auto", calibration=x, write=False)
    assert STEP in repr(tm.summary(net))
    printed = ngspice(tm.to_spice(net, x[0]))
    assert [printed["y0"], printed["y1"]] == pytest.approx(net(x[0]).tolist(), abs=2e-4)
