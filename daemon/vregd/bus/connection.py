"""One connection to a message bus.

A client loses its holds with its connection, and dbus-fast's own class disconnects too easily: when
its socket is full, and when anyone sends it a message that it cannot parse. That class also differs
between versions. So vregd uses the library only to encode and decode.
"""

import asyncio
import logging
import socket
import struct
from collections.abc import Callable
from typing import Literal

from dbus_fast import ErrorType, Message, MessageFlag, MessageType

from vregd import names
from vregd.bus import codec
from vregd.errors import InvalidArgs

DRIVER = "org.freedesktop.DBus"
#: The largest body of a call and of a signal, in bytes. Parsing megabytes would block the loop for
#: seconds.
LARGEST_CALL, LARGEST_SIGNAL = 16 << 10, 1 << 20

_LENGTHS = {ord("l"): struct.Struct("<4xI4xI"), ord("B"): struct.Struct(">4xI4xI")}
_FIXED_HEADER = 16
_REPLIES = (MessageType.METHOD_RETURN.value, MessageType.ERROR.value)
_REPLY_SERIAL = b"\x05\x01u\0"  # how that header field starts: its code, and the signature "u"
_LAST_SERIAL = (1 << 32) - 1
_CLOSED = "the connection to the message bus is closed"

log = logging.getLogger(__name__)


class Writer:
    """Buffers messages, and sends them in one write.

    If the socket is full, it sends the rest later.
    """

    def __init__(self, sock: socket.socket, failed: Callable[[Exception], None]) -> None:
        self.unsent = bytearray()
        #: Called when the buffer has emptied after the socket was full.
        self.drained: Callable[[], None] = lambda: None
        #: How many bytes the socket has taken.
        self.sent = 0
        #: Called after each write, if it is set.
        self.wrote: Callable[[], None] | None = None
        self._sock = sock
        self._failed = failed
        self._loop = asyncio.get_running_loop()
        self._serial = 0
        self._blocked = False

    def post(self, message: Message) -> None:
        """Queue a message for the next flush."""
        if not message.serial:
            message.serial = self._serial = self._serial % _LAST_SERIAL + 1
        self.unsent += codec.encode(message)

    def flush(self) -> None:
        if not self.unsent or (fd := self._sock.fileno()) < 0:
            return
        try:
            count = self._sock.send(self.unsent)
        except BlockingIOError:
            count = 0
        except OSError as error:
            self._failed(error)
            return
        del self.unsent[:count]
        self.sent += count
        if self.wrote:
            self.wrote()
        if self.unsent and not self._blocked:
            self._blocked = True
            self._loop.add_writer(fd, self.flush)
        elif self._blocked and not self.unsent:
            self._blocked = False
            self._loop.remove_writer(fd)
            self.drained()


class Bus:
    def __init__(self, sock: socket.socket, largest_signal: int) -> None:
        self._loop = asyncio.get_running_loop()
        self.unique_name = ""
        self.connected = True
        #: Done once the connection has ended, whatever ended it.
        self.closed: asyncio.Future[None] = self._loop.create_future()
        self.writer = Writer(sock, self._end)
        self._sock = sock
        self._unparsed = bytearray()
        self._largest = {
            MessageType.METHOD_CALL.value: LARGEST_CALL,
            MessageType.SIGNAL.value: largest_signal,
        }
        self._handlers: list[Callable[[Message], bool | None]] = []
        self._replies: dict[int, asyncio.Future[Message]] = {}
        self._loop.add_reader(sock.fileno(), self._read)

    async def say_hello(self) -> None:
        """Get a name from the bus. If that fails or is cancelled, the connection is closed."""
        try:
            hello = await self.call(driver_call("Hello"))
            if hello.message_type is MessageType.ERROR:
                raise ConnectionError(hello.body[0] if hello.body else hello.error_name)
            self._require_open()
        except BaseException:
            self.disconnect()
            raise
        self.unique_name = hello.body[0]

    def add_message_handler(self, handler: Callable[[Message], bool | None]) -> None:
        """Add a handler for all incoming messages.

        It returns True for a call that it will answer.
        """
        self._handlers.append(handler)

    def send(self, message: Message) -> None:
        self.writer.post(message)
        self.writer.flush()

    async def call(self, message: Message) -> Message:
        """Raises one of BUS_ERRORS if the connection has ended, or ends before the reply.

        A reply that cannot be decoded is returned as an InconsistentMessage error.
        """
        self._require_open()
        self.writer.post(message)
        self._replies[message.serial] = self._loop.create_future()
        try:
            self.writer.flush()
            return await self._replies[message.serial]
        finally:
            self._replies.pop(message.serial, None)

    def disconnect(self) -> None:
        """Close the socket at once. Calls that are waiting for a reply raise."""
        self._end(ConnectionError(_CLOSED))

    def fileno(self) -> int:
        self._require_open()
        return self._sock.fileno()

    def _require_open(self) -> None:
        if not self.connected:
            raise ConnectionError(_CLOSED)

    def _end(self, cause: Exception) -> None:
        if not self.connected:
            return
        self.connected = False
        self._loop.remove_reader(self._sock.fileno())
        self._loop.remove_writer(self._sock.fileno())
        self._sock.close()
        self._handlers.clear()
        for reply in self._replies.values():
            if not reply.done():
                reply.set_exception(cause)
        if not self.closed.done():
            self.closed.set_result(None)

    def _read(self) -> None:
        """Split the input into messages before parsing them, so that a bad one can be skipped."""
        try:
            if not (data := self._sock.recv(1 << 14)):
                raise EOFError("the message bus closed the connection")
        except BlockingIOError:
            return
        except (OSError, EOFError) as error:
            self._end(error)
            return
        buffer = self._unparsed
        buffer += data
        while len(buffer) >= _FIXED_HEADER and self.connected:
            if buffer[0] not in _LENGTHS:
                self._end(ConnectionError("it does not speak D-Bus"))
                return
            body, fields = _LENGTHS[buffer[0]].unpack_from(buffer)
            header = _FIXED_HEADER + fields + -fields % 8
            if len(buffer) < header + body:
                return
            fits = body <= self._largest.get(buffer[1], body)
            message = codec.decode(buffer[: header + body]) if fits else None
            if message is None and buffer[1] in _REPLIES:
                message = _error_in_place_of(buffer[:header])
            elif message is None and (
                bare := codec.decode(buffer[:4] + bytes(4) + buffer[8:header])
            ):
                why = "the arguments are far too large, or nest too deep"
                self._answer(bare, InvalidArgs.dbus_name, why)
            del buffer[: header + body]
            if message is not None:
                self._deliver(message)

    def _deliver(self, message: Message) -> None:
        for handler in self._handlers:
            try:
                if handler(message):
                    return
            except Exception:
                log.exception("internal error in handling %s", message.member)
        if message.message_type in (MessageType.METHOD_RETURN, MessageType.ERROR):
            if (reply := self._replies.get(message.reply_serial)) and not reply.done():
                reply.set_result(message)
        elif (message.interface, message.member) == (names.PEER, "Ping"):
            self._answer(message)
        else:
            self._answer(message, ErrorType.UNKNOWN_METHOD.value, "this client has no methods")

    def _answer(self, call: Message, error: str = "", why: str = "") -> None:
        is_call = call.message_type is MessageType.METHOD_CALL
        if is_call and not call.flags.value & MessageFlag.NO_REPLY_EXPECTED.value:
            self.send(
                Message.new_error(call, error, why) if error else Message.new_method_return(call)
            )


def _error_in_place_of(header: bytearray) -> Message | None:
    """An error for the call that an undecodable reply answers, or None if the reply names no call.

    The fault may lie in the header, so this does not use the library. Each field is 8-aligned.
    """
    order: Literal["little", "big"] = "little" if header[0] == ord("l") else "big"
    for at in range(_FIXED_HEADER, len(header), 8):
        serial = int.from_bytes(header[at + 4 : at + 8], order)
        if serial and header.startswith(_REPLY_SERIAL, at):
            return Message(
                message_type=MessageType.ERROR,
                error_name=ErrorType.INCONSISTENT_MESSAGE.value,
                reply_serial=serial,
                signature="s",
                body=["the reply cannot be decoded, so the outcome of the call is unknown"],
            )
    return None


def driver_call(member: str, signature: str = "", *body: object) -> Message:
    """A call to the message bus itself."""
    return Message(
        DRIVER, "/org/freedesktop/DBus", DRIVER, member, signature=signature, body=list(body)
    )
