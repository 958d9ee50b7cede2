"""A message bus connection, for the daemon and its clients alike.

A lost connection ends holds, and dbus-fast gives one up too easily: when its socket is full, and
when anyone sends it a message that it cannot parse. It also waits for ever for the reply to a call
on a connection that has ended. All three are mended here, by its private names.
"""

import asyncio
import contextlib
import struct
from collections.abc import Callable
from io import BytesIO
from typing import Any

from dbus_fast import BusType, DBusFastError, Message, MessageType
from dbus_fast._private.unmarshaller import Unmarshaller
from dbus_fast.aio import MessageBus

from vregd.errors import InvalidArgs, VregError
from vregd.text import printable, quoted

DRIVER = "org.freedesktop.DBus"
CONNECT_TIMEOUT = 10.0
#: What a call raises if its connection has ended, or ends before the reply.
BUS_ERRORS = (OSError, EOFError, DBusFastError)
#: Bytes of a call's arguments or a signal's. Parsing megabytes would hold the loop for seconds.
LARGEST_CALL, LARGEST_SIGNAL = 16 << 10, 1 << 20

_LENGTHS = {ord("l"): struct.Struct("<4xI4xI"), ord("B"): struct.Struct(">4xI4xI")}
_FIXED_HEADER = 16
_CLOSED = "the connection to the message bus is closed"


class NoBus(VregError):
    """The message bus cannot be reached."""


class Writer:
    """Waits out a full socket, and sends what has been posted meanwhile in one piece."""

    def __init__(self, bus: Any) -> None:
        self.unsent = bytearray()
        #: Told when a socket that was full has taken everything.
        self.drained: Callable[[], None] = lambda: None
        #: How many bytes the socket has taken.
        self.sent = 0
        #: Told after each write, while it is set.
        self.wrote: Callable[[], None] | None = None
        self._bus = bus
        self._blocked = False

    def post(self, message: Message) -> None:
        """Queue a message for the next flush."""
        message.serial = message.serial or self._bus.next_serial()
        self.unsent += message._marshall(False)

    def flush(self) -> None:
        bus = self._bus
        if not self.unsent or bus._disconnected:
            return
        try:
            count = bus._sock.send(self.unsent)
        except BlockingIOError:
            count = 0
        except OSError as error:
            bus._finalize(error)
            return
        del self.unsent[:count]
        self.sent += count
        if self.wrote:
            self.wrote()
        if self.unsent and not self._blocked:
            self._blocked = True
            bus._loop.add_writer(bus._fd, self.flush)
        elif self._blocked and not self.unsent:
            self._blocked = False
            bus._loop.remove_writer(bus._fd)
            self.drained()

    def schedule_write(
        self, message: Message | None = None, sent: asyncio.Future[None] | None = None
    ) -> None:
        """The library's way in."""
        if message is not None:
            self.post(message)
        self.flush()
        if sent is not None:
            sent.set_result(None)


class _Reader:
    """Finds where each message ends before it is parsed, so that a bad one can be passed over."""

    def __init__(self, bus: Any, largest_signal: int) -> None:
        self._bus = bus
        self._largest = {
            MessageType.METHOD_CALL.value: LARGEST_CALL,
            MessageType.SIGNAL.value: largest_signal,
        }
        self._buffer = bytearray()

    def __call__(self) -> None:
        buffer = self._buffer
        try:
            if not (data := self._bus._sock.recv(1 << 14)):
                raise EOFError("the message bus closed the connection")
        except BlockingIOError:
            return
        except (OSError, EOFError) as error:
            self._bus._finalize(error)
            return
        buffer += data
        while len(buffer) >= _FIXED_HEADER and not self._bus._disconnected:
            body, fields = _LENGTHS[buffer[0]].unpack_from(buffer)
            header = _FIXED_HEADER + fields + -fields % 8
            if len(buffer) < header + body:
                return
            fits = body <= self._largest.get(buffer[1], body)
            message = _parse(buffer[: header + body]) if fits else None
            if message is None:
                self._refuse(_parse(buffer[:4] + bytes(4) + buffer[8:header]))
            del buffer[: header + body]
            if message is not None:
                self._bus._process_message(message)

    def _refuse(self, bare: Message | None) -> None:
        if bare and bare.message_type is MessageType.METHOD_CALL:
            why = "the arguments are far too large, or nest too deep"
            self._bus.send(Message.new_error(bare, InvalidArgs.dbus_name, why))


def _parse(frame: bytearray) -> Message | None:
    stream: Any = BytesIO(frame)
    try:
        return Unmarshaller(stream).unmarshall()
    except Exception:
        return None


class Bus(MessageBus):
    #: Done once the connection has ended, whatever ended it.
    closed: asyncio.Task[None]
    writer: Writer
    largest_signal = LARGEST_SIGNAL

    async def connect(self) -> "Bus":
        """Closes its socket if it fails or is cancelled.

        The library's own takes the text of a refusal for its unique name. After a failure, it also
        unregisters a closed descriptor, whose number may be another connection's by then.
        """
        this: Any = self
        try:
            await self._dial()
            await self._authenticate()
            self.writer = this._writer = Writer(self)
            self._loop.add_reader(this._fd, _Reader(self, self.largest_signal))
            hello = await self.call(driver_call("Hello"))
            if hello.message_type is MessageType.ERROR:
                raise ConnectionError(hello.body[0] if hello.body else hello.error_name)
            self._require_open()
        except BaseException:
            self.disconnect()
            raise
        self.unique_name = hello.body[0]
        self.closed = asyncio.create_task(self._wait())
        return self

    async def call(self, msg: Message) -> Message:
        """Raises one of BUS_ERRORS if the connection has ended, or ends before the reply."""
        self._require_open()
        return await super().call(msg)

    def disconnect(self) -> None:
        """At once: the socket is closed, and the calls that wait for a reply raise."""
        self._user_disconnect = True
        self._finalize(ConnectionError(_CLOSED))

    def fileno(self) -> int:
        self._require_open()
        assert self._fd is not None
        return self._fd

    def _require_open(self) -> None:
        if self._disconnected:
            raise ConnectionError(_CLOSED)

    async def _dial(self) -> None:
        """Try each of the address's transports in turn."""
        failure = OSError("the address is empty")
        for transport, options in self._bus_address:
            sock, stream, address = self._create_socket_for_transport(transport, options)
            try:
                sock.setblocking(False)
                await self._loop.sock_connect(sock, address)
            except BaseException as error:
                stream.close()
                sock.close()
                if not isinstance(error, OSError):
                    raise
                failure = error
            else:
                self._sock, self._stream, self._fd = sock, stream, sock.fileno()
                return
        raise failure

    def _finalize(self, err: Exception | None = None) -> None:
        # Only once, for afterwards the descriptor's number may be another connection's.
        if self._sock is not None and not self._disconnected:
            super()._finalize(err or ConnectionError(_CLOSED))

    async def _wait(self) -> None:
        with contextlib.suppress(Exception):
            await self.wait_for_disconnect()  # type: ignore[no-untyped-call]


async def connect(where: str, largest_signal: int = LARGEST_SIGNAL) -> Bus:
    """Connect to "system", "session" or a D-Bus address."""
    well_known = {"system": BusType.SYSTEM, "session": BusType.SESSION}.get(where)
    try:
        bus = Bus(bus_type=well_known) if well_known else Bus(bus_address=where)
        bus.largest_signal = largest_signal
        async with asyncio.timeout(CONNECT_TIMEOUT):
            await bus.connect()
    except (*BUS_ERRORS, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error) or "it does not answer"
        raise NoBus(
            f"cannot reach the message bus {quoted(where)}: {printable(cause)}; "
            "start dbus-daemon, or give --bus system, session or an address such as unix:path=FILE"
        ) from None
    return bus


def driver_call(member: str, signature: str = "", *body: object) -> Message:
    """A call to the message bus itself."""
    return Message(
        DRIVER, "/org/freedesktop/DBus", DRIVER, member, signature=signature, body=list(body)
    )
