"""A DVFS governor. It raises the voltage before the clock, and lowers the voltage after the clock.

usage: governor.py BUS RAIL MHZ...
"""

import asyncio
import sys

from vregd.client import VregError, connect

OPERATING_POINTS = {600: 900_000, 1000: 1_030_000, 1400: 1_130_000}  # MHz to microvolts


def set_clock(mhz: int) -> None:
    print(f"{mhz} MHz", flush=True)  # on a real board: write cpufreq's scaling_setspeed


async def govern(bus: str, name: str, schedule: list[int]) -> None:
    async with await connect(bus) as client:
        rail = await client.rail(name)
        clock = max(OPERATING_POINTS)  # the frequency is not known yet, so assume the highest
        # `async with rail.hold()` would drop the floor after an error, with the clock still high.
        hold = await rail.take_hold(OPERATING_POINTS[clock], reason="governor")
        # Lower the standing request, or the rail would never go below its boot voltage.
        await rail.set_voltage(min(OPERATING_POINTS.values()))
        for wanted in schedule:
            if wanted > clock:
                await hold.update(OPERATING_POINTS[wanted])
                set_clock(wanted)
            else:
                set_clock(wanted)
                await hold.update(OPERATING_POINTS[wanted])
            clock = wanted
        set_clock(min(OPERATING_POINTS))
        await hold.release()


if __name__ == "__main__":
    try:
        asyncio.run(govern(sys.argv[1], sys.argv[2], [int(mhz) for mhz in sys.argv[3:]]))
    except VregError as error:
        sys.exit(f"governor: {error}")
