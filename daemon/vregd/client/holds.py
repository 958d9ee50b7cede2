"""A hold, and what keeps its owner told of it and takes it again."""

import asyncio
import contextlib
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
        if not taking.done() or hold._keeper.is_followed or hold.id:
            connection.spawn(give_back())
        raise
    return hold


class Keeper:
    """`move` and `end` are single attempts, and any of them may be repeated."""

    def __init__(self, hold: Hold) -> None:
        self.rule = f"type='signal',sender='{names.BUS_NAME}',path='{hold.rail.path}'"
        self.is_wanted = True
        self._hold = hold
        self._window, self._reason = (0, 0), ""
        self._notify: Notify | None = None
        self.is_followed = False
        self._is_held = hold.id != 0  # by this connection, as far as is known
        self._is_told_lost = False
        self._may_be_granted = False  # a Hold has got no answer, so its id is not known
        self._may_be_released = False
        self._state, self._why = "on", ""
        self._taking: asyncio.Task[None] | None = None
        self._retrying: asyncio.Task[None] | None = None

    @property
    def _rail(self) -> "Rail":
        return self._hold.rail

    @property
    def _connection(self) -> "Connection":
        return self._hold.rail._connection

    async def begin(self, window: Window, reason: str, notify: Notify | None) -> None:
        connection, self._window, self._reason = self._connection, window, reason
        self._notify, self.is_followed = notify, bool(notify) or connection.reconnects
        if self.is_followed:
            connection.presence.add(self)
        await connection.persist(lambda: self.move(window) if self._is_held else self._take(window))
        if self.is_followed:  # for a signal that came close behind the reply
            with contextlib.suppress(VregError):
                self._judge(await self._look())

    async def move(self, window: Window) -> None:
        if self.is_wanted and self._connection.reconnects and not self._is_held:
            await self._take_again(window)
        (self._hold.voltage,) = await self._call("UpdateHold", "tuu", self._hold.id, *window)
        self._window = window

    async def end(self) -> None:
        if self._taking:
            await asyncio.wait([self._taking])
        try:
            if self._is_held:
                await self._release()
        finally:
            if self.is_followed and not self._is_held:
                self._connection.presence.remove(self)

    async def _release(self) -> None:
        was_in_doubt, self._may_be_released = self._may_be_released, True
        try:
            await self._call("Release", "t", self._hold.id)
        except NotFound:  # an earlier attempt may have ended it, or the owner has been told
            if not was_in_doubt and not self.is_followed:
                self._may_be_released = False
                raise
        except (AccessDenied, Busy, NotPermitted):
            self._may_be_released = was_in_doubt
            raise
        except (Conflict, IO, RailFault, Timeout, Unavailable):  # it is gone all the same
            self._is_held = False
            raise
        self._is_held = False

    # As a follower

    def receive(self, signal: Message) -> None:
        if signal.path == self._rail.path and signal.member == "PropertiesChanged":
            self._judge(unpack_variants(signal.body[1]))

    def went(self, with_bus: bool) -> None:
        if with_bus:
            is_final = not self._connection.reconnects and not self._connection.is_closed
            self._hold.was_interrupted |= self.is_wanted and is_final
            self._lose("the message bus went away")

    async def came(self) -> None:
        try:
            found = await self._look()
            self._find_own(found["Holds"])
            self._judge(found)
            if not self._connection.reconnects:
                return
            is_stranded = any(hold["Id"] == self._hold.id for hold in found["Holds"])
            # One that was being released is taken over too, or it would end as a dead client's.
            if not self._is_held and (self._is_told_lost or is_stranded):
                await self._take_again(self._window, even_unwanted=is_stranded)
            if not self.is_wanted:
                await self.end()
        except NoDaemon:
            raise
        except VregError as error:
            self._lose(str(error))
            self._hold.was_interrupted = True
            self._tell("lost", f"the hold cannot be taken again yet: {error}")
            self._keep_trying()

    # Taking it

    async def _take(self, window: Window, even_unwanted: bool = False) -> None:
        if not self.is_wanted and not even_unwanted:
            return
        hold, old_id = self._hold, self._hold.id
        try:
            hold.id, hold.voltage = await self._call("Hold", "uus", *window, self._reason)
        except NoDaemon as error:
            self._may_be_granted |= error.may_have_acted
            raise
        hold.was_interrupted |= old_id not in (0, hold.id)
        self._window, self._may_be_granted = window, False
        self._regain()
        self._judge({"State": "on"})

    async def _take_again(self, window: Window, even_unwanted: bool = False) -> None:
        """All who ask share one call, and it is seen through even if they stop waiting."""
        if not self._taking or self._taking.done():
            self._taking = self._connection.spawn(self._take(window, even_unwanted))
        await asyncio.shield(self._taking)

    def _find_own(self, holds: list[dict[str, Any]]) -> None:
        """A daemon may have granted the hold, and died before it could give the id."""
        connection = self._connection
        ours = {h["Id"]: h["Reason"] for h in holds if h.get("Owner") == connection.bus.unique_name}
        known = {f._hold.id for f in connection.presence.followers if isinstance(f, Keeper)}
        strays = [
            key for key, reason in ours.items() if reason == self._reason and key not in known
        ]
        if strays and self._may_be_granted:
            self._hold.was_interrupted |= self._hold.id != 0
            self._hold.id, self._may_be_granted = strays[0], False
        if self._hold.id in ours:
            self._regain()

    def _keep_trying(self) -> None:
        if self._connection.reconnects and not (self._retrying and not self._retrying.done()):
            self._retrying = self._connection.spawn(self._retry())

    async def _retry(self) -> None:
        """Never on a rail that is in trouble, for each failed start would cycle its power."""
        connection = self._connection
        while self.is_wanted and not self._is_held and not connection.is_closed:
            await asyncio.sleep(RETAKE_INTERVAL)
            with contextlib.suppress(VregError):
                if connection.presence.is_up:
                    found = await self._look()
                    has_failed = any(c[0] == "start-failed" for c in found.get("Concerns", ()))
                    if found["State"] in ("on", "off") and not has_failed and not self._is_held:
                        await self._take_again(self._window)

    # Telling the owner

    def _judge(self, properties: Mapping[str, Any]) -> None:
        self._why = properties.get("StateReason", self._why)
        if not self._is_held or not self.is_wanted:
            return
        if "Holds" in properties and all(h["Id"] != self._hold.id for h in properties["Holds"]):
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
                self._tell("failed", f"is {'in fault' if state == 'fault' else state}: {self._why}")

    def _lose(self, why: str) -> None:
        if self._is_held:
            self._is_held, self._is_told_lost = False, True
            self._tell("lost", f"the hold is lost, for {why}")

    def _regain(self) -> None:
        self._is_held = True
        if self._is_told_lost:
            self._is_told_lost = False
            self._tell("regained", "the hold is taken again")

    def _tell(self, kind: str, message: str) -> None:
        if self._notify and self._hold.id and self.is_wanted and not self._connection.is_closed:
            notice = Notice(kind, f"{self._rail.name}: {message}")
            asyncio.get_running_loop().call_soon(self._notify, notice)

    async def _look(self) -> dict[str, Any]:
        call = self._connection.call_patiently
        return dict((await call(self._rail.path, names.PROPERTIES, "GetAll", "s", names.RAIL))[0])

    async def _call(self, member: str, signature: str, *body: object) -> list[Any]:
        call = self._connection.call_patiently
        return await call(self._rail.path, names.RAIL, member, signature, *body)
