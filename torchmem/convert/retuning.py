"""``retune``: setting a chip's digital scales and biases from its own outputs."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchmem import _checks, _progress
from torchmem.chip.drift import compensate_drift
from torchmem.convert.encoding import digitally
from torchmem.encoding.moments import Halves, Moments
from torchmem.encoding.scales import fitted
from torchmem.errors import AccuracyWarning
from torchmem.nn.circuits.interception import batches, run_layers
from torchmem.nn.circuits.wiring import Call, Interceptor, Member, on_chip
from torchmem.nn.interop.inputs import Batch, padding_of, tensors_in
from torchmem.nn.sequential import members_of
from torchmem.nn.state.undo import AllOrNothing
from torchmem.programming.mismatches import warn_of_other_differences
from torchmem.programming.targets import Weights, weights_for

M = TypeVar("M", bound=nn.Module)

_FEWEST = 8  # vectors; on fewer, or on equal ones, a layer is left as it is
_MOST_FACTOR = 4.0


@torch.no_grad()
def retune(net: M, model: nn.Module, x: Any) -> M:
    """Give each output of each encoded layer the mean and spread that it has in ``model``.

    Layer by layer, the chip's noisy outputs for ``x`` are measured, and a digital factor and term
    are set for each. Where the samples are too few to tell the factors apart, the outputs share
    one. An aged chip has its drift compensated first. No pulse is sent. What does not bring the
    network's outputs nearer to the model's is taken back, and so is all of it by a later write or
    refresh. In place; returns ``net``.

    Args:
        model: The digital model that ``net`` was programmed with.
        x: Sample inputs, as for ``calibrate``.
    """
    members = members_of(net)
    if not any(member.hardware.choice for member in members):
        raise ValueError(
            "retune sets the digital scales of an encoding, and this network has none; convert it "
            'with encoding="auto", or use compensate_drift'
        )
    weights_of = weights_for(model, members, net)
    others = [m.label for n, m in enumerate(members) if not _is_fitted_to(m, *weights_of(n))]
    if others:
        _checks.warn(
            f"{others[0]} was programmed with other weights than this model's, and retune sends no "
            "pulse; pass the model that was converted, or use Programmer(net).program(model) first",
            AccuracyWarning,
        )
    warn_of_other_differences(net, model, members)
    steps: list[Callable[[], object]] = [lambda: None]
    if any(member.layer.age is not None and member.layer.age.any() for member in members):
        steps.append(lambda: compensate_drift(_untuned(net, members)))
    steps.append(lambda: _tune(_untuned(net, members), members, weights_of, x))

    outcomes = []
    with AllOrNothing(net), _progress.counted("retuning", 2 * len(steps)) as count:
        for step in steps:
            step()
            count(1)
            exact = digitally(members, weights_of, lambda *_: None)
            error = sum(_error(net, batch, exact) for batch in batches(net, x))
            outcomes.append((error, [_restorer(member) for member in members]))
            count(1)
        for restore in min(outcomes, key=lambda found: found[0])[1]:
            restore()
    return net


def _is_fitted_to(member: Member, weight: Tensor, bias: Tensor | None) -> bool:
    """Judged by its digital scales, which follow from the weights alone."""
    weight, bias = member.checked_weights(weight, bias)
    if (code := member.code()) is None:
        return True
    return bool((fitted(code, weight, bias)[0].scales / code.scales - 1).abs().median() < 0.01)


def _restorer(member: Member) -> Callable[[], None]:
    hardware, gain, code = member.hardware, float(member.layer.gain), member.code()
    tuning = None if code is None else code.tuning.clone()

    def restore() -> None:
        member.store(gain=gain, encoding_tuning=tuning)
        member.refit(fresh=hardware.fresh, compensation=hardware.compensation)
        member.refit(learnt=hardware.learnt)

    return restore


def _untuned(net: nn.Module, members: Sequence[Member]) -> nn.Module:
    for member in members:
        member.forget_tuning()
    return net


def _tune(net: nn.Module, members: Sequence[Member], weights_of: Weights, x: Any) -> None:
    """One pass. Each call hands on its outputs as tuned by all that its layer has seen so far."""
    waiting: dict[object, deque[Halves]] = defaultdict(deque)
    wanted: dict[object, Halves] = {}
    measured: dict[object, Halves] = {}
    found: dict[tuple[Member, int], Tensor] = {}

    def note(call: Call, y: Tensor) -> None:
        if len(real := call.unpadded(y)):
            waiting[call.wiring.members[0].layer, call.group].append(Halves.of(real))

    def tuned(call: Call) -> list[Tensor]:
        drives, member = on_chip(call), call.wiring.members[0]
        key = member.layer, call.group
        if not (waiting[key] and len(real := call.unpadded(drives[0]))):
            return drives
        aim = wanted[key] = waiting[key].popleft().joined(wanted.get(key))
        got = measured[key] = Halves.of(real).joined(measured.get(key))
        if got.whole.count < _FEWEST or not aim.whole.varies:
            return drives
        factors = _factors(aim, got)
        tuning = torch.stack([factors, aim.whole.mean - factors * got.whole.mean]).to(real.dtype)
        found[member, call.group] = tuning
        return [torch.addcmul(tuning[1], drives[0], tuning[0])]

    for batch in batches(net, x):
        waiting.clear()
        run_layers(net, batch, digitally(members, weights_of, note))
        run_layers(net, batch, tuned)
    if not found:
        _checks.warn(
            f"retune set no scales, since no encoded layer got {_FEWEST} or more vectors that are "
            "not all alike; give it more samples"
        )
    for (member, group), tuning in found.items():
        if (code := member.code()) is not None:
            whole = code.tuning.clone()
            code.of_group(whole, group).copy_(tuning)
            member.store(encoding_tuning=whole)


def _factors(aim: Halves, got: Halves) -> Tensor:
    """Those that match the spreads, drawn to their mean as far as they differ by chance.

    A classifier's last layer sees one vector for each image. Factors taken at face value from so
    few would add more error than they remove.
    """

    def logs(aim: Moments, got: Moments) -> Tensor:
        ratios = (aim.variance / got.variance).nan_to_num(1, 1).sqrt()
        return ratios.clamp(1 / _MOST_FACTOR, _MOST_FACTOR).log()

    each = logs(aim.whole, got.whole)
    if aim.second is None or got.second is None:
        return each.exp()
    chance = (logs(aim.first, got.first) - logs(aim.second, got.second)).square().mean() / 4
    trust = (1 - chance / each.var(correction=0)).nan_to_num(0, 0, 0).clamp(0, 1)
    return each.mean().lerp(each, trust).exp()


def _error(net: nn.Module, batch: Batch, exact: Interceptor) -> float:
    """The squared error of the outputs; or, of those called logits, their divergence."""
    wanted, got = (run_layers(net, batch, way) for way in (exact, on_chip))
    logits = isinstance(getattr(wanted, "logits", None), Tensor) and wanted.logits.shape[-1] > 1
    if logits:
        wanted, got = (output.logits.float().log_softmax(-1) for output in (wanted, got))
    total, real = [], padding_of(net, batch)
    for theirs, ours in zip(tensors_in(wanted), tensors_in(got), strict=False):
        if theirs.is_floating_point() and theirs.shape == ours.shape:
            errors = theirs.exp() * (theirs - ours) if logits else (theirs - ours).float().square()
            kept = real(errors.shape[:-1])
            errors = errors if kept is None else errors.flatten(0, -2)[kept]
            total.append(float(errors.nan_to_num(0, 0).sum()))  # masked logits are −∞ in both
    if not total:
        raise TypeError(
            "retune compares the outputs, so the model must return floating-point tensors"
        )
    return sum(total)
