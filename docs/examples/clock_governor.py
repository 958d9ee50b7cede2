"""A governor for a rail that has a [clock] table. It outlives the daemon and the message bus.

The daemon keeps the clock within what the voltage carries, so this only says what it needs.

usage: clock_governor.py BUS RAIL     and then a frequency in MHz on each line of standard input
"""

import asyncio
import sys

from vregd.client import Conflict, NoDaemon, Notice, Rail, VregError, connect, min_voltage_for


def tell(notice: Notice) -> None:
    print(f"{notice.kind}: {notice.message}", flush=True)


async def leave_it_to_holds(rail: Rail) -> None:
    """A rail never goes below its standing request, which at first is its boot voltage.

    A hold that was lost for long leaves its floor there too.
    """
    status = await rail.properties()
    if status.requested_voltage > status.min_voltage:
        await rail.set_voltage(status.min_voltage)


async def govern(bus: str, name: str) -> None:
    async with await connect(bus, reconnect=True) as client:
        rail = await client.rail(name)
        status = await rail.properties()
        as_it_is = min(status.voltage, status.max_voltage)
        async with rail.hold(as_it_is, reason="governor", notify=tell) as hold:
            while line := await asyncio.to_thread(sys.stdin.readline):
                try:
                    await leave_it_to_holds(rail)
                    await hold.update(min_voltage_for(status, int(line) * 1_000_000))
                except Conflict as conflict:
                    print(f"capped by {conflict.holder.reason if conflict.holder else conflict}")
                except NoDaemon:
                    raise  # it has been away for half a minute
                except (VregError, ValueError) as error:
                    print(f"failed: {error}")  # the clock's ceiling is safe whatever has failed
                ceiling = min((await rail.properties()).clocks.values())
                print(f"up to {ceiling // 1_000_000} MHz", flush=True)


if __name__ == "__main__":
    try:
        asyncio.run(govern(*sys.argv[1:]))
    except VregError as error:
        sys.exit(f"clock_governor: {error}")
