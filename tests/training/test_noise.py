import copy
import pickle

import pytest
import torch
from scipy import stats
from torch import nn

import torchmem as tm
from tests.support import mlp, relative_error
from tests.support.devices import BENT, OXIDE
from torchmem import Imperfections

NOISY = Imperfections(read_noise=0.1)


@pytest.mark.parametrize(
    ("build", "shape"),
    [(lambda: nn.Linear(9, 2), (9,)), (lambda: nn.Conv1d(4, 2, 3, groups=2), (4, 3))],
)
@pytest.mark.parametrize("memristor", [None, tm.HPMemristor()], ids=repr)
def test_training_sees_the_read_noise_of_the_converted_layer(build, shape, memristor):
    model, x = build(), torch.randn(shape).expand(4000, *shape)
    net = model.to_memristive(memristor, imperfections=NOISY, write=False, seed=0)
    trained = tm.noise_aware(model, NOISY, memristor, clip=None)(x).detach()
    for got, wanted in zip(trained.flatten(1).T, net(x).flatten(1).T, strict=True):
        assert stats.ks_2samp(got, wanted).pvalue > 1e-3


def test_open_loop_training_sees_the_chips_that_conversion_draws():
    model, x = nn.Linear(30, 1), torch.randn(30)
    flaws = Imperfections(variation=0.1, stuck_on=0.05, stuck_off=0.02)
    net = model.to_memristive(write=False)
    chips = [float(tm.set_imperfections(net, flaws, seed)(x)) for seed in range(500)]
    tm.noise_aware(model, flaws, write=False, clip=None)
    assert stats.ks_2samp([model(x).item() for _ in range(500)], chips).pvalue > 1e-3


def test_the_model_stays_an_ordinary_one_that_converts_as_usual():
    model, x = mlp(4, 6, 3), torch.randn(5, 4)
    plain, parameters = copy.deepcopy(model), list(model.parameters())
    assert tm.noise_aware(model, NOISY) is model
    assert list(model.parameters()) == parameters
    assert model.state_dict().keys() == plain.state_dict().keys()
    assert not torch.equal(pickle.loads(pickle.dumps(model))(x), plain(x))
    net = model.to_memristive()
    assert len(net) == 2
    assert relative_error(net.train()(x), plain(x)) < 1e-4
    assert torch.equal(model.eval()(x), plain(x))
    assert torch.equal(tm.noise_aware(model.train(), None)(x), plain(x))


def test_outlying_weights_are_clipped():
    layer = nn.Linear(100, 100)
    layer.weight.data[0, 0] = 1
    limit = 2 * layer.weight.data.square().mean().sqrt()
    layer.bias.data.fill_(2)
    tm.noise_aware(layer, NOISY, clip=2)(input=torch.ones(100))
    assert (layer.bias == 2).all()
    assert layer.weight.data.abs().max() == pytest.approx(float(limit))


def test_the_noise_follows_the_callers_generator():
    model, x = mlp(4, 3), torch.ones(4)
    runs = [
        tm.noise_aware(model, NOISY, generator=torch.Generator().manual_seed(1))(x)
        for _ in range(2)
    ]
    assert torch.equal(*runs)


def test_training_under_noise_wins_accuracy_back():
    flaws = Imperfections(read_noise=0.4, adc_bits=6, dac_bits=6)
    centres, labels = torch.randn(10, 30) * torch.logspace(0, -1, 30), torch.arange(2000) % 10
    x = centres[labels] + 0.3 * torch.randn(2000, 30) * torch.logspace(0, -1, 30)

    def error_rate(model):
        optimiser = torch.optim.Adam(model.parameters(), 1e-2)
        for batch in torch.randint(2000, (300, 128)):
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(x[batch]), labels[batch]).backward()
            optimiser.step()
        net = model.to_memristive(imperfections=flaws, calibration=x, seed=0, engine="closed_form")
        return (net(x).argmax(1) != labels).float().mean()

    model = mlp(30, 32, 10)
    assert error_rate(tm.noise_aware(copy.deepcopy(model), flaws)) < error_rate(model) / 2


def test_what_training_does_not_model_is_named():
    with pytest.warns(UserWarning, match="does not model drift"):
        tm.noise_aware(mlp(2, 2), Imperfections(drift=0.1))
    with pytest.warns(UserWarning, match="not clipped"):
        tm.noise_aware(nn.utils.parametrizations.weight_norm(nn.Linear(2, 2)), NOISY)
    with pytest.raises(ValueError, match="no layer"):
        tm.noise_aware(nn.ReLU(), NOISY)


@pytest.mark.parametrize("age", [0.0, 1e7])
def test_training_feels_the_errors_of_a_preset_at_its_age(age):
    model, x, chip = nn.Conv1d(64, 48, 1), torch.randn(64, 32), tm.presets.pcm()
    model.bias.data *= 50  # it is digital, and must not set the gain
    clean, net = model(x).detach(), model.to_memristive(seed=0, **chip)
    if age:
        tm.compensate_drift(tm.age(net, age))
    tm.noise_aware(model, clip=None, age=age, **chip)
    assert (model(x) - clean).std().item() == pytest.approx((net(x) - clean).std().item(), rel=0.1)


def test_an_age_needs_statistics_that_cover_it():
    with pytest.raises(ValueError, match="come with statistics"):
        tm.noise_aware(nn.Linear(2, 2), tm.Imperfections(), age=60)
    with pytest.raises(ValueError, match="measured at ages"):
        tm.noise_aware(nn.Linear(2, 2), age=60, **tm.presets.rram())


@pytest.mark.parametrize("memristor", [None, OXIDE], ids=["arctan", "oxide"])
@pytest.mark.parametrize("digital_bias", [False, True])
def test_training_sees_the_levels_of_the_converted_layer(memristor, digital_bias):
    model, x, flaws = nn.Linear(9, 4), torch.rand(5, 9), Imperfections(levels=4)
    net = model.to_memristive(memristor, imperfections=flaws, digital_bias=digital_bias)
    assert relative_error(net(x), model(x)) > 0.02
    tm.noise_aware(model, flaws, memristor, clip=None, digital_bias=digital_bias)
    assert relative_error(model(x), net(x)) < 1e-3


def test_a_current_that_bends_is_named_as_not_modelled():
    with pytest.warns(UserWarning, match="does not model a current that is not ohmic"):
        tm.noise_aware(nn.Linear(2, 2), NOISY, BENT)


def test_a_whole_preset_gives_the_errors_of_its_chip():
    model, x = nn.Linear(100, 30), torch.rand(200, 100)
    model.weight.data.normal_(std=0.05)[0, 0] = 0.5  # so that ε matters more than read noise
    clean, net = model(x), model.to_memristive(**tm.presets.oxide(), calibration=x, seed=0)
    tm.noise_aware(model, clip=None, **tm.presets.oxide())

    def spread(y):  # over the samples, since one chip has only 30 mean errors
        return (y - clean).std(0).mean().item()

    assert spread(model(x)) == pytest.approx(spread(net(x)), rel=0.1)
    tm.noise_aware(model, clip=None, **tm.presets.oxide() | {"epsilon": 1e-12})
    assert spread(model(x)) < 0.9 * spread(net(x))


def test_an_instrument_without_an_epsilon_is_named_as_not_modelled():
    with pytest.warns(UserWarning, match="does not model an instrument"):
        tm.noise_aware(nn.Linear(9, 2), **tm.presets.oxide() | {"epsilon": None})


@pytest.mark.parametrize("digital_bias", [False, True])
@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: nn.Linear(21, 3), (21,)),
        (lambda: nn.Conv2d(4, 2, 2, padding=1, padding_mode="reflect"), (4, 2, 2)),
        (lambda: nn.Conv1d(8, 2, 3, groups=2), (8, 3)),
    ],
)
def test_training_and_the_chip_agree_with_tiles_and_converters(build, shape, digital_bias):
    model, samples = build().double(), torch.randn(4, *shape).double()
    chip = {"tile": (4, 5), "digital_bias": digital_bias}
    coarse = Imperfections(dac_bits=3, adc_bits=3, offset=0.0)
    net = model.to_memristive(imperfections=coarse, calibration=samples, write=False, **chip)
    exact, fine = model(samples), Imperfections(dac_bits=9, adc_bits=9, read_noise=0.2)
    # Calibration sees the inputs before their DAC, so the ADCs' ranges agree on the DAC's levels.
    step = samples.abs().max() / 3
    samples = (samples / step).round() * step
    trained = tm.noise_aware(model, coarse, clip=None, **chip)(samples)
    assert relative_error(trained, tm.calibrate(net, samples)(samples)) < 1e-9
    assert relative_error(trained, exact) > 0.05

    x = samples[:1].expand(3000, *shape)
    wide = torch.cat([x, 3 * samples])  # so that noise, which training's range includes, fits
    net = model.to_memristive(imperfections=fine, calibration=wide, write=False, seed=0, **chip)
    ours, theirs = tm.noise_aware(model, fine, clip=None, **chip)(wide)[:3000].detach(), net(x)
    assert ((ours.mean(0) - theirs.mean(0)).abs() < 0.11 * theirs.std(0)).all()
    torch.testing.assert_close(ours.std(0), theirs.std(0), rtol=0.08, atol=0)


def test_layers_meant_to_stay_digital_get_no_noise_and_others_their_own():
    model = nn.ModuleDict({"a": nn.Linear(4, 4), "b": nn.Linear(4, 4), "c": nn.GRUCell(4, 4)})
    plain, x = copy.deepcopy(model), torch.randn(500, 4)

    def errors(**options):
        tm.noise_aware(model, NOISY, include="all", clip=None, **options)
        return [(model[k](x) - plain[k](x)).std().item() for k in model]

    a, b, c = errors()
    assert errors(exclude=["a", "c"]) == pytest.approx([0, b, 0], rel=0.1, abs=1e-6)
    assert errors(exclude=["c.ih", "c.hh"])[2] < 1e-6 < errors(exclude="c.hh")[2] < c
    louder = {"b": {"imperfections": Imperfections(read_noise=0.3)}}
    assert errors(per_layer=louder) == pytest.approx([a, 3 * b, c], rel=0.1)


@pytest.mark.parametrize("zeros", [0.8, 0.9, "identity"])
@pytest.mark.parametrize("blur", [1e-4, 0.1])
def test_clipping_leaves_a_sparse_layer_its_weights(zeros, blur):
    weight = torch.eye(32) if zeros == "identity" else torch.randn(32, 32)
    weight *= zeros == "identity" or torch.rand(32, 32) > zeros
    layer = tm.noise_aware(nn.Linear(32, 32), NOISY)
    layer.weight.data = weight + blur * torch.randn(32, 32)  # as training leaves the zeros
    before = layer.weight.norm().item()
    for _ in range(30):
        layer(torch.ones(32))
    assert layer.weight.norm().item() > 0.977 * before  # what a dense, normal layer keeps
