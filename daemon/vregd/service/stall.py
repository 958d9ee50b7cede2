"""Notices that the message bus has stopped reading from a connection.

dbus-daemon charges a message to its sender until every receiver has read it, and stops reading from
a sender at max_incoming_bytes. So a client that never reads can silence the daemon. The bus does
not say so, and the socket goes on taking small replies. The only sign is that they stay in it.
"""

import asyncio
import fcntl
import sys
import termios
from collections.abc import Callable

from dbus_fast import MessageFlag

from vregd.bus import Bus, driver_call

INTERVAL = 0.2  # seconds between looks, from a write until the bus has read everything
#: Bytes that dbus-daemon may have read without passing them on. It reads 2 KiB at a time.
READ_AHEAD = 8 << 10
#: In this many turns of its loop, a bus that reads a socket at all empties one of the kernel's
#: buffers. Only that shows as progress.
TURNS = 64


class Watch:
    """Runs on timers, so that it costs a write no task or future, and an idle daemon nothing."""

    def __init__(self, bus: Bus, delivered: int, signalled: Callable[[], int]) -> None:
        #: The serial of the last event that the bus is known to have passed on.
        self.delivered = delivered
        #: Whether the last look found a write that had been there at the look before.
        self.behind = False
        self._bus, self._writer, self._signalled = bus, bus.writer, signalled
        self._lagging = asyncio.Event()
        self._due = 0  # the bytes that the bus should have read by the next look
        self._probe_end = -1
        self._unconfirmed: tuple[int, int] | None = None  # a byte count, and the serial it proves
        bus.closed.add_done_callback(lambda _: self._lagging.set())
        self._look_later()

    async def lag(self) -> None:
        """Wait until a write stays unread from one look to the next, or the connection ends."""
        if self._bus.connected:
            self._lagging.clear()
            await self._lagging.wait()

    async def is_passed_over(self, other: Bus) -> bool:
        """Whether the bus serves `other` and reads nothing here. A paused or slow bus does not."""
        before = self._writer.sent - self._unread()
        for _ in range(TURNS):
            await other.call(driver_call("GetId"))
            unread = self._unread()
            if not unread or self._writer.sent - unread > before:
                return False
            before = self._writer.sent - unread
        return True

    def _unread(self) -> int:
        """It includes the kernel's overhead, so `sent` less this rises only if the bus reads."""
        answer = fcntl.ioctl(self._bus.fileno(), termios.TIOCOUTQ, bytes(4))
        return int.from_bytes(answer, sys.byteorder)

    def _look_later(self) -> None:
        self._writer.wrote = None
        self._due = self._writer.sent + len(self._writer.unsent)
        asyncio.get_running_loop().call_later(INTERVAL, self._look)

    def _look(self) -> None:
        if not self._bus.connected:
            return
        writer, unread = self._writer, self._unread()
        read, posted = writer.sent - unread, writer.sent + len(writer.unsent)
        self.behind = read < self._due
        if read == posted == self._probe_end:
            self.delivered, self._unconfirmed = self._signalled(), None
            writer.wrote = self._look_later
            return
        if self._unconfirmed and read > self._unconfirmed[0]:
            self.delivered, self._unconfirmed = self._unconfirmed[1], None
        if read == posted:
            self._unconfirmed = posted, self._signalled()
            self._probe()
        elif self._unconfirmed is None:
            self._unconfirmed = posted + READ_AHEAD, self._signalled()
        if self.behind:
            self._lagging.set()
        self._look_later()

    def _probe(self) -> None:
        """An empty socket proves nothing, since the bus may have stopped within its last read."""
        probe = driver_call("GetId")
        probe.flags = MessageFlag.NO_REPLY_EXPECTED
        self._writer.post(probe)
        self._probe_end = self._writer.sent + len(self._writer.unsent)
        self._writer.flush()
