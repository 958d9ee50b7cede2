"""A hold, and what keeps its owner told of it and takes it again."""

import asyncio
import contextlib
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from dbus_fast import Message, unpack_variants

from vregd import names
from vregd.client.presence import NoDaemon
from vregd.client.values import Notice
from vregd.errors import (
    IO,
    AccessDenied,
    Busy,
    Conflict,
    NotFound,
    NotPermitted,
    RailFault,
    Timeout,
    Unavailable,
    VregError,
)

if TYPE_CHECKING:
    from vregd.client.connection import Connection
    from vregd.client.proxies import Rail

Notify = Callable[[Notice], object]
Window = tuple[int, int]

RETAKE_INTERVAL = 1.0  # seconds between looks at a rail that has refused a lost hold
DOWN = ("fault", "latched", "unavailable", "off")


class Hold:
    """`Rail.take_hold` makes one."""

    def __init__(self, rail: "Rail", hold_id: int, voltage: int) -> None:
        self.rail = rail
        self.id = hold_id
        #: Where the rail was when the window was last met.
        self.voltage = voltage
        #: Whether the rail has failed, or has been without the hold, at any time. It is kept up
        #: for a hold with `notify`, and on a connection that reconnects.
        self.was_interrupted = False
        self._keeper = Keeper(self)

    async def update(self, min_voltage: int = 0, max_voltage: int = 0) -> int:
        connection, window = self.rail._connection, (min_voltage, max_voltage)
        await connection.in_time(connection.persist(lambda: self._keeper.move(window)))
        return self.voltage

    async def release(self) -> None:
        """It can be repeated, whatever became of the first call."""
        connection, self._keeper.is_wanted = self.rail._connection, False
        if not self._keeper.has_ended:
            await connection.in_time(connection.persist(self._keeper.end))


async def take(rail: "Rail", window: Window, reason: str, notify: Notify | None) -> Hold:
    connection, hold = rail._connection, Hold(rail, 0, 0)
    taking = connection.spawn(hold._keeper.begin(window, reason, notify))

    async def give_back() -> None:
        await asyncio.wait([taking])
        await hold.release()

    try:
        await connection.in_time(asyncio.shield(taking))
    except BaseException:  # if the caller has only stopped waiting, the hold may yet be granted
        hold._keeper.is_wanted = False
        connection.spawn(give_back())
        raise
    return hold


class Keeper:
    """Makes a hold's calls, one attempt at a time, and follows its rail.

    On a connection that reconnects the hold has a key, which makes each call safe to repeat.
    """

    def __init__(self, hold: Hold) -> None:
        self.rule = f"type='signal',sender='{names.BUS_NAME}',path='{hold.rail.path}'"
        self.is_wanted, self.has_ended = True, False
        self._hold = hold
        self._window, self._reason, self._key = (0, 0), "", ""
        self._notify: Notify | None = None
        self._is_followed = False
        self._is_lost = False
        self._may_be_granted = hold.id != 0
        self._may_be_released = False
        self._takes = 0  # under way
        self._seen: dict[str, Any] = {}  # the rail's properties
        self._state = "on"  # as the owner has been told
        self._retrying: asyncio.Task[None] | None = None

    @property
    def _connection(self) -> "Connection":
        return self._hold.rail._connection

    async def begin(self, window: Window, reason: str, notify: Notify | None) -> None:
        connection, self._reason, self._notify = self._connection, reason, notify
        self._key = os.urandom(8).hex() if connection.reconnects else ""
        if notify or connection.reconnects:
            self._is_followed = True
            connection.presence.add(self)
        await connection.persist(lambda: self._take(window))
        if self._is_followed:  # for a signal that came close behind the reply
            with contextlib.suppress(VregError):
                self._judge(await self._look())

    async def move(self, window: Window) -> None:
        if self._key and self._is_lost and self.is_wanted:
            await self._take(window)
        else:
            (self._hold.voltage,) = await self._call("UpdateHold", "tuu", self._hold.id, *window)
            self._window = window

    async def end(self) -> None:
        try:
            if self._key and self._may_be_granted:
                await self._call("ReleaseByKey", "s", self._key)
            elif self._hold.id and not self._is_lost:
                await self._release()
        except (Conflict, IO, RailFault, Timeout, Unavailable):  # it has ended all the same
            self._finish()
            raise
        self._finish()

    def _finish(self) -> None:
        self.has_ended = True
        if self._is_followed:
            self._connection.presence.remove(self)

    async def _release(self) -> None:
        was_in_doubt, self._may_be_released = self._may_be_released, True
        try:
            await self._call("Release", "t", self._hold.id)
        except (AccessDenied, Busy, NotFound, NotPermitted) as refusal:
            self._may_be_released = was_in_doubt
            if not (was_in_doubt and isinstance(refusal, NotFound)):
                raise

    async def _take(self, window: Window) -> None:
        if not self.is_wanted:
            return
        hold, old_id, terms = self._hold, self._hold.id, (*window, self._reason)
        how = ("HoldByKey", "uuss", *terms, self._key) if self._key else ("Hold", "uus", *terms)
        self._takes += 1
        try:
            hold.id, hold.voltage = await self._call(*how)
        except NoDaemon as error:
            self._may_be_granted |= error.may_have_acted
            raise
        finally:
            self._takes -= 1
        hold.was_interrupted |= old_id not in (0, hold.id)
        self._window, self._may_be_granted = window, True
        if self._is_lost:
            self._is_lost = False
            self._tell("regained", "the hold is taken again")
        self._judge({"State": "on"})

    # As a follower

    def receive(self, signal: Message) -> None:
        if signal.path == self._hold.rail.path and signal.member == "PropertiesChanged":
            self._judge(unpack_variants(signal.body[1]))

    def went(self, with_bus: bool) -> None:
        if with_bus and self._hold.id and not self._connection.is_closed:
            self._hold.was_interrupted |= self.is_wanted and not self._key
            self._lose("the message bus went away")

    async def came(self) -> None:
        try:
            if self._hold.id:
                await self._catch_up()
            if self._key and self._is_lost and self.is_wanted:
                await self._take(self._window)
            elif self._key and not self.is_wanted:  # its owner may have given up waiting
                await self.end()
        except NoDaemon:
            raise
        except VregError as error:
            self._is_lost = self._hold.was_interrupted = True
            self._tell("lost", f"the hold cannot be taken again yet: {error}")
            self._keep_trying()

    async def _catch_up(self) -> None:
        faults = self._seen.get("FaultCount")
        found = await self._look()
        if self._is_lost and not self._is_listed(found):
            self._hold.was_interrupted = True
        if faults is not None and found["FaultCount"] > faults and self._state == "on":
            self._state, self._hold.was_interrupted = "fault", True
            self._tell("failed", "had a fault or a glitch while this client was away")
        self._judge(found)

    def _keep_trying(self) -> None:
        if self._key and (not self._retrying or self._retrying.done()):
            self._retrying = self._connection.spawn(self._retry())

    async def _retry(self) -> None:
        """Never on a rail that is in trouble, for each failed start would cycle its power."""
        connection = self._connection
        while self.is_wanted and self._is_lost and not connection.is_closed:
            await asyncio.sleep(RETAKE_INTERVAL)
            with contextlib.suppress(VregError):
                if connection.presence.is_up:
                    found = await self._look()
                    has_failed = any(kind == "start-failed" for kind, *_ in found["Concerns"])
                    is_due = self._is_lost and not self._takes  # an update's window is newer
                    if is_due and found["State"] in ("on", "off") and not has_failed:
                        await self._take(self._window)

    # Telling the owner

    def _is_listed(self, properties: Mapping[str, Any]) -> bool:
        return any(hold["Id"] == self._hold.id for hold in properties["Holds"])

    def _judge(self, properties: Mapping[str, Any]) -> None:
        self._seen |= properties
        if not self._hold.id or self._is_lost or not self.is_wanted:
            return
        if "Holds" in properties and not self._is_listed(properties):
            self._hold.was_interrupted = True
            self._lose("the daemon no longer has it")
            self._keep_trying()
            return
        state = properties.get("State", self._state)
        is_news = state in ("on", "latched") or (state in DOWN and self._state == "on")
        if is_news and state != self._state:
            self._state, self._hold.was_interrupted = state, True
            if state == "on":
                self._tell("recovered", "is on again")
            else:
                what = "in fault" if state == "fault" else state
                self._tell("failed", f"is {what}: {self._seen.get('StateReason')}")

    def _lose(self, why: str) -> None:
        if not self._is_lost:
            self._is_lost = True
            self._tell("lost", f"the hold is lost, for {why}")

    def _tell(self, kind: str, message: str) -> None:
        if self._notify and self._hold.id and self.is_wanted and not self._connection.is_closed:
            notice = Notice(kind, f"{self._hold.rail.name}: {message}")
            asyncio.get_running_loop().call_soon(self._notify, notice)

    async def _look(self) -> dict[str, Any]:
        call, path = self._connection.call_patiently, self._hold.rail.path
        return dict((await call(path, names.PROPERTIES, "GetAll", "s", names.RAIL))[0])

    async def _call(self, member: str, signature: str, *body: object) -> list[Any]:
        call = self._connection.call_patiently
        return await call(self._hold.rail.path, names.RAIL, member, signature, *body)
