"""Follows the daemon's comings and goings on the bus, for the holds and watches of a connection."""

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
    """The daemon, or the message bus, is not there."""

    def __init__(self, message: str = "", may_have_acted: bool = False) -> None:
        super().__init__(message)
        #: It went after the call was sent, so the outcome is unknown.
        self.may_have_acted = may_have_acted


class Follower(Protocol):
    rule: str  # for the daemon's signals that it wants

    def receive(self, signal: Message) -> None:
        """It is also given those that other followers want."""

    def went(self, with_bus: bool) -> None:
        """The daemon has gone, or the bus has. One may follow the other."""

    async def came(self) -> None:
        """A daemon is there again. Calls that wait for it go on only when this has returned."""


class Presence:
    def __init__(self, connection: "Connection") -> None:
        self.followers: dict[Follower, None] = {}
        #: The daemon is not known to have gone, or has come and the followers have caught up.
        self.is_up = True
        #: Set whenever the daemon has gone or come.
        self.stirred = asyncio.Event()
        self._connection = connection
        self._departures = 0
        self.attach()

    def attach(self) -> None:
        """The connection has a new bus."""
        bus = self._connection.bus
        bus.add_message_handler(self._receive)
        bus.closed.add_done_callback(lambda _: self._went(with_bus=True))
        for rule in (OWNERS, *(follower.rule for follower in self.followers)):
            self._tell_bus("AddMatch", rule)

    def add(self, follower: Follower) -> None:
        """It gets every signal that follows the connection's next call."""
        self.followers[follower] = None
        self._tell_bus("AddMatch", follower.rule)

    def remove(self, follower: Follower) -> None:
        if follower in self.followers:
            del self.followers[follower]
            self._tell_bus("RemoveMatch", follower.rule)

    async def catch_up(self) -> None:
        """A daemon has the name. If it goes again meanwhile, `is_up` stays false."""
        departures = self._departures
        outcomes = await asyncio.gather(*map(_caught_up, list(self.followers)))
        if departures == self._departures and all(outcomes):
            self.is_up = True

    def _tell_bus(self, member: str, rule: str) -> None:
        if (bus := self._connection.bus).connected:
            message = driver_call(member, "s", rule)
            message.flags = MessageFlag.NO_REPLY_EXPECTED
            bus.send(message)

    def _receive(self, message: Message) -> None:
        # A signal with a destination has passed no rule, so anyone could have sent it.
        if message.message_type is not MessageType.SIGNAL or message.destination:
            return
        if message.sender != DRIVER:
            for follower in list(self.followers):
                follower.receive(message)
        elif message.member == "NameOwnerChanged" and message.body[0] == names.BUS_NAME:
            _, old, new = message.body
            if old:
                self._went(with_bus=False)
            if new and not self._connection.reconnects:  # one that does sees to this itself
                self._connection.spawn(self.catch_up())
            self.stirred.set()

    def _went(self, with_bus: bool) -> None:
        self.is_up = False
        self._departures += 1
        for follower in list(self.followers):
            follower.went(with_bus)
        self.stirred.set()


async def _caught_up(follower: Follower) -> bool:
    with contextlib.suppress(NoDaemon):
        await follower.came()
        return True
    return False
