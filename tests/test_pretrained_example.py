"""The language-model example, on a tiny random model that needs no download."""

import pytest
import tokenizers
import transformers

from examples import pretrained


@pytest.fixture
def arguments(tmp_path):
    words = {word: number for number, word in enumerate("?abcdefg")}
    splitter = tokenizers.Tokenizer(tokenizers.models.WordLevel(words, unk_token="?"))
    splitter.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=splitter, eos_token="?")
    tokenizer.save_pretrained(tmp_path)
    sizes = {"n_embd": 8, "n_layer": 1, "n_head": 2, "n_positions": 12, "vocab_size": 64}
    config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=None)
    transformers.GPT2LMHeadModel(config).save_pretrained(tmp_path)
    (text := tmp_path / "text.txt").write_text("a b c d e f g " * 6)
    return [f"--model={tmp_path}", f"--text={text}", f"--out={tmp_path}", "--tokens=12"]


def test_a_model_with_a_short_context_ages_and_writes(arguments, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(pretrained, "AGES", {"new": 0, "a day": 86_400})
    pretrained.main([*arguments, "--prompt=a b"])
    printed = capsys.readouterr().out
    assert "\na day " in printed
    assert "The new chip: a b" in printed
    assert (tmp_path / "perplexity.png").exists()


@pytest.mark.parametrize("option", ["--tokens=0", "--prompt=", "--prompt=" + "a " * 12])
def test_a_bad_option_is_named(arguments, option):
    with pytest.raises(SystemExit, match=f"error: {option.split('=')[0]} must"):
        pretrained.main([*arguments, option])
