"""Carrying an optimiser's steps to the memristors.

``updates`` and ``outer`` decide which cells move. A ``LedgerBench`` sends the pulses and reads, and
a ``Ledger`` for each layer holds all that is believed of its cells.
"""
