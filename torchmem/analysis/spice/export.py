"""``to_spice``."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem.analysis.simulation import chosen_circuit, signals_into
from torchmem.analysis.spice import netlist
from torchmem.analysis.spice.expressions import activation_expression
from torchmem.analysis.spice.netlist import comment, number
from torchmem.circuit.network import Circuit
from torchmem.nn import MemristiveLinear, MemristiveSequential
from torchmem.nn.activations import is_inert
from torchmem.nn.circuits.links import link_of
from torchmem.nn.circuits.wiring import Wiring
from torchmem.nn.interop.hooks import has_hooks
from torchmem.nn.layer import CrossbarLayer, crossbar_layers
from torchmem.nn.sequential import CoupledLayers, plan_of

_RESHAPES = (nn.Flatten, nn.Unflatten)
_STEPS = 25  # per phase at least; ngspice's error control takes more where it must
_START = 1e-7  # in τ: with uic there is no solution at time 0 itself


@torch.no_grad()
def to_spice(
    net: nn.Module,
    x: Any,
    times: Sequence[float] | Tensor = (),
    *,
    noiseless: bool = False,
    circuit: int | str | None = None,
) -> str:
    """A self-contained ngspice netlist of ``net`` during the block signal for one input ``x``.

    ``ngspice -b`` prints ``y0``, ``y1``, …, the outputs at T/2, and ``energy``, the joules that
    the memristors and wires took.

    Args:
        net: A ``MemristiveSequential`` that is one circuit, perhaps between a ``Flatten`` and a
            softmax, is exported whole. Of any other model, one circuit is, with the signal that
            reaches it when the model runs on ``x``.
        times: More moments to measure: ``y1_at2`` is ``trace.output[2, 1]`` of ``simulate``.
        noiseless: Leave out read noise, which a netlist cannot express, and do not refuse it.
        circuit: Which one, if there are several: see ``simulate``.
    """
    crossbar_layers(net)
    for name, module in net.named_modules():
        if has_hooks(module):
            raise ValueError(f"a netlist cannot express the hooks of {_checks.label(name)}")
    plain = type(net) in (MemristiveLinear, MemristiveSequential) and isinstance(x, Tensor)
    if circuit is None and plain and not any(map(link_of, net.modules())):
        wiring, x, softmax = _one_circuit(net, x)
        samples = wiring.samples(x)
        wiring.check_finite(x)
        if len(samples) != 1:
            raise ValueError(f"a netlist is for one input, but x holds {len(samples)}")
    else:
        wiring, softmax = chosen_circuit(net, circuit), None
        signals = signals_into(net, x, wiring)
        if len(samples := signals.reshape(-1, signals.shape[-1])) != 1:
            raise ValueError(
                f"a netlist is for one input, but for this x {wiring.members[0].label} gets "
                f"{len(samples)}; give the model one sample, or export that layer with one of them"
            )
    return _netlist(wiring, samples.double(), times, noiseless, softmax)


def _netlist(
    wiring: Wiring,
    samples: Tensor,
    times: Sequence[float] | Tensor,
    noiseless: bool,
    softmax: nn.Module | None,
) -> str:
    circuit = wiring.circuit(torch.float64)
    for member, stage in zip(wiring.members, circuit.stages, strict=True):
        noises = [name for name in ("read_noise", "output_noise") if getattr(stage.periphery, name)]
        if noises and not noiseless:
            raise ValueError(
                f"a netlist cannot express the {' or '.join(noises)} of {member.label}; "
                "pass noiseless=True to leave it out"
            )
    circuit, samples, planes = _with_digital_steps(wiring, circuit, samples)
    wiring.check_voltages(circuit, samples)
    moments = torch.as_tensor(times, dtype=torch.float64, device="cpu").flatten()
    circuit.signal.locate(moments, rounding=1e-6)
    wanted = moments.clamp(min=_START * circuit.signal.tau).tolist()
    corners = [*wanted, circuit.signal.read_at, circuit.signal.duration]
    lines = [
        comment(f"torchmem: {len(circuit.stages)} crossbars, tau = {number(circuit.signal.tau)} s"),
        *netlist.block_signal(circuit.signal, corners),
        *_layers(wiring, circuit, circuit.enter(samples)[0].tolist(), planes),
        *_analysis(circuit, wanted, softmax, planes),
        ".end",
    ]
    return "\n".join(lines) + "\n"


def _with_digital_steps(wiring: Wiring, circuit: Circuit, x: Tensor) -> tuple[Circuit, Tensor, int]:
    """For one input, an encoding is constants. Returns the crossbar's input and planes too."""
    first, stage = wiring.members[0], circuit.stages[0]
    if (code := first.code()) is None:
        return circuit, x, 1
    if code.choice.passes(first.hardware.dac()) > 1:
        raise ValueError(
            f"a netlist holds one block signal, but the input_bits of {first.label} take several"
        )
    signal, peak, terms = code.signals(x, 0)
    periphery = replace(stage.periphery, scales=peak * code.tile_scales(0))
    stage = replace(stage, periphery=periphery, digital_bias=terms.flatten())
    return replace(circuit, stages=(stage,)), signal, code.choice.planes


def _one_circuit(net: nn.Module, x: Tensor) -> tuple[Wiring, Tensor, nn.Module | None]:
    """The circuit, what reaches it of ``x``, and the softmax after it if there is one."""
    if isinstance(net, MemristiveLinear):
        return Wiring.alone(net), x, None
    assert isinstance(net, MemristiveSequential)
    wiring, softmax = None, None
    for name, step in plan_of(net):
        if isinstance(step, CoupledLayers) and wiring is None:
            wiring = step.wiring
        elif type(step) is MemristiveLinear and wiring is None:
            wiring = Wiring.alone(step, name)
        elif isinstance(step, CoupledLayers | CrossbarLayer) and wiring is not None:
            raise ValueError(
                f"{_checks.label(name)} starts a second circuit, and a netlist holds one; choose "
                "one with circuit=..."
            )
        elif isinstance(step, _RESHAPES) and wiring is None:
            x = step(x) if x.ndim > 1 else x
        elif (
            isinstance(step, nn.Softmax | nn.LogSoftmax)
            and wiring
            and step.dim in (None, 1, -1)
            and not softmax
        ):
            softmax = step
        elif isinstance(step, CoupledLayers) or not is_inert(step):
            raise ValueError(
                f"a netlist cannot express {_checks.label(name)} ({type(step).__name__}); export "
                "a circuit without it by passing circuit=..."
            )
    assert wiring is not None
    return wiring, x, softmax


def _layers(
    wiring: Wiring, circuit: Circuit, amplitudes: list[float], planes: int
) -> Iterator[str]:
    signals = [f"({number(amplitude)})*V(q)" for amplitude in amplitudes]
    models: dict[tuple[str, ...], str] = {}
    for index, (member, stage) in enumerate(zip(wiring.members, circuit.stages, strict=True)):
        crossbar = stage.crossbar
        try:
            law = tuple(netlist.subcircuit("", crossbar.kind, circuit.signal.tau))
            activation = activation_expression(member.neuron, "DRIVE")
        except NotImplementedError as error:
            raise ValueError(f"{member.label}: {error}") from None
        yield ""
        if law not in models:
            models[law] = f"memristor{len(models)}"
            yield comment(repr(crossbar.memristor))
            yield from netlist.subcircuit(models[law], crossbar.kind, circuit.signal.tau)
            yield ""
        rows, columns = crossbar.flux.shape
        yield comment(f"Layer {index} (module {member.name}): {rows} rows, {columns} columns.")
        yield from netlist.drivers(index, stage, signals)
        yield from netlist.array(index, stage, models[law])
        between = " between polarity switches" * circuit.polarity_switches
        yield comment(f"Neurons: {member.neuron._get_name()}{between}.")
        yield from netlist.neurons(index, circuit, activation, planes)
        signals = [f"V(out{index}_{output})" for output in range(crossbar.outputs)]


def _analysis(
    circuit: Circuit, times: list[float], softmax: nn.Module | None, planes: int
) -> Iterator[str]:
    signal, last = circuit.signal, len(circuit.stages) - 1
    waves = [
        f"out{last}_{output}" for output in range(circuit.stages[-1].crossbar.outputs // planes)
    ]
    results = waves
    yield ""
    if softmax is not None:
        results = [f"result{output}" for output in range(len(waves))]
        yield from _softmax(waves, results, isinstance(softmax, nn.LogSoftmax))

    step = signal.tau / _STEPS
    first = circuit.stages[0]
    siemens = (ends := first.crossbar.memristor.working_range)[0] or ends[1] / 20
    unit = siemens * first.volts**2 * signal.tau
    yield comment("The energy that the column sources deliver, in multiples of the parameter unit.")
    yield f".param unit={number(unit)}"
    yield "Cjoules joules 0 1 ic=0"
    yield "Bjoules energy 0 V=unit*V(joules)"
    amperes = 1e-9 * siemens * first.volts
    tolerances = f"reltol=1e-7 trtol=1 chgtol=0.01 vntol=1e-9 abstol={amperes:.3g}"
    yield f".options {tolerances} minbreak={signal.tau * _START / 10:.3g} noinit"
    yield f".save {' '.join(f'V({node})' for node in dict.fromkeys(['energy', *waves, *results]))}"
    # The run goes on a little beyond T, since ngspice cannot measure at its very last moment.
    yield f".tran {number(step)} {number(signal.duration + step)} 0 {number(step)} uic"
    for output, node in enumerate(results):
        yield f".meas tran y{output} FIND V({node}) AT={number(signal.read_at)}"
    for moment, time in enumerate(times):
        for output, node in enumerate(waves):
            yield f".meas tran y{output}_at{moment} FIND V({node}) AT={number(time)}"
    yield f".meas tran energy FIND V(energy) AT={number(signal.duration)}"


def _softmax(inputs: list[str], outputs: list[str], logarithm: bool) -> Iterator[str]:
    top = f"V({inputs[0]})"
    for node in inputs[1:]:
        top = f"max({top}, V({node}))"
    yield comment("The softmax, which is digital in the model.")
    yield f"Btop top 0 V={top}"
    total = " + ".join(f"exp(min(V({node}) - V(top), 0))" for node in inputs)
    yield f"Bnorm norm 0 V=V(top) + ln(max({total}, 1))"
    for source, node in zip(inputs, outputs, strict=True):
        value = f"V({source}) - V(norm)"
        yield f"B{node} {node} 0 V={value if logarithm else f'exp(min({value}, 0))'}"
