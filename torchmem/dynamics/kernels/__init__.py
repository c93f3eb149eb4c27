"""Row currents of a moving crossbar as a few matrix products."""
