"""``to_memristive``: from an ordinary model to a programmed memristive one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import torch
from torch import nn

from torchmem import _checks, _progress
from torchmem.chip import calibrate
from torchmem.chip.calibration import assume_ranges
from torchmem.chip.drawing import first_write
from torchmem.chip.expectation import ExpectedCells
from torchmem.chip.fabrication import checked_seed, fabricate
from torchmem.circuit.imperfections import IDEAL, Imperfections
from torchmem.circuit.instrument import IDEAL_INSTRUMENT, Instrument, checked_instrument
from torchmem.circuit.network import bends_on_wires
from torchmem.circuit.solver import Solver
from torchmem.circuit.statistics import Statistics
from torchmem.circuit.wires import check_solvable
from torchmem.convert.chains import couple
from torchmem.convert.eligibility import why_digital
from torchmem.convert.encoding import choose_encodings, warn_of_one_gain
from torchmem.convert.inspection import refuse_closures
from torchmem.convert.memory import check_memory
from torchmem.convert.options import LayerOptions, Selection, Selector
from torchmem.convert.remainder import digital_layers, listing
from torchmem.convert.rewrite import Rewrite
from torchmem.convert.saving import add_checkpoint_hooks
from torchmem.convert.summary import SummaryRepr, warn_of_remainder
from torchmem.dynamics.transients.wired import check_size
from torchmem.encoding.settings import Encoding, checked_encoding
from torchmem.errors import ConversionError
from torchmem.memristors import Memristor
from torchmem.nn.circuits.wiring import Member, Wiring
from torchmem.nn.handle import handles_of
from torchmem.nn.interop.digital import eval_copy
from torchmem.nn.interop.opaque import compiled_from
from torchmem.nn.layer import CrossbarLayer
from torchmem.nn.sequential import circuits_of
from torchmem.nn.state.settings import Settings
from torchmem.programming import Programmer
from torchmem.programming.programmer import epsilons_of, program_new
from torchmem.programming.targets import weights_for


@_checks.known_keywords
def to_memristive(
    model: nn.Module,
    memristor: Memristor | None = None,
    tau: float | None = None,
    epsilon: float | None = None,
    engine: str = "ode",
    write: bool = True,
    *,
    include: Selector | Iterable[Selector] = (),
    exclude: Selector | Iterable[Selector] = (),
    per_layer: Mapping[Selector, Mapping[str, Any]] | None = None,
    seed: int | None = None,
    calibration: Any = None,
    compensate_wires: bool = False,
    imperfections: Imperfections | None = None,
    tile: tuple[int, int] | None = None,
    mapping: str = "centred",
    digital_bias: bool = False,
    statistics: Statistics | None = None,
    gain: float | None = None,
    differential: bool = True,
    fold_batch_norm: bool = True,
    coupled: bool | str = True,
    solver: Solver | None = None,
    polarity_switches: bool = True,
    read_voltage: float | None = None,
    signal: str = "block",
    controller: str | None = None,
    schedule: str = "parallel",
    period: float | None = None,
    alpha: float | Sequence[float | None] | None = None,
    probe: float | None = None,
    max_voltage: float | None = None,
    max_pulses: int | None = None,
    progress: bool = True,
    instrument: Instrument | None = None,
    encoding: Encoding | str | None = None,
    default_encoding: Encoding | str | None = None,
) -> Any:
    """A copy of ``model``, in eval mode, whose linear and convolutional layers are crossbars.

    Consecutive linear layers of an ``nn.Sequential`` become one coupled circuit, a
    ``MemristiveSequential``. Any other model keeps its class. ``model`` and the global random
    state are not changed. Also available as ``model.to_memristive(...)``.

    Args:
        memristor: The device law. None is ``ArctanMemristor()``.
        tau, engine, solver, polarity_switches, read_voltage, signal: See ``configure``.
        epsilon: How close writing must bring each memductance, in the memristor's units.
        write: Whether to write the memristors by feedback. False sets their fluxes directly.
        include: ``"all"`` also converts attention, recurrent layers, ``Conv3d``, transposed
            convolutions, Hugging Face's ``Conv1D``, and weights that a ``forward`` passes to
            ``F.linear``. Selectors, as for ``exclude``, do so in a part of the model.
        exclude: Modules to leave digital: names, patterns such as ``"head.*"``, classes or modules.
        per_layer: Other values for the modules selected in the same way, as in
            ``{"fc1": {"gain": 1.0}}``: of ``memristor``, ``tau``, ``epsilon``, ``engine``, and the
            arguments from ``imperfections`` to ``signal``.
        seed: Decides the chip that ``imperfections`` draws, and its noise. None draws a new one.
        calibration: Sample inputs for ``calibrate``. Converters need them.
        compensate_wires: See ``Programmer.program``.
        imperfections: How the chip departs from the ideal circuit.
        tile: The (rows, columns) of the largest array. None puts each layer on one array.
        mapping: ``"centred"`` puts a pair of memristors around the middle of their range, and
            ``"low"`` at its bottom, which draws less current.
        digital_bias: Whether a bias is added exactly, after the ADC, and has no column.
        statistics: Measured statistics, from which the cells are drawn. No pulse is simulated.
        gain, differential: See ``MemristiveLinear.from_linear``.
        fold_batch_norm: False keeps batch norms digital.
        coupled: False makes every layer a circuit of its own. ``"trace"`` also couples the layers
            that a ``forward`` chains, and folds the batch norms that it calls after a layer.
        controller, schedule, period, alpha, probe, max_voltage, max_pulses, progress: See
            ``Programmer``. The controller is adaptive unless ``alpha`` is given.
        instrument: The meter and source that write the chip, now and later. None is ideal.
        encoding: Digital scales around each crossbar, which a pretrained model needs on a real
            chip: an ``Encoding``, or ``"auto"``. It may also be given in ``per_layer``.
        default_encoding: The one that a preset brings. It holds unless ``encoding`` is given.

    Raises:
        ConversionError: If nothing can be converted, or a weight cannot be reached.

    Warns:
        DigitalLayerWarning: If a layer with weights stays digital without being excluded. With
            ``include="all"``, only if they are the weights of a matrix product.
        AccuracyWarning: If ``coupled="trace"`` would change the outputs of this chip, or an
            encoding would save a layer most of its accuracy.
    """
    model = _checked_model(model)
    settings = Settings(
        tau=tau,
        engine=engine,
        solver=Solver() if solver is None else solver,
        polarity_switches=polarity_switches,
        read_voltage=read_voltage,
        signal=signal,
    )
    common = LayerOptions(
        memristor=memristor,
        epsilon=epsilon,
        gain=gain,
        differential=differential,
        fold_batch_norm=fold_batch_norm,
        coupled=coupled,
        imperfections=imperfections,
        tile=tile,
        mapping=mapping,
        digital_bias=digital_bias,
        statistics=statistics,
        encoding=checked_encoding(encoding)
        or checked_encoding(default_encoding, "default_encoding"),
        settings=settings,
    )
    selection = Selection(model, common, include, exclude, per_layer)
    named, included = model.named_modules(), selection.included
    refuse_closures(model, [m for name, m in named if why_digital(m, name in included) is None])
    if not _checks.flag("write", write) and compensate_wires:
        raise ValueError("compensate_wires works from measurements, so it needs write=True")
    check_memory(model, selection)
    seed, instrument = checked_seed(seed), checked_instrument(instrument)

    # Buffers made in inference mode could not be written again outside it.
    with torch.inference_mode(False), torch.no_grad(), torch.random.fork_rng(devices=[]):
        net = eval_copy(model)
        if not Rewrite(net, selection).run():
            found = listing(digital_layers(net)) or "it has no layer with weights"
            raise ConversionError(f"nothing in {type(model).__name__} can be converted: {found}")
        whole = instrument is not None and instrument.whole_pulses
        members = _fabricate(net, selection.options, seed, calibration is not None, write, whole)
        for member in members:
            member.refit(instrument=instrument)
            finite = instrument not in (None, IDEAL_INSTRUMENT)
            member.kind.check_use(member.label, instrument=finite)
        programmer = Programmer(
            net,
            [selection.options[m.origin.layer].epsilon for m in members if m.origin],
            period,
            alpha,
            probe,
            schedule,
            controller="adaptive" if controller is None and alpha is None else controller,
            max_voltage=max_voltage,
            max_pulses=max_pulses,
            progress=progress,
        )
        weights_of = weights_for(model, members, net)
        expected = _expected(programmer, members, write)

        def put_weights() -> None:
            if write and (compensate_wires or not all(member.kind.drawn for member in members)):
                program_new(programmer, model, compensate_wires)
                return
            if write:
                epsilons_of(programmer)  # refuses the options that concern pulses
            for number, member in enumerate(members):
                if member.kind.drawn:
                    first_write(member, member.lay_out(*weights_of(number)), write)
                else:
                    member.assign(member.lay_out(*weights_of(number)))
                _progress.at((number + 1) / len(members))

        steps: list[Callable[[], object]] = [put_weights]
        if any(member.hardware.choice for member in members):
            steps.insert(
                0, lambda: choose_encodings(net, members, weights_of, expected, calibration)
            )
        if calibration is not None:
            steps.append(lambda: calibrate(net, calibration))
        _progress.mapped(lambda step: step(), steps, "converting" if progress else None)
        for member in members:
            assume_ranges(member)
        warn_of_one_gain(members, weights_of, expected)

    add_checkpoint_hooks(net)
    if not isinstance(net, CrossbarLayer):
        vars(net)["extra_repr"] = SummaryRepr(net)
    warn_of_remainder(net, matrices_only=include == "all")
    return net


def _fabricate(
    net: nn.Module,
    by_name: Mapping[str, LayerOptions],
    seed: int,
    calibrated: bool,
    written: bool,
    whole_pulses: bool,
) -> list[Member]:
    """Draw each layer's imperfections, and refuse now what the first call would refuse."""
    for number, handle in enumerate(handles_of(net)):
        assert handle.origin is not None
        options = by_name[handle.origin.layer]
        if options.imperfections or options.statistics:
            fabricate(handle, options.imperfections or IDEAL, seed, number, blank=True)
        elif handle.kind.holds or whole_pulses:  # its pulses may be random on an ideal chip too
            handle.refit(seed=seed, number=number)
    couple(net, by_name)
    members: list[Member] = []
    for wiring in circuits_of(net):
        if wiring.settings.signal != "block" or any(m.layer.imperfections for m in wiring.members):
            # An encoded layer gets its ranges later: from its weights, or from a checkpoint.
            choice = wiring.members[0].hardware.choice
            later = calibrated or (choice and (choice.encoding.ranging == "vector" or not written))
            _check_runs(wiring, converters=not later)
        members += wiring.members
    return members


def _expected(
    programmer: Programmer, members: Sequence[Member], write: bool
) -> Callable[[int], ExpectedCells]:
    """What the cells of the member with a given number will be like."""
    epsilons = cache(lambda: epsilons_of(programmer))

    def expected(number: int) -> ExpectedCells:
        member = members[number]
        flaws, hardware = member.flaws, member.hardware
        left = epsilons()[number] if write and not member.kind.drawn else 0.0
        law = member.layer.memristor
        return ExpectedCells(
            flaws, law, write, hardware.mapping, None, hardware.statistics, epsilon=left
        )

    return expected


def _check_runs(wiring: Wiring, converters: bool) -> None:
    wiring.check_engine(circuit := wiring.circuit(torch.float64, converters=converters))
    for member in wiring.members:
        if member.flaws.wires:
            check_solvable(member.tiling)
    if circuit.has_wires and (circuit.why_flux_stays or bends_on_wires(circuit)):
        check_size(circuit)


def _checked_model(model: nn.Module) -> nn.Module:
    _checks.module("model", model)
    for name, module in model.named_modules():
        if isinstance(module, CrossbarLayer):
            raise ConversionError(
                f"{_checks.label(name)} is memristive already; convert the digital model, or "
                "to_digital(net)"
            )
        if isinstance(module, torch.jit.ScriptModule) or compiled_from(module) is not module:
            raise ConversionError(
                f"{_checks.label(name) if name else 'the model'} is compiled, so its layers cannot "
                "be replaced; convert the module that it was compiled from"
            )
    return model
