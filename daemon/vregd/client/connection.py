"""Makes calls to the daemon, and turns its D-Bus errors into exceptions."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Coroutine
from functools import cached_property, partial
from typing import Any, TypeVar

from dbus_fast import (
    Message,
    MessageFlag,
    MessageType,
    SignatureBodyMismatchError,
    unpack_variants,
)

from vregd import errors, names
from vregd.bus import BUS_ERRORS, Bus
from vregd.client.presence import NoDaemon, Presence
from vregd.client.values import from_properties
from vregd.errors import Conflict, Holder, InvalidArgs, VregError

T = TypeVar("T")

_ERRORS = {
    kind.dbus_name: kind
    for kind in vars(errors).values()
    if isinstance(kind, type) and issubclass(kind, VregError)
}
_STANDARD = "org.freedesktop.DBus.Error."
_ERRORS[f"{_STANDARD}LimitsExceeded"] = errors.Busy
_NO_DAEMON_ERRORS = (
    *(_STANDARD + name for name in ("ServiceUnknown", "NameHasNoOwner", "Spawn", "TimedOut")),
    "org.freedesktop.systemd1.",
)
_OUTCOME_UNKNOWN = "before the answer came, so the outcome is unknown"


class Connection:
    """A connection that ends with its message bus. A call fails at once if the daemon is absent."""

    reconnects = False
    patience = 0.0  # how many seconds a call waits for the daemon to appear

    def __init__(self, bus: Bus, timeout: float | None, activate: bool) -> None:
        self.bus = bus
        self.closing = asyncio.Event()  # set when the program closes the connection
        self._tasks: set[asyncio.Task[Any]] = set()
        self._timeout = timeout
        self.activates = activate

    @property
    def is_closed(self) -> bool:
        return self.closing.is_set()

    @cached_property
    def presence(self) -> Presence:
        return Presence(self)

    async def close(self) -> None:
        self.closing.set()
        self.bus.disconnect()
        await asyncio.shield(self.bus.closed)

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Run `work` as a background task, which continues even if nobody awaits it."""

        def reap(task: asyncio.Task[T]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and not isinstance(task.exception(), VregError):
                task.result()  # raises, so that the event loop logs the bug

        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(reap)
        return task

    async def call(
        self, path: str, interface: str, member: str, signature: str = "", *body: object
    ) -> list[Any]:
        attempt = partial(self.call_once, path, interface, member, signature, *body)
        return await self.with_timeout(self.with_retries(attempt))

    def with_retries(self, attempt: Callable[[], Awaitable[T]]) -> Awaitable[T]:
        """Make one attempt. `Reconnection` overrides this to retry when the daemon has gone."""
        return attempt()

    async def with_timeout(self, work: Awaitable[T]) -> T:
        try:
            async with asyncio.timeout(self._timeout):
                return await work
        except TimeoutError:
            raise errors.Timeout(f"vregd has not answered within {self._timeout:g} s") from None

    async def call_once(
        self, path: str, interface: str, member: str, signature: str = "", *body: object
    ) -> list[Any]:
        """Make one attempt at a call, with no timeout."""
        message = Message(
            names.BUS_NAME,
            path,
            interface,
            member,
            flags=MessageFlag.NONE if self.activates else MessageFlag.NO_AUTOSTART,
            signature=signature,
            body=list(body),
        )
        try:
            message.signature_tree.verify(message.body)
        except SignatureBodyMismatchError as error:
            raise InvalidArgs(f"{member}: {error}") from None
        for text in (argument for argument in body if isinstance(argument, str)):
            # The bus closes a connection that sends a NUL or invalid UTF-8.
            if "\0" in text or text.encode(errors="replace").decode() != text:
                raise InvalidArgs(f"{member}: text must be valid UTF-8, with no NUL")
        try:
            return await self.send(message)
        except Conflict as conflict:
            with contextlib.suppress(VregError):  # an older daemon has no GetConflict
                conflict.holder = await self._holder(message.serial)
            raise

    async def _holder(self, serial: int) -> Holder | None:
        (found,) = await self.call_once(
            names.MANAGER_PATH, names.MANAGER, "GetConflict", "u", serial
        )
        return from_properties(Holder, found) if found else None

    async def send(self, message: Message) -> list[Any]:
        if not self.bus.connected:
            raise NoDaemon("the connection to the message bus is closed; connect again")
        try:
            reply = await self.bus.call(message)
        except BUS_ERRORS:
            cause = "the connection was closed" if self.is_closed else "the message bus went away"
            raise NoDaemon(f"{cause} {_OUTCOME_UNKNOWN}", may_have_acted=True) from None
        if reply.message_type is not MessageType.ERROR:
            return list(unpack_variants(reply.body))

        name, text = reply.error_name or "", str(reply.body[0]) if reply.body else ""
        if name == f"{_STANDARD}NoReply":
            raise NoDaemon(f"vregd went away {_OUTCOME_UNKNOWN}", may_have_acted=True)
        if name.startswith(_NO_DAEMON_ERRORS):
            raise NoDaemon(
                "vregd is not running on this bus; if it is restarting, try again. Otherwise write "
                f"{names.DEFAULT_CONFIG} and start it (systemctl restart vregd, or its init "
                "script), check --bus, or try vregctl demo"
            )
        raise _ERRORS.get(name, VregError)(text or name)
