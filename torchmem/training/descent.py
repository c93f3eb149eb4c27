"""Which circuits each update can train, and finding a step's outer products."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmem.nn.circuits.gradients import Product
from torchmem.nn.circuits.wiring import Wiring
from torchmem.programming.datasheet import Datasheet
from torchmem.programming.learning.outer import Descent
from torchmem.training.learning_layer import BY_PRODUCTS, LearningLayer

_OTHERWISE = "use update='mixed'"
_MISMATCH = 1e-3  # between a gradient and its products, beyond which rounding is not the cause


def check_circuit(wiring: Wiring, update: str, datasheet: Datasheet) -> None:
    first, whole = wiring.members[0], "convert with instrument=Instrument(whole_pulses=True)"
    for member in wiring.members:
        if member.hardware.statistics is not None:
            raise ValueError(
                f"{member.label} is drawn from {member.hardware.statistics!r}, which says nothing "
                "of what a pulse does, so it cannot learn. Use a device such as presets.oxide(), "
                "or train with noise_aware and convert"
            )
        if member.hardware.choice is not None:
            raise ValueError(
                f"{member.label} has an encoding, whose scales are fitted to fixed weights, so "
                "ChipOptimizer cannot train it. Convert it with per_layer={name: {'encoding': "
                "None}} and train that layer with params=, or use noise_aware with the encoding"
            )
        if update in BY_PRODUCTS and (member.flaws.wires or member.flaws.levels):
            wires = "wire resistance, so a cell's voltage depends on the other rows"
            cause = wires if member.flaws.wires else "levels, which outer products do not keep to"
            raise ValueError(
                f"update={update!r} is not for {member.label}: it has {cause}; {_OTHERWISE}"
            )
    if update not in BY_PRODUCTS:
        return
    if datasheet.whole_pulses:
        if len(wiring.members) > 1:
            raise ValueError(
                f"update={update!r} pulses each layer's columns from sources of their own, but "
                f"{first.label} drives the next layer; convert with coupled=False, or {_OTHERWISE}"
            )
    elif update == "tiki-taka":
        raise ValueError(f"update='tiki-taka' works by coincidences of whole pulses; {whole}")
    elif first.kind.holds:
        raise ValueError(
            "update='outer' needs a flux-controlled law or whole pulses, but "
            f"{first.label} has {first.layer.memristor!r}; {whole}, or {_OTHERWISE}"
        )
    elif len(wiring.members) > 1 and (stays := wiring.circuit(torch.float64).why_flux_stays):
        raise ValueError(
            f"update='outer' sends its inputs through the earlier layers of a circuit, but {stays}"
            f", so their flux would not return; convert with coupled=False, or {_OTHERWISE}"
        )


def rates_of(learner: LearningLayer, groups: Sequence[dict[str, Any]]) -> dict[str, float]:
    """What each parameter on the crossbar moves by for each unit of its gradient."""
    rates = {}
    for name, parameter in learner.lent.parameters.items():
        for group in groups if name == "weight" or learner.handle.has_bias else ():
            if any(parameter is other for other in group["params"]):
                for option in (key for key in ("momentum", "weight_decay") if group[key]):
                    raise ValueError(
                        f"outer products are plain SGD, so the crossbars cannot have {option}="
                        f"{group[option]}; leave it out, or {_OTHERWISE}"
                    )
                rates[name] = float(group["lr"]) * (1 if group["maximize"] else -1)
    return rates


def descent_of(learner: LearningLayer, groups: Sequence[dict[str, Any]]) -> Descent | None:
    """The step that SGD is about to make. A gradient may have been scaled, as by clipping."""
    lent, handle = learner.lent, learner.handle
    outputs, (_, columns) = handle.weight_shape[0], handle.shape
    steps, products = lent.weight.new_zeros(outputs, columns), list(lent.products or ())
    sums, inputs = torch.zeros_like(steps), columns - handle.has_bias
    for product in products:
        rows = sums.chunk(handle.tiling.groups)[product.group]
        rows[:, :inputs] += product.errors.T @ product.inputs
        rows[:, inputs:] += product.errors.sum(0)[:, None]
    rates = dict.fromkeys(("weight", "bias"), 0.0)
    for name, rate in rates_of(learner, groups).items():
        gradient = lent.parameters[name].grad
        if gradient is not None and gradient.any():
            part = slice(None, inputs) if name == "weight" else slice(inputs, None)
            gradient = gradient.reshape(outputs, -1)
            factor = _factor(gradient, sums[:, part], products)
            if factor is None:
                raise ValueError(
                    f"outer products are errors times inputs, but the gradient of the {name} "
                    f"of {handle.label} is no multiple of those. Clipping by norm keeps it one; "
                    f"for clipping by value, a mask or a penalty on the weights, {_OTHERWISE}"
                )
            rates[name], steps[:, part] = rate * factor, rate * gradient
    weight, bias = rates.values()
    if not (weight or bias):
        return None
    alike = abs(bias - weight) <= _MISMATCH * abs(weight)  # and so one signal serves both
    return Descent(products, (weight, weight if alike else bias), steps)


def _factor(gradient: Tensor, summed: Tensor, products: Sequence[Product]) -> float | None:
    """What ``gradient`` is of ``summed``, or None if it points another way."""
    gradient, summed = gradient.double().flatten(), summed.double().flatten()
    size = float(summed.norm())
    factor = float(gradient.dot(summed)) / size**2 if size else 1.0
    miss = float(gradient.dist(factor * summed))
    if miss <= _MISMATCH * abs(factor) * size:
        return factor
    # Terms that cancel, as a bias's do before a batch norm, leave nothing but rounding.
    terms = sum(float(p.errors.norm() * (p.inputs.norm() + len(p.inputs) ** 0.5)) for p in products)
    return 0.0 if float(gradient.norm()) <= 1e-6 * terms else None
