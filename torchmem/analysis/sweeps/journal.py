"""The file that a sweep resumes from: JSON lines, a header and then one line per finished trial."""

from __future__ import annotations

import json
import os
import sys
from pathlib import Path
from typing import Any, BinaryIO
from weakref import WeakSet

from torchmem.analysis.sweeps.trials import Result

FORMAT = 1
_KIND = "torchmem sweep"
_files: WeakSet[BinaryIO] = WeakSet()

if hasattr(os, "register_at_fork"):  # a forked worker would keep a file locked while it lives
    os.register_at_fork(after_in_child=lambda: [file.close() for file in _files])


class Journal:
    """Keeps results in ``path``, or with None in memory alone."""

    def __init__(
        self, path: str | os.PathLike[str] | None, identity: dict[str, str], trials: int
    ) -> None:
        self.results: dict[int, Result] = {}
        self._file: BinaryIO | None = None
        if path is None:
            return
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        self._file = open(path, "a+b")  # noqa: SIM115 (open until close())
        _files.add(self._file)
        try:
            self._lock(self._file)
            self._resume(self._file, {"kind": _KIND, "format": FORMAT, **identity}, trials)
        except ValueError as error:
            self.close()
            raise ValueError(f"cannot resume from {path}: {error}") from None

    def add(self, index: int, result: Result) -> None:
        self._append({"trial": index, **result})
        self.results[index] = result

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _append(self, record: dict[str, Any]) -> None:
        if self._file is not None:
            self._file.write(json.dumps(record).encode() + b"\n")
            self._file.flush()
            os.fsync(self._file.fileno())

    @staticmethod
    def _lock(file: BinaryIO) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ValueError("another sweep is writing to it") from None
            except OSError:  # a file system without locks
                return

    def _resume(self, file: BinaryIO, header: dict[str, Any], trials: int) -> None:
        file.seek(0)
        first = file.readline(10_000)
        if not first.endswith(b"\n") and json.dumps(header).encode().startswith(first):
            file.truncate(0)  # new, or killed while its header was being written
            self._append(header)
            return
        _check_header(_parsed(first), header)
        end, line = len(first), first
        for number, line in enumerate(file.readlines(), 2):
            record = _parsed(line)
            if _is_trial(record, trials):
                self.results[record["trial"]] = {key: record[key] for key in ("metrics", "error")}
            elif not line.endswith(b"\n"):
                file.truncate(end)  # the line that a kill cut short; its trial runs again
                return
            elif line.strip():
                raise ValueError(f"line {number} is damaged; remove it, and its trial runs again")
            end += len(line)
        if not line.endswith(b"\n"):
            file.write(b"\n")


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        record = json.loads(line.decode("utf-8-sig"))
    except ValueError:
        return {}
    return record if isinstance(record, dict) else {}


def _is_trial(record: dict[str, Any], trials: int) -> bool:
    return (
        isinstance(record.get("trial"), int)
        and record["trial"] in range(trials)
        and isinstance(record.get("metrics"), dict)
        and "error" in record
    )


def _check_header(found: dict[str, Any], header: dict[str, Any]) -> None:
    if found.get("kind") != _KIND or not isinstance(found.get("format"), int):
        raise ValueError("it is not a sweep's file, which is JSON lines in UTF-8; use another path")
    if found["format"] > FORMAT:
        raise ValueError(f"it has format version {found['format']}; upgrade torchmem")
    if differences := [name for name in header if found.get(name) != header[name]]:
        raise ValueError(
            f"it is another sweep's file, which differs in its {' and '.join(differences)}; use "
            "another path, or delete it"
        )
