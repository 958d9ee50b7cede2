"""Notices that the message bus has stopped reading from a connection.

dbus-daemon charges a message to its sender until every receiver has read it, and stops reading from
a sender at max_incoming_bytes. So a client that never reads can silence the daemon. The bus does
not report this, and writes of small replies still succeed. The only sign is that the replies stay
unread in the socket.
"""

import asyncio
import fcntl
import sys
import termios
from collections.abc import Callable

from dbus_fast import MessageFlag

from vregd.bus import Bus, driver_call

INTERVAL = 0.2  # seconds between checks, from a write until the bus has read everything
#: Bytes that dbus-daemon may have read without passing them on. It reads 2 KiB at a time.
READ_AHEAD = 8 << 10
#: Within this many round trips, a bus that reads a socket at all empties one of the kernel's
#: buffers. The daemon can see progress only in whole buffers.
TURNS = 64


class StallWatch:
    """Polls the socket's unread bytes on a timer.

    A write needs no task or future, and the timer stops while the daemon is idle.
    """

    def __init__(self, bus: Bus, delivered: int, signalled: Callable[[], int]) -> None:
        #: The serial of the last event that the bus is known to have passed on.
        self.delivered = delivered
        #: Whether a write stayed unread between the last two checks.
        self.behind = False
        self._bus, self._writer, self._signalled = bus, bus.writer, signalled
        self._lagging = asyncio.Event()
        self._due = 0  # the bytes that the bus should have read by the next check
        self._probe_end = -1
        # Once the bus has read past this byte count, it has passed on the events up to this serial.
        self._unconfirmed: tuple[int, int] | None = None
        bus.closed.add_done_callback(lambda _: self._lagging.set())
        self._check_later()

    async def lag(self) -> None:
        """Wait until a write stays unread from one check to the next, or the connection ends."""
        if self._bus.connected:
            self._lagging.clear()
            await self._lagging.wait()

    async def is_starved(self, other: Bus) -> bool:
        """Whether the bus answers on `other` but reads nothing here. False if it is merely slow."""
        before = self._writer.sent - self._unread()
        for _ in range(TURNS):
            await other.call(driver_call("GetId"))
            unread = self._unread()
            if not unread or self._writer.sent - unread > before:
                return False
            before = self._writer.sent - unread
        return True

    def _unread(self) -> int:
        """The size of the socket's send queue.

        It includes the kernel's overhead, so `sent` minus this rises only when the bus reads.
        """
        answer = fcntl.ioctl(self._bus.fileno(), termios.TIOCOUTQ, bytes(4))
        return int.from_bytes(answer, sys.byteorder)

    def _check_later(self) -> None:
        self._writer.wrote = None
        self._due = self._writer.sent + len(self._writer.unsent)
        asyncio.get_running_loop().call_later(INTERVAL, self._check)

    def _check(self) -> None:
        if not self._bus.connected:
            return
        writer, unread = self._writer, self._unread()
        read, posted = writer.sent - unread, writer.sent + len(writer.unsent)
        self.behind = read < self._due
        if read == posted == self._probe_end:
            self.delivered, self._unconfirmed = self._signalled(), None
            writer.wrote = self._check_later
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
        self._check_later()

    def _probe(self) -> None:
        """Send one more message, to see whether the bus still reads.

        An empty socket does not prove that, because the bus may have stopped during its last read.
        """
        probe = driver_call("GetId")
        probe.flags = MessageFlag.NO_REPLY_EXPECTED
        self._writer.post(probe)
        self._probe_end = self._writer.sent + len(self._writer.unsent)
        self._writer.flush()
