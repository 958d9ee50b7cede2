"""Logs every call that makes a change, and logs denials and refusals at a limited rate.

The limit is per user, because a client can open any number of connections. Denials and refusals are
counted separately.
"""

import asyncio
import logging
from collections import Counter
from dataclasses import dataclass, field
from time import monotonic

from dbus_fast import Message

from vregd.core.rail import Rail
from vregd.errors import AccessDenied, VregError
from vregd.service.access import Identity
from vregd.service.callers import Call
from vregd.text import quoted

PERIOD = 10.0  # seconds
LINES = 20  # per user and period, for denials and for refusals each
REPEATS = 5  # of those lines, how many may have the same method, rail and error
TALLIES = 256  # the most tallies at a time; further users share one

_WAIT_FOR_THE_REPLY = "a caller must wait for the reply (with dbus-send, give --print-reply)"

log = logging.getLogger(__name__)


@dataclass
class _Tally:
    """One user's denials, or its refusals, in one period."""

    ends: float
    uid: int | None
    logged: Counter[object] = field(default_factory=Counter)
    left_out: int = 0
    last: str = ""
    timer: asyncio.TimerHandle | None = None  # only while a summary is due


class CallLog:
    def __init__(self) -> None:
        self._tallies: dict[tuple[str, str], _Tally] = {}  # by user and event, oldest first

    def answered(self, call: Call, client: Identity, failure: VregError | None) -> None:
        message, rail = call.message, call.rail.name if isinstance(call.rail, Rail) else ""
        shown = (
            quoted(a) if isinstance(a, str) else str(a)
            for a in message.body
            if not isinstance(a, dict)
        )
        what = f"{rail}{': ' if rail else ''}{message.member}({', '.join(shown)}) by {client}"
        fields = {"rail": rail, "event": "change", "uid": client.uid, "pid": client.pid}
        if failure is None:
            log.info("%s", what, extra=fields)
            return
        event = "denied" if isinstance(failure, AccessDenied) else "refused"
        text = f"{what} {event}: {failure}"
        if self._admits(client.uid, event, (message.member, rail, type(failure)), text):
            log.warning("%s", text, extra=fields | {"event": event})

    def caller_left(self, message: Message) -> None:
        self._unnamed(message, "denied", "left before the bus could name it")

    def sent_as_signal(self, message: Message) -> None:
        self._unnamed(message, "ignored", "sent it as a signal, not as a method call")

    def flush(self) -> None:
        """Write the summaries that are due, for the daemon is about to exit."""
        for key in list(self._tallies):
            self._close(key)

    def _unnamed(self, message: Message, event: str, why: str) -> None:
        text = f"{message.member} {event}: {message.sender} {why}; {_WAIT_FOR_THE_REPLY}"
        if self._admits(None, event, (message.member, message.path), text):
            log.warning("%s", text, extra={"event": event})

    def _admits(self, uid: int | None, event: str, kind: object, text: str) -> bool:
        """Whether the line may be logged. If not, it is counted for the period's summary."""
        now, tallies = monotonic(), self._tallies
        while tallies and tallies[oldest := next(iter(tallies))].ends <= now:
            self._close(oldest)
        key = "unnamed callers" if uid is None else f"uid {uid}", event
        if key not in tallies and len(tallies) >= TALLIES:
            key, uid = ("other users", event), None
        tally = tallies.setdefault(key, _Tally(now + PERIOD, uid))
        if tally.logged.total() < LINES and tally.logged[kind] < REPEATS:
            tally.logged[kind] += 1
            return True
        tally.left_out, tally.last = tally.left_out + 1, text
        if tally.timer is None:
            tally.timer = asyncio.get_running_loop().call_later(tally.ends - now, self._close, key)
        return False

    def _close(self, key: tuple[str, str]) -> None:
        tally, (who, event) = self._tallies.pop(key), key
        if tally.timer:
            tally.timer.cancel()
            log.warning(
                "left out of the log: %d more %s of %s; the last: %s",
                tally.left_out,
                f"{event} call{'s' if tally.left_out > 1 else ''}",
                who,
                tally.last,
                extra={"event": event, "uid": "" if tally.uid is None else tally.uid},
            )
