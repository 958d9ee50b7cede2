"""Resolves a LEVEL argument, which is a voltage or a clock frequency, to a voltage."""

from argparse import Namespace

from vregd.cli.arguments import Frequency, Usage
from vregd.client import InvalidArgs, Rail, RailStatus, max_voltage_for, min_voltage_for
from vregd.text import hertz


async def _with_clock(rail: Rail, clock: str | None) -> RailStatus:
    status = await rail.properties()
    if clock is None and len(status.clocks) > 1:
        raise Usage(
            f"{rail.name}: feeds the clocks {', '.join(status.clocks)}; say which one the "
            f"frequency is for, as in: --clock {next(iter(status.clocks))}"
        )
    return status


async def target(rail: Rail, arguments: Namespace) -> int:
    """The voltage for `set`."""
    if not isinstance(arguments.voltage, Frequency):
        return int(arguments.voltage)
    status = await _with_clock(rail, arguments.clock)
    return min_voltage_for(status, arguments.voltage, arguments.clock)


async def window(rail: Rail, arguments: Namespace) -> tuple[int, int]:
    """The floor and the ceiling for `hold`."""
    low, high, clock = arguments.min, arguments.max, arguments.clock
    by_clock = isinstance(low, Frequency), isinstance(high, Frequency)
    if not any(by_clock):
        return low, high
    status = await _with_clock(rail, clock)
    floor = min_voltage_for(status, low, clock) if by_clock[0] else low
    ceiling = max_voltage_for(status, high, clock) if by_clock[1] else high
    if all(by_clock) and (low > high or 0 < ceiling < floor):
        raise InvalidArgs(
            f"{rail.name}: no voltage allows {hertz(low)} and forbids more than {hertz(high)}; "
            "vregctl status lists the rail's operating points"
        )
    return floor, ceiling
