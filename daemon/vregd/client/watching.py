"""The stream behind `Client.watch`."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from typing import Any

from dbus_fast import Message, unpack_variants

from vregd import names
from vregd.client.connection import Connection
from vregd.client.presence import NoDaemon
from vregd.client.values import Change, Event
from vregd.errors import Busy, VregError

BACKLOG = 10_000


class Watch:
    """A `presence.Listener`. If the connection reconnects, it fetches the events it missed."""

    rule = f"type='signal',sender='{names.BUS_NAME}',path_namespace='{names.MANAGER_PATH}'"

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._queue: asyncio.Queue[Event | Change | Exception] = asyncio.Queue()
        self._rails = {names.MANAGER_PATH: ""}
        self._serial = 0  # of the last event that was queued, or that preceded the watch
        #: Signals that arrive during an outage or the catch-up after it. None at other times.
        self._held_back: list[Event | Change] | None = None

    async def begin(self) -> None:
        call, manager = self._connection.call, (names.MANAGER_PATH, names.MANAGER)
        self._rails |= {path: name for name, path in (await call(*manager, "ListRails"))[0]}
        if self._connection.reconnects:
            events = (await call(*manager, "GetLatestEvents", "u", 1))[0]
            self._serial = events[-1][0] if events else 0
        self._connection.presence.add(self)
        await call(
            names.MANAGER_PATH, names.PEER, "Ping"
        )  # a round trip, so the match rule is active

    async def stream(self) -> AsyncIterator[Event | Change]:
        while not isinstance(item := await self._queue.get(), Exception):
            yield item
        raise item

    def receive(self, signal: Message) -> None:
        body, path = unpack_variants(signal.body), signal.path or ""
        if signal.member == "Event":
            self._put(Event(*body))
        elif signal.member == "InterfacesAdded":
            self._put(self._full_change(*body))
        elif signal.member == "PropertiesChanged":
            self._put(Change(self._rails.get(path, path.rpartition("/")[2]), body[1]))

    def on_gone(self, with_bus: bool) -> None:
        connection = self._connection
        if connection.reconnects and not connection.is_closed:
            if self._held_back is None:
                self._report(
                    "daemon-gone", f"{'the message bus' if with_bus else 'vregd'} has gone"
                )
            # Drop stale changes, which would overwrite the properties fetched after this outage.
            self._held_back = [item for item in self._held_back or () if isinstance(item, Event)]
            if with_bus:
                connection.spawn(self._give_up_on_bus())
        elif with_bus:
            self._end(NoDaemon("the message bus went away"))

    async def on_back(self) -> None:
        if self._held_back is None:
            return
        call, manager = self._connection.call_once, names.MANAGER_PATH
        missed: list[Event | Change] = []
        try:
            (events,) = await call(manager, names.MANAGER, "GetEvents", "t", self._serial)
            missed += (Event(*event) for event in events)
            (own,) = await call(manager, names.PROPERTIES, "GetAll", "s", names.MANAGER)
            (objects,) = await call(manager, names.OBJECT_MANAGER, "GetManagedObjects")
            missed += (Change("", own), *(self._full_change(*each) for each in objects.items()))
        except NoDaemon:
            raise
        except VregError as error:
            self._end(error)
        held_back, self._held_back = self._held_back, None
        self._report("daemon-back", "vregd is back")
        for item in (*missed, *held_back):
            self._put(item)

    async def _give_up_on_bus(self) -> None:
        connection, lost = self._connection, self._connection.bus
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(connection.closing.wait(), connection.patience)
        if connection.bus is lost:
            self._end(NoDaemon("the message bus went away, and has not come back"))

    def _full_change(self, path: str, interfaces: dict[str, dict[str, Any]]) -> Change:
        self._rails[path] = interfaces[names.RAIL]["Name"]
        return Change(self._rails[path], interfaces[names.RAIL])

    def _report(self, kind: str, message: str) -> None:
        """Queue a client-made event. It reuses the last serial, so `events(after)` skips none."""
        self._queue.put_nowait(Event(self._serial, time.time_ns() // 1000, "", kind, message, {}))

    def _put(self, item: Event | Change) -> None:
        if self._queue.qsize() + len(self._held_back or ()) >= BACKLOG:
            self._end(Busy("changes came faster than they were read"))
        elif self._held_back is not None:
            self._held_back.append(item)
        elif isinstance(item, Change):
            self._queue.put_nowait(item)
        elif item.serial > self._serial:
            self._serial = item.serial
            self._queue.put_nowait(item)

    def _end(self, error: VregError) -> None:
        self._connection.presence.remove(self)
        self._queue.put_nowait(error)
