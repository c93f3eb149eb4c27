"""distilgpt2's perplexity against the energy and area of its blocks, on the cells of HERMES.

It sweeps the ADC's bits, the size of a tile and the copies of a weight. It needs transformers,
downloads the model, and resumes where it was stopped.
"""

import argparse
from pathlib import Path

import torch
from torch import nn

import torchmem as tm
from examples.figures import panels, save

MODEL, LENGTH = "distilbert/distilgpt2", 128
ENERGY, AREA = "energy of a token (µJ)", "area (mm²)"
SMALL, MEDIUM, LARGE = (256, 128), (512, 256), (1024, 512)
GRIDS = [
    {"adc_bits": [6, 8], "tile": [SMALL, MEDIUM, LARGE], "copies": [1]},
    {"adc_bits": [5, 7, 10], "tile": [LARGE], "copies": [1]},
    {"adc_bits": [6, 8], "tile": [LARGE], "copies": [2]},
]


def main(arguments: list[str] | None = None) -> None:
    from transformers import AutoModelForCausalLM, AutoTokenizer

    parser = argparse.ArgumentParser(prog="python -m examples.trade_offs", description=__doc__)
    parser.add_argument("--text", type=Path, help="English prose; by default, Python's own help")
    parser.add_argument("--sequences", type=int, default=4, help=f"of {LENGTH} tokens, to score")
    parser.add_argument("--seeds", type=int, default=1, help="chips for each point")
    parser.add_argument("--out", type=Path, default=Path("figures"), metavar="DIR")
    options = parser.parse_args(arguments)
    if options.text:
        text = options.text.read_text("utf-8")
    else:
        from pydoc_data.topics import topics

        text = " ".join(" ".join(topics.values()).split())
    wanted = 2 * options.sequences * LENGTH
    tokens = AutoTokenizer.from_pretrained(MODEL)(
        text, truncation=True, max_length=wanted
    ).input_ids
    if len(tokens) < wanted:
        parser.error(f"the text has {len(tokens)} tokens, and {wanted} are needed")
    sample, test = torch.tensor(tokens).view(2, -1, LENGTH)
    model, technology = AutoModelForCausalLM.from_pretrained(MODEL).eval(), tm.Technology(node=32)

    @torch.no_grad()
    def perplexity(blocks: nn.Module) -> float:
        logits = model.lm_head(blocks(test).last_hidden_state[:, :-1])
        return float(nn.functional.cross_entropy(logits.flatten(0, 1), test[:, 1:].flatten()).exp())

    def metric(blocks: nn.Module) -> dict[str, float]:
        bill = tm.cost(blocks, test[:1], technology=technology, inferences=LENGTH)
        shares = {name: part.energy / bill.total_energy for name, part in bill.parts.items()}
        figures = {ENERGY: 1e6 * bill.total_energy, AREA: bill.area, "TOPS/W": bill.tops_per_watt}
        return {"perplexity": perplexity(blocks)} | figures | shares

    chip = tm.presets.hermes() | {"signal": "pulse", "include": "all", "calibration": sample}
    chip["exclude"] = nn.Embedding, nn.LayerNorm
    options.out.mkdir(parents=True, exist_ok=True)
    journal = options.out / "trade-offs.jsonl"
    rows = tm.sweep(model.transformer, metric, GRIDS, options.seeds, journal, **chip)
    rows.to_csv(options.out / "trade-offs.csv")
    digital = perplexity(model.transformer)
    print(f"Digital perplexity: {digital:.1f}\n{(options.out / 'trade-offs.csv').read_text()}")

    figure, axes = panels(1, 2, (11, 4.4), sharey=True)
    for ax, cost in zip(axes, (ENERGY, AREA), strict=True):
        ax.axhline(digital, color="black", linestyle="--", linewidth=1, label="digital")
        tm.plot.trade_offs(rows, cost, "perplexity", better="lower", ax=ax)
    save(figure, options.out, "trade-offs")


if __name__ == "__main__":
    main()
