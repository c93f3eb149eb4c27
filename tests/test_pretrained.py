"""Pretrained models, which are downloaded. ``make test-pretrained`` runs these."""

import re

import pytest
import torch

import torchmem as tm
from examples import pretrained

pytestmark = pytest.mark.pretrained


def test_the_example_keeps_distilgpt2s_perplexity(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(pretrained, "AGES", {"new": 0})
    pretrained.main(["--tokens", "1024", "--out", str(tmp_path)])
    rows = re.findall(r"(?m)^(?:digital|no encoding|new) +([\d,. ]+)$", capsys.readouterr().out)
    digital, plain, encoded, retuned = map(float, " ".join(rows).replace(",", "").split())
    assert plain > 3 * digital
    assert max(encoded, retuned) < 1.2 * digital
    assert (tmp_path / "perplexity.png").exists()


def test_a_resnet_without_an_encoding_is_told_of_it():
    import timm

    model = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    with pytest.warns(tm.AccuracyWarning, match='encoding="auto"'):
        model.to_memristive(**tm.presets.pcm(), exclude=torch.nn.BatchNorm2d)


def test_the_manuals_downloads_run(tmp_path, monkeypatch):
    from tests.test_docs import ROOT, snippets

    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in snippets(ROOT / "docs" / "pretrained.md"):
        exec(snippet, names)
    with torch.no_grad():
        ours, theirs = (names[name](names["x"]) for name in ("net", "model"))
    assert torch.cosine_similarity(ours - ours.mean(), theirs - theirs.mean()).mean() > 0.8
