"""The circuit in motion: block signals and write pulses, integrated in time."""
