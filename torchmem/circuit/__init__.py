"""The circuit at rest, as frozen values and pure functions."""
