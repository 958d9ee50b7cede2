"""Tracks whether the daemon is on the bus, and tells a connection's holds and watches."""

import asyncio
import contextlib
from typing import TYPE_CHECKING, Protocol

from dbus_fast import Message, MessageFlag, MessageType

from vregd import names
from vregd.bus import DRIVER, driver_call
from vregd.errors import VregError

if TYPE_CHECKING:
    from vregd.client.connection import Connection

OWNERS = f"type='signal',sender='{DRIVER}',member='NameOwnerChanged',arg0='{names.BUS_NAME}'"


class NoDaemon(VregError):
    """The daemon is not running, or the message bus cannot be reached."""

    def __init__(self, message: str = "", may_have_acted: bool = False) -> None:
        super().__init__(message)
        #: True if the daemon or the bus went away after the call was sent: the outcome is unknown.
        self.may_have_acted = may_have_acted


class Listener(Protocol):
    """A hold or a watch that must know when the daemon goes away and returns."""

    rule: str  # the D-Bus match rule for the signals that the listener wants

    def receive(self, signal: Message) -> None:
        """Handle a signal. A listener also gets the signals that match other listeners' rules."""

    def on_gone(self, with_bus: bool) -> None:
        """Handle the loss of the daemon or of the bus. One outage may cause a call for each."""

    async def on_back(self) -> None:
        """Catch up after the daemon has returned. Waiting calls continue only after this."""


class Presence:
    def __init__(self, connection: "Connection") -> None:
        self.listeners: dict[Listener, None] = {}
        #: False from when the daemon goes away until it is back and the listeners have caught up.
        self.is_up = True
        #: Set whenever the daemon goes away or returns.
        self.changed = asyncio.Event()
        self._connection = connection
        self._departures = 0
        self.attach()

    def attach(self) -> None:
        """Subscribe to signals on the connection's bus. Call this again after each reconnect."""
        bus = self._connection.bus
        bus.add_message_handler(self._receive)
        bus.closed.add_done_callback(lambda _: self._on_gone(with_bus=True))
        for rule in (OWNERS, *(listener.rule for listener in self.listeners)):
            self._send_to_bus("AddMatch", rule)

    def add(self, listener: Listener) -> None:
        """Add a listener. It gets every signal from the connection's next call onward."""
        self.listeners[listener] = None
        self._send_to_bus("AddMatch", listener.rule)

    def remove(self, listener: Listener) -> None:
        if listener in self.listeners:
            del self.listeners[listener]
            self._send_to_bus("RemoveMatch", listener.rule)

    async def catch_up(self) -> None:
        """Let each listener catch up. If the daemon goes again meanwhile, `is_up` stays false."""
        departures = self._departures
        outcomes = await asyncio.gather(*map(_try_catch_up, list(self.listeners)))
        if departures == self._departures and all(outcomes):
            self.is_up = True

    def _send_to_bus(self, member: str, rule: str) -> None:
        if (bus := self._connection.bus).connected:
            message = driver_call(member, "s", rule)
            message.flags = MessageFlag.NO_REPLY_EXPECTED
            bus.send(message)

    def _receive(self, message: Message) -> None:
        # A signal with a destination bypasses the match rules, so anyone could have sent it.
        if message.message_type is not MessageType.SIGNAL or message.destination:
            return
        if message.sender != DRIVER:
            for listener in list(self.listeners):
                listener.receive(message)
        elif message.member == "NameOwnerChanged" and message.body[0] == names.BUS_NAME:
            _, old, new = message.body
            if old:
                self._on_gone(with_bus=False)
            if new and not self._connection.reconnects:  # `Reconnection` calls catch_up itself
                self._connection.spawn(self.catch_up())
            self.changed.set()

    def _on_gone(self, with_bus: bool) -> None:
        self.is_up = False
        self._departures += 1
        for listener in list(self.listeners):
            listener.on_gone(with_bus)
        self.changed.set()


async def _try_catch_up(listener: Listener) -> bool:
    with contextlib.suppress(NoDaemon):
        await listener.on_back()
        return True
    return False
