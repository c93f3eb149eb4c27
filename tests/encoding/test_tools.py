"""Every tool on a chip with an encoding, and ``retune``."""

import copy
import pickle

import pytest
import torch
from torch import nn

import torchmem as tm
from tests.support import relative_error
from tests.support.encoded import CHIP, awkward_layer, rms_error
from torchmem import Encoding, Imperfections

YEAR = 365 * 86_400


def network():
    first, x = awkward_layer()
    return nn.Sequential(first, nn.ReLU(), nn.Linear(40, 24), nn.Tanh(), nn.Linear(24, 8)), x


def chip(model, x, encoding="auto", **options):
    return model.to_memristive(**CHIP | {"seed": 0} | options, encoding=encoding, calibration=x)


def same_state(ours, theirs):
    return all(map(torch.equal, ours.state_dict().values(), theirs.state_dict().values()))


@pytest.mark.parametrize("seconds", [0, YEAR])
@pytest.mark.parametrize("size", [1024, 32])
def test_retuning_gives_the_digital_means_and_spreads_without_a_pulse(seconds, size):
    model, x = awkward_layer(samples=1024)
    net = tm.age(chip(model, x, Encoding(centre=False)), seconds)
    before, flux = tm.compensate_drift(copy.deepcopy(net)), net.flux.clone()
    assert tm.retune(net, model, list(x.split(size))) is net
    assert net.flux.equal(flux)
    y, wanted = net(x), model(x).detach()
    assert ((y.mean(0) - wanted.mean(0)).abs() < 0.01 * wanted.std(0)).all()
    torch.testing.assert_close(y.std(0), wanted.std(0), rtol=0.01, atol=0)
    assert rms_error(net, model, x) < 0.7 * rms_error(before, model, x)
    assert relative_error(tm.to_digital(net)(x), y) < 0.05


def test_retuning_helps_a_deep_and_a_grouped_network_on_other_inputs():
    model = nn.Sequential(
        nn.Conv1d(8, 16, 3, groups=2),
        nn.ReLU(),
        nn.Conv1d(16, 16, 3),
        nn.ReLU(),
        nn.Conv1d(16, 4, 1),
    )
    x, others = torch.rand(2, 16, 8, 20)
    net = tm.compensate_drift(tm.age(chip(model, x), YEAR))

    def offsets():
        return (net(others) - model(others)).mean((0, 2)).norm()

    before = rms_error(net, model, others), offsets()
    tm.retune(net, model, x)
    assert rms_error(net, model, others) < before[0]
    assert offsets() < before[1] / 2


@pytest.mark.parametrize("size", [16, 1])
def test_retuning_on_few_samples_does_not_fit_their_chance(size):
    model, (x, others) = nn.Linear(64, 300), torch.randn(2, 500, 64)
    net = tm.compensate_drift(tm.age(chip(model, x, Encoding(centre=False)), YEAR))
    naive = model(x[:16]).std(0) / net(x[:16]).std(0)
    tm.retune(net, model, list(x[:16].split(size)))
    factors = net.encoding_tuning[0]
    right = model(others).std(0) / (net(others).std(0) / factors)
    assert (factors != 1).all()
    assert (factors - right).norm() < 0.7 * (naive - right).norm()


def test_retuning_leaves_a_chip_that_it_cannot_better():
    model, x = network()
    model.register_forward_hook(lambda _, args, y: args[0])
    net = tm.age(chip(model, x), YEAR)
    before = copy.deepcopy(net)
    tm.retune(net, model, x)
    assert all(map(torch.equal, net.buffers(), before.buffers()))


def test_compensating_again_keeps_the_tuning_and_a_refresh_takes_it_back():
    model, x = network()
    net = chip(model, x)
    new = rms_error(net, model, x)
    tuned = rms_error(tm.retune(tm.age(net, YEAR), model, x), model, x)
    assert rms_error(tm.compensate_drift(net), model, x) == pytest.approx(tuned, rel=1e-3)
    tm.Programmer(net).refresh()
    assert (net[0].encoding_tuning == torch.tensor([[1], [0]])).all()
    assert rms_error(net, model, x) == pytest.approx(new, rel=0.3)


@pytest.mark.parametrize("count", [0, 3, 20])
def test_retuning_on_too_few_different_samples_warns_and_changes_nothing(count):
    model, x = network()
    net = chip(model, x)
    before = copy.deepcopy(net)
    with pytest.warns(UserWarning, match="give it more samples"):
        tm.retune(net, model, x[:1].repeat(count, 1))
    assert all(map(torch.equal, net.buffers(), before.buffers()))


def test_one_sample_is_not_centred_to_nothing():
    torch.manual_seed(0)
    model, x = nn.Linear(64, 48), torch.rand(32, 64)
    options = tm.presets.hermes() | {"calibration": x[:1], "seed": 0}
    net = model.to_memristive(**options)
    with pytest.warns(tm.AccuracyWarning, match="only zeros"):
        centred = model.to_memristive(**options, encoding=Encoding(centre=True))
    assert rms_error(net, model, x) < rms_error(centred, model, x) / 2


def test_retuning_towards_another_model_warns():
    model, x = network()
    net = chip(model, x)
    with pytest.warns(tm.AccuracyWarning, match="programmed with other weights"):
        tm.retune(net, network()[0], x)


def test_calibration_on_zeros_warns():
    with pytest.warns(tm.AccuracyWarning, match="only zeros"):
        chip(nn.Linear(8, 4), torch.zeros(3, 8))


def test_retuning_refuses_by_name_and_changes_nothing():
    model, x = network()
    with pytest.raises(ValueError, match='convert it with encoding="auto"'):
        tm.retune(model.to_memristive(), model, x)
    net = tm.age(chip(model, x), YEAR)
    before = copy.deepcopy(net)
    with pytest.raises(ValueError, match="must be finite"):
        tm.retune(net, model, [x, x / 0])
    assert same_state(net, before)


@pytest.mark.parametrize("ranging", ["vector", "static"])
def test_a_checkpoint_loads_without_calibration_data(ranging):
    model, x = network()
    encoding = Encoding(copies=2, input_bits=2, ranging=ranging)
    net = tm.retune(tm.age(chip(model, x, encoding), 3600), model, x)
    blank = chip(network()[0], None, encoding, write=False, seed=5)
    blank.load_state_dict(net.state_dict())
    for other in (blank, pickle.loads(pickle.dumps(net))):
        assert other(x).equal(net(x))
        assert repr(tm.summary(other)) == repr(tm.summary(net))
    for encoding in (None, "auto"):
        other = chip(model, x, encoding, imperfections=Imperfections())
        with pytest.raises(tm.CheckpointError, match="copies·slices = 2"):
            other.load_state_dict(net.state_dict())


def test_new_weights_are_written_with_the_inputs_steps_kept():
    model, x = awkward_layer()
    net = tm.retune(chip(model, x), model, x)
    means, other = net.encoding_means.clone(), copy.deepcopy(model)
    other.weight.data = 5 * model.weight.data.flip(0)
    tm.Programmer(net).program(other)
    assert net.encoding_means.equal(means)
    assert rms_error(net, other, x) == pytest.approx(rms_error(chip(other, x), other, x), rel=0.2)


def test_the_summary_counts_what_is_digital_and_compare_sees_every_layer():
    model, x = network()
    fixed = Encoding(centre=True, equalise=0.5, copies=2, input_bits=4)
    net = chip(model, x, per_layer={"0": {"encoding": fixed}, "4": {"encoding": None}})
    first, _, last = (found := tm.summary(net)).crossbars
    # 48 inputs of 4 steps and 2 digits; 2·40 rows on 2 tiles, twice; and 40 outputs.
    assert first.digital_operations == 48 * (4 + 2) + 2 * (80 * 2 * 2) + 40
    assert (first.rows, first.weights, last.encoding) == (160, 48 * 40, None)
    assert "centred, equalised by 0.5, ranged, 4 bits at a time, 2 copies" in repr(found)
    assert "Digital: the encoding of 2 crossbars" in repr(found)
    layers = tm.compare(model, net, x).layers
    assert [layer.calls for layer in layers] == [1, 1, 1]
    assert layers[0].own_error == pytest.approx(relative_error(net[0](x), model[:2](x)))


def test_the_ode_engine_integrates_an_encoded_layer_and_spice_agrees(ngspice):
    model, x = nn.Sequential(nn.Linear(5, 2), nn.Tanh()).double(), 4 * torch.rand(9, 5).double()
    flaws = Imperfections(wire_resistance=20.0, dac_bits=8, adc_bits=16)
    options = {"imperfections": flaws, "tile": (4, 3), "calibration": x, "write": False}
    net = model.to_memristive(tm.HPMemristor(), encoding=Encoding(copies=2), **options)
    printed, y = ngspice(tm.to_spice(net, x[0])), net(x[0])
    assert [printed["y0"], printed["y1"]] == pytest.approx(y.tolist(), abs=2e-4)
    assert printed["energy"] == pytest.approx((cost := tm.cost(net, x[0])).total_energy, rel=1e-3)
    assert cost.max_excursion > 0
    voltages = tm.simulate(net, x).voltages(0)
    assert voltages.abs().amax((0, 2)).tolist() == pytest.approx([net[0].read_voltage] * 9)
    serial = model.to_memristive(tm.HPMemristor(), encoding=Encoding(input_bits=1), **options)
    with pytest.raises(ValueError, match="input_bits"):
        tm.to_spice(serial, x[0])


def test_the_optimiser_refuses_an_encoded_layer_and_trains_the_others():
    model, x = network()
    net = model.to_memristive(encoding="auto", per_layer={"4": {"encoding": None}})
    with pytest.raises(ValueError, match="layer '0' has an encoding"):
        tm.ChipOptimizer(net, torch.optim.SGD, lr=0.1)
    optimiser = tm.ChipOptimizer(net, torch.optim.SGD, params=lambda n: n[-1].parameters(), lr=0.05)
    (before := net(x).square().mean()).backward()
    optimiser.step()
    assert net(x).square().mean() < before


@pytest.mark.parametrize("convolution", [False, True])
@pytest.mark.parametrize("encoding", [Encoding(), Encoding(copies=2, input_bits=2), None], ids=repr)
def test_noise_aware_training_feels_the_errors_of_the_chip(encoding, convolution):
    model, x = awkward_layer()
    if convolution:
        model, x = nn.Conv1d(16, 32, 3, groups=2), x.view(16, 16, 48)
    flaws = Imperfections(dac_bits=6, adc_bits=8, adc_range=12, output_noise=0.1, read_noise=0.05)
    options = CHIP | {"imperfections": flaws, "encoding": encoding}
    chips = (model.to_memristive(**options, calibration=x, seed=seed) for seed in range(5))
    wanted = sum(rms_error(net, model, x) for net in chips)
    trained = tm.noise_aware(
        copy.deepcopy(model), **options, **({} if encoding else {"clip": None})
    )
    assert sum(rms_error(trained, model, x) for _ in range(5)) == pytest.approx(wanted, rel=0.12)
    assert trained.weight.equal(model.weight)
    ours, theirs = (torch.autograd.grad(m(x).sum(), m.weight)[0] for m in (trained, model))
    assert encoding is None or relative_error(ours, theirs) < 1e-5


def test_output_noise_and_the_adcs_range_are_in_currents_of_one_cell():
    model, x = nn.Linear(64, 2, bias=False), 3 * torch.ones(4000, 64)
    model.weight.data = torch.tensor([[0.5], [0.01]]).expand(2, 64).clone()
    flaws = Imperfections(adc_bits=16, adc_range=10, output_noise=0.04)
    cells = tm.Statistics(conductances=[0, 1e-5])
    net = model.to_memristive(
        statistics=cells, mapping="low", imperfections=flaws, tile=(4, 16), calibration=x
    )
    y, unit = net(x), 0.5 * 3
    assert y[:, 0].tolist() == pytest.approx([4 * 10 * unit] * 4000)
    assert y[:, 1].std().item() == pytest.approx(0.04 * unit * 4**0.5, rel=0.05)
    with pytest.raises(ValueError, match="output_noise"):
        tm.to_spice(net, x[0])


def test_the_standard_tile_errs_as_in_its_paper():
    model, x = nn.Linear(512, 512, bias=False), 2 * torch.rand(200, 512) - 1
    model.weight.data.normal_(std=0.246)
    net = model.to_memristive(**tm.presets.standard_pcm(), calibration=x, seed=0)
    y, wanted = tm.compensate_drift(tm.age(net, 3600))(x), model(x)
    assert 0.12 < (y - wanted).norm(dim=1).mean() / wanted.norm(dim=1).mean() < 0.15


def test_a_presets_encoding_gives_way_to_the_users():
    model, x = awkward_layer()
    for options, copies in (({}, 1), ({"encoding": Encoding(copies=3)}, 3)):
        net = model.to_memristive(**tm.presets.hermes(), **options, seed=0)
        assert len(net.flux) == 2 * 40 * copies
        assert rms_error(net, model, x) < 0.4
    with pytest.raises(ValueError, match="1 or 2"):
        tm.presets.hermes(3)


def test_to_digital_says_when_a_layer_has_no_place_for_what_centring_adds():
    x, options = 2 + torch.randn(9, 4, 8), CHIP | {"include": "all", "encoding": "auto", "seed": 0}
    tm.to_digital(nn.GRU(8, 8).to_memristive(**options, calibration=x))
    net = nn.GRU(8, 8, bias=False).to_memristive(**options, calibration=x)
    with pytest.warns(tm.AccuracyWarning, match="GRU has no bias"):
        tm.to_digital(net)
