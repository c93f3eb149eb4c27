"""Standing between a model of any class and its circuits.

Calibration, costing and streaming all need what each circuit is given while the whole model runs.
"""

from __future__ import annotations

from typing import Any

from torch import nn

from torchmem.nn.wiring import Interceptor, interceptor


def run_intercepted(net: nn.Module, x: Any, instead: Interceptor) -> Any:
    """``net(x)``, or ``net(*x)`` for a tuple, in eval mode and with its circuits intercepted."""
    training = [module for module in net.modules() if module.training]
    token = interceptor.set(instead)
    try:
        for module in training:
            module.training = False
        return net(*x) if isinstance(x, tuple) else net(x)
    finally:
        interceptor.reset(token)
        for module in training:
            module.training = True
