"""The service manager: readiness, the watchdog, the descriptor store and the journal.

Without systemd, or without systemd-python, these functions do nothing.
"""

import asyncio
import logging
import os
import sys
from collections.abc import Callable
from typing import Any

from vregd.text import printable

FIELDS = {"rail": "RAIL", "event": "EVENT", "uid": "CALLER_UID", "pid": "CALLER_PID"}

log = logging.getLogger(__name__)


class ServiceManager:
    def __init__(self) -> None:
        self.present = "NOTIFY_SOCKET" in os.environ
        self._daemon: Any = None
        #: The descriptors that systemd keeps for us, by name.
        self.stored: dict[str, int] = {}
        if not self.present:
            return
        try:
            from systemd import daemon
        except ImportError:
            log.error(
                "systemd-python is missing, so systemd will never hear that vregd is ready, and "
                "enable lines will float at a restart; install vregd[systemd]"
            )
            return
        self._daemon = daemon
        self.stored = {name: fd for fd, name in daemon.listen_fds_with_names().items()}

    def notify(self, *assignments: str, fd: int | None = None) -> None:
        if self._daemon:
            try:
                self._daemon.notify("\n".join(assignments), **({} if fd is None else {"fds": [fd]}))
            except OSError as error:
                log.warning("cannot notify systemd: %s", error.strerror)

    def store(self, name: str, fd: int) -> None:
        self.stored[name] = fd
        self.notify("FDSTORE=1", f"FDNAME={name}", fd=fd)

    def discard(self, name: str) -> None:
        if (fd := self.stored.pop(name, None)) is not None:
            self.notify("FDSTOREREMOVE=1", f"FDNAME={name}")
            os.close(fd)

    def feed_watchdog(self) -> None:
        """Ping from the event loop, so that systemd notices if the loop hangs."""
        timeout_us = int(os.environ.get("WATCHDOG_USEC", "0"))
        if timeout_us and os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid()):
            self.notify("WATCHDOG=1")
            asyncio.get_running_loop().call_later(timeout_us / 2e6, self.feed_watchdog)


def journal_writer() -> Callable[[str, logging.LogRecord], None] | None:
    """Return a function that logs with structured fields, if stderr goes to the journal."""
    try:
        stream = os.fstat(sys.stderr.fileno())
        if os.environ.get("JOURNAL_STREAM") != f"{stream.st_dev}:{stream.st_ino}":
            return None
        from systemd.journal import sendv
    except (ImportError, OSError):
        return None

    def write(text: str, record: logging.LogRecord) -> None:
        priority = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}.get(record.levelno, 3)
        fields = [
            f"VREGD_{field}={printable(str(value))}"
            for attribute, field in FIELDS.items()
            if (value := getattr(record, attribute, "")) != ""
        ]
        sendv(f"MESSAGE={text}", f"PRIORITY={priority}", "SYSLOG_IDENTIFIER=vregd", *fields)

    return write
