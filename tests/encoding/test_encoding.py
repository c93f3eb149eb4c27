"""The digital steps around a crossbar: what they compute, and what they buy."""

import copy
import warnings
from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchmem as tm
from tests.support import relative_error
from tests.support.devices import OXIDE
from tests.support.encoded import CHIP, awkward_layer, rms_error
from torchmem import Encoding, Imperfections

LAYERS = {
    "linear": (lambda: nn.Linear(11, 5), (6, 11)),
    "no bias": (lambda: nn.Linear(11, 5, bias=False), (2, 3, 11)),
    "grouped": (lambda: nn.Conv2d(4, 6, 2, padding=1, groups=2), (2, 4, 3, 3)),
    "transposed": (lambda: nn.ConvTranspose1d(3, 2, 3, stride=2), (2, 3, 4)),
    "gru": (lambda: nn.GRUCell(5, 3), (4, 5)),
}
CELLS = {
    "arctan": {},
    "thresholds": {"memristor": OXIDE},
    "drawn": {"statistics": tm.Statistics(conductances=[0, 1e-5]), "mapping": "low"},
}
UNCLIPPED = st.builds(
    Encoding,
    scales=st.sampled_from(["output", "tile", "layer"]),
    clip=st.sampled_from([None, "auto"]),
    equalise=st.sampled_from([None, "auto", 0, 0.3, 1]),
    centre=st.sampled_from([False, True, "auto"]),
    ranging=st.sampled_from(["vector", "static"]),
    copies=st.integers(1, 3),
)


def converted(model, x, encoding, **options):
    return model.to_memristive(encoding=encoding, calibration=x, include="all", seed=0, **options)


@pytest.mark.parametrize("layer", LAYERS)
@given(UNCLIPPED, st.sampled_from(sorted(CELLS)), st.sampled_from([None, (4, 3), (6, 7)]))
def test_an_ideal_chip_gives_the_digital_outputs(layer, encoding, cells, tile):
    (build, shape), _ = LAYERS[layer], torch.manual_seed(0)
    model, x = build(), 2 + torch.randn(shape) * torch.linspace(0.1, 3, shape[-1])
    net = converted(model, x, encoding, tile=tile, write=False, **CELLS[cells])
    assert relative_error(net(x), model(x)) < 1e-4
    assert relative_error(tm.to_digital(net)(x), model(x)) < 1e-4


@pytest.mark.parametrize("cells", CELLS)
def test_a_written_chip_does_so_without_calibration_too(cells):
    model, x = nn.Sequential(nn.Linear(7, 6), nn.ReLU(), nn.Linear(6, 3)), 50 * torch.randn(5, 7)
    net = converted(model, None, Encoding(copies=2), tile=(8, 4), **CELLS[cells])
    assert relative_error(net(x), model(x)) < 1e-4
    assert len({entry.circuit for entry in tm.summary(net).crossbars}) == 2
    assert net(x[:0]).shape == (0, 3)
    assert relative_error(net(0 * x), model(0 * x)) < 1e-4


@pytest.mark.parametrize("mapping", ["low", "centred"])
def test_four_slices_of_four_levels_are_256_levels(mapping):
    model, x = awkward_layer()
    sliced, whole = (
        converted(
            model.double(),
            x.double(),
            Encoding(slices=slices),
            imperfections=Imperfections(levels=levels),
            mapping=mapping,
            write=False,
            tile=(8, 20),
        )(x.double())
        for slices, levels in ((4, 4), (1, 256))
    )
    assert relative_error(sliced, whole) < 1e-9 < 1e-4 < relative_error(whole, model(x.double()))


@pytest.mark.parametrize("bits", [1, 2, 3, 9])
@pytest.mark.parametrize("ranging", ["vector", "static"])
@pytest.mark.parametrize("signed", [False, True])
def test_bits_in_turn_are_the_dacs_bits_at_once(bits, ranging, signed):
    model, x = nn.Linear(9, 4).double(), 3 * torch.rand(20, 9).double() - int(signed)
    chip = {"imperfections": Imperfections(dac_bits=5), "write": False}
    serial, parallel = (
        converted(model, x, Encoding(input_bits=n, ranging=ranging, centre=False), **chip)
        for n in (bits, None)
    )
    assert (
        relative_error(serial(x), parallel(x)) < 1e-12 < 1e-3 < relative_error(serial(x), model(x))
    )
    passes = -(-(5 - signed) // bits)
    assert tm.cost(serial, x).latency == pytest.approx(passes * tm.cost(parallel, x).latency)


def test_the_adc_is_calibrated_for_the_bits():
    model, x = awkward_layer()
    flaws, serial = Imperfections(dac_bits=8, adc_bits=12), Encoding(input_bits=1, clip=None)
    assert rms_error(converted(model, x, serial, imperfections=flaws, write=False), model, x) < 0.02


@pytest.mark.parametrize(("scales", "count"), [("output", 12), ("tile", 6), ("layer", 1)])
def test_scales_are_shared_as_asked_and_clip_keeps_its_share(scales, count):
    model, plain = nn.Linear(7, 6), {"equalise": None, "centre": False, "scales": scales}
    net = converted(model, None, Encoding(clip=0.5, **plain), tile=(4, 4))
    assert len(net.encoding_scales.unique()) == count
    limits = net.encoding_scales.T.repeat_interleave(4, 1)[:, :7]
    assert limits.max().item() == pytest.approx(model.weight.abs().max().item() / 2)
    assert relative_error(net.weight, model.weight.clamp(-limits, limits)) < 1e-4


def test_equalising_follows_its_formula():
    model, x = nn.Linear(5, 8), torch.randn(4000, 5) * torch.tensor([1, 1.5, 2, 2.5, 3])
    x = x[x.norm(dim=1) < 12]  # none counts as an outlier
    net = converted(model, x, Encoding(equalise=0.3, centre=False))
    divisors = x.square().mean(0) ** 0.15 / model.weight.square().mean(0) ** 0.35
    product = (net.encoding_factors[0] * divisors).detach()
    assert product.std() < 1e-4 * product.mean()


def test_each_step_helps_an_awkward_layer_and_auto_finds_them():
    model, x = awkward_layer()
    steps, errors = {"scales": "layer", "clip": None, "equalise": None, "centre": False}, []
    for step in ({}, {"scales": "output"}, {"centre": True}, {"equalise": 0.5}, {"copies": 4}):
        steps |= step
        errors.append(rms_error(converted(model, x, Encoding(**steps), **CHIP), model, x))
    assert all(after < 0.85 * before for before, after in pairwise(errors))
    assert errors[-1] == pytest.approx(errors[-2] / 2, rel=0.2)

    # "auto" measures each output's error against that output's spread.
    def over_chips(encoding):
        nets = (
            model.to_memristive(**CHIP, encoding=encoding, calibration=x, seed=s) for s in range(8)
        )
        return sum(((net(x) - model(x)) / model(x).std(0)).norm() for net in nets)

    auto, by_hand = over_chips("auto"), over_chips(Encoding(**steps | {"copies": 1}))
    assert auto < by_hand


def test_auto_clips_heavy_tails_on_a_noisy_chip():
    model, x = nn.Linear(512, 64), torch.randn(200, 512)
    model.weight.data = torch.randn(64, 512) * torch.rand(64, 512)
    chip = {"statistics": tm.Statistics(conductances=[0, 1e-5], error=1e-6), "mapping": "centred"}
    clipped, whole = (converted(model, x, Encoding(clip=c), **chip) for c in ("auto", None))
    assert rms_error(clipped, model, x) < 0.8 * rms_error(whole, model, x)


def test_auto_keeps_a_fixed_adc_from_saturating():
    model, x = nn.Linear(256, 16), torch.randn(300, 1) + 0.3 * torch.randn(300, 256)
    model.weight.data.abs_()
    chip = {"imperfections": Imperfections(dac_bits=8, adc_bits=8, adc_range=25), "write": False}
    asked = (Encoding(equalise=equalise, centre=True) for equalise in ("auto", 0.5))
    auto, fixed = (converted(model, x, encoding, **chip) for encoding in asked)
    assert rms_error(auto, model, x) < 0.03 < 0.2 < rms_error(fixed, model, x)


class Tokens(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x, attention_mask=None, src_key_padding_mask=None):
        return self.layer(x)


@pytest.mark.parametrize("name", ["attention_mask", "src_key_padding_mask"])
@pytest.mark.parametrize("ranging", ["vector", "static"])
def test_padding_does_not_mislead(name, ranging):
    layer, x = awkward_layer()
    tokens, encoding = x.view(4, -1, x.shape[1]), Encoding(ranging=ranging, equalise=0.5)
    padded = torch.cat([tokens, 40 * torch.rand_like(tokens).repeat(1, 2, 1)], 1)
    real = (torch.arange(padded.shape[1]) < tokens.shape[1]).expand(4, -1)
    given = {"x": padded, name: real.long() if name == "attention_mask" else ~real}
    if name != "attention_mask":
        given["x"] = padded.transpose(0, 1)  # torch's layers have time first
    masked, clean, misled = (
        rms_error(converted(Tokens(layer), samples, encoding, **CHIP), layer, x)
        for samples in (given, tokens, padded)
    )
    assert masked == pytest.approx(clean, rel=0.1)
    assert misled > 2 * clean


def test_a_first_tokens_outliers_do_not_mislead():
    model, x = awkward_layer()
    loud = x.clone()
    loud[::16, 3] = 3000
    clean, with_outliers = (converted(model, samples, "auto", **CHIP) for samples in (x, loud))
    assert rms_error(with_outliers, model, x) < 1.25 * rms_error(clean, model, x)


def test_a_list_of_batches_calibrates_as_their_whole_does():
    model, x = awkward_layer()
    encoding = Encoding(equalise=0.5, centre=True)
    whole = converted(Tokens(model), x, encoding, **CHIP)
    for batches in (list(x.split(50)), [{"x": part} for part in x.split(50)]):
        assert (
            relative_error(
                converted(Tokens(model), batches, encoding, **CHIP).layer.encoding_means,
                whole.layer.encoding_means,
            )
            < 1e-5
        )


def test_gradients_are_those_of_the_weights_that_it_holds():
    model, x = awkward_layer()
    net, x = converted(model, x, Encoding(copies=2), **CHIP), x[:3].requires_grad_()
    ours, theirs = (torch.autograd.grad(m(x).sum(), x)[0] for m in (net, tm.to_digital(net)))
    assert relative_error(ours, theirs) < 1e-5


@pytest.mark.parametrize(
    "flaws",
    [
        Imperfections(stuck_on=0.01, stuck_off=0.01, variation=0.1),
        Imperfections(wire_resistance=2.0),
        Imperfections(levels=16),
    ],
    ids=repr,
)
def test_it_helps_a_chip_that_is_written_pulse_by_pulse(flaws):
    model, x = awkward_layer()
    chip = {"memristor": tm.HPMemristor(), "imperfections": flaws, "tile": (32, 32)}
    chip |= {"compensate_wires": bool(flaws.wires), "engine": "closed_form"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.AccuracyWarning)
        plain = converted(model, x, None, **chip)
    assert (
        rms_error(converted(model, x, "auto", **chip), model, x) < rms_error(plain, model, x) / 1.5
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"encoding": "best"}, 'must be "auto"'),
        (lambda: {"encoding": Encoding(clip=0)}, "clip must be above 0"),
        (lambda: {"encoding": Encoding(equalise=2)}, "equalise must be from 0 to 1"),
        (lambda: {"encoding": Encoding(centre=1)}, "centre must be True"),
        (lambda: {"encoding": Encoding(copies=0)}, "copies must be at least 1"),
        (lambda: {"encoding": Encoding(slices=2)}, r"needs Imperfections\(levels"),
        (lambda: {"encoding": Encoding(input_bits=1)}, r"needs Imperfections\(dac_bits"),
        (lambda: {"encoding": "auto", "gain": 2.0}, "does not go with a gain"),
        (lambda: {"imperfections": Imperfections(adc_range=10)}, "needs adc_bits"),
        (tm.presets.standard_pcm, "converters without ranges"),
    ],
)
def test_what_makes_no_sense_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        nn.Linear(2, 2).to_memristive(**options())


def test_one_gain_and_one_range_are_named_with_their_remedy():
    model, x = nn.Linear(256, 32), torch.randn(100, 256)
    outlying = copy.deepcopy(model)
    outlying.weight.data[0, 0] = 5
    with pytest.warns(tm.AccuracyWarning, match='has one gain.*encoding="auto"'):
        net = converted(outlying, x, None, **tm.presets.pcm())
    assert relative_error(net(x)[:, 1:], outlying(x)[:, 1:]) > 0.5
    converted(outlying, x, None)  # an ideal chip has no need
    converted(outlying, x, "auto", **tm.presets.pcm())
    x[0, 0] = 500
    with pytest.warns(tm.AccuracyWarning, match='DAC of the layer has one range.*encoding="auto"'):
        converted(model, x, None, **CHIP)
    converted(model, x, "auto", **CHIP)


def test_dense_vectors_do_not_cost_sparse_ones_the_adcs_steps():
    layer, x = nn.Linear(512, 32), torch.randn(128, 512)
    x[::2] *= 12 * (torch.rand(64, 512) < 0.006)
    options = {"imperfections": tm.Imperfections(adc_bits=6), "write": False, "encoding": "auto"}
    net = layer.to_memristive(**options, calibration=x)
    peaks = x.abs().amax(1, keepdim=True).clamp(min=1e-9)
    drives = x / peaks @ (layer.weight / layer.weight.abs().amax(1, keepdim=True)).T
    by_peaks = drives.abs().max() / 31 / 12**0.5 * layer.weight.abs().max() * peaks[::2]
    assert (net(x) - layer(x))[::2].square().mean() < 0.25 * by_peaks.square().mean()
