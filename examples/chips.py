"""Bills for three published chips beside their own figures, and what coupling layers saves."""

import argparse
from pathlib import Path

import torch
from torch import nn

import torchmem as tm
from examples.figures import panels, save

BIT_BY_BIT = tm.Encoding(input_bits=1, clip=None, equalise=None, centre=False, ranging="static")
NEURRAM = {(1, 3): 43.08, (2, 4): 40.33, (4, 6): 15.95, (6, 8): 8.26, (8, 10): 6.44}  # TOPS/W


def full_tiles(weight: torch.Tensor, x: torch.Tensor, **chip: object) -> tuple:
    layer = nn.Linear(weight.shape[1], len(weight), bias=False)
    layer.weight.data = weight
    return layer.to_memristive(calibration=x, signal="pulse", seed=0, **chip), x


def uniform(*shape: int) -> torch.Tensor:
    return torch.rand(shape, generator=torch.Generator().manual_seed(0))


def isaac() -> tuple:
    """The table gives no conductance. This one is chosen so that the arrays draw its 2.4 mW."""
    return full_tiles(
        uniform(8 * 128, 128),
        uniform(16, 128),
        statistics=tm.Statistics(conductances=[0, 1.83e-6]),
        differential=False,
        imperfections=tm.Imperfections(dac_bits=16, adc_bits=8),
        encoding=BIT_BY_BIT,
        tile=(128, 128),
        tau=100e-9,
    )


def neurram(bits_in: int, bits_out: int) -> tuple:
    """One bit takes one pulse, as two do. The 10 ns of a pulse are made up."""
    flaws = tm.Imperfections(dac_bits=max(2, bits_in), adc_bits=bits_out)
    chip = {"imperfections": flaws, "encoding": BIT_BY_BIT, "tile": (512, 128), "tau": 10e-9}
    return full_tiles(
        2 * uniform(256, 128) - 1, 2 * uniform(16, 128) - 1, **tm.presets.rram() | chip
    )


def hermes() -> tuple:
    """One core, in its fastest mode."""
    weight, x = 2 * uniform(256, 256) - 1, 2 * uniform(16, 256) - 1
    return full_tiles(weight, x, tau=133e-9, **tm.presets.hermes())


def published() -> None:
    unit = tm.cost(*isaac(), technology=tm.Technology.isaac())
    print(f"ISAAC: {1e3 * unit.power:.1f} mW and {unit.area:.4f} mm², against 24.1 and 0.0131")
    for bits, measured in NEURRAM.items():
        fitted, untuned = (
            tm.cost(*neurram(*bits), technology=technology)
            for technology in (tm.Technology.neurram(), tm.Technology(node=130))
        )
        print(
            f"NeuRRAM, {bits} bits: {measured} TOPS/W; fitted {fitted.tops_per_watt:.3g}; defaults "
            f"{untuned.tops_per_watt:.3g}, and {untuned.area:.3g} mm² against 1.16"
        )
    core = tm.cost(*hermes(), technology=tm.Technology(node=14))
    print(
        f"HERMES, defaults: {core.tops_per_watt:.3g} TOPS/W against 9.76, with "
        f"{core.energy / core.total_energy:.0%} in the cells; {core.area:.3g} mm² against 0.64"
    )


def coupling(folder: Path) -> None:
    torch.manual_seed(0)
    hidden = [module for _ in range(3) for module in (nn.Linear(256, 256), nn.Tanh())]
    model, x = nn.Sequential(*hidden, nn.Linear(256, 10)), torch.randn(64, 256)
    chip = tm.presets.pcm() | {"imperfections": tm.Imperfections(dac_bits=8, adc_bits=8)}
    figure, axes = panels(1, 2, (10, 3.6), sharex=True)
    for signal in ("pulse", "block"):
        for coupled in (False, True):
            net = model.to_memristive(calibration=x, coupled=coupled, signal=signal, seed=0, **chip)
            bill = tm.cost(net, x, technology=tm.Technology())
            print(
                f"{signal=}, {coupled=}: {1e9 * bill.total_energy:.3g} nJ, "
                f"{1e9 * bill.energy:.3g} in the cells and "
                f"{1e9 * bill.parts['neurons'].energy:.3g} in neurons; "
                f"{bill.area:.3g} mm², {1e9 * bill.latency:.0f} ns"
            )
            if signal == "block":
                tm.plot.bill(bill, axes[int(coupled)]).set_title(f"{coupled=}, block signals")
    save(figure, folder, "bill")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.chips", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("figures"), metavar="DIR")
    folder = parser.parse_args(arguments).out
    published()
    coupling(folder)


if __name__ == "__main__":
    main()
