"""The history of recent events. It survives a restart of the daemon."""

import logging
import time
from collections import deque
from itertools import takewhile
from typing import NamedTuple

from vregd import __version__
from vregd.core.agenda import News
from vregd.runtime.logbook import Logbook
from vregd.runtime.records import Store, encode, seal, unseal

EVENTS_KEPT = 1024
BYTES_KEPT = 1 << 20

_SEVERITY = {
    **dict.fromkeys(("fault", "latched", "start-failed", "unavailable", "failed"), logging.ERROR),
    **dict.fromkeys(
        ("glitch", "restart", "thermal", "current", "mismatch", "sensor", "hold-lost", "adopted"),
        logging.WARNING,
    ),
    "retry": logging.WARNING,
    **dict.fromkeys(("started", "stopped"), logging.DEBUG),  # the log has its own lines for these
}

log = logging.getLogger(__name__)


class Event(NamedTuple):
    serial: int
    time_us: int
    rail: str
    kind: str
    message: str
    details: dict[str, str | int]


class Events:
    """Keeps events as the encoded lines of their file, which takes less memory than objects."""

    def __init__(self, store: Store, now: float) -> None:
        self._lines: deque[tuple[int, bytes]] = deque()  # each with its serial
        self._size = 0
        self._unsaved: list[Event] = []
        self._book = Logbook(store, "events", lambda: b"".join(line for _, line in self._lines))
        # Serials start at the time in microseconds. No daemon makes events that fast, so this is
        # above the serials of all earlier daemons.
        self.serial = int(now * 1e6)
        previous = "none"
        for line in self._book.read():
            event, last = _parse(line), self._lines[-1][0] if self._lines else 0
            if event and last < event.serial <= self.serial:
                self._keep(event.serial, line + b"\n")
                is_stopping = previous == "stopped" and event.kind != "started"
                previous = "stopped" if is_stopping or event.kind == "stopped" else "crashed"
        how = ", after the last one was killed or crashed" * (previous == "crashed")
        details: dict[str, str | int] = {"Version": __version__, "Previous": previous}
        self.news_of_start = News("", "started", f"vregd {__version__} started{how}", details)

    def add(self, news: News) -> Event:
        self.serial += 1
        self._unsaved.append(Event(self.serial, time.time_ns() // 1000, *news))
        return self._unsaved[-1]

    def save(self) -> None:
        lines = [self._keep(e.serial, seal(encode(e).encode()) + b"\n") for e in self._unsaved]
        self._unsaved.clear()
        self._book.append(b"".join(lines))

    def after(self, serial: int) -> list[Event]:
        later = takewhile(lambda kept: kept[0] > serial, reversed(self._lines))
        saved = [Event(*unseal(line)) for _, line in later][::-1]
        return saved + [event for event in self._unsaved if event.serial > serial]

    def latest(self, count: int) -> list[Event]:
        return self.after(self._lines[-count - 1][0] if count < len(self._lines) else 0)

    def _keep(self, serial: int, line: bytes) -> bytes:
        self._lines.append((serial, line))
        self._size += len(line)
        while len(self._lines) > EVENTS_KEPT or self._size > BYTES_KEPT:
            self._size -= len(self._lines.popleft()[1])
        return line


def _parse(line: bytes) -> Event | None:
    """None if the line is damaged, or holds anything that D-Bus could not carry."""
    try:
        event = Event(*unseal(line))
        counts, texts = event[:2], (*event[2:5], *event.details)
        fits = (
            all(type(count) is int and 0 <= count < 2**63 for count in counts)
            and all(map(_is_text, texts))
            and all(
                _is_text(v) or (type(v) is int and abs(v) < 2**63) for v in event.details.values()
            )
        )
    except (ValueError, TypeError, AttributeError):
        return None
    return event if fits else None


def _is_text(value: object) -> bool:
    return isinstance(value, str) and b"\0" not in value.encode()  # encode() raises for surrogates


def log_event(event: Event) -> None:
    text = f"{event.rail}: {event.message}" if event.rail else event.message
    level = _SEVERITY.get(event.kind, logging.INFO)
    log.log(level, "%s", text, extra={"rail": event.rail, "event": event.kind})
