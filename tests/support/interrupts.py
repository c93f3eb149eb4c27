"""Ctrl-C at a chosen call of one of the package's functions."""

import contextlib
import inspect
import math
import sys
import traceback
from pathlib import Path

import torchmem as tm

PACKAGE = str(Path(tm.__file__).parent)


def _is_dropped(frame):
    """Python drops an exception in a generator that is being closed, and in a finaliser."""
    if frame.f_code.co_flags & inspect.CO_GENERATOR or "interop" in frame.f_code.co_filename:
        return True
    callers = (caller.f_code.co_name for caller, _ in traceback.walk_stack(frame))
    return not {"_take_back", "_on_release"}.isdisjoint(callers)


def _traced(action, stop):
    count, before = 0, sys.gettrace()

    def trace(frame, *_):
        nonlocal count
        count += (ours := frame.f_code.co_filename.startswith(PACKAGE))
        if ours and count > stop and not _is_dropped(frame):
            raise KeyboardInterrupt

    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(before)
    return count


def calls_of(action):
    """Run ``action``, and count its calls."""
    return _traced(action, math.inf)


def interrupt(action, call):
    with contextlib.suppress(KeyboardInterrupt):
        _traced(action, call)
