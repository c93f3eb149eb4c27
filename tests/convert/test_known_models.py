"""The models of docs/converting.md, and the ways in which people save them."""

import warnings
from pathlib import Path

import pytest
import torch
import torchvision
from safetensors.torch import load_model, save_model
from torch import nn

import torchmem as tm
from examples import model_zoo
from tests.support import relative_error
from torchmem.nn.circuits.interception import batches
from torchmem.nn.interop.inputs import tensors_in

PAGE = (Path(__file__).parents[2] / "docs" / "converting.md").read_text("utf-8")


def run(model, x):
    (batch,) = batches(model, x)
    return next(tensors_in(batch.given_to(model)))


def check(model, x, **options):
    net = model.eval().to_memristive(include="all", progress=False, **options)
    found, back = tm.compare(model, net, x), tm.to_digital(net)
    assert tm.summary(net).share > 0.99
    assert all(layer.calls and layer.own_error < 1e-3 for layer in found.layers)
    assert found.error < 1e-3
    with torch.no_grad():
        assert relative_error(run(net, x), run(model, x)) < 1e-3
        assert relative_error(run(back, x), run(model, x)) < 1e-3
    assert not [m for m in back.modules() if type(m).__module__.startswith("torchmem")]
    return net


@pytest.mark.parametrize("name", model_zoo.MODELS)
def test_a_known_model_runs_on_crossbars_as_the_manual_says(name):
    model, x = model_zoo.MODELS[name]()
    check(model, x, write=False)
    assert f"| {name} | {model_zoo.shares(model)} |" in PAGE


@pytest.mark.exhaustive
@pytest.mark.parametrize("coupled", [True, "trace"])
@pytest.mark.parametrize("name", model_zoo.MODELS)
def test_a_known_model_is_written_pulse_by_pulse(name, coupled):
    check(*model_zoo.MODELS[name](), coupled=coupled)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (torchvision.models.swin_v2_t, (1, 3, 64, 64)),
        (torchvision.models.video.r3d_18, (1, 3, 4, 32, 32)),
    ],
)
def test_a_full_size_model(build, shape):
    check(build(), torch.randn(shape), write=False)


@pytest.mark.parametrize("build", [model_zoo.gpt2, model_zoo.llama, model_zoo.t5])
def test_generate_gives_the_same_tokens(build):
    model, x = build()
    for parameter in model.eval().parameters():  # or it would repeat one token
        nn.init.normal_(parameter, std=0.5)
    net = model.to_memristive(include="all", coupled="trace", write=False)
    options = {"min_new_tokens": 6, "max_new_tokens": 6, "pad_token_id": 0}
    ours, theirs = (form.generate(x["input_ids"], **options) for form in (net, model))
    assert torch.equal(ours, theirs)
    assert len(theirs[0, -6:].unique()) > 1


def test_conv1d_comes_back_as_conv1d():
    model, _ = model_zoo.gpt2()
    back = tm.to_digital(model.to_memristive(include="all", write=False))
    assert repr(back) == repr(model)
    torch.testing.assert_close(back.state_dict(), model.state_dict())


@pytest.mark.parametrize("build", [model_zoo.t5, model_zoo.hugging_face_vit, model_zoo.gpt2])
def test_the_ways_of_saving_a_hugging_face_model(build, tmp_path):
    model, x = build()
    flaws = tm.Imperfections(variation=0.1)
    net = model.to_memristive(include="all", imperfections=flaws, write=False)
    save_model(net, tmp_path / "own.safetensors")
    net.save_pretrained(tmp_path)
    for file in ("own.safetensors", "model.safetensors"):
        restored = build()[0].to_memristive(include="all", write=False)
        load_model(restored, tmp_path / file)
        assert torch.equal(run(restored, x), run(net, x))
    tm.to_digital(net).save_pretrained(tmp_path / "digital")
    digital = type(model).from_pretrained(tmp_path / "digital")
    assert relative_error(run(digital, x), run(net, x)) < 1e-4


def test_a_crossbar_with_two_names_reloads_from_safetensors(tmp_path):
    def build(**options):
        layer = nn.Linear(3, 3)
        return nn.Sequential(layer, nn.ReLU(), layer).to_memristive(write=False, **options)

    net, restored = build(imperfections=tm.Imperfections(variation=0.1)), build()
    save_model(net, tmp_path / "chip")
    load_model(restored, tmp_path / "chip")
    assert torch.equal(restored(torch.ones(3)), net(torch.ones(3)))
    assert not tm.to_digital(net)._state_dict_hooks


def test_a_checkpoint_without_any_of_the_tied_weights_is_refused():
    net = model_zoo.t5()[0].to_memristive(include="all", write=False)
    state = {k: v for k, v in net.state_dict().items() if "embed" not in k and "shared" not in k}
    with pytest.raises(tm.CheckpointError, match="lacks"):
        net.load_state_dict(state, strict=False)


def test_crossbars_that_never_run_do_not_count():
    model, x = model_zoo.swin()
    with pytest.warns(tm.DigitalLayerWarning, match='without calling the crossbar; include="all"'):
        net = model.to_memristive(write=False)
    with pytest.warns(tm.DigitalLayerWarning, match="directly"):
        never = {layer.name for layer in tm.compare(model, net, x).layers if not layer.calls}
    assert {entry.name for entry in tm.summary(net).idle} == never != set()


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.pos_embed, self.scale = nn.Parameter(torch.ones(5, 4)), nn.Parameter(torch.ones(4))
        self.fc, self.norm = nn.Linear(4, 4), nn.LayerNorm(4)


def test_the_warning_is_short_and_its_advice_removes_no_crossbar():
    model = Block()
    model.mixer, model.blocks = (
        nn.Parameter(torch.ones(4, 4)),
        nn.ModuleList(Block() for _ in range(30)),
    )
    with pytest.warns(tm.DigitalLayerWarning) as seen:
        net = model.to_memristive(write=False)
    message = str(seen[0].message)
    assert tm.summary(net).share == 31 / 32
    assert message.startswith("96.9% of the weights")
    assert len(message) < 350
    names = message.split("'")[1::2]
    assert names[0] == "mixer"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert len(tm.summary(model.to_memristive(exclude=names, write=False)).crossbars) == 31
    model.to_memristive(include="all", exclude="mixer", write=False)

    lines = repr(net).splitlines()
    assert lines[1].startswith("  96.9%")
    assert sum("LayerNorm" in line for line in repr(tm.summary(net)).splitlines()) == 1
    assert lines[5].endswith("summary(net) lists the crossbars.")
