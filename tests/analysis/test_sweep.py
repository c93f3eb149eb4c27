import csv

import pandas
import pytest
import torch

import torchmem as tm
from tests.support import FIXTURES, mlp

GRID = {"variation": [0.0, 0.1], "write": [False, True]}


def total(net):
    return net(torch.ones(3)).sum()


def sweep(model=None, metric=total, grid=GRID, seeds=2, path=None, **options):
    torch.manual_seed(0)
    return tm.sweep(model or mlp(3, 4, 2), metric, grid, seeds, path, progress=False, **options)


def test_each_row_is_the_conversion_that_it_names(tmp_path):
    model, base = mlp(3, 4, 2), tm.Imperfections(stuck_on=0.1)
    rows = sweep(model, seeds=[3, 5], imperfections=base)
    assert [tuple(row.values())[:3] for row in rows[:3]] == [
        (0, False, 3),
        (0, False, 5),
        (0, True, 3),
    ]
    for row in rows:
        flaws = tm.Imperfections(stuck_on=0.1, variation=row["variation"])
        net = model.to_memristive(imperfections=flaws, write=row["write"], seed=row["seed"])
        assert row["metric"] == float(total(net))
    rows.to_csv(tmp_path / "rows.csv")
    with open(tmp_path / "rows.csv", newline="") as file:
        assert [float(row["metric"]) for row in csv.DictReader(file)] == [r["metric"] for r in rows]
    assert list(pandas.DataFrame(rows)) == ["variation", "write", "seed", "metric", "error"]


def test_several_grids_and_several_metrics_give_tidy_rows():
    grid = [{"variation": torch.tensor([0.5])}, {"memristor": [tm.HPMemristor()], "tile": [(2, 2)]}]
    rows = sweep(metric=lambda net: {"layers": len(net), "tau": net.tau}, grid=grid, seeds=1)
    assert rows[0] == {"variation": 0.5, "memristor": None, "tile": None, "seed": 0} | {
        "layers": 2,
        "tau": 0.05,
        "error": None,
    }
    assert (rows[1]["memristor"], rows[1]["tile"]) == ("HPMemristor()", "(2, 2)")


def test_a_failed_trial_is_recorded_and_the_rest_go_on():
    with pytest.warns(UserWarning, match="2 of 4 trials failed"):
        rows = sweep(grid={"max_pulses": [1, 100]})
    assert [row["metric"] is None for row in rows] == [True, True, False, False]
    assert rows[0]["error"].startswith("WriteError: layer '2'")


def test_a_line_cut_short_by_a_kill_costs_only_its_own_trial(tmp_path):
    path, calls = tmp_path / "journal.jsonl", []

    def counted(net):
        calls.append(net)
        return total(net)

    whole = sweep(metric=counted, path=path)
    for cut, repeated in ((1, 0), (9, 1), (0, 0)):
        calls.clear()
        path.write_bytes(path.read_bytes()[: -cut or None])
        assert sweep(metric=counted, path=path) == whole
        assert len(calls) == repeated


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": mlp(3, 4, 2)}, "differs in its model"),
        ({"metric": lambda net: 0}, "differs in its metric"),
        ({"grid": {"variation": [0.0, 0.2], "write": [False, True]}}, "differs in its grid"),
        ({"seeds": 3}, "differs in its seeds"),
        ({"memristor": tm.HPMemristor()}, "differs in its options"),
    ],
)
def test_another_sweeps_file_is_refused_and_left_alone(change, message, tmp_path):
    path = tmp_path / "journal.jsonl"
    sweep(path=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        sweep(path=path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2", "not a sweep's file"),
        ("notes", "not a"),
        ('{"kind": "torchmem sweep", "format": 2}\n', "upgrade"),
    ],
)
def test_a_file_that_is_no_journal_is_refused_and_left_alone(content, message, tmp_path):
    (tmp_path / "file").write_text(content)
    with pytest.raises(ValueError, match=message):
        sweep(path=tmp_path / "file")
    assert (tmp_path / "file").read_text() == content


def fixed_model():
    model = torch.nn.Linear(3, 1)
    model.weight.data, model.bias.data = torch.tensor([[1.0, 2, 3]]), torch.tensor([4.0])
    return model


def test_a_version_1_journal_still_resumes(tmp_path):
    """Its one stored result is a mark that no trial would give."""
    (tmp_path / "old").write_bytes((FIXTURES / "sweep_v1.jsonl").read_bytes())
    rows = sweep(
        fixed_model(),
        bool,
        {"read_noise": [0.1]},
        path=tmp_path / "old",
        memristor=tm.HPMemristor(),
    )
    assert [row["metric"] for row in rows] == [-7, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": {"variaton": [0.1]}}, "unknown option 'variaton'"),
        ({"grid": {"variation": 0.1}}, "must be a list"),
        ({"grid": {"variation": []}}, "no values"),
        ({"grid": {"variation": [-1]}}, "variation must be"),
        ({"grid": {"copies": [0]}}, "copies must be"),
        ({"seeds": [1, 1]}, "different integers"),
        ({"seed": 1}, "seeds="),
        ({"local": 1}, "local must be True or False"),
        ({"timeout": 0}, "timeout must be positive"),
        ({"metric": "accuracy"}, "must be a function"),
    ],
)
def test_a_mistaken_sweep_is_refused_before_any_trial(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sweep(**change)


def test_a_number_in_the_metrics_closure_is_part_of_the_sweep(tmp_path):
    def scaled(factor):
        return lambda net: factor * total(net)

    sweep(metric=scaled(1), path=tmp_path / "journal")
    with pytest.raises(ValueError, match="differs in its metric's closure"):
        sweep(metric=scaled(2), path=tmp_path / "journal")


def test_the_fields_of_an_instrument_are_swept_by_name():
    model, base = mlp(4, 3), tm.Instrument(source_bits=10)

    def error(net):
        return (net[0].weight - model[0].weight).norm()

    options = {"seeds": 1, "memristor": tm.HPMemristor(), "progress": False}
    rows = tm.sweep(model, error, {"meter_bits": [6, 10]}, instrument=base, **options)
    whole = [tm.Instrument(meter_bits=bits, source_bits=10) for bits in (6, 10)]
    coarse, fine = (
        row["metric"] for row in tm.sweep(model, error, {"instrument": whole}, **options)
    )
    assert [row["metric"] for row in rows] == [coarse, fine]
    assert coarse > 4 * fine


@pytest.mark.parametrize(
    ("base", "rest"),
    [
        ({}, {}),
        ({"encoding": "auto", "default_encoding": tm.Encoding(scales="layer")}, {}),
        ({"encoding": tm.Encoding(scales="layer")}, {"scales": "layer"}),
        ({"default_encoding": tm.Encoding(scales="layer")}, {"scales": "layer"}),
    ],
)
def test_the_fields_of_an_encoding_are_swept_by_name(base, rest):
    model = mlp(3, 4, 2)
    options = tm.presets.pcm() | {"calibration": torch.randn(16, 3)}
    rows = sweep(model, grid={"copies": [1, 3]}, seeds=1, clip=None, **base, **options)
    encodings = [tm.Encoding(copies=copies, clip=None, **rest) for copies in (1, 3)]
    nets = [model.to_memristive(encoding=encoding, seed=0, **options) for encoding in encodings]
    assert [row["metric"] for row in rows] == [float(total(net)) for net in nets]
    assert rows[0]["metric"] != rows[1]["metric"]
