import math
import pickle
from dataclasses import replace

import matplotlib
import pytest
import torch
from matplotlib import pyplot
from torch import nn

import torchmem as tm
from examples import chips
from tests.support import mlp, state_of, unchanged

FLAWS = tm.Imperfections(dac_bits=8, adc_bits=8)


def test_eight_full_arrays_are_a_unit_of_isaac():
    """The prices come from the same table, so this checks only the counting."""
    report = tm.cost(*chips.isaac(), technology=tm.Technology.isaac())
    assert (report.tiles, report.layers[0].counts.fill) == (8, 1)
    assert (report.power, report.area) == pytest.approx((24.1e-3, 0.0131), rel=0.05)
    table = {
        "DACs": (4, 0.00017),
        "ADCs": (16, 0.0096),
        "holds": (0.01, 0.00004),
        "logic": (0.2, 0.00024),
        "buffers": (1.47, 0.00287),
    }
    for name, (milliwatts, area) in table.items():
        part = report.parts[name]
        # ISAAC's registers split the inputs into bits, which here is a step of the logic.
        steps = 17 / 16 if name == "logic" else 1
        assert 1e3 * part.energy * report.throughput == pytest.approx(steps * milliwatts)
        assert part.area == pytest.approx(area)


@pytest.mark.parametrize(("bits", "measured"), [((1, 3), 43.08), ((4, 6), 15.95), ((6, 8), 8.26)])
def test_two_rows_of_neurram_predict_the_others(bits, measured):
    report = tm.cost(*chips.neurram(*bits), technology=tm.Technology.neurram())
    assert report.tops_per_watt == pytest.approx(measured, rel=0.25)
    assert (report.products, report.area) == pytest.approx((256 * 128, 1.16))
    assert "digital steps" in report.left_out


def test_the_default_adc_is_that_of_the_survey():
    technology = tm.Technology(node=32, adc_rate=1e8)
    energies = [1e12 * technology.prices(adc_bits=bits)["adc_energy"] for bits in (6, 8, 10)]
    assert energies == pytest.approx([1.07, 1.71, 3.31], rel=1e-9, abs=0.005)
    assert tm.Technology(adc_rate=1.28e9).prices()["adc_area"] == pytest.approx(6470, rel=1e-3)


def test_prices_follow_the_node_unless_they_are_given():
    own = tm.Technology(node=45, byte_area=3, adc_energy=lambda bits: bits * 1e-12)
    assert own.prices()["product_energy"] == pytest.approx(0.23e-12, rel=1e-9, abs=0)
    prices = replace(own, node=130).prices(dac_bits=2, adc_bits=5)
    names = "byte_area", "adc_energy", "logic_area", "dac_energy"
    assert [prices[name] for name in names] == pytest.approx(
        [3, 5e-12, 840, 144e-15], rel=1e-9, abs=0
    )
    assert 60 * 0.38 < tm.Technology(node=22).prices()["logic_area"] < 60


def test_a_bill_is_counts_times_prices_beside_the_simulated_cells():
    x = torch.randn(4, 6)
    net = mlp(6, 5, 2).to_memristive(tm.HPMemristor(), tau=1e-6, write=False)
    names = "switch", "dac", "hold", "adc", "byte"
    energies = {f"{name}_energy": 10.0**-at for at, name in enumerate(names, 9)}
    technology = tm.Technology(**energies, neuron_power=1e-3, cell_area=1e6, neuron_area=1e6)
    before, bare, report = state_of(net), tm.cost(net, x), tm.cost(net, x, technology=technology)
    expected = {
        "cells": bare.energy,
        "switches": (70 + 24) * 1e-9,
        "DACs": 4 * 6 * 1e-10,
        "neurons": 5 * 4e-6 * 1e-3,
        "holds": 2e-11,
        "ADCs": 2e-12,
        "buffers": 8e-13,
    }
    found = {name: part.energy for name, part in report.parts.items() if part.energy}
    assert found == pytest.approx(expected, rel=1e-9, abs=0)
    total = sum(expected.values())
    assert report.total_energy == pytest.approx(total, rel=1e-9, abs=0)
    assert report.energy + report.peripheral_energy == pytest.approx(total, rel=1e-9, abs=0)
    assert report.tops_per_watt == pytest.approx(80e-12 / total)
    assert (report.parts["cells"].area, report.parts["neurons"].area) == pytest.approx((94, 5))
    assert sum(layer.area for layer in report.layers) == pytest.approx(report.area)
    assert report.latency == pytest.approx(
        4e-6 + 2e-8, rel=1e-9, abs=0
    )  # one signal, for both layers
    assert unchanged(net, before)
    assert repr(pickle.loads(pickle.dumps(report))) == repr(report)


@pytest.mark.parametrize(
    ("options", "sharing", "signal", "conversion"),
    [
        ({}, 1, 400, 10),
        ({"signal": "pulse"}, 1, 100, 10),
        ({"signal": "pulse"}, 16, 100, 160),
        ({"signal": "pulse"}, 64, 100, 200),  # a tile has 20 outputs
        ({"encoding": tm.Encoding(input_bits=1)}, 4, 7 * 400, 7 * 40),
    ],
)
def test_circuits_take_turns_or_work_as_a_pipeline(options, sharing, signal, conversion):
    x, chip = torch.randn(4, 20), tm.presets.pcm() | {"imperfections": FLAWS, "tile": (64, 64)}
    net = mlp(20, 20, 20).to_memristive(calibration=x, tau=1e-7, **chip, **options)
    report = tm.cost(net, x, technology=tm.Technology(outputs_per_adc=sharing))
    assert 1e9 * report.latency == pytest.approx(2 * (signal + conversion))
    assert 1e9 / report.throughput == pytest.approx(max(signal, conversion))
    assert report.tops == pytest.approx(1.6e-9 * report.throughput)


def test_digital_products_take_time_too():
    net = mlp(4, 4, 5).to_memristive(exclude="2", tau=1e-7, **tm.presets.pcm())
    report = tm.cost(net, torch.randn(2, 4), technology=tm.Technology(product_rate=10))
    assert (report.latency, report.throughput) == pytest.approx((2 + 44e-8, 0.5), rel=1e-9)


@pytest.mark.parametrize(
    ("tile", "meters", "cells_in_turn"),
    [(None, None, 128), ((8, 4), None, 32), ((8, 4), 1, 128), ((8, 4), 8, 16), ((8, 4), 999, 8)],
)
def test_a_write_knows_of_tiles_and_meters(tile, meters, cells_in_turn):
    net = nn.Linear(8, 8).to_memristive(tile=tile, **tm.presets.pcm())
    report = tm.cost(net, torch.ones(8), technology=tm.Technology(meters=meters))
    assert report.write_time == pytest.approx(17e-6 * cells_in_turn)


def test_one_meter_takes_every_simulated_pulse_and_read_in_turn():
    model, x = nn.Linear(4, 3), torch.rand(8, 4)
    net = model.to_memristive(calibration=x, write=False, seed=0, **tm.presets.oxide())
    (written,) = tm.Programmer(net, progress=False).program(model).layers
    report = tm.cost(net, x, technology=tm.Technology(meters=1, write_step=2))
    assert report.write_time == pytest.approx(2 * (int(written.pulses.sum()) + written.reads))
    assert "no write was simulated" not in repr(report)


def test_what_the_chip_does_not_say_is_a_named_assumption():
    x, model = torch.ones(2, 4), nn.Linear(4, 3)
    vague = model.to_memristive(tm.HPMemristor(), write=False)
    printed = repr(tm.cost(vague, x, technology=tm.Technology(node=22)))
    exact = model.to_memristive(calibration=x, tau=1e-7, **tm.presets.hermes())
    named = "8-bit DACs", "8-bit ADCs", "device's default", "without tile=", "22 nm lies between"
    for words in named:
        assert words in printed
        assert words not in repr(tm.cost(exact, x, technology=tm.Technology()))


@pytest.mark.parametrize(
    "figure",
    [
        {"node": 7},
        {"node": 180},
        {"node": "32"},
        {"adc_energy": -1e-12},
        {"cell_area": math.inf},
        {"byte_area": math.nan},
        {"cell_area": math.sqrt},
        {"adc_rate": 0},
        {"outputs_per_adc": 0},
        {"meters": 1.5},
        {"integrates": 1},
    ],
    ids=str,
)
def test_bad_figures_are_refused_by_name(figure):
    with pytest.raises((ValueError, TypeError), match=f"{next(iter(figure))} must be"):
        tm.Technology(**figure)


def test_what_cannot_be_priced_is_refused():
    x, model = torch.ones(2, 4), nn.Linear(4, 3)
    net = model.to_memristive(**tm.presets.pcm())
    with pytest.raises(ValueError, match="has no units"):
        tm.cost(model.to_memristive(), x, technology=tm.Technology())
    with pytest.raises(TypeError, match=r"like Technology\(node=32\), got 32"):
        tm.cost(net, x, technology=32)
    with pytest.raises(ValueError, match=r"pass Technology\(adc_energy=1e-12\)"):
        tm.cost(net, x, technology=tm.Technology(), adc_energy=1e-12)
    with pytest.raises(ValueError, match="dac_area must be finite and at least 0, got -8"):
        tm.cost(net, x, technology=tm.Technology(dac_area=lambda bits: -bits))


@pytest.fixture
def _headless():
    matplotlib.use("Agg")
    yield
    pyplot.close("all")


@pytest.mark.usefixtures("_headless")
def test_the_picture_of_a_bill_shows_each_parts_share():
    net, x = chips.isaac()
    ax = tm.plot.bill(tm.cost(net, x, technology=tm.Technology.isaac()))
    at = [label.get_text() for label in ax.get_yticklabels()].index("ADCs")
    shares = [bars[at].get_width() for bars in ax.containers]
    assert shares == pytest.approx([100 * 16 / 24.1, 100 * 96 / 131, 50], rel=0.02)
    with pytest.raises(TypeError, match="technology="):
        tm.plot.bill(tm.cost(net, x))


@pytest.mark.usefixtures("_headless")
@pytest.mark.parametrize(("better", "best"), [("higher", [1, 2, 5]), ("lower", [1, 4])])
def test_the_best_trade_offs_are_those_that_nothing_beats(better, best):
    points = {1: (1, 50), 2: (2, 80), 3: (2, 70), 4: (3, 40), 5: (4, 90), 6: (5, 90)}
    rows = [
        {"bits": bits, "seed": seed, "energy": energy, "score": score + seed, "error": None}
        for bits, (energy, score) in points.items()
        for seed in (-1, 1)
    ]
    rows.append({"bits": 7, "seed": 0, "energy": None, "score": None, "error": "WriteError"})
    ax = tm.plot.trade_offs(rows, "energy", "score", better=better)
    drawn = {line.get_label(): line.get_xydata().tolist() for line in ax.lines[1:]}
    assert len(drawn.pop("beaten (1 trials failed)")) == 6 - len(best)
    assert drawn == {f"bits={bits}": [list(points[bits])] for bits in best}
    with pytest.raises(ValueError, match="no column 'area'"):
        tm.plot.trade_offs(rows, "area", "score")
