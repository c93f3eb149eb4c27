import json

import pytest
import torch
from torch import nn

import torchmem as tm
from tests.support import FIXTURES, Functional, TanhMemristor, mlp, state_of, unchanged

X = torch.linspace(-1, 1, 16).view(2, 2, 4)


def converted(model=None, **options):
    return (model or Functional()).to_memristive(exclude=nn.LayerNorm, **options)


def test_a_checkpoint_restores_everything_that_the_output_depends_on(tmp_path):
    solver = tm.Solver(method="midpoint", steps=3)
    net = converted(tau=2, solver=solver, polarity_switches=False, read_voltage=0.5)
    net.head[0].switches[0] = False
    torch.save(net.state_dict(), tmp_path / "net.pt")
    fresh = converted(write=False)
    fresh.load_state_dict(torch.load(tmp_path / "net.pt", weights_only=True))
    assert torch.equal(fresh(X), net(X))
    assert (fresh.head.tau, fresh.head.solver) == (2, solver)
    assert repr(fresh) == repr(net)
    assert all(isinstance(value, torch.Tensor) for value in net.state_dict().values())


def test_a_version_1_file_still_opens():
    stored = torch.load(FIXTURES / "checkpoint_v1.pt", weights_only=True)
    net = converted(write=False)
    net.load_state_dict(stored["state_dict"])
    torch.testing.assert_close(net(X), stored["output"])
    assert net.head.tau == 0.25


def test_a_version_1_file_of_an_imperfect_chip_still_opens():
    stored = torch.load(FIXTURES / "checkpoint_v1_imperfect.pt", weights_only=True)
    net = converted(memristor=tm.HPMemristor(), write=False)
    net.load_state_dict(stored["state_dict"])
    torch.testing.assert_close(net(X), stored["output"])
    assert (net.conv.tile, net.conv.imperfections.wire_resistance) == ((8, 4), 5)


def test_a_network_pickled_whole_by_version_1_still_opens():
    net = torch.load(FIXTURES / "pickled_v1.pt", weights_only=False)
    torch.testing.assert_close(net(X.flatten(1)), tm.to_digital(net)(X.flatten(1)))
    assert tm.Programmer(net).refresh().pulses == 0
    assert "last write error" in repr(net)


def redescribed(state, key, **changes):
    description = json.loads(bytes(state[key].tolist())) | changes
    return state | {key: torch.tensor(list(json.dumps(description).encode()), dtype=torch.uint8)}


def without(state, key):
    return {name: value for name, value in state.items() if name != key}


LAST = "head.2._extra_state"


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: converted(per_layer={"head.2": {"memristor": TanhMemristor()}}).state_dict(),
            "layer 'head.2': its memristor law ArctanMemristor.* is not the checkpoint's Tanh",
        ),
        (lambda: converted(Functional(7)).state_dict(), r"'head.0': its weight shape is \[6, 9\]"),
        (lambda: redescribed(converted().state_dict(), LAST, format=4), "format version 4"),
        (lambda: redescribed(converted().state_dict(), LAST, settings={}), "damaged"),
        (lambda: converted().state_dict() | {LAST: torch.ones(3)}, "damaged"),
        (lambda: without(converted().state_dict(), "head.2.gain"), "lacks 'head.2.gain'"),
        (lambda: converted().state_dict() | {"norm.bias": torch.ones(2)}, "'norm': bias has shape"),
        (lambda: converted().state_dict() | {"head.2.gain": torch.tensor(torch.nan)}, "NaN"),
        (lambda: Functional().state_dict(), "a digital model's"),
        (lambda: converted(mlp(2, 2)).state_dict(), "another model's"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_and_changes_nothing(make, message, strict):
    net = converted()
    net.norm.weight.data.uniform_()
    before = state_of(net)
    with pytest.raises(tm.CheckpointError, match=message):
        net.load_state_dict(make(), strict=strict)
    assert unchanged(net, before)


@pytest.mark.parametrize(
    ("other", "message"),
    [(mlp(3, 3, 3, 3), "activation"), (mlp(3, 3, 3, activation=nn.ReLU), "'0': its activation")],
)
def test_a_circuit_refuses_another_architecture(other, message):
    net = mlp(3, 3, 3).to_memristive()
    before = state_of(net)
    with pytest.raises(tm.CheckpointError, match=message):
        net.load_state_dict(other.to_memristive().state_dict())
    assert unchanged(net, before)


def test_a_network_loads_as_part_of_a_larger_model():
    source, target = (nn.ModuleDict({"a": converted(), "ab": converted()}) for _ in range(2))
    target.load_state_dict(source.state_dict())
    assert torch.equal(target["ab"](X), source["ab"](X))


def test_digital_entries_alone_load_with_strict_false():
    net = converted()
    net.load_state_dict({"norm.bias": torch.ones(9)}, strict=False)
    assert (net.norm.bias == 1).all()
