"""Whatever changes a network, its next output is that of a network built afresh."""

import copy

import pytest
import torch

import torchmem as tm
from tests.support import TanhMemristor, mlp
from torchmem.nn.interop.snapshot import is_unwritten, witness_of

WIDTHS = (40, 30, 20, 4)


def observe(net):
    x = torch.linspace(-1, 1, 80).view(2, 40).to(net[0].flux)
    ode, mid = tm.configure(net, engine="ode")(x), net.simulate(x, [0.04]).output[0]
    return torch.cat([ode, mid, tm.configure(net, engine="closed_form")(x)])


def afresh(net):
    new = mlp(*WIDTHS).to(net[0].flux.dtype).to_memristive(net[0].memristor, write=False)
    for ours, theirs in zip(new, net, strict=True):
        ours.memristor = theirs.memristor
        for name in ("flux", "switches", "gain"):
            setattr(ours, name, getattr(theirs, name).clone())
    return new


def in_inference_mode(net):
    with torch.inference_mode():
        net[1].flux = net[1].flux.clone()
        observe(net)
        net[1].flux[0, 0] += 1


CHANGES = {
    "write": lambda net: tm.Programmer(net).write_cell(1, 2, 3, 2.9),
    "program": lambda net: tm.Programmer(net, controller="adaptive").program(mlp(*WIDTHS)),
    "in place": lambda net: net[0].flux.mul_(0.5),
    "last element": lambda net: net[1].flux[-1, -1].add_(1),
    "through .data": lambda net: net[1].flux.data.mul_(0.5),
    "through numpy": lambda net: net[1].flux.numpy().__imul__(0.5),
    "switch": lambda net: net[0].switches[-1, -1].fill_(False),
    "gain": lambda net: net[2].gain.data.mul_(2),
    "new buffer": lambda net: setattr(net[1], "flux", net[1].flux.T.contiguous().T / 2),
    "new law": lambda net: setattr(net[1], "memristor", TanhMemristor()),
    "load": lambda net: net.load_state_dict(mlp(*WIDTHS).to_memristive().state_dict()),
    "assign": lambda net: net.load_state_dict(
        mlp(*WIDTHS).to_memristive().state_dict(), assign=True
    ),
    "double": lambda net: net.double(),
    "inference mode": in_inference_mode,
}


@pytest.mark.parametrize("change", CHANGES)
def test_no_change_leaves_a_stale_cache(change):
    net = mlp(*WIDTHS).to_memristive(write=False)
    before = observe(net)
    CHANGES[change](net)
    assert not torch.equal(observe(net), before)
    assert torch.equal(observe(net), observe(afresh(net)))


@pytest.mark.parametrize(
    "change",
    [
        lambda net: setattr(net[0], "activation", torch.nn.ReLU()),
        lambda net: net.add_module("after", torch.nn.ReLU()),
        lambda net: net.__setitem__(1, mlp(30, 20).to_memristive(write=False)[0]),
        lambda net: tm.set_imperfections(net, tm.Imperfections(offset=0.1)),
    ],
)
def test_no_change_leaves_a_stale_plan(change):
    net, x = mlp(*WIDTHS).to_memristive(write=False), torch.randn(2, 40)
    before = net(x)
    change(net)
    assert not torch.equal(net(x), before)
    assert torch.equal(net(x), copy.deepcopy(net)(x))


def test_a_change_to_the_law_itself_is_noticed():
    class Adjustable(TanhMemristor):
        steepness = 1.0

        def memductance(self, flux):
            return super().memductance(self.steepness * flux)

    law = Adjustable()
    net = mlp(*WIDTHS).to_memristive(law, write=False)
    before = observe(net)
    law.steepness = 0.5
    assert law.lipschitz == pytest.approx(0.5)
    assert not torch.equal(observe(net), before)
    assert torch.equal(observe(net), observe(afresh(net)))


def test_a_deep_copy_shares_no_cache():
    net = mlp(*WIDTHS).to_memristive(write=False)
    before = observe(net)
    twin = copy.deepcopy(net)
    twin[1].flux.mul_(0.5)
    assert torch.equal(observe(net), before)
    assert torch.equal(observe(twin), observe(afresh(twin)))


def test_what_inference_mode_made_serves_autograd_and_writing_later():
    model = mlp(*WIDTHS)
    with torch.inference_mode():
        net = model.to_memristive()
        observe(net)
    x = torch.randn(40, requires_grad=True)
    (got,), (wanted,) = (torch.autograd.grad(f(x).sum(), x) for f in (net, model))
    torch.testing.assert_close(got, wanted)
    assert tm.Programmer(net).write_cell(0, 0, 0, 2.5).converged


def test_every_tensor_is_made_on_the_modules_device():
    """With "meta" as the default device, a tensor made without a device breaks the computation."""
    model, x = mlp(6, 20, 20, 3), torch.randn(4, 6)
    net = model.to_memristive(write=False)
    times = torch.tensor([0.01])
    with torch.device("meta"):
        programmer = tm.Programmer(net, 1e-4, controller="adaptive")
        programmer.program(model, history=True)
        programmer.read()
        outputs = [tm.configure(net, tau=tau)(x) for tau in (None, 5)]
        net.simulate(x, times).currents(1)
    for output in outputs:
        torch.testing.assert_close(output, model(x), rtol=0, atol=1e-3)


EXPORTS = {
    "numpy": lambda flux: flux.numpy(),
    "dlpack": torch.from_dlpack,
    "view": lambda flux: flux.data[1:],
    "shared": lambda flux: flux.share_memory_(),
    "storage": lambda flux: torch.empty(0).set_(flux.untyped_storage()),
}


@pytest.mark.parametrize("export", EXPORTS)
@pytest.mark.parametrize("calls_before", [0, 3])
def test_memory_that_was_handed_out_earlier_is_still_watched(export, calls_before):
    net = mlp(*WIDTHS).to_memristive(write=False)
    for _ in range(calls_before):
        observe(net)
    held = EXPORTS[export](net[1].flux)
    for _ in range(2):
        before = observe(net)
        held *= 0.5
        assert not torch.equal(observe(net), before)
        assert torch.equal(observe(net), observe(afresh(net)))


@pytest.mark.skipif(torch.__version__ < "2.14", reason="its private parts may differ")
def test_a_witness_vouches_for_a_tensor_until_it_is_written():
    tensor = torch.ones(5)
    witness = witness_of(tensor)
    assert tensor.sum() == 5
    assert is_unwritten(tensor, witness)
    tensor.data[0] = 2
    assert not is_unwritten(tensor, witness)
