"""Any small network on any chip converts and runs in bounded work, or is refused by name.

``TORCHMEM_DRAWS=1000`` runs more draws than the usual few.
"""

import os
import random
import re
import warnings

import pytest
import torch
from torch import nn

import torchmem as tm
from tests.support import NanoMemristor, counted_slopes, mlp
from tests.support.devices import OXIDE, PT_HF_TI, PULSED, YAKOPCIC

PULSES = torch.arange(60.0)
LAWS = [
    *(tm.ArctanMemristor(), tm.HPMemristor(), tm.HPMemristor(), NanoMemristor()),
    tm.HPMemristor(r_on=1e3, r_off=5e7),
    tm.TabulatedMemristor(1e-3 * PULSES, 1e-6 * (32 - 30 * (-PULSES / 20).exp())),
]
ACTIVATIONS = [nn.ReLU, nn.ReLU, nn.Tanh, nn.GELU, nn.Sigmoid, nn.SiLU, nn.Hardtanh, nn.LeakyReLU]
FLAWS = {
    "variation": [0.05, 0.3, 1.0],
    "stuck_on": [0.02, 0.2],
    "stuck_off": [0.02, 0.2],
    "write_noise": [0.05, 0.5],
    "read_noise": [0.01, 0.1],
    "dac_bits": [4, 8],
    "adc_bits": [4, 8],
    "offset": [-0.01, 0.1],
    "timing_skew": [0.01, -0.1],
    "drift": [0.05],
    "wire_resistance": [1e-4, 3e-3],  # in units of a mid-range memristor's resistance
}
MOST_PULSES, MOST_SLOPES = 150, 4000  # per memristor, and per call
REFUSALS = "closed form does not hold|converters without ranges"


def draw(seed):
    pick = random.Random(seed)
    torch.manual_seed(seed)
    law, activation = pick.choice(LAWS), pick.choice(ACTIVATIONS)
    widths = [pick.randint(1, 6) for _ in range(pick.randint(2, 4))]
    model = mlp(*widths, activation=activation, bias=pick.random() < 0.8)
    x = pick.choice([1, 1, 3, 255]) * pick.choice([torch.rand, torch.randn])(3, widths[0])
    if pick.random() < 0.2:
        front = nn.Unflatten(1, (1, -1)), nn.Conv1d(1, 1, 3, padding=1), activation(), nn.Flatten()
        model = nn.Sequential(*front, *model)
    flaws = {name: pick.choice(values) for name, values in FLAWS.items() if pick.random() < 0.25}
    options = {
        "memristor": law,
        "tile": pick.choice([None, None, (4, 3), (8, 8)]),
        "mapping": pick.choice(["centred", "centred", "low"]),
        "engine": pick.choice(["ode", "ode", "ode", "closed_form"]),
        "polarity_switches": pick.random() < 0.9,
        "calibration": x if pick.random() < 0.6 else None,
    }
    # Where the flux stays, τ is part of the result and is not shortened. Raw pixels would then put
    # 50 V on a memristor and carry it across its law, in as many steps as max_steps allows.
    if x.abs().max() > 20 and (
        {"offset", "timing_skew"} & flaws.keys() or not options["polarity_switches"]
    ):
        options["calibration"] = x
    if pick.random() < 0.3:  # calibrated, as otherwise its signals would cross the thresholds
        law = pick.choice([OXIDE, OXIDE, PT_HF_TI, YAKOPCIC, PULSED])
        options |= {"memristor": law, "calibration": x}
        flaws["threshold_variation"] = pick.choice([0, 0.1])
    if pick.random() < 0.2:
        bits = pick.choice([6, 8, 12])
        options["instrument"] = tm.Instrument(bits, source_bits=8, max_reads=pick.choice([1, 16]))
    options["digital_bias"] = pick.random() < 0.2
    flaws["levels"] = pick.choice([None] * 5 + [4, 16])
    if "wire_resistance" in flaws:
        flaws["wire_resistance"] /= sum(law.working_range) / 2
        options["compensate_wires"] = pick.random() < 0.5
    return model, x, options | {"imperfections": tm.Imperfections(**flaws), "seed": seed}


@pytest.mark.parametrize("seed", range(int(os.environ.get("TORCHMEM_DRAWS", 40))))
def test_a_random_chip_runs_in_bounded_work_or_is_refused_at_conversion(seed):
    model, x, options = draw(seed)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", tm.AccuracyWarning)
        try:
            net = model.to_memristive(**options, progress=False)
        except ValueError as error:
            if re.search(REFUSALS, str(error)):
                return
            raise
        with counted_slopes(MOST_SLOPES):
            y = net(x)
    assert tm.summary(net).pulses <= MOST_PULSES * tm.summary(net).memristors
    assert y.isfinite().all()
    flaws = options["imperfections"]
    at_output = flaws.read_noise, flaws.dac_bits, flaws.adc_bits, flaws.offset, flaws.timing_skew
    bent = options["memristor"] is YAKOPCIC
    if not any(at_output) and not bent and options["polarity_switches"] and not seen:
        wanted = tm.to_digital(net)(x)
        assert (y - wanted).abs().max() <= 1e-3 * max(wanted.abs().max(), 1e-2)
