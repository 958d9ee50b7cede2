"""Python proxies for the daemon's D-Bus objects."""

import contextlib
from collections.abc import AsyncIterator
from typing import Any, Self

from dbus_fast import Variant

from vregd import bus, names
from vregd.client import holds, values
from vregd.client.connection import Connection
from vregd.client.holds import Hold, Notify
from vregd.client.presence import NoDaemon
from vregd.client.reconnection import Reconnection, reach_bus
from vregd.client.values import Change, Event, ManagerStatus, Move, RailStatus, Sample, Step
from vregd.client.watching import Watch
from vregd.errors import InvalidArgs, NotSupported, VregError


async def connect(
    where: str = "system",
    *,
    timeout: float | None = None,
    activate: bool = True,
    reconnect: bool = False,
    patience: float = 30.0,
) -> "Client":
    """Connect to "system", "session" or a D-Bus address.

    `timeout` limits each call, in seconds. By default a call waits as long as the hardware takes.
    If `activate` is false, a call does not start a daemon that is not running.

    With `reconnect`, the client survives restarts of the daemon and the bus. A call waits up to
    `patience` seconds for them before it raises NoDaemon, and is retried if its reply was lost.
    The client takes lost holds again, with no time limit.
    """
    if not patience >= 0:
        raise InvalidArgs("patience is a time in seconds, and cannot be negative")
    try:
        first = await reach_bus(where, patience if reconnect else 0.0)
    except bus.NoBus as error:
        raise NoDaemon(str(error)) from None
    if reconnect:
        return Client(Reconnection(first, timeout, activate, where, patience))
    return Client(Connection(first, timeout, activate))


class Client:
    """One connection to the daemon. Closing it ends its holds."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._connection.close()

    async def rail(self, name: str) -> "Rail":
        (path,) = await self._call("GetRail", "s", name)
        return Rail(self._connection, name, path)

    async def rails(self) -> list[RailStatus]:
        """Return the properties of all rails, in power-up order, without reading the hardware."""
        (objects,) = await self._connection.call(
            names.MANAGER_PATH, names.OBJECT_MANAGER, "GetManagedObjects"
        )
        return [values.rail_status(interfaces[names.RAIL]) for interfaces in objects.values()]

    async def status(self) -> ManagerStatus:
        (found,) = await self._connection.call(
            names.MANAGER_PATH, names.PROPERTIES, "GetAll", "s", names.MANAGER
        )
        return values.from_properties(ManagerStatus, found)

    async def apply_profile(self, name: str) -> None:
        await self._call("ApplyProfile", "s", name)

    async def plan_profile(self, name: str) -> list[Move]:
        return [Move(*move) for move in (await self._call("PlanProfile", "s", name))[0]]

    async def reload(self) -> None:
        await self._call("Reload")

    async def prepare_for_sleep(self, start: bool) -> None:
        await self._call("PrepareForSleep", "b", start)

    async def prepare_for_shutdown(self) -> None:
        await self._call("PrepareForShutdown")

    async def events(self, after: int = 0) -> list[Event]:
        return [Event(*event) for event in (await self._call("GetEvents", "t", after))[0]]

    async def latest_events(self, count: int) -> list[Event]:
        return [Event(*event) for event in (await self._call("GetLatestEvents", "u", count))[0]]

    async def trace(self) -> list[Sample]:
        return [Sample(*sample) for sample in (await self._call("GetTrace"))[0]]

    @contextlib.asynccontextmanager
    async def watch(self) -> AsyncIterator[AsyncIterator[Event | Change]]:
        """Stream the events and property changes that occur after the block is entered.

        The stream continues across restarts of the daemon. It raises NoDaemon if the bus goes
        away, and Busy if the reader has fallen so far behind that items were dropped.

        With `reconnect`, the stream waits up to `patience` seconds for the bus. It yields the
        event "daemon-gone", and later "daemon-back", the missed events, and the current value of
        every property.
        """
        watch = Watch(self._connection)
        try:
            await watch.begin()
            yield watch.stream()
        finally:
            self._connection.presence.remove(watch)

    async def _call(self, member: str, signature: str = "", *body: object) -> list[Any]:
        return await self._connection.call(
            names.MANAGER_PATH, names.MANAGER, member, signature, *body
        )


class Rail:
    """One rail. A method that changes it returns once the hardware has reached the new state."""

    def __init__(self, connection: Connection, name: str, path: str) -> None:
        self.name = name
        self.path = path
        self._connection = connection

    async def properties(self) -> RailStatus:
        """Return the rail's properties, without reading the hardware."""
        (found,) = await self._connection.call(
            self.path, names.PROPERTIES, "GetAll", "s", names.RAIL
        )
        return values.rail_status(found)

    async def status(self) -> RailStatus:
        """Read the hardware, and return the rail's properties and its sensors' readings."""
        return values.rail_status((await self._call("GetStatus"))[0])

    async def set_voltage(self, voltage: int) -> int:
        """Set the standing request. Return the voltage reached, or 0 if the rail is off."""
        return int((await self._call("SetVoltage", "u", voltage))[0])

    async def plan_voltage(self, voltage: int) -> list[Step]:
        return [Step(*step) for step in (await self._call("PlanVoltage", "u", voltage))[0]]

    async def enable(self) -> None:
        await self._call("Enable")

    async def disable(self) -> None:
        await self._call("Disable")

    async def disable_with_dependants(self) -> list[str]:
        """Turn off the rail and its dependants. Return those that were on, dependants first."""
        return list((await self._call("DisableWithDependants"))[0])

    async def set_regulation_mode(self, mode: str) -> None:
        await self._call("SetRegulationMode", "s", mode)

    async def set_fault_response(self, response: str) -> None:
        await self._call("SetFaultResponse", "s", response)

    async def set_eco_mode(self, on: bool) -> None:
        await self._call("SetEcoMode", "b", on)

    async def clear_fault(self) -> None:
        await self._call("ClearFault")

    async def take_hold(
        self,
        min_voltage: int = 0,
        max_voltage: int = 0,
        *,
        reason: str,
        notify: Notify | None = None,
    ) -> Hold:
        """Keep the rail on and between two voltages until the hold is released. 0 means no bound.

        The client calls `notify` with a `Notice` when the hold is lost or regained, and when the
        rail fails or recovers. Pass a plain function, such as a queue's `put_nowait`.
        """
        return await holds.take(self, (min_voltage, max_voltage), reason, notify)

    @contextlib.asynccontextmanager
    async def hold(
        self,
        min_voltage: int = 0,
        max_voltage: int = 0,
        *,
        reason: str,
        notify: Notify | None = None,
    ) -> AsyncIterator[Hold]:
        """Like `take_hold`, but release the hold when the block ends, even by an exception."""
        hold = await self.take_hold(min_voltage, max_voltage, reason=reason, notify=notify)
        try:
            yield hold
        except BaseException:
            with contextlib.suppress(VregError):  # do not hide the block's own exception
                await hold.release()
            raise
        await hold.release()

    async def inject(self, fault: str, **arguments: int) -> None:
        """Inject a fault. This works only on a simulated board."""
        if not all(isinstance(value, int) and abs(value) < 2**63 for value in arguments.values()):
            raise InvalidArgs("a fault's arguments are whole numbers")
        variants = {key: Variant("x", int(value)) for key, value in arguments.items()}
        await self._simulate("Inject", "sa{sv}", fault, variants)

    async def remove_fault(self, fault: str) -> None:
        await self._simulate("Remove", "s", fault)

    async def _simulate(self, member: str, signature: str, *body: object) -> None:
        if not (await Client(self._connection).status()).simulated:
            raise NotSupported("faults can be injected only under vregd --simulate")
        await self._connection.call(self.path, names.SIMULATOR, member, signature, *body)

    async def _call(self, member: str, signature: str = "", *body: object) -> list[Any]:
        return await self._connection.call(self.path, names.RAIL, member, signature, *body)
