"""Each imperfection against its definition."""

import copy
import math

import pytest
import torch
from scipy import stats
from torch import nn

import torchmem as tm
from tests.support import Functional, blank, mlp, relative_error, scramble, state_of, unchanged
from torchmem import Imperfections
from torchmem.programming import Paths, SimulatedChip


def chip(*widths, seed=0, **flaws):
    return tm.set_imperfections(scramble(blank(*widths), closed=1), Imperfections(**flaws), seed)


def is_standard_normal(values):
    return stats.kstest(values.flatten().numpy(), "norm").pvalue > 1e-3


def test_variation_is_log_normal():
    (layer,) = chip(200, 100, variation=0.7)
    assert is_standard_normal((layer.memductance / (2 + layer.flux.atan())).log() / 0.7)
    assert layer.memductance.min() > 0


def test_stuck_cells_are_at_the_ends_in_the_given_fractions_and_never_move():
    net = chip(200, 100, stuck_on=0.02, stuck_off=0.05)
    trace = net.simulate(torch.ones(200).double(), [0, 0.05])
    for end, fraction in zip(tm.ArctanMemristor.bounds, (0.05, 0.02), strict=True):
        there = net[0].memductance == end
        assert stats.binomtest(int(there.sum()), there.numel(), fraction).pvalue > 1e-3
        assert (trace.memductance(0)[1][there] == end).all()


def test_write_noise_is_relative_to_the_flux_that_a_pulse_moves():
    net = chip(200, 100, write_noise=0.1)
    before, terminals = net[0].flux.clone(), SimulatedChip(net)
    paths = Paths(torch.ones(201, 200).nonzero())
    voltages = torch.randn(len(paths), dtype=torch.float64)
    terminals.pulse(paths, voltages, 0.3)
    terminals.store()
    moved = (net[0].flux - before).T.flatten()
    assert is_standard_normal((moved / (0.3 * voltages) - 1) / 0.1)


@pytest.mark.parametrize("engine", ["ode", "closed_form"])
def test_read_noise_is_distributed_as_independent_noise_on_every_cell(engine):
    net = tm.configure(chip(5, 4, 3, read_noise=0.1), engine=engine)
    x = signal = torch.randn(5).double().expand(6000, 5)
    for layer in net:
        layer.gain.fill_(0.3)
        cells = layer.memductance * nn.functional.pad(signal, (0, 1), value=1)[:, None]
        rows = (cells * (1 + 0.1 * torch.randn_like(cells))).sum(-1)
        signal = (0.3 * torch.sub(*rows.chunk(2, 1))).tanh()
    output = net(x)
    for got, wanted in zip(output.T, signal.T, strict=True):
        assert stats.ks_2samp(got, wanted).pvalue > 1e-3
    assert not torch.equal(net(x), output)


@pytest.mark.parametrize("repeats", [1, 25])
def test_the_programmers_reads_are_noisy_and_average_down(repeats):
    net = chip(200, 100, read_noise=0.05)
    (found,) = tm.Programmer(net).read(repeats)
    assert is_standard_normal((found / net[0].memductance - 1) / 0.05 * math.sqrt(repeats))


def test_no_read_gives_a_memductance_of_zero_or_less():
    assert all(found.min() > 0 for found in tm.Programmer(chip(30, 30, 30, read_noise=1)).read())


@pytest.mark.parametrize("engine", ["ode", "closed_form"])
def test_converters_round_to_the_calibrated_ranges(engine):
    model, x = mlp(6, 5, 4).double(), 3 * torch.rand(50, 6).double()
    flaws = Imperfections(dac_bits=3, adc_bits=4)
    net = model.to_memristive(imperfections=flaws, calibration=x, engine=engine, write=False)
    step_in, step_out = x.max() / 7, model(x).abs().max().detach() / 7
    beyond = 2 * x - 1
    entered = (beyond / step_in).round().clamp(0, 7) * step_in
    wanted = (model(entered) / step_out).round().clamp(-7, 7) * step_out
    assert relative_error(net(beyond), wanted) < 1e-9
    beyond.requires_grad_()
    (got,), (straight,) = (torch.autograd.grad(f(beyond).sum(), beyond) for f in (net, model))
    assert relative_error(got, straight) < 1e-9
    with pytest.raises(ValueError, match="must be finite"):
        net(x / 0)


def test_a_signed_input_gets_a_signed_converter():
    layer = nn.Linear(1, 1, bias=False).double()
    layer.weight.data.fill_(1)
    x = torch.linspace(-2, 2, 1001).double()[:, None]
    net = layer.to_memristive(imperfections=Imperfections(dac_bits=3), calibration=x, write=False)
    assert net(x).unique().tolist() == pytest.approx([2 * level / 3 for level in range(-3, 4)])


def test_converters_need_calibration():
    with pytest.raises(ValueError, match=r"layer '0' has converters without ranges.*calibration="):
        mlp(2, 2).to_memristive(imperfections=Imperfections(adc_bits=8))


@pytest.mark.parametrize("flaw", ["offset", "timing_skew"])
def test_the_closed_form_refuses_what_makes_it_inexact(flaw):
    flaws = Imperfections(**{flaw: 0.01})
    with pytest.raises(ValueError, match=f"closed form does not hold.*{flaw}"):
        mlp(2, 2, 2).to_memristive(imperfections=flaws, engine="closed_form")
    net = mlp(2, 2, 2).to_memristive(imperfections=flaws)
    net.engine = "closed_form"
    with pytest.raises(ValueError, match="engine='ode'"):
        net(torch.ones(2))


def test_a_convolution_feels_its_imperfections_patch_by_patch():
    conv, x = (
        nn.Conv2d(4, 6, (2, 3), (2, 1), 1, (1, 2), groups=2).double(),
        torch.randn(2, 4, 5, 7).double(),
    )
    flaws = Imperfections(timing_skew=0.3, offset=0.1, variation=0.1)
    layer = conv.to_memristive(imperfections=flaws, tau=1, write=False)
    output = layer(x)
    assert output.shape == conv(x).shape
    patches = nn.functional.unfold(x, (2, 3), (1, 2), 1, (2, 1)).mT.unflatten(-1, (2, -1))
    for group in range(2):
        signals = nn.functional.pad(patches[:, :, group], (0, 1), value=1)[:, :, None]
        rows = torch.arange(12).view(2, 2, 3)[:, group].flatten()
        cells = layer.variation[rows] * (2 + (layer.flux[rows] + 0.3 * signals).atan()) * signals
        wanted = layer.gain * torch.sub(*cells.sum(-1).chunk(2, -1)) + 0.1
        assert relative_error(output[:, 3 * group : 3 * group + 3].flatten(2).mT, wanted) < 1e-8


def test_drift_is_a_power_law_that_adds_up_and_a_write_restarts():
    net = chip(4, 3, drift=0.05)
    before = net[0].memductance
    tm.age(tm.age(net, 400), 599)
    torch.testing.assert_close(net[0].memductance, before * 1000**-0.05)
    tm.Programmer(net, 1e-9).write_cell(0, 1, 1, 2.0)
    tm.age(net, 9)
    assert float(net[0].memductance[1, 1]) == pytest.approx(2 * 10**-0.05)
    assert float(net[0].memductance[0, 0]) == pytest.approx(float(before[0, 0]) * 1009**-0.05)
    assert tm.age(net, 1e30)[0].memductance.min() > tm.ArctanMemristor.bounds[0]


def test_ageing_needs_drift_and_a_time():
    with pytest.raises(ValueError, match="does not drift"):
        tm.age(blank(2, 2), 10)
    with pytest.raises(ValueError, match="seconds"):
        tm.age(chip(2, 2, drift=0.1), -1)


EVERYTHING = Imperfections(
    **dict.fromkeys(("variation", "stuck_on", "stuck_off", "write_noise", "read_noise"), 0.05),
    **dict.fromkeys(("offset", "timing_skew", "drift"), 0.01),
    dac_bits=8,
    adc_bits=8,
)


def everything(model, x, seed):
    return model.to_memristive(imperfections=EVERYTHING, seed=seed, calibration=x, exclude="norm")


def test_one_seed_gives_one_chip_without_the_global_generator():
    model, x = Functional(), torch.randn(8, 2, 4)
    random_state = torch.get_rng_state()
    first, again, other, unseeded = (everything(model, x, seed) for seed in (1, 1, 2, None))
    assert unchanged(again, state_of(first))
    assert torch.equal(first(x), again(x))
    assert torch.equal(copy.deepcopy(first)(x), again(x))
    assert not torch.equal(other.conv.variation, first.conv.variation)
    assert not torch.equal(unseeded.conv.variation, everything(model, x, None).conv.variation)
    assert unchanged(again, state_of(first))
    assert torch.equal(torch.get_rng_state(), random_state)


def test_one_imperfection_does_not_change_the_draw_of_another():
    alone, beside = chip(9, 9, variation=0.1), chip(9, 9, variation=0.1, stuck_on=0.2)
    assert torch.equal(alone[0].variation, beside[0].variation)


def test_a_checkpoint_restores_the_chip_and_can_take_it_away_again(tmp_path):
    x = torch.randn(8, 2, 4)
    net = tm.age(everything(Functional(), x, seed=3), 50)
    torch.save(net.state_dict(), tmp_path / "chip.pt")
    fresh = Functional().to_memristive(exclude="norm")
    ideal, ideal_output = state_of(fresh), fresh(x)
    fresh.load_state_dict(torch.load(tmp_path / "chip.pt", weights_only=True))
    assert fresh.conv.imperfections == EVERYTHING
    assert unchanged(fresh.half().float().conv, state_of(net.conv))
    assert torch.equal(fresh(x), net(x))
    fresh.load_state_dict(ideal)
    assert fresh.conv.stuck is None
    assert torch.equal(fresh(x), ideal_output)


def test_an_edit_of_the_chips_buffers_is_noticed():
    net, x = chip(3, 3, variation=0.1, stuck_on=0.1), torch.ones(3).double()
    outputs = [net(x)]
    net[0].variation.data[0] *= 1.1
    outputs.append(net(x))
    net[0].stuck.data[1] = -1
    assert len({tuple(y.tolist()) for y in [*outputs, net(x)]}) == 3


@pytest.mark.parametrize(
    "flaw",
    [
        {"variation": -0.1},
        {"stuck_on": 5},
        {"stuck_on": 0.6, "stuck_off": 0.6},
        {"read_noise": math.nan},
        {"dac_bits": 7.5},
        {"adc_bits": 0},
        {"wire_resistance": math.inf},
        {"offset": "1 mV"},
    ],
)
def test_impossible_imperfections_are_refused(flaw):
    with pytest.raises((TypeError, ValueError), match=next(iter(flaw))):
        Imperfections(**flaw)
