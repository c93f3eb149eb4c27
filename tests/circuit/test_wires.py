from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torch import nn
from torch.nn.functional import pad

import torchmem as tm
from tests.support import counted_slopes, mlp, relative_error
from torchmem import Imperfections
from torchmem.circuit.wires import Wires, effective_conductance, tile_potentials, tile_transfer

UNIT = Wires(1.0, 1.0)

HP = tm.HPMemristor()


@st.composite
def tiles(draw):
    """Conductances in units of a wire segment's, some cells open, and driver voltages."""
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**31)))
    shape = draw(st.integers(1, 9)), draw(st.integers(1, 9))
    values, chance = torch.rand(2, *shape, generator=generator, dtype=torch.float64)
    return 10 ** draw(st.floats(-6, 2)) * values * (chance < 0.8), 2 * chance[0] - 1


@given(tiles())
def test_kirchhoffs_current_law_holds_at_every_node(tile):
    g, voltages = tile
    columns, rows = tile_potentials(g, voltages, UNIT)
    through = g * (columns - rows)
    down = -torch.cat([voltages[None], columns]).diff(dim=0)
    along = -pad(rows, (0, 1)).diff(dim=1)
    for leaving in (down - pad(down[1:], (0, 0, 0, 1)), along - pad(along[:, :-1], (1, 0))):
        torch.testing.assert_close(leaving, through, rtol=1e-7, atol=1e-12)
    torch.testing.assert_close(
        tile_transfer(g, UNIT) @ voltages, along[:, -1], rtol=1e-9, atol=1e-15
    )


def test_a_large_tile_agrees_with_scipys_sparse_solver():
    g, voltages = 1e-3 * np.random.default_rng(0).random((40, 70)), np.linspace(-1, 1, 70)

    def wire(nodes, open_end):
        diagonal = np.full(nodes, 2.0)
        diagonal[open_end] = 1
        return sparse.diags([-1.0, diagonal, -1.0], [-1, 0, 1], (nodes, nodes))

    cells = sparse.diags(g.ravel())
    columns, rows = (
        sparse.kron(wire(40, -1), sparse.eye(70)),
        sparse.kron(sparse.eye(40), wire(70, 0)),
    )
    system = sparse.bmat([[columns + cells, -cells], [-cells, rows + cells]], "csc")
    potentials = spsolve(system, np.pad(voltages, (0, 2 * g.size - 70))).reshape(2, 40, 70)
    found = tile_transfer(torch.from_numpy(g), UNIT).numpy() @ voltages
    np.testing.assert_allclose(found, potentials[1, :, -1], rtol=1e-9)


@pytest.mark.parametrize("tile", [(2, 1), (4, 4), (5, 3), (6, 7), (128, 128)])
@pytest.mark.parametrize("engine", ["ode", "closed_form"])
def test_with_ideal_wires_tiles_change_nothing(tile, engine):
    model, x = mlp(7, 5, 4).double(), torch.randn(6, 7).double()
    whole, tiled = (model.to_memristive(tile=t, engine=engine) for t in (None, tile))
    assert torch.equal(tiled(x), whole(x))
    # The same through the code that does go tile by tile: thin wires, and fine converters.
    for flaws in (Imperfections(wire_resistance=1e-9), Imperfections(adc_bits=24)):
        net = model.to_memristive(
            tile=tile, imperfections=flaws, calibration=x, write=False, engine=engine
        )
        assert relative_error(net(x), model(x)) < 1e-5


def test_each_tile_has_its_own_converter():
    linear, x = nn.Linear(8, 3).double(), torch.randn(40, 8).double()
    flaws = Imperfections(adc_bits=3)
    net = linear.to_memristive(tile=(4, 4), imperfections=flaws, calibration=x, write=False)
    weight, bias = linear.weight.data, linear.bias.data
    parts = torch.stack(
        [x[:, :4] @ weight[:, :4].T, x[:, 4:] @ weight[:, 4:].T, bias.expand(40, 3)]
    )
    step = parts.abs().max() / 3
    assert relative_error(net(x), ((parts / step).round() * step).sum(0)) < 1e-9
    assert tm.summary(net).crossbars[0].tiles == tm.cost(net, x).tiles == 6


def test_a_tile_with_a_converter_ends_its_circuit():
    flaws, x = Imperfections(adc_bits=8, timing_skew=0.01), torch.randn(9, 4)
    model = mlp(4, 4, 4)
    net = model.to_memristive(tile=(4, 4), imperfections=flaws, calibration=x)
    assert [layer.circuit for layer in tm.summary(net).crossbars] == [0, 1]
    assert relative_error(net(x), model(x)) < 0.05
    assert relative_error(tm.stream(net, x), model(x)) < 0.05


def wired(model, ohms, tile, **options):
    flaws = Imperfections(wire_resistance=ohms)
    return model.to_memristive(HP, imperfections=flaws, tile=tile, **options)


def test_lemma_1_keeps_the_closed_form_exact_with_wires():
    model, x = mlp(5, 6, 3, activation=nn.ReLU).double(), torch.randn(3, 5).double()
    net = wired(model, 100, (6, 4), tau=0.05)
    integrated = net(x)
    assert net.simulate(x, [0]).max_residual_flux < 1e-7
    assert relative_error(tm.configure(net, engine="closed_form")(x), integrated) < 1e-6
    assert relative_error(tm.to_digital(net)(x), integrated) < 1e-6
    assert relative_error(integrated, model(x)) > 0.03


def test_each_group_of_a_convolution_has_wires_of_its_own():
    conv, x = nn.Conv1d(4, 4, 3, groups=2).double(), torch.randn(2, 4, 5).double()
    layer = wired(conv, 100, None, write=False)
    integrated = layer(x)
    assert relative_error(tm.configure(layer, engine="closed_form")(x), integrated) < 1e-6


def test_beyond_the_transients_limit_the_outputs_follow_from_lemma_1():
    net, x = wired(mlp(64, 40, 2), 1, (32, 32), write=False), torch.ones(64)
    assert relative_error(net(x), tm.to_digital(net)(x)) < 1e-6
    assert "circuit 0, with over 4,096 memristors" in repr(tm.summary(net))
    with pytest.raises(ValueError, match=r"limited to 4,096.*5,364.*net\(x\) and cost work"):
        net.simulate(x)


def test_a_small_wired_circuit_is_integrated_unless_its_batch_is_large():
    net = wired(mlp(4, 4, 2), 50, None, write=False)
    for samples, integrated in ((2, True), (2000, False)):
        with counted_slopes() as slopes:
            y = net(torch.ones(samples, 4))
        assert bool(slopes) == integrated
        assert relative_error(y, tm.to_digital(net)(torch.ones(4))) < 1e-5


@pytest.mark.parametrize("activation", [nn.Tanh, nn.ReLU])
@pytest.mark.parametrize("tau", [None, 0.05])
def test_the_cost_at_rest_is_within_its_stated_error_of_the_integrated_one(
    activation, tau, monkeypatch
):
    net = wired(mlp(7, 6, 3, activation=activation), 150, (6, 4), tau=tau, write=False)
    integrated = tm.cost(net, x := torch.randn(3, 7).clamp(-1, 1))
    monkeypatch.setattr("torchmem.nn.circuits.wiring.MOST_MEMRISTORS", 10)
    resting = tm.cost(net, x)
    assert integrated.energy_error < resting.energy_error < (0.002 if tau is None else 0.03)
    assert "energies are within about" in repr(resting)
    for name in ("energy", "wire_energy"):
        wanted = getattr(integrated, name)
        assert getattr(resting, name) == pytest.approx(wanted, rel=resting.energy_error, abs=0)
    assert 1 <= resting.peak_power / integrated.peak_power < 1.1  # ideal wires let it rise more


def test_compensation_is_never_worse_than_none_and_names_a_narrow_range():
    model, narrow = mlp(100, 50, 10), tm.HPMemristor(r_on=1800, r_off=2500)
    chip = {"imperfections": Imperfections(wire_resistance=2.0), "tile": (128, 128)}
    plain = model.to_memristive(narrow, **chip)
    with pytest.warns(tm.AccuracyWarning, match="r_off=2500.* is too narrow for these wires"):
        net = model.to_memristive(narrow, **chip, compensate_wires=True)
    for x in (torch.rand(200, 100), torch.randn(200, 100)):
        assert (net(x) - model(x)).norm() <= (plain(x) - model(x)).norm()


def test_wires_that_could_never_run_are_refused_at_conversion():
    flaws = Imperfections(wire_resistance=1, timing_skew=0.01)
    with pytest.raises(ValueError, match=r"limited to 4,096.*5,364.*timing_skew"):
        mlp(64, 40, 2).to_memristive(HP, imperfections=flaws, write=False)
    with pytest.raises(ValueError, match=r"too large to solve.*tile="):
        wired(mlp(2000, 100), 1, None, write=False, engine="closed_form")


@pytest.mark.parametrize("schedule", ["serial", "parallel"])
def test_a_path_measures_its_cell_in_series_with_the_wires(schedule):
    net = wired(mlp(4, 3, 3).double(), 20, (4, 3), write=False)
    _, found = tm.Programmer(net, schedule=schedule).read()
    # Outputs 0 and 1 share a tile, each + above its −; columns 0 to 2 share one, and 3 is alone.
    down, along = torch.tensor([1, 3, 1, 2, 4, 2]), torch.tensor([3, 2, 1, 1])
    torch.testing.assert_close(1 / found, 1 / net[1].memductance + 20 * (down[:, None] + along))


@pytest.mark.parametrize("flaws", [{}, {"variation": 0.1, "read_noise": 0.01}])
def test_compensation_brings_the_effective_weights_to_the_models(flaws):
    model, errors = mlp(40, 24, 10), []
    imperfections = Imperfections(wire_resistance=15, **flaws)
    for compensate in (False, True):
        net = model.to_memristive(
            HP, imperfections=imperfections, tile=(32, 32), seed=0, write=False
        )
        report = tm.Programmer(net).program(model, compensate_wires=compensate)
        errors.append(
            [
                float((a.weight - b.weight.data).norm() / b.weight.data.norm())
                for a, b in zip(net, model[::2], strict=True)
            ]
        )
    assert min(errors[0]) > 0.2
    assert max(errors[1]) < 0.03
    assert [layer.weight_error for layer in report.layers] == pytest.approx(errors[1], abs=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tile": 128}, r"tile must be \(rows, columns\)"),
        ({"tile": (1, 8)}, "rows of a tile must be at least 2"),
        ({"compensate_wires": True}, "needs Imperfections"),
        ({"compensate_wires": True, "write": False}, "needs write=True"),
    ],
)
def test_mistakes_about_tiles_and_wires_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mlp(2, 2).to_memristive(**options)


def sparse_oxide_layer(**flaws):
    """One large weight sets the gain, so ε is a tenth of the others."""
    model, chip = nn.Linear(60, 20), tm.presets.oxide()
    model.weight.data.normal_(std=0.05)[0, 0] = 0.5
    chip["imperfections"] = replace(chip["imperfections"], adc_bits=None, dac_bits=None, **flaws)
    return model.to_memristive(**chip, compensate_wires=True, seed=0), model


def test_wires_are_not_blamed_for_the_error_of_a_finite_instrument():
    net, model = sparse_oxide_layer(wire_resistance=1e-3)
    report = tm.Programmer(net, 1e-6).program(model, compensate_wires=True)
    assert report.layers[0].weight_error > 0.1  # and no warning, which would fail the test


@pytest.mark.parametrize(
    ("flaws", "cause"),
    [
        ({"wire_resistance": 60, "stuck_off": 0.002}, "use smaller tiles|too narrow"),
        ({"wire_resistance": 1e-3, "stuck_on": 0.3}, r"due to its \d+ faulty cells"),
    ],
)
def test_faulty_cells_are_blamed_only_for_their_own_error(flaws, cause):
    with pytest.warns(tm.AccuracyWarning, match=cause):
        sparse_oxide_layer(**flaws)


def test_wires_are_solved_once_for_calibration_tiles_and_comparisons(monkeypatch):
    model, x, solved = mlp(9, 4), torch.rand(5, 9), []
    monkeypatch.setattr(
        "torchmem.circuit.crossbar.effective_conductance",
        lambda *a: solved.append(1) or effective_conductance(*a),
    )
    flaws = Imperfections(wire_resistance=20, adc_bits=16)
    chip = {"imperfections": flaws, "tile": (4, 4), "engine": "closed_form", "write": False}
    net = model.to_memristive(HP, **chip, calibration=x)
    assert relative_error(net(x), tm.to_digital(net)(x)) < 1e-3 < tm.compare(model, net, x).error
    assert len(solved) == 1
