"""Finds the voltage to request for a frequency, from a rail's operating points."""

from vregd.client.values import RailStatus
from vregd.errors import InvalidArgs, NotFound, NotSupported, OutOfRange
from vregd.text import hertz, quoted, suggest, volts


def _clock_of(rail: RailStatus, name: str | None = None) -> str:
    """Return the name of the clock to use. `name` is optional if the rail has only one clock."""
    clocks = rail.operating_points
    if "kernel" in rail.capabilities:
        raise NotSupported(f"{rail.name}: a kernel driver owns it, so the daemon only watches it")
    if not clocks:
        raise NotSupported(
            f"{rail.name}: has no clock, so a frequency says nothing about it; give a voltage, "
            "or add a [clock] table to the configuration"
        )
    if name is None and len(clocks) > 1:
        raise InvalidArgs(f"{rail.name}: feeds the clocks {', '.join(clocks)}; name one of them")
    if name is not None and name not in clocks:
        raise NotFound(f"{rail.name}: has no clock {quoted(name)}; {suggest(name, clocks)}")
    return next(iter(clocks)) if name is None else name


def min_voltage_for(rail: RailStatus, frequency: int, clock: str | None = None) -> int:
    """Return the lowest voltage within the limits that lets the clock reach `frequency`."""
    clock = _clock_of(rail, clock)
    points = rail.operating_points[clock]
    usable = [point for point in points if point.voltage <= rail.max_voltage]
    if point := next((point for point in usable if point.frequency >= frequency), None):
        return max(point.voltage, rail.min_voltage)
    cause = f"{hertz(frequency)} is above the top operating point of {clock}"
    if point := next((point for point in points if point.frequency >= frequency), None):
        cause = f"{hertz(frequency)} needs {volts(point.voltage)}, which is past its max_voltage"
    fastest = (usable or points[:1])[-1].frequency
    raise OutOfRange(f"{rail.name}: {cause}; ask for at most {hertz(fastest)}")


def max_voltage_for(rail: RailStatus, frequency: int, clock: str | None = None) -> int:
    """Return the maximum for a hold that keeps the clock at or below `frequency`.

    The result is just under the voltage of the next faster point, and the daemon rounds it down to
    the grid. It is 0, which means no bound, if the rail's limits already rule out faster points.
    """
    clock = _clock_of(rail, clock)
    points = rail.operating_points[clock]
    faster = next((point for point in points if point.frequency > frequency), None)
    if faster is None or faster.voltage > rail.max_voltage:
        return 0
    if faster.voltage <= rail.min_voltage:
        slowest = max(point.frequency for point in points if point.voltage <= rail.min_voltage)
        raise OutOfRange(
            f"{rail.name}: no voltage keeps {clock} at {hertz(frequency)} or less; ask for at "
            f"least {hertz(slowest)}, which its min_voltage carries"
        )
    return faster.voltage - 1
