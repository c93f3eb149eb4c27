"""The part of every rank but the first in a shared sweep. ``leader.py`` describes the messages."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any
from uuid import uuid4

from torchmem.analysis.sweeps.mailbox import RESUME, Mailbox, Stopwatch
from torchmem.analysis.sweeps.ranks import absence, awaiting_ranks
from torchmem.analysis.sweeps.trials import Result

_ERRORS = {kind.__name__: kind for kind in (ValueError, TimeoutError, ConnectionError)}


def follow(
    mailbox: Mailbox, identity: dict[str, str], run: Callable[[int], Result]
) -> list[Result]:
    """Run the trials that rank 0 hands out. Returns the results of all ranks."""
    call = _Call(mailbox)
    with mailbox.beating():
        try:
            with awaiting_ranks(mailbox.timeout):
                call.ask("join")
            answer = call.ask("identity", identity)
            while "trial" in answer:
                answer = call.ask("result", [answer["trial"], run(answer["trial"])])
            results: list[Result] = mailbox.read_long("results", answer["parts"])
            return results
        finally:
            with suppress(OSError):  # rank 0 may end as soon as it has seen this
                call.tell("leave")


class _Call:
    """This rank's messages during one call of ``sweep``."""

    def __init__(self, mailbox: Mailbox) -> None:
        self._mailbox, self._name, self._number = mailbox, uuid4().hex, 0

    def tell(self, kind: str, body: Any = None) -> None:
        self._number += 1
        message = {"call": self._name, "number": self._number, "kind": kind, "body": body}
        self._mailbox.write(f"from/{self._mailbox.rank}", message)

    def ask(self, kind: str, body: Any = None) -> dict[str, Any]:
        self.tell(kind, body)
        mailbox, watch = self._mailbox, Stopwatch()
        last_beat, heard = None, 0.0
        while watch.seconds - heard < mailbox.timeout:
            watch.pause()
            answer, beat = mailbox.read([f"to/{mailbox.rank}", "beat/0"])
            if answer and answer["call"] == self._name and answer["number"] in (self._number, None):
                if "error" in answer:
                    raise _ERRORS[answer["error"]](answer["text"])
                return dict(answer)
            if beat != last_beat and kind != "join":  # until then, it may beat for another sweep
                last_beat, heard = beat, watch.seconds
        if kind == "join":
            raise absence([0], mailbox.timeout)
        raise TimeoutError(
            f"rank 0 has given no sign of life for timeout={mailbox.timeout:g} s. {RESUME}"
        )
