import subprocess
import sys

import pytest
import torch
from torch import nn

import torchmem as tm
from tests.support import mlp, relative_error
from torchmem.nn.interop import opaque


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.attention = nn.Conv1d(2, 2, 1), nn.MultiheadAttention(4, 2)
        self.lent, self.fc, self.head = nn.Linear(4, 4), nn.Linear(4, 4), mlp(4, 4, 4)
        self.out = nn.Linear(4, 2)

    def forward(self, x):
        x = self.conv(x).sin()
        x = self.head(self.attention(x, x, x)[0])
        x = nn.functional.linear(x.cos(), self.lent.weight, self.lent.bias)
        return self.out(self.fc(x).relu())


def test_compile_leaves_the_circuits_opaque():
    flaws, x = tm.Imperfections(read_noise=0.05), torch.randn(2, 2, 4)
    options = {"include": "all", "coupled": "trace", "write": False}
    model, graphs = Mixed(), []
    net, twin = (model.to_memristive(imperfections=flaws, seed=0, **options) for _ in range(2))

    def backend(graph, _):
        graphs.append(graph.code)
        return graph

    compiled = torch.compile(net, backend=backend)
    for _ in range(2):  # the noise moves on, so each call has reached every crossbar
        torch.testing.assert_close(compiled(x), twin(x))
    assert any("sin" in code for code in graphs)
    assert not any("linear" in code or "conv1d" in code for code in graphs)


def test_a_folded_norm_finds_its_sequential_under_the_compiler():
    model, x = Mixed(), torch.randn(2, 2, 4)
    model.conv = nn.Sequential(model.conv, nn.BatchNorm1d(2))
    net = model.to_memristive(include="all", write=False)
    torch.testing.assert_close(torch.compile(net, backend="eager")(x), net(x))


def test_a_missing_private_name_is_passed_over_or_explained(monkeypatch):
    import torch._dynamo

    monkeypatch.delattr(torch._dynamo.decorators, "skip")
    monkeypatch.setattr(opaque, "_skip_wrappers", opaque._skip_wrappers.__wrapped__)
    model, x = nn.ConvTranspose1d(1, 1, 2), torch.ones(1, 3)
    net = model.to_memristive(include="all", write=False)
    assert relative_error(net(x), model(x)) < 1e-4
    monkeypatch.delattr(torch._dynamo, "disable")  # as while it is being imported
    assert opaque.opaque(abs)(-1) == 1
    monkeypatch.delattr(nn.modules.conv._ConvTransposeNd, "_output_padding")
    with pytest.raises(RuntimeError, match=r"private _output_padding.*install a version"):
        net(x)


@pytest.mark.skipif(not hasattr(torch.compiler, "is_exporting"), reason="torch does not tell")
@pytest.mark.parametrize("build", [lambda: mlp(4, 4, 4), lambda: nn.Conv1d(2, 2, 1), Mixed])
def test_export_points_to_to_digital(build):
    net, x = build().to_memristive(include="all", write=False), torch.randn(2, 2, 4)
    with pytest.raises(RuntimeError, match=r"export torchmem.to_digital\(net\)"):
        torch.export.export(net, (x,))
    if build is not Mixed:
        exported = torch.export.export(tm.to_digital(net), (x,)).module()
        assert relative_error(exported(x), net(x)) < 1e-4


@pytest.mark.exhaustive
def test_converting_loads_neither_transformers_nor_the_compiler():
    code = (
        "import sys, torch, torchmem\n"
        "torch.nn.GRU(2, 2).to_memristive(include='all')(torch.ones(1, 2))\n"
        "assert not {'transformers', 'safetensors', 'torch._dynamo'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
