"""Keeps the daemon on the message bus, under its name.

If the bus goes away, the daemon reconnects. If the bus stops reading from the daemon (see `stall`),
the daemon moves to a fresh connection, which has its own quota. Holds belong to the clients'
connections, so a move does not affect them.
"""

import asyncio
import contextlib
import logging
from typing import Any

from dbus_fast import Message, MessageType, NameFlag, RequestNameReply

from vregd import bus, names
from vregd.bus import BUS_ERRORS, DRIVER, Bus, NoBus, driver_call
from vregd.errors import VregError
from vregd.service.call_log import CallLog
from vregd.service.interfaces import Host
from vregd.service.session import Session
from vregd.service.stall import StallWatch
from vregd.service.tasks import Tasks
from vregd.text import printable

RECONNECT_INTERVAL = 0.5  # seconds
DEPARTURES = f"type='signal',sender='{DRIVER}',member='NameOwnerChanged',arg2=''"

log = logging.getLogger(__name__)


class Link:
    bus: Bus
    _session: Session
    _watch: StallWatch

    def __init__(self, where: str, host: Host, tasks: Tasks) -> None:
        self.call_log = CallLog()
        #: The next connection to get the name signals the events after this serial.
        self.signalled = 0
        self._where = where
        self._host = host
        self._tasks = tasks
        self._warned = False  # whether a failed move was logged for this connection

    async def connect(self) -> None:
        """Make the first connection, and raise if another vregd has the name.

        This runs before the engine exists, so a refused start touches no rail.
        """
        self.bus = await self._dial()
        try:
            async with asyncio.timeout(bus.CONNECT_TIMEOUT):
                taken = await _has_owner(self.bus, names.BUS_NAME)
        except TimeoutError:
            raise NoBus("the message bus does not answer; restart it") from None
        except BUS_ERRORS:
            raise NoBus("the message bus went away; start it again") from None
        if taken:
            raise VregError(
                f"another vregd has the name {names.BUS_NAME} on this bus; stop that one first"
            )

    async def join(self) -> None:
        """Take the name for the first time. Waits for a bus that is away, but raises if refused."""
        try:
            await self._open(self.bus)
        except NoBus:
            await self._reconnect(retry_after=NoBus)

    async def keep_connected(self) -> None:
        """Reconnect whenever the bus goes away, and move whenever it stops reading."""
        while True:
            await self._watch.lag()
            if self.bus.connected:
                await self._try_to_move()
            else:
                self._leave(repeat_events=self._watch.behind)
                await self._reconnect(retry_after=VregError)

    async def _dial(self) -> Bus:
        return await bus.connect(self._where, largest_signal=bus.LARGEST_CALL)

    async def _reconnect(self, retry_after: type[VregError]) -> None:
        log.warning("the message bus has gone; the rails stay supervised until it is back")
        while True:
            try:
                await self._open(await self._dial())
                break
            except retry_after as error:
                log.debug("%s", error)
            for owner in list(self._host.board.holders.rails):
                self._host.expire_holds(owner)
            await asyncio.sleep(RECONNECT_INTERVAL)
        log.info("back on the message bus")

    async def _try_to_move(self) -> None:
        try:
            with contextlib.ExitStack() as unless_moved:
                fresh = await self._dial()
                unless_moved.callback(fresh.disconnect)
                if not await self._watch.is_starved(fresh):
                    return
                await self._open(fresh, moving=True)
                unless_moved.pop_all()
        except (VregError, *BUS_ERRORS) as error:
            if self.bus.connected:
                if not self._warned:
                    log.warning("the message bus is not reading, and vregd cannot move: %s", error)
                self._warned = True
                await asyncio.sleep(RECONNECT_INTERVAL)
        else:
            log.warning(
                "the message bus stopped reading from vregd, because a client does not read its "
                "replies or signals; moved to a new connection, and the calls under way got NoReply"
            )

    async def _open(self, connection: Bus, moving: bool = False) -> None:
        """Serve on a connection, and give it the name. If that fails, the connection is closed."""
        with contextlib.ExitStack() as unless_open:
            unless_open.callback(connection.disconnect)
            try:
                bus_id = await _ask(connection, "GetId")
                session = Session(connection, bus_id, self._host, self._tasks, self.call_log)
                unless_open.callback(session.close)
                session.name_acquired = lambda: session.outbox.start(self.signalled, moving)
                await _ask(connection, "AddMatch", "s", DEPARTURES)
                if moving:
                    await self._take_over(connection)
                await self._check_holders(session)
                await _request_name(connection)
            except BUS_ERRORS:
                raise NoBus("the message bus went away") from None
            unless_open.pop_all()
        self.bus, self._session, self._warned = connection, session, False
        self._watch = StallWatch(connection, self.signalled, lambda: session.outbox.signalled)

    def _leave(self, repeat_events: bool) -> None:
        """Close the session, and note from which event the next connection must signal.

        With `repeat_events`, it resends each event that may be stuck in the socket. A client may
        then get an event twice, but misses none.
        """
        self._session.close()
        self.signalled = self._watch.delivered if repeat_events else self._session.outbox.signalled

    async def _take_over(self, fresh: Bus) -> None:
        """Have the bus pass the name straight from the stalled connection to the fresh one."""
        # The daemon never allows replacement, so this flag only puts it first in the name's queue.
        await _ask(fresh, "RequestName", "su", names.BUS_NAME, NameFlag.REPLACE_EXISTING.value)
        self._leave(repeat_events=True)
        # The bus does not poll a stalled socket, so it notices the close only when it writes there.
        # This ping makes it write. The bus passes the name on, and then fails the ping.
        await fresh.call(Message(self.bus.unique_name, "/", names.PEER, "Ping"))

    async def _check_holders(self, session: Session) -> None:
        """Drop the holds of clients that left while the daemon was not listening for departures."""
        holders = self._host.board.holders
        for owner in list(holders.rails):
            bus_id, _, name = owner.partition(" ")
            if bus_id != session.bus_id:
                self._host.expire_holds(owner)
            elif await _has_owner(session.bus, name):
                holders.stranded.discard(owner)
            else:
                self._host.engine.forget(owner)


async def _ask(connection: Bus, member: str, signature: str = "", *body: object) -> Any:
    reply = await connection.call(driver_call(member, signature, *body))
    if reply.message_type is MessageType.ERROR:
        raise VregError(f"the message bus refuses {member}: {printable(reply.body[0])}")
    return reply.body[0] if reply.body else None


async def _has_owner(connection: Bus, name: str) -> bool:
    return bool(await _ask(connection, "NameHasOwner", "s", name))


async def _request_name(connection: Bus) -> None:
    reply = await connection.call(
        driver_call("RequestName", "su", names.BUS_NAME, NameFlag.DO_NOT_QUEUE.value)
    )
    if reply.message_type is MessageType.ERROR:
        raise VregError(
            f"the message bus refuses the name {names.BUS_NAME} ({printable(reply.body[0])}); "
            "install io.vregd1.conf in /usr/share/dbus-1/system.d, or use --bus session"
        )
    ours = RequestNameReply.PRIMARY_OWNER.value, RequestNameReply.ALREADY_OWNER.value
    if reply.body[0] not in ours:
        raise VregError(f"another vregd has the name {names.BUS_NAME}; stop that one first")
