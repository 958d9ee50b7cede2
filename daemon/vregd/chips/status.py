"""A status register with latched flags, and the log that collects them.

A flag means that its event has happened since the last read, and a read may clear it. So every read
goes through the log, which keeps the flags until the driver returns them in a `Readout`.
"""

from collections.abc import Callable
from typing import NamedTuple

THERMAL_WARNING, THERMAL_SHUTDOWN = "thermal-warning", "thermal-shutdown"
#: The second read shows whether a flag's cause is over or persists. The third read does the same
#: for a flag that first appeared in the second.
MAX_READS = 3


class Flag(NamedTuple):
    mask: int
    name: str
    outage: str = ""  # the cause to report, if this flag means that the output has failed
    must_last: bool = False  # the flag is an outage only if the next read still shows it


class Status(NamedTuple):
    register: int
    flags: tuple[Flag, ...]  # of several outages, the first is reported
    #: True if a read is known to clear the register. Otherwise a flag that stays set may be stale,
    #: so it counts only once.
    clears: bool

    @property
    def thermal(self) -> bool:
        return any(flag.name == THERMAL_WARNING for flag in self.flags)


class Report(NamedTuple):
    flags: tuple[str, ...]
    standing: tuple[str, ...]
    outage: str
    hot: bool | None
    overheated: bool


class StatusLog:
    """If `status` is None, the log reads no register and reports no flags."""

    def __init__(self, status: Status | None, get: Callable[[int], int]) -> None:
        self._status = status or Status(0, (), clears=True)
        self._get = get
        self._known = sum(flag.mask for flag in self._status.flags)
        self._standing = 0  # the flags that the last read showed
        # Since the last delivery: the flags that any read showed, and those that went from 0 to 1.
        self._seen = self._raised = 0

    def read(self) -> None:
        for count in range(MAX_READS if self._known else 0):
            before, bits = self._standing, self._get(self._status.register) & self._known
            self._standing = bits
            self._seen |= bits
            self._raised |= bits & ~before
            if not bits or (count and not bits & ~before):
                return

    @property
    def outages(self) -> list[Flag]:
        """The undelivered flags that mean that the output has failed."""
        counted = self._seen if self._status.clears else self._raised
        return [
            flag
            for flag in self._status.flags
            if flag.outage and flag.mask & counted
            if flag.mask & self._standing or not flag.must_last
        ]

    def deliver(self) -> Report:
        status, outages = self._status, self.outages
        hot = any(f.mask & self._standing for f in status.flags if f.name == THERMAL_WARNING)
        report = Report(
            flags=tuple(flag.name for flag in status.flags if flag.mask & self._raised),
            standing=tuple(flag.name for flag in status.flags if flag.mask & self._standing),
            outage=outages[0].outage if outages else "",
            hot=hot if status.thermal else None,
            overheated=any(flag.name == THERMAL_SHUTDOWN for flag in outages),
        )
        self._seen = self._raised = 0
        return report
