"""Making a change to a chip all or nothing."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from torchmem.nn.interop.snapshot import lazy_copy
from torchmem.nn.state.hardware import CHIP_BUFFERS
from torchmem.nn.state.settings import Configurable


class AllOrNothing:
    """``with AllOrNothing(net):`` puts the memristive modules of ``net`` back if the block fails.

    That covers their attributes and buffers, after an error or a Ctrl-C. Any buffer may be
    replaced. Those of ``CHIP_BUFFERS`` are not copied, so they must not be changed in place.

    It is no ``contextmanager``: a generator whose exit was interrupted would undo a finished
    change whenever it is collected.
    """

    def __init__(self, *nets: nn.Module) -> None:
        modules = {m for net in nets for m in net.modules() if isinstance(m, Configurable)}
        self._saved = [_Saved(module) for module in modules]

    def __enter__(self) -> None:
        pass

    def __exit__(self, failure: type[BaseException] | None, *_: Any) -> None:
        while failure and self._saved:
            try:
                self._saved[-1].restore()
                self._saved.pop()
            except KeyboardInterrupt:  # a second Ctrl-C
                continue


class _Saved:
    def __init__(self, module: nn.Module) -> None:
        self._module, self._buffers = module, dict(module._buffers)
        self._attributes = {key: value for key, value in vars(module).items() if key != "_cached"}
        self._contents = [
            (buffer, lazy_copy(buffer))
            for name, buffer in self._buffers.items()
            if buffer is not None and name not in CHIP_BUFFERS
        ]

    def restore(self) -> None:
        for buffer, content in self._contents:
            with torch.inference_mode(buffer.is_inference()), torch.no_grad():
                buffer.copy_(content)
        attributes = vars(self._module)
        attributes.update(self._attributes)
        for added in attributes.keys() - self._attributes.keys():
            del attributes[added]
        self._module._buffers.update(self._buffers)
