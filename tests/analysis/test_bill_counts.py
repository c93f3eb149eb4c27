"""Every count here is worked out by hand."""

import pytest
import torch
from torch import nn

import torchmem as tm

TECHNOLOGY = tm.Technology(outputs_per_adc=3)
TILE = (8, 4)  # four pairs of rows, and four columns
# Four planes. Seven signed bits are six of magnitude, and so three passes. An input is centred,
# equalised, compared, ranged and split in three, which is seven steps.
ENCODED = tm.presets.pcm() | {
    "imperfections": tm.Imperfections(dac_bits=7, adc_bits=5, levels=4),
    "encoding": tm.Encoding(copies=2, slices=2, input_bits=2, centre=True, equalise=0.5),
    "tile": TILE,
    "include": "all",
}


def bill(model, x, technology=TECHNOLOGY, **options):
    return tm.cost(model.to_memristive(calibration=x, **options), x, technology=technology)


def check(layer, **expected):
    assert {name: getattr(layer.counts, name) for name in expected} == pytest.approx(expected)


def multiply_adds(report, part):
    return report.parts[part].energy / report.technology.prices()["product_energy"]


@pytest.mark.parametrize(("signal", "phases"), [("block", 4), ("pulse", 1)])
def test_a_tiled_linear_layer_with_ragged_edges(signal, phases):
    """10 inputs and a bias are 4 + 4 + 3 columns, and 7 outputs are 4 + 3 pairs."""
    flaws = tm.Imperfections(dac_bits=6, adc_bits=5)
    options = tm.presets.pcm() | {"imperfections": flaws, "digital_bias": False, "signal": signal}
    (layer,) = bill(nn.Linear(10, 7), torch.randn(5, 10), tile=TILE, **options).layers
    check(layer, tiles=6, cells=154, fill=154 / 192, dacs=24, adcs=12, holds=24, neurons=0)
    check(layer, vectors=1, signals=1, products=70, pulses=phases * 20, conversions=21, turns=3)
    check(layer, samples=21, digital_steps=0, tile_sums=14, dac_bits=6, adc_bits=5)
    check(layer, bytes_moved=(20 * 6 + 21 * 5) / 8, buffer_bytes=(24 * 6 + 24 * 5) / 8)


def test_the_same_with_copies_slices_and_input_bits():
    """28 pairs are 7 tiles high, and 10 columns 3 wide: 84 measurements of each signal."""
    (layer,) = bill(nn.Linear(10, 7), torch.randn(5, 10), **ENCODED).layers
    check(layer, tiles=21, cells=560, dacs=84, dac_bits=3, adcs=42, vectors=1, signals=3)
    check(layer, products=70, pulses=3 * 4 * 70, conversions=3 * 84, tile_sums=3 * 56)
    # Each measurement is scaled, each of 28 sums is added to its output, and 7 outputs are ranged.
    check(layer, digital_steps=7 * 10 + 3 * (84 + 28) + 7, bytes_moved=(70 * 7 + 84 * 5) / 8)


def test_passes_that_are_integrated_are_converted_once():
    technology = tm.Technology(integrates=True)
    (layer,) = bill(nn.Linear(10, 7), torch.randn(5, 10), technology, **ENCODED).layers
    check(layer, pulses=3 * 4 * 70, samples=3 * 84, conversions=84, tile_sums=56)
    check(layer, digital_steps=7 * 10 + 84 + 28 + 7)


def test_a_grouped_convolution():
    """Each of 2 groups has 12 pairs and 18 columns, which is 3 by 5 tiles. There are 9 patches."""
    report = bill(nn.Conv2d(4, 6, 3, groups=2), torch.randn(3, 4, 5, 5), **ENCODED)
    (layer,) = report.layers
    check(layer, tiles=30, cells=48 * 18, fill=0.9, dacs=120, adcs=60, vectors=9, signals=27)
    check(layer, products=9 * 6 * 18, pulses=27 * 4 * 6 * 18, conversions=27 * 120)
    check(layer, tile_sums=27 * 96, digital_steps=9 * (7 * 36 + 3 * (120 + 24) + 6))
    check(layer, bytes_moved=9 * (108 * 7 + 120 * 5) / 8)
    assert report.products == 9 * 6 * 18


def test_an_lstm():
    """12 gates are 48 pairs, 12 tiles high. 5 inputs take 2 across, and 3 states 1. 4 steps."""
    report = bill(nn.LSTM(5, 3), torch.randn(4, 6, 5), **ENCODED)
    ih, hh = report.layers
    check(ih, tiles=24, cells=480, dacs=96, adcs=48, vectors=4, signals=12, products=4 * 60)
    check(ih, pulses=12 * 4 * 60, conversions=12 * 96, tile_sums=12 * 48)
    check(ih, digital_steps=4 * (7 * 5 + 3 * (96 + 48) + 12))
    check(hh, tiles=12, cells=288, dacs=48, adcs=24, vectors=4, signals=12, products=4 * 36)
    check(hh, pulses=12 * 4 * 36, conversions=12 * 48, tile_sums=0)
    check(hh, digital_steps=4 * (7 * 3 + 3 * (48 + 48) + 12))
    assert (report.inferences, report.products) == (6, 4 * 96)


@pytest.mark.parametrize("need_weights", [False, True])
def test_attention(need_weights):
    """A projection has 32 pairs and 8 columns: 8 by 2 tiles. 5 queries look at 7 keys."""
    query, memory = torch.randn(5, 3, 8), torch.randn(7, 3, 8)
    x = {"query": query, "key": memory, "value": memory, "need_weights": need_weights}
    report = bill(nn.MultiheadAttention(8, 2), x, **ENCODED)
    tokens = {"q_proj": 5, "k_proj": 7, "v_proj": 7, "out_proj": 5}
    assert {layer.name for layer in report.layers} == set(tokens)
    for layer in report.layers:
        n = tokens[layer.name]
        check(layer, tiles=16, cells=512, fill=1, dacs=64, adcs=32, vectors=n, products=64 * n)
        check(layer, pulses=n * 3 * 4 * 64, conversions=n * 3 * 64, tile_sums=n * 3 * 32)
    assert multiply_adds(report, "attention") == pytest.approx(2 * 5 * 7 * 8)
    assert multiply_adds(report, "digital layers") == 0


@pytest.mark.parametrize("how", ["a Sequential", "hooks", "a trace"])
def test_coupled_layers_have_neurons_and_no_converters_between_them(how):
    class Own(nn.Sequential):
        def forward(self, x):
            return self[2](self[1](self[0](x)))

    model = (Own if how == "a trace" else nn.Sequential)(
        nn.Linear(6, 5), nn.Tanh(), nn.Linear(5, 2)
    )
    coupled, x = "trace" if how == "a trace" else True, torch.randn(3, 6)
    net = model.to_memristive(tm.HPMemristor(), tile=TILE, coupled=coupled, write=False)
    if how == "hooks":
        net[0].register_forward_hook(lambda *_: None)
    report = tm.cost(net, x, technology=TECHNOLOGY)
    first, last = report.layers
    check(first, dacs=16, pulses=4 * 12, adcs=0, conversions=0, neurons=5, bytes_moved=12)
    # Without ADCs in the simulation, the currents of its two tiles meet on the rows.
    check(last, tiles=2, dacs=0, pulses=0, adcs=2, conversions=2, neurons=0, tile_sums=0)
    assert report.products == 40


class Mixed(nn.Module):
    def __init__(self, digital):
        super().__init__()
        self.analog, self.digital = nn.Linear(8, 8), digital

    def forward(self, x):
        return self.digital(self.analog(x))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(
    ("digital", "with_weights", "of_signals"),
    [
        (nn.Linear(8, 3, bias=False), 5 * 24, 0),
        (nn.Conv1d(5, 2, 3), 6 * 30, 0),
        (nn.LSTM(8, 3, batch_first=True), 5 * 12 * 11, 0),
        (nn.GRU(8, 3, batch_first=True), 5 * 9 * 11, 0),
        (nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), 5 * (256 + 256), 2 * 25 * 8),
    ],
    ids=lambda value: type(value).__name__,
)
def test_layers_that_stay_digital_are_on_the_bill(digital, with_weights, of_signals, mode):
    net = Mixed(digital).to_memristive(exclude="digital", **tm.presets.pcm())
    with mode():
        report = tm.cost(net, torch.randn(2, 5, 8), technology=TECHNOLOGY, inferences=2)
    assert multiply_adds(report, "digital layers") == pytest.approx(with_weights)
    assert multiply_adds(report, "attention") == pytest.approx(of_signals)
    assert report.products == 5 * 64 + with_weights + of_signals
    assert torch.backends.mha.get_fastpath_enabled()
