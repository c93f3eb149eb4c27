"""How many inferences an MNIST chip survives with block signals, and with plain pulses."""

import argparse
import math
import warnings
from dataclasses import replace
from pathlib import Path

import torch

import torchmem as tm
from examples.figures import panels, save
from examples.mnist.data import add_data_arguments, load_digits
from examples.mnist.models import trained

TAU, TOLERANCE, NEVER = 100e-9, 0.1, 1e9
OXIDE = tm.presets.oxide()["memristor"]
DEVICES = {
    "ideal (HP), no threshold": tm.HPMemristor(),
    "symmetric, thresholds ±1 V": replace(OXIDE, v_off=1.0),
    "asymmetric, −1.2 V and 1 V": OXIDE,
}
READS = {
    "block signal": {},
    "block signal, 1% timing skew": {"imperfections": tm.Imperfections(timing_skew=0.01)},
    "plain pulse": {"signal": "pulse"},
}


def survived(model: torch.nn.Module, x: torch.Tensor, **options: object) -> float:
    """Inferences until an output for ``x`` has moved by TOLERANCE of the largest."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no real chip could run")  # on purpose
        net = model.to_memristive(write=False, calibration=x, tau=TAU, **options)
        return tm.lifetime(net, x, TOLERANCE, horizon=NEVER).inferences


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.mnist.endurance", description=__doc__)
    add_data_arguments(parser)
    parser.add_argument("--out", type=Path, default=Path("figures"), metavar="DIR")
    parser.add_argument("--volts", type=float, nargs="+", default=[0.2, 0.6, 0.95, 1.1, 1.3, 1.6])
    parser.add_argument("--images", type=int, default=8, help="that stand for the data")
    options = parser.parse_args(arguments)
    digits = load_digits(options.data, options.download)
    model, x = trained("paper", digits), digits.test_images[: options.images]
    print(f"Data: {digits.source}\nInferences survived at {options.volts} V")

    figure, axes = panels(1, 3, (12, 3.9), sharey=True)
    for ax, (device, law) in zip(axes, DEVICES.items(), strict=True):
        for (read, how), style in zip(READS.items(), ("o-", "s--", "x-"), strict=True):
            lives = [
                survived(model, x, memristor=law, read_voltage=v, **how) for v in options.volts
            ]
            print(f"{device:28}{read:30}", *(f"{life:9.3g}" for life in lives), flush=True)
            ax.semilogy(options.volts, [min(life, NEVER) for life in lives], style, label=read)
        ax.set(title=device, xlabel="read voltage (V)")
        ax.grid(alpha=0.3)
    powers = range(1, round(math.log10(NEVER)), 2)
    axes[0].set_yticks(
        [*(10**p for p in powers), NEVER], [*(f"$10^{p}$" for p in powers), "no end"]
    )
    axes[0].set_ylabel(f"inferences until outputs are {TOLERANCE:.0%} off")
    axes[0].legend(loc="lower left")
    save(figure, options.out, "endurance")


if __name__ == "__main__":
    main()
