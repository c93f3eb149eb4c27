"""Private parts of torch that have no public equal, each with a fallback or a clear error."""

from __future__ import annotations

from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn


def private(owner: object, name: str) -> Any:
    try:
        return attrgetter(name)(owner)
    except AttributeError as error:
        raise RuntimeError(
            f"torchmem needs torch's private {name}, which torch {torch.__version__} lacks; "
            "upgrade torchmem, or install a version of torch from 2.5 to 2.14"
        ) from error


def default_store() -> Any:
    """The store of the process group that torch has set up."""
    return private(torch, "distributed.distributed_c10d._get_default_store")()


def running_replica() -> nn.Module | None:
    """The ``DistributedDataParallel`` that is being called, if torch tells."""
    return getattr(nn.parallel.DistributedDataParallel, "_active_ddp_module", None)


def optimizer_hooks(optimizer: torch.optim.Optimizer, moment: str) -> list[Any]:
    """``moment`` is such as ``"load_state_dict_pre"``."""
    return list(private(optimizer, f"_optimizer_{moment}_hooks").values())


def is_stored(matrix: Tensor) -> bool:
    """Whether it is a parameter or a view of one, and not computed anew for each call."""
    return isinstance(matrix if (base := private(matrix, "_base")) is None else base, nn.Parameter)


def feed_forward(layer: nn.Module, x: Tensor) -> Any:
    """That part of one of torch's transformer layers."""
    return private(layer, "_ff_block")(x)


def margins(convolution: nn.Module) -> tuple[int, ...]:
    """Its padding, as ``functional.pad`` takes it."""
    return tuple(private(convolution, "_reversed_padding_repeated_twice"))


def output_padding(layer: Any, x: Tensor, output_size: list[int] | None) -> Any:
    """What a transposed convolution adds at the far ends to reach ``output_size``."""
    geometry = layer.stride, layer.padding, layer.kernel_size, len(layer.stride), layer.dilation
    return private(layer, "_output_padding")(x, output_size, *geometry)


def flatten_weights(layer: nn.RNNBase) -> None:
    """Have a recurrent layer list its parameters anew, after they were exchanged."""
    private(layer, "_init_flat_weights")()


def forget_flat_weights(layer: nn.RNNBase) -> None:
    vars(layer).update(_flat_weights=[], _flat_weight_refs=[])


class WithoutFlatWeights(nn.Module):
    """Leaves out a recurrent layer's upkeep of one block of weights, which only cuDNN needs."""

    def flatten_parameters(self) -> None:
        """Does nothing, since crossbars have no parameters."""

    _init_flat_weights = _update_flat_weights = flatten_parameters
    __getstate__, __setstate__ = nn.Module.__getstate__, nn.Module.__setstate__
