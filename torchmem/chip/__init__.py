"""One particular chip: its terminals, the simulator behind them, its making and its wear."""

from torchmem.chip.calibration import calibrate
from torchmem.chip.fabrication import set_imperfections
from torchmem.chip.wear import age, stream

__all__ = ["age", "calibrate", "set_imperfections", "stream"]
