"""Write-verify: how devices with thresholds are written, and any device with a finite instrument.

The paper measures at the end of each write pulse. Beyond a threshold that would move the cell on,
and under a meter's floor it shows nothing. So here every pulse is followed by a read.
"""
