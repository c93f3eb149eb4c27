"""Writing all circuits of a network, which changes it only if every one of them succeeds."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from torchmem import _checks
from torchmem.chip.simulator import SimulatedChip
from torchmem.chip.terminals import Terminals
from torchmem.errors import AccuracyWarning, WriteError
from torchmem.nn.wiring import Wiring
from torchmem.programming.algorithms.bench import Bench
from torchmem.programming.algorithms.controllers import largest_alpha_period
from torchmem.programming.algorithms.listings import write_circuit
from torchmem.programming.bench_setup import writing_bench
from torchmem.programming.layer_writer import LayerWriter
from torchmem.programming.reports import WriteReport
from torchmem.programming.settings import LayerSettings


@torch.no_grad()
def write_network(
    circuits: Sequence[Wiring],
    writers: Sequence[LayerWriter],
    terminals: Terminals | None,
    keep_gains: bool,
) -> WriteReport:
    """Algorithm 4 on each circuit. ``writers`` has one for every layer of the network."""
    chips, waiting = [], iter(writers)
    for wiring in circuits:
        own = [next(waiting) for _ in wiring.members]
        due = [writer for writer in own if type(writer) is not LayerWriter]
        if not due:
            continue
        if (chip := terminals) is None:
            chips.append(chip := SimulatedChip(wiring))
        bench = writing_bench(chip, due[0].settings, keep_gains)
        warn_of_large_alpha(bench, [writer.settings for writer in due])
        try:
            write_circuit(bench, due)
        except WriteError as error:
            error.report = _report(writers)
            raise
    if lost := sum(int(writer.blocked.count_nonzero()) for writer in writers):
        _checks.warn(
            f"{lost} memristors are stuck or cannot reach their targets; the report's layers list "
            "them. program(model) makes up for such cells",
            AccuracyWarning,
        )
    for written in chips:
        written.store()
    return _report(writers)


def _report(writers: Sequence[LayerWriter]) -> WriteReport:
    return WriteReport(tuple(writer.report() for writer in writers))


def warn_of_large_alpha(bench: Bench, layers: Sequence[LayerSettings]) -> None:
    for settings in reversed(layers):
        product = (settings.alpha or 0.0) * settings.period
        bound = largest_alpha_period(bench, range(settings.layer + 1)) if product else 0.0
        if product > bound * (1 + 1e-6):
            _checks.warn(
                f"alpha·period = {product:.6g} exceeds Theorem 3's bound of {bound:.6g} for "
                f"{_checks.label(settings.spec.name)}; the write may not converge"
            )
            return
