"""Excel and MATLAB files as lines of comma-separated text, so that one reader serves all."""

from __future__ import annotations

import io
import math
import pickle
import subprocess
import sys
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from torchmem.memristors.measured.text import MOST_BYTES, check_size, is_number, normalised, split

_COMPRESSED = 15  # the type of a MATLAB file's element
_LOAD = """import io, pickle, sys, scipy.io
found = scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()), simplify_cells=True)
pickle.dump(found, sys.stdout.buffer)"""


def sheet_lines(data: bytes, sheet: str | None) -> list[str] | None:
    """None for a file that is neither."""
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, sheet)
    if data.startswith(b"MATLAB") and data[126:128] in (b"IM", b"MI"):
        return _matlab(data, sheet)
    if sheet is not None:
        raise ValueError("sheet= is for .xlsx and .mat files, and this is text")
    return None


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """The libraries answer a damaged file with errors of many types."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no numbers
            yield
    except Exception as error:
        raise ValueError(f"this {kind} cannot be read: {error}") from None


def _lines(rows: Iterable[Iterable[Any]]) -> list[str]:
    def text(value: Any) -> str:
        if isinstance(value, str):
            return '"{}"'.format(" ".join(normalised(value).split()).replace('"', '""'))
        return "" if value is None else str(value)

    lines, size = [], 0
    for row in rows:
        lines.append(",".join(map(text, row)))
        check_size(size := size + len(lines[-1]) + 1)
    return lines


def _chosen(found: dict[str, Any], sheet: str | None) -> Any:
    if sheet is None and len(found) == 1:
        return next(iter(found.values()))
    if sheet not in found:
        choices = f"pass sheet= with one of {', '.join(map(repr, found))}"
        raise ValueError(choices if found else "there are no numbers in the file")
    return found[sheet]


def _workbook(data: bytes, sheet: str | None) -> list[str]:
    with _reading("workbook or archive"):
        check_size(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()))
    try:
        from openpyxl import load_workbook
    except ImportError as error:
        raise ImportError(".xlsx files need openpyxl: pip install 'torchmem[excel]'") from error
    found, size = {}, 0
    with (
        _reading("workbook"),
        closing(load_workbook(io.BytesIO(data), True, data_only=True)) as book,
    ):
        for page in book.worksheets:
            page.reset_dimensions()  # the size that a sheet claims may be wrong
            lines = _lines(page.values)
            check_size(size := size + sum(map(len, lines)) + len(lines))
            if any(is_number(cell) for line in lines for cell in split(line, ",")):
                found[page.title] = lines
    return _chosen(found, sheet)


def _matlab(data: bytes, variable: str | None) -> list[str]:
    """Vectors and matrices side by side, under the names of their variables or fields."""
    from scipy.io import whosmat

    if data.startswith(b"MATLAB 7.3"):
        raise ValueError("this file is in MATLAB's format 7.3; save it with the option '-v7'")
    with _reading("MATLAB file"):
        at, size, order = 128, 0, np.dtype("<u4" if data[126:128] == b"IM" else ">u4")
        while at < len(data):  # SciPy would unpack whatever there is
            kind, length = np.frombuffer(data, order, 2, at).tolist()
            packed, at = data[at + 8 : at + 8 + length], at + 8 + length
            if kind == _COMPRESSED:
                size += len(zlib.decompressobj().decompress(packed, MOST_BYTES + 1))
                check_size(size)
        check_size(sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data))))
        # On some damaged files SciPy's reader crashes, which must not end the user's session.
        child = subprocess.run([sys.executable, "-c", _LOAD], input=data, capture_output=True)
        if child.returncode:
            last = child.stderr.decode(errors="replace").splitlines()[-1:]
            raise ValueError(": ".join(["it is damaged", *last]))
        found = pickle.loads(child.stdout)
        own = [name for name in found if not name.startswith("__")]
        found = {name: each for name in own if (each := list(_columns(name, found[name])))}
    columns = _chosen(found, variable) if variable or not found else chain(*found.values())
    names, values = zip(*columns, strict=True)
    return _lines(chain([names], zip_longest(*values)))


def _columns(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _columns(field, inner)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.ndim == 1:
        yield name, value
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim in (1, 2)):
        for number, inner in enumerate(value if isinstance(value, list) else value.T, 1):
            yield from _columns(f"{name}{number}", inner)
