"""Models as people really train them."""

import copy
import warnings

import pytest
import torch
import torchvision
from torch import nn
from torch.nn import functional
from torch.nn.utils import prune

import torchmem as tm
from tests.support import Functional, mlp, relative_error, state_of, unchanged, with_statistics


class CallsRelu(nn.Module):
    def __init__(self):
        super().__init__()
        self.fc1, self.more = nn.Linear(8, 16), nn.ModuleDict({"fc2": nn.Linear(16, 3)})

    def forward(self, x):
        return self.more["fc2"](functional.relu(self.fc1(x)))


def lenet5():
    return nn.Sequential(
        *(nn.Conv2d(1, 6, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        *mlp(400, 120, 84, 10, activation=nn.ReLU),
    )


def normed_mlp():
    return nn.Sequential(
        *(nn.Linear(8, 32, bias=False), nn.BatchNorm1d(32), nn.ReLU(inplace=True), nn.Dropout()),
        *(nn.Linear(32, 16), nn.BatchNorm1d(16, affine=False), nn.ReLU(), nn.Linear(16, 4)),
    )


def matches(model, net, x, within=1e-3):
    with torch.no_grad():
        return relative_error(net(x), copy.deepcopy(model).eval()(x)) < within


@pytest.mark.parametrize(
    ("build", "shape", "circuits"),
    [
        (lambda: mlp(20, 16, 12, 5), (20,), 1),
        (normed_mlp, (8,), 1),
        (lambda: mlp(8, 24, 24, 24, 24, 24, 4, activation=nn.ReLU), (8,), 1),
        (lambda: mlp(8, 24, 24, 24, 24, 24, 4), (8,), 1),
        (lambda: mlp(3, 1, 5, 2, 9, 9, 2, 7, 7, 7, 7, 7, 2, activation=nn.SiLU), (3,), 1),
        (lambda: nn.Sequential(mlp(4, 5, 6), nn.Sequential(nn.ELU(), nn.Linear(6, 2))), (4,), 1),
        (CallsRelu, (8,), 2),
        (lenet5, (1, 28, 28), 3),
        (lambda: nn.Linear(5, 3), (5,), 1),
    ],
)
@pytest.mark.parametrize(("write", "within"), [(True, 1e-3), (False, 1e-4)])
def test_a_converted_model_matches_its_digital_form(build, shape, circuits, write, within):
    model = with_statistics(build())
    net = model.to_memristive(write=write)
    assert matches(model, net, torch.randn(6, *shape), within)
    assert tm.summary(net).crossbars[-1].circuit == circuits - 1
    assert not list(net.parameters())


def test_a_folded_batch_norm_keeps_its_eps():
    model = with_statistics(nn.Sequential(nn.Linear(8, 4), nn.BatchNorm1d(4, eps=0.5)))
    net = model.to_memristive(write=False)
    assert not list(net.parameters())
    assert matches(model, net, torch.randn(6, 8), within=1e-4)


def test_the_papers_controller_writes_six_layers():
    model = mlp(8, 12, 12, 12, 12, 12, 4, activation=nn.ReLU)
    assert matches(model, model.to_memristive(controller="proportional"), torch.randn(6, 8))


@pytest.mark.parametrize(
    ("name", "crossbars"),
    [pytest.param("resnet18", 21, marks=pytest.mark.exhaustive), ("mobilenet_v2", 53)],
)
def test_torchvision_models(name, crossbars):
    model, x = getattr(torchvision.models, name)(num_classes=10), torch.randn(4, 3, 64, 64)
    with_statistics(model)
    for module in model.modules():  # statistics of real signals, or the input would die out
        module.momentum = 1.0
    with torch.no_grad():
        model(torch.randn(8, 3, 64, 64))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.DigitalLayerWarning)
        net = model.to_memristive(progress=False)
    assert type(net) is type(model)
    assert len(tm.summary(net).crossbars) == crossbars
    assert {layer.kind for layer in tm.summary(net).digital} <= {"BatchNorm2d"}
    assert matches(model, net, x)
    assert relative_error(net(x), net(x.flip(0))) > 0.05


def test_a_transformer_layer_runs_on_its_crossbars_and_admits_to_its_attention():
    model, x = nn.TransformerEncoderLayer(16, 4, 32, batch_first=True), torch.randn(2, 5, 16)
    with pytest.warns(tm.DigitalLayerWarning, match="'self_attn'.*'self_attn.out_proj'"):
        net = model.to_memristive()
    assert matches(model, net, x)
    found = tm.summary(net)
    assert [layer.name for layer in found.crossbars] == ["linear1", "linear2"]
    assert [e.name for e in found.digital if "attention" in e.reason] == [
        "self_attn",
        "self_attn.out_proj",
    ]
    with torch.no_grad(), pytest.raises(ValueError, match="layer 'linear1' must be finite"):
        net(x * torch.nan)  # torch's fused path would not have come near the crossbar


def test_a_transformer_stack_with_a_padding_mask():
    layer = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
    model, x = nn.TransformerEncoder(layer, 2).eval(), torch.randn(2, 5, 8)
    mask = torch.arange(5) >= torch.tensor([[5], [3]])
    net = model.to_memristive(exclude=[nn.MultiheadAttention, nn.LayerNorm])
    wanted = model(x, src_key_padding_mask=mask)
    with torch.no_grad():
        assert relative_error(net(x, src_key_padding_mask=mask), wanted) < 1e-3


class Bump(nn.Module):
    def forward(self, x):
        return torch.exp(-x * x) - 0.3 * x


@pytest.mark.parametrize("controller", ["proportional", "adaptive"])
@pytest.mark.parametrize(
    "activation",
    [
        *(nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.PReLU, nn.RReLU, nn.GELU, nn.SiLU, nn.Mish, nn.ELU),
        *(nn.SELU, nn.Sigmoid, nn.LogSigmoid, nn.Softplus, nn.Hardtanh, nn.Hardswish, Bump),
        *(nn.Hardsigmoid, nn.Tanhshrink, nn.Softshrink),
        lambda: nn.ReLU(inplace=True),
        lambda: nn.SiLU(inplace=True),
        lambda: nn.Sequential(nn.ReLU(), nn.Tanh()),
    ],
)
def test_any_activation_is_coupled_read_and_written(activation, controller):
    model, x = mlp(5, 6, 6, 3, activation=activation), 2 * torch.randn(4, 5)
    net = model.to_memristive(controller=controller)
    assert len(net) == 3
    assert matches(model, net, x, 1e-4)
    assert net.simulate(x, [0]).max_residual_flux < 1e-4
    for layer, found in zip(net, tm.Programmer(net).read(), strict=True):
        torch.testing.assert_close(found, layer.memductance)


def test_conversion_leaves_the_model_and_the_random_state_alone():
    model = with_statistics(normed_mlp())
    nn.utils.parametrizations.spectral_norm(model[4])
    before, random_state = state_of(model), torch.get_rng_state()
    net = model.to_memristive()
    tm.to_digital(net)
    assert unchanged(model, before)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert all(module.training for module in model.modules())
    assert all(parameter.requires_grad for parameter in model.parameters())
    assert not any(module.training for module in net.modules())


def test_a_pruned_model_is_open_switches_and_takes_a_third_of_the_pulses():
    model = mlp(64, 48, 32, 10, activation=nn.ReLU)
    dense = tm.summary(model.to_memristive()).pulses
    for layer in model[::2]:
        prune.l1_unstructured(layer, "weight", 0.9)
    model[0].weight_orig.data.mul_(2)  # as after an optimiser's step: .weight is now stale
    net, x = model.to_memristive(), torch.randn(4, 64)
    assert tm.summary(net).pulses <= dense / 3
    assert relative_error(net(x), model(x)) < 1e-4
    assert torch.equal(net[1].switches[:, :-1], model[2].weight_mask.bool().repeat(2, 1))
    report = tm.Programmer(net).program(model)
    assert torch.equal(report.layers[0].pulses > 0, net[0].switches)


def test_an_inner_sequential_keeps_its_positions():
    class Reaches(Functional):
        def forward(self, x):
            hidden = self.head[0](x)
            return hidden.sum() + self.head[1:](hidden) + sum(1 for _ in self.head)

    model = Reaches()
    assert matches(model, model.to_memristive(exclude="norm"), torch.randn(3, 9))


def test_layers_held_in_a_plain_list_are_the_crossbars_too():
    class Listed(nn.Module):
        def __init__(self):
            super().__init__()
            self.block = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3))
            self.also = [self.block[0]]

        def forward(self, x):
            return self.block(x) + self.also[0](x)

    model = with_statistics(Listed())
    net = model.to_memristive(exclude=nn.BatchNorm1d)
    assert isinstance(net.also[0], tm.MemristiveLinear)
    assert matches(model, net, torch.randn(4, 3))


def test_a_folded_batch_norm_refuses_the_input_that_it_would_get_wrong():
    model, x = (
        with_statistics(nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3))),
        torch.randn(2, 3, 4),
    )
    with pytest.raises(ValueError, match="fold_batch_norm=False"):
        model.to_memristive()(x)
    with pytest.warns(tm.DigitalLayerWarning):
        assert matches(model, model.to_memristive(fold_batch_norm=False), x)


def test_programmer_and_settings_work_on_any_class():
    net, other = Functional().to_memristive(exclude="norm"), Functional()
    other.norm = net.norm
    assert tm.Programmer(net).program(other).converged
    assert matches(other, net, torch.randn(3, 2, 4))
    assert [tuple(matrix.shape) for matrix in tm.Programmer(net).read()] == [
        (6, 5),
        (12, 10),
        (8, 7),
    ]
    tm.configure(net, tau=2, engine="closed_form")
    assert (net.conv.tau, net.head.tau, net.head.engine) == (2, 2, "closed_form")


def test_to_digital_has_the_weights_that_are_on_the_chip():
    model, x = Functional(), torch.randn(3, 2, 4)
    net = model.to_memristive(epsilon=0.2, controller="proportional", exclude="norm")
    back = tm.to_digital(net)
    assert type(back) is Functional
    assert not any(type(m).__module__.startswith("torchmem") for m in back.modules())
    assert relative_error(back(x), net(x)) < 1e-5 < 1e-3 < relative_error(back(x), model(x))
    back.load_state_dict(model.state_dict())
    assert repr(back) == repr(model)
    assert all(parameter.requires_grad for parameter in back.parameters())


def test_to_digital_puts_activations_back_and_keeps_the_names():
    model, x = mlp(3, 4, 5, 2), torch.randn(2, 3)
    assert repr(tm.to_digital(model.to_memristive())) == repr(model)
    layer = tm.MemristiveLinear.from_linear(model[0], nn.Tanh())
    assert relative_error(tm.to_digital(layer)(x), model[:2](x)) < 1e-5
    folded = with_statistics(normed_mlp()).to_memristive()
    x = torch.randn(4, 8)
    back = tm.to_digital(folded)
    assert relative_error(back(x), folded(x)) < 1e-5
    assert tm.compare(back, folded, x).error < 1e-5


@pytest.mark.parametrize("write", [True, False])
def test_a_sequential_with_two_names_keeps_its_folded_norm(write):
    shared = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.BatchNorm1d(4))
    model = nn.ModuleList([shared, nn.Sequential(nn.Linear(4, 4), shared)])
    net = with_statistics(model).to_memristive(write=write, include="all")
    assert matches(model[1], net[1], torch.randn(3, 4))


def test_a_sequential_that_would_be_in_two_circuits_is_coupled_to_neither():
    shared = mlp(4, 4, 4)
    model = nn.ModuleList([shared, nn.Sequential(shared, *mlp(4, 4, 4))])
    net = model.to_memristive()
    assert [layer.circuit for layer in tm.summary(net).crossbars] == [0, 1, 2, 2]
    assert all(matches(*pair, torch.randn(3, 4)) for pair in zip(model, net, strict=True))


def test_the_summary_tells_drawn_cells_from_unwritten_ones():
    for options, word in ((tm.presets.pcm(), "drawn"), ({"write": False}, "not written")):
        assert repr(tm.summary(nn.Linear(2, 2).to_memristive(**options))).endswith(f"  {word}")
