"""Holds: taking one, notifying its owner of trouble, and taking it again after it is lost."""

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

RETAKE_INTERVAL = 1.0  # seconds between attempts to take a lost hold again
DOWN = ("fault", "latched", "unavailable", "off")


class Hold:
    """Keeps a rail on and inside a voltage window. Get one from `Rail.take_hold`."""

    def __init__(self, rail: "Rail", hold_id: int, voltage: int) -> None:
        self.rail = rail
        self.id = hold_id
        #: The rail's voltage when the daemon last granted or updated the hold.
        self.voltage = voltage
        #: Whether the rail has ever failed or been without the hold. The client tracks this only
        #: if the hold has `notify`, or if the connection reconnects.
        self.was_interrupted = False
        self._keeper = Keeper(self)

    async def update(self, min_voltage: int = 0, max_voltage: int = 0) -> int:
        connection, window = self.rail._connection, (min_voltage, max_voltage)
        await connection.with_timeout(connection.with_retries(lambda: self._keeper.move(window)))
        return self.voltage

    async def release(self) -> None:
        """End the hold. It is safe to call this again, whatever the outcome of the first call."""
        connection, self._keeper.is_wanted = self.rail._connection, False
        if not self._keeper.has_ended:
            await connection.with_timeout(connection.with_retries(self._keeper.end))


async def take(rail: "Rail", window: Window, reason: str, notify: Notify | None) -> Hold:
    connection, hold = rail._connection, Hold(rail, 0, 0)
    taking = connection.spawn(hold._keeper.begin(window, reason, notify))

    async def release_if_granted() -> None:
        await asyncio.wait([taking])
        await hold.release()

    try:
        await connection.with_timeout(asyncio.shield(taking))
    except BaseException:  # after a timeout or a cancellation, the daemon may still grant the hold
        hold._keeper.is_wanted = False
        connection.spawn(release_if_granted())
        raise
    return hold


class Keeper:
    """Makes the D-Bus calls for one hold, and listens to its rail's signals.

    On a connection that reconnects, the hold has a key, which makes each call safe to retry.
    """

    def __init__(self, hold: Hold) -> None:
        self.rule = f"type='signal',sender='{names.BUS_NAME}',path='{hold.rail.path}'"
        self.is_wanted, self.has_ended = True, False
        self._hold = hold
        self._window, self._reason, self._key = (0, 0), "", ""
        self._notify: Notify | None = None
        self._is_listening = False
        self._is_lost = False
        self._may_be_granted = hold.id != 0
        self._may_be_released = False
        self._pending_takes = 0  # Hold or HoldByKey calls in progress
        self._properties: dict[str, Any] = {}  # the rail's last known properties
        self._state = "on"  # the rail's state as last reported to the owner
        self._retrying: asyncio.Task[None] | None = None

    @property
    def _connection(self) -> "Connection":
        return self._hold.rail._connection

    async def begin(self, window: Window, reason: str, notify: Notify | None) -> None:
        connection, self._reason, self._notify = self._connection, reason, notify
        self._key = os.urandom(8).hex() if connection.reconnects else ""
        if notify or connection.reconnects:
            self._is_listening = True
            connection.presence.add(self)
        await connection.with_retries(lambda: self._take(window))
        if self._is_listening:  # a signal right after the reply may have come before the id was set
            with contextlib.suppress(VregError):
                self._apply_properties(await self._get_properties())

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
        except (Conflict, IO, RailFault, Timeout, Unavailable):  # the hold has still ended
            self._finish()
            raise
        self._finish()

    def _finish(self) -> None:
        self.has_ended = True
        if self._is_listening:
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
        self._pending_takes += 1
        try:
            hold.id, hold.voltage = await self._call(*how)
        except NoDaemon as error:
            self._may_be_granted |= error.may_have_acted
            raise
        finally:
            self._pending_takes -= 1
        hold.was_interrupted |= old_id not in (0, hold.id)
        self._window, self._may_be_granted = window, True
        if self._is_lost:
            self._is_lost = False
            self._send_notice("regained", "the hold is taken again")
        self._apply_properties({"State": "on"})

    # The methods of `presence.Listener`, and their helpers

    def receive(self, signal: Message) -> None:
        if signal.path == self._hold.rail.path and signal.member == "PropertiesChanged":
            self._apply_properties(unpack_variants(signal.body[1]))

    def on_gone(self, with_bus: bool) -> None:
        if with_bus and self._hold.id and not self._connection.is_closed:
            self._hold.was_interrupted |= self.is_wanted and not self._key
            self._lose("the message bus went away")

    async def on_back(self) -> None:
        try:
            if self._hold.id:
                await self._catch_up()
            if self._key and self._is_lost and self.is_wanted:
                await self._take(self._window)
            elif self._key and not self.is_wanted:  # the owner's release may have timed out
                await self.end()
        except NoDaemon:
            raise
        except VregError as error:
            self._is_lost = self._hold.was_interrupted = True
            self._send_notice("lost", f"the hold cannot be taken again yet: {error}")
            self._start_retrying()

    async def _catch_up(self) -> None:
        faults = self._properties.get("FaultCount")
        found = await self._get_properties()
        if self._is_lost and not self._is_listed(found):
            self._hold.was_interrupted = True
        if faults is not None and found["FaultCount"] > faults and self._state == "on":
            self._state, self._hold.was_interrupted = "fault", True
            self._send_notice("failed", "had a fault or a glitch while this client was away")
        self._apply_properties(found)

    def _start_retrying(self) -> None:
        if self._key and (not self._retrying or self._retrying.done()):
            self._retrying = self._connection.spawn(self._retry())

    async def _retry(self) -> None:
        """Retry a lost hold, but not on a failed rail, where each try would cycle the power."""
        connection = self._connection
        while self.is_wanted and self._is_lost and not connection.is_closed:
            await asyncio.sleep(RETAKE_INTERVAL)
            with contextlib.suppress(VregError):
                if connection.presence.is_up:
                    found = await self._get_properties()
                    has_failed = any(kind == "start-failed" for kind, *_ in found["Concerns"])
                    # An update in progress has a newer window, which a retry must not replace.
                    is_due = self._is_lost and not self._pending_takes
                    if is_due and found["State"] in ("on", "off") and not has_failed:
                        await self._take(self._window)

    # Notifying the owner

    def _is_listed(self, properties: Mapping[str, Any]) -> bool:
        return any(hold["Id"] == self._hold.id for hold in properties["Holds"])

    def _apply_properties(self, properties: Mapping[str, Any]) -> None:
        self._properties |= properties
        if not self._hold.id or self._is_lost or not self.is_wanted:
            return
        if "Holds" in properties and not self._is_listed(properties):
            self._hold.was_interrupted = True
            self._lose("the daemon no longer has it")
            self._start_retrying()
            return
        state = properties.get("State", self._state)
        is_reportable = state in ("on", "latched") or (state in DOWN and self._state == "on")
        if is_reportable and state != self._state:
            self._state, self._hold.was_interrupted = state, True
            if state == "on":
                self._send_notice("recovered", "is on again")
            else:
                what = "in fault" if state == "fault" else state
                self._send_notice("failed", f"is {what}: {self._properties.get('StateReason')}")

    def _lose(self, why: str) -> None:
        if not self._is_lost:
            self._is_lost = True
            self._send_notice("lost", f"the hold is lost, for {why}")

    def _send_notice(self, kind: str, message: str) -> None:
        if self._notify and self._hold.id and self.is_wanted and not self._connection.is_closed:
            notice = Notice(kind, f"{self._hold.rail.name}: {message}")
            asyncio.get_running_loop().call_soon(self._notify, notice)

    async def _get_properties(self) -> dict[str, Any]:
        call, path = self._connection.call_once, self._hold.rail.path
        return dict((await call(path, names.PROPERTIES, "GetAll", "s", names.RAIL))[0])

    async def _call(self, member: str, signature: str, *body: object) -> list[Any]:
        call = self._connection.call_once
        return await call(self._hold.rail.path, names.RAIL, member, signature, *body)
