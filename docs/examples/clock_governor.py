"""A governor for a rail that has a [clock] table. It survives restarts of the daemon and the bus.

The daemon limits the clock to what the voltage supports, so the governor only holds a voltage.

usage: clock_governor.py BUS RAIL     and then a frequency in MHz on each line of standard input
"""

import asyncio
import sys

from vregd.client import Conflict, NoDaemon, Notice, Rail, VregError, connect, min_voltage_for


def print_notice(notice: Notice) -> None:
    print(f"{notice.kind}: {notice.message}", flush=True)


async def lower_standing_request(rail: Rail) -> None:
    """Set the standing request to the rail's minimum, so that the holds decide the voltage.

    A rail never goes below its standing request, which starts out as the boot voltage. On an
    always-on rail, the daemon also raises the request to the floor of a hold that was lost.
    """
    status = await rail.properties()
    if status.requested_voltage > status.min_voltage:
        await rail.set_voltage(status.min_voltage)


async def govern(bus: str, name: str) -> None:
    async with await connect(bus, reconnect=True) as client:
        rail = await client.rail(name)
        status = await rail.properties()
        present_voltage = min(status.voltage, status.max_voltage)
        async with rail.hold(present_voltage, reason="governor", notify=print_notice) as hold:
            while line := await asyncio.to_thread(sys.stdin.readline):
                try:
                    await lower_standing_request(rail)
                    await hold.update(min_voltage_for(status, int(line) * 1_000_000))
                except Conflict as conflict:
                    print(f"capped by {conflict.holder.reason if conflict.holder else conflict}")
                except NoDaemon:
                    raise  # the client has already waited 30 s for the daemon
                except (VregError, ValueError) as error:
                    print(f"failed: {error}")  # the daemon keeps the clock safe after any error
                ceiling = min((await rail.properties()).clocks.values())
                print(f"up to {ceiling // 1_000_000} MHz", flush=True)


if __name__ == "__main__":
    try:
        asyncio.run(govern(*sys.argv[1:]))
    except VregError as error:
        sys.exit(f"clock_governor: {error}")
