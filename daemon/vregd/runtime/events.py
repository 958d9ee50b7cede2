"""The recent events, for people and programs."""

import logging
import time
from collections import deque
from typing import NamedTuple

from vregd.core.agenda import News

EVENTS_KEPT = 1024

_SEVERITY = {
    **dict.fromkeys(("fault", "latched", "start-failed", "unavailable", "failed"), logging.ERROR),
    **dict.fromkeys(
        ("glitch", "restart", "thermal", "current", "mismatch", "sensor", "hold-lost", "adopted"),
        logging.WARNING,
    ),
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
    def __init__(self, now: float) -> None:
        self._ring: deque[Event] = deque(maxlen=EVENTS_KEPT)
        # No daemon makes an event each microsecond, so this lies above all earlier serials.
        self.serial = int(now * 1e6)

    def add(self, news: News) -> Event:
        self.serial += 1
        event = Event(self.serial, time.time_ns() // 1000, *news)
        self._ring.append(event)
        return event

    def after(self, serial: int) -> list[Event]:
        if serial >= self.serial:
            return []
        return [event for event in self._ring if event.serial > serial]


def log_event(event: Event) -> None:
    text = f"{event.rail}: {event.message}" if event.rail else event.message
    level = _SEVERITY.get(event.kind, logging.INFO)
    log.log(level, "%s", text, extra={"rail": event.rail, "event": event.kind})
