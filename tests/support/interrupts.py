"""Ctrl-C at a chosen call of one of the package's functions."""

import contextlib
import inspect
import sys
from pathlib import Path

import torchmem as tm

PACKAGE = str(Path(tm.__file__).parent)


def _traced(action, stop):
    count, before = 0, sys.gettrace()

    def trace(frame, *_):
        nonlocal count
        code = frame.f_code
        # Python drops an exception in a generator that is being closed, and in a finaliser.
        dropped = code.co_flags & inspect.CO_GENERATOR or code.co_name == "_take_back"
        if (
            code.co_filename.startswith(PACKAGE)
            and not dropped
            and "interop" not in code.co_filename
        ):
            count += 1
            if count - 1 == stop:
                raise KeyboardInterrupt

    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(before)
    return count


def calls_of(action):
    """Run ``action``, and count its calls."""
    return _traced(action, None)


def interrupt(action, call):
    with contextlib.suppress(KeyboardInterrupt):
        _traced(action, call)
