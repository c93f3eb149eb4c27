"""One particular chip: its terminals, the simulator behind them, its making and its wear."""

from torchmem.chip.calibration import calibrate
from torchmem.chip.drift import age, compensate_drift
from torchmem.chip.fabrication import set_imperfections
from torchmem.chip.wear import stream

__all__ = ["age", "calibrate", "compensate_drift", "set_imperfections", "stream"]
