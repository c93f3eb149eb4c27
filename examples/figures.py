"""Redraw the paper's writing and inference figures, and show the other plots."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchmem as tm
from examples import application1


def save(figure: Figure, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"saved {folder / name}.png")


def panels(rows: int, columns: int, size: tuple[float, float], **options: object) -> tuple:
    figure = Figure(size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def paper_figures(folder: Path) -> None:
    net = application1.blank_circuit()
    report = application1.write(net)

    figure, (left, right) = panels(1, 2, (9, 3.4))
    tm.plot.write_convergence(report, 1, 1, 2, left)  # the paper's cell (2, 3) of layer 2
    tm.plot.write_convergence(report, 0, 2, 0, right)  # and its (3, 1) of layer 1
    save(figure, folder, "writing")

    trace = net.simulate(application1.INPUT, torch.linspace(0, 20, 801))
    figure, axes = panels(2, 2, (11, 5.8), sharex=True)
    tm.plot.signals(trace, 0, ax=axes[0, 0]).set_title("Block signals go in")
    tm.plot.memductances(trace, 0, ax=axes[0, 1]).set_title("The first crossbar moves, and returns")
    tm.plot.memductances(trace, 1, ax=axes[1, 1]).set_title("So does the second")
    tm.plot.signals(trace, ax=axes[1, 0]).set_title("At T/2, the output is the model's")
    for ax in axes[0]:
        ax.set_xlabel("")
    save(figure, folder, "inference")


def device_figures(folder: Path) -> None:
    pictures = {
        "devices": (tm.ArctanMemristor(), tm.HPMemristor()),
        "thresholds": (tm.presets.oxide()["memristor"], tm.YakopcicMemristor()),
    }
    for name, laws in pictures.items():
        figure, axes = panels(2, 2, (9, 6.4))
        for (left, right), law in zip(axes, laws, strict=True):
            tm.plot.memductance_curve(law, left)
            tm.plot.hysteresis(law, ax=right)
        save(figure, folder, name)


def chip_figure(folder: Path) -> None:
    torch.manual_seed(0)
    model = torch.nn.Linear(40, 16)
    flaws = tm.Imperfections(variation=0.1, stuck_on=0.02, stuck_off=0.02)
    blind, written = (
        model.to_memristive(imperfections=flaws, seed=0, write=w) for w in (False, True)
    )
    figure, axes = panels(1, 3, (13, 4))
    tm.plot.crossbar(written, ax=axes[0])
    axes[2].sharey(axes[1])
    tm.plot.weights(blind, model, ax=axes[1]).set_title("Fluxes set blindly")
    tm.plot.weights(written, model, ax=axes[2]).set_title("Written, with stuck cells remapped")
    save(figure, folder, "chip")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.figures", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("figures"), metavar="DIR")
    folder = parser.parse_args(arguments).out
    for draw in (paper_figures, device_figures, chip_figure):
        draw(folder)


if __name__ == "__main__":
    main()
