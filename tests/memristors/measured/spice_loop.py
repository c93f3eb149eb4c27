"""An I–V loop of a VTEAM device in its published form, by ngspice and without torchmem."""

import subprocess

import numpy as np


def ngspice_loop(law, peak, period, cycles=1, points=400, sine=False):
    """Times, voltages and currents. The device starts at r_off, and a negative voltage sets it."""
    x = "min(max(v(x), 0), 1)"
    ohms = f"{law.r_on} + {law.r_off - law.r_on}*{x}"
    if law.resistance == "exponential":
        ohms = f"{law.r_on}*exp({np.log(law.r_off / law.r_on)}*{x})"
    rates = (
        f"({k / law.thickness})*pow(max(v(a)/({v}) - 1, 1e-12), {alpha})*min(200*{room}, 1)"
        for k, v, alpha, room in (
            (law.k_on, law.v_on, law.alpha_on, "v(x)"),
            (law.k_off, law.v_off, law.alpha_off, "(1 - v(x))"),
        )
    )
    corners = (f"{period * n / 4} {peak * (0, -1, 0, 1)[n % 4]}" for n in range(4 * cycles + 1))
    source = f"SIN(0 {-peak} {1 / period})" if sine else f"PWL({' '.join(corners)})"
    netlist = (
        f"loop\nVa a 0 {source}\nBm a 0 I=v(a)/({ohms})\nBx 0 x I=({' + '.join(rates)})*{period}\n"
        f"Cx x 0 {period} IC=1\n.control\nset width=200\n"
        f"tran {period / points} {cycles * period} 0 {period / 4000} uic\n"
        "linearize\nprint time v(a) i(va)\n.endc\n.end\n"
    )
    output = subprocess.run(["ngspice", "-b"], input=netlist, capture_output=True, text=True).stdout
    rows = [line.split()[-3:] for line in output.splitlines() if line[:1].isdigit()]
    times, volts, amperes = np.array(rows, dtype=float).T
    return times, volts, -amperes
