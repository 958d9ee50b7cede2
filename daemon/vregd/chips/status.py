"""A status register whose flags mean "since the last read", and the log that keeps them.

Reading such a register consumes its flags. So every read goes through the log, which keeps what it
saw until a readout delivers it.
"""

from collections.abc import Callable
from typing import NamedTuple

THERMAL_WARNING, THERMAL_SHUTDOWN = "thermal-warning", "thermal-shutdown"
#: The second read tells what is over from what lasts. The third does so for a flag that came late.
MOST_READS = 3


class Flag(NamedTuple):
    mask: int
    name: str
    outage: str = ""  # the cause to report, if it means that the output has failed
    must_last: bool = False  # it is an outage only if the next read still shows it


class Status(NamedTuple):
    register: int
    flags: tuple[Flag, ...]  # of several outages, the first is reported
    #: A read is known to clear it. Otherwise a flag that stays may be an old one, and counts once.
    clears: bool

    @property
    def thermal(self) -> bool:
        return any(flag.name == THERMAL_WARNING for flag in self.flags)


class News(NamedTuple):
    flags: tuple[str, ...]
    standing: tuple[str, ...]
    outage: str
    hot: bool | None
    overheated: bool


class StatusLog:
    """With no `status`, it reads nothing and has nothing to tell."""

    def __init__(self, status: Status | None, get: Callable[[int], int]) -> None:
        self._status = status or Status(0, (), clears=True)
        self._get = get
        self._known = sum(flag.mask for flag in self._status.flags)
        self._standing = 0  # at the last read
        # Since the last delivery. A flag is raised when the read before it did not show it.
        self._seen = self._raised = 0

    def read(self) -> None:
        for count in range(MOST_READS if self._known else 0):
            before, bits = self._standing, self._get(self._status.register) & self._known
            self._standing = bits
            self._seen |= bits
            self._raised |= bits & ~before
            if not bits or (count and not bits & ~before):
                return

    @property
    def outages(self) -> list[Flag]:
        """Those that have yet to be delivered."""
        counted = self._seen if self._status.clears else self._raised
        return [
            flag
            for flag in self._status.flags
            if flag.outage and flag.mask & counted
            if flag.mask & self._standing or not flag.must_last
        ]

    def deliver(self) -> News:
        status, outages = self._status, self.outages
        hot = any(f.mask & self._standing for f in status.flags if f.name == THERMAL_WARNING)
        news = News(
            flags=tuple(flag.name for flag in status.flags if flag.mask & self._raised),
            standing=tuple(flag.name for flag in status.flags if flag.mask & self._standing),
            outage=outages[0].outage if outages else "",
            hot=hot if status.thermal else None,
            overheated=any(flag.name == THERMAL_SHUTDOWN for flag in outages),
        )
        self._seen = self._raised = 0
        return news
