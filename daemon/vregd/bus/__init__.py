"""The message bus, for the daemon and its clients alike."""

import asyncio

from vregd.bus import codec
from vregd.bus.connection import DRIVER, LARGEST_CALL, LARGEST_SIGNAL, Bus, driver_call
from vregd.bus.sockets import dial
from vregd.errors import VregError
from vregd.text import printable, quoted

__all__ = ["BUS_ERRORS", "DRIVER", "LARGEST_CALL", "Bus", "NoBus", "connect", "driver_call"]

CONNECT_TIMEOUT = 10.0
#: What a call raises if its connection has ended, or ends before the reply.
BUS_ERRORS = (OSError, EOFError)


class NoBus(VregError):
    """The message bus cannot be reached."""


async def connect(where: str, largest_signal: int = LARGEST_SIGNAL) -> Bus:
    """Connect to "system", "session" or a D-Bus address."""
    codec.check()
    try:
        async with asyncio.timeout(CONNECT_TIMEOUT):
            bus = Bus(await dial(where), largest_signal)
            await bus.say_hello()
    except (*BUS_ERRORS, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error) or "it does not answer"
        raise NoBus(
            f"cannot reach the message bus {quoted(where)}: {printable(cause)}; "
            "start dbus-daemon, or give --bus system, session or an address such as unix:path=FILE"
        ) from None
    return bus
