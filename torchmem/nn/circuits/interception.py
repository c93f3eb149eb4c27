"""Standing between a model of any class and its circuits.

Calibration, costing and streaming all need what each circuit is given while the whole model runs.
"""

from __future__ import annotations

from typing import Any

from torch import nn

from torchmem import _checks
from torchmem.nn.circuits import links
from torchmem.nn.circuits.wiring import Interceptor, interceptor
from torchmem.nn.interop.inputs import batches


def run_intercepted(net: nn.Module, x: Any, instead: Interceptor) -> Any:
    """Call ``net`` on each of the ``batches`` of ``x``, with its circuits intercepted.

    It runs in eval mode. Returns the output for the last.
    """
    _check_whole(net)
    training = [module for module in net.modules() if module.training]
    token = interceptor.set(instead)
    try:
        for module in training:
            module.training = False
        for batch in batches(net, x):
            output = batch.given_to(net)
        return output
    finally:
        interceptor.reset(token)
        for module in training:
            module.training = True


def _check_whole(net: nn.Module) -> None:
    modules = {module: name for name, module in net.named_modules()}
    for module, name in modules.items():
        if (link := links.link_of(module)) and link.target and link.target not in modules:
            raise ValueError(
                f"{_checks.label(name)} is coupled to a layer outside this module; pass the model "
                "that holds the whole circuit"
            )
