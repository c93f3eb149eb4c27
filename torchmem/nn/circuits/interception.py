"""Standing between a model of any class and its circuits.

Calibration, costing and streaming all need what each circuit is given while the whole model runs.
"""

from __future__ import annotations

from collections.abc import Iterator, Sized
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils.data import DataLoader

from torchmem import _checks, _progress
from torchmem.dynamics.inference import infer
from torchmem.nn.circuits import links
from torchmem.nn.circuits.wiring import Call, Interceptor, interceptor
from torchmem.nn.conv import CONVOLUTIONS, MemristiveConv
from torchmem.nn.interop.inputs import Batch, calls_for, padding_of
from torchmem.nn.layer import CrossbarLayer

_SEQUENCES = (nn.RNNBase, nn.MultiheadAttention)
_IMAGES: tuple[type[nn.Module], ...] = (
    MemristiveConv,
    *CONVOLUTIONS,
    nn.ConvTranspose1d,
    nn.ConvTranspose2d,
    nn.ConvTranspose3d,
)


def run_intercepted(net: nn.Module, x: Any, instead: Interceptor) -> Any:
    """Call ``net`` on each of the ``batches`` of ``x``, with its circuits intercepted.

    It runs in eval mode. Returns the output for the last.
    """
    return run_layers(net, x, lambda call: call.through_code(instead))


def run_layers(net: nn.Module, x: Any, instead: Interceptor) -> Any:
    """The same, but ``instead`` also stands for the digital steps of an encoded layer."""
    modules = {module: name for name, module in net.named_modules()}
    for module, name in modules.items():
        if (link := links.link_of(module)) and link.target and link.target not in modules:
            raise ValueError(
                f"{_checks.label(name)} is coupled to a layer outside this module; pass the model "
                "that holds the whole circuit"
            )
    training = [module for module in modules if module.training]
    order = {m: at for at, m in enumerate(m for m in modules if isinstance(m, CrossbarLayer))}

    def with_padding(call: Call) -> list[Tensor]:
        with _progress.part(order.get(call.wiring.members[0].layer, 0), len(order) or 1):
            return instead(replace(call, real=real(call.batch)))

    token, count = interceptor.set(with_padding), _count_of(x)
    try:
        for module in training:
            module.training = False
        with _progress.task("running the network"):
            for at, batch in enumerate(batches(net, x)):
                real = padding_of(net, batch)
                with _progress.part(at, max(count, at + 1)):
                    output = batch.given_to(net)
        return output
    finally:
        interceptor.reset(token)
        for module in training:
            module.training = True


def _count_of(x: Any) -> int:
    """How many batches a bar should expect."""
    sized = isinstance(x, list) or (isinstance(x, DataLoader) and isinstance(x.dataset, Sized))
    return len(x) if sized else 1


def batches(net: nn.Module, x: Any) -> Iterator[Batch]:
    """The calls of ``net`` that ``x`` stands for. A list holds batches, unless ``net`` takes it."""
    return calls_for(net, x, several=isinstance(x, list) and not _takes_list(net, x))


def _takes_list(net: nn.Module, x: list[Any]) -> bool:
    def stop(call: Call) -> list[Tensor]:
        raise _Counted

    try:
        run_layers(net, Batch((x,)), stop)
    except _Counted:
        return True
    except (TypeError, AttributeError, ValueError, IndexError):  # as it would for a tensor's method
        return False
    return True


def without_noise(call: Call) -> list[Tensor]:
    """The interceptor that changes no state: it draws no read noise."""
    circuit = call.circuit().noiseless()
    engine = "closed_form" if circuit.retraces else "ode"
    return infer(circuit, call.samples, engine, every_stage=True, check_input=int)


def may_be_time_first(net: nn.Module) -> bool:
    """Whether the first dimension of an input may count a sequence's steps, and not samples."""
    return any(isinstance(m, _SEQUENCES) and not m.batch_first for m in net.modules())


class _Counted(BaseException):
    """Ends a run, with a layer's input and the samples in it. No model's code catches it."""


def inferences_in(net: nn.Module, batch: Batch) -> tuple[int, str | None]:
    """How many inferences ``batch`` is, and why that is in doubt, or None.

    They lie along the first dimension of its first tensor, unless the first convolution, recurrent
    or attention layer is given those dimensions as they are, and reads them otherwise.
    """
    if isinstance(given := batch.first, PackedSequence):
        return int(given.batch_sizes[0]), None
    count = len(given) if given.ndim > 1 else 1

    def stop(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if isinstance(x := Batch(args, kwargs).first, PackedSequence):
            raise _Counted(None, int(x.batch_sizes[0]))
        if not x.is_nested:
            unbatched = x.ndim < 2 + (
                1 if isinstance(layer, _SEQUENCES) else len(layer.kernel_size)
            )
            dim = 0 if getattr(layer, "batch_first", True) else 1
            raise _Counted(x.shape[:2], 1 if unbatched else x.shape[dim])

    readers = [module for module in net.modules() if isinstance(module, (*_SEQUENCES, *_IMAGES))]
    try:
        with ExitStack() as hooks:
            for layer in readers:
                hooks.enter_context(layer.register_forward_pre_hook(stop, with_kwargs=True))
            if readers and count:
                run_intercepted(net, batch, without_noise)
    except _Counted as counted:
        leading, seen = counted.args
        if leading == given.shape[:2]:
            return seen, None
        # A model may fold frames or windows into its batch, which gives a multiple.
        if seen != count and (seen % count or (seen,) == given.shape[1:2]):
            return (
                count,
                f"x has the shape {tuple(given.shape)}, but a layer sees a batch of {seen}",
            )
    return count, None
