"""Converts a requested voltage, mode or window to a rail's levels, and checks it."""

from vregd.core import arbiter, kernel
from vregd.core.known import Chip
from vregd.core.rail import Rail
from vregd.core.ramp import Level
from vregd.core.wanted import Hold
from vregd.errors import Conflict, InvalidArgs, NotSupported, OutOfRange
from vregd.text import quoted, volts


def adjustable(rail: Rail) -> Chip:
    kernel.refuse_change(rail)
    if rail.chip is None:
        raise NotSupported(
            f"{rail.name}: its resistor divider fixes it at {volts(rail.config.external_voltage)}"
        )
    return rail.chip


def _limits(rail: Rail) -> str:
    return f"{volts(rail.config.min_voltage)} to {volts(rail.config.max_voltage)}"


def level_for_voltage(rail: Rail, microvolts: int) -> Level:
    grid = adjustable(rail).control.grid
    if not rail.config.min_voltage <= microvolts <= rail.config.max_voltage:
        key = "min_voltage" if microvolts < rail.config.min_voltage else "max_voltage"
        limit = f"its {key}"
        for clock in rail.config.clocks:
            if microvolts < clock.points[0][1]:
                limit = f"the voltage that the lowest point of {clock.key} needs"
        raise OutOfRange(
            f"{rail.name}: {volts(microvolts)} is past {limit}; ask for {_limits(rail)}"
        )
    return Level(grid.up(microvolts))


def level_for_mode(rail: Rail, mode: str) -> Level:
    if mode.lower() not in ("internal", "external"):
        raise InvalidArgs(f"{rail.name}: {quoted(mode)} is no mode; choose internal or external")
    chip, config = adjustable(rail), rail.config
    if mode.lower() == "internal":
        standing = chip.control.grid.nearest(
            chip.reachable(rail.wanted.request or chip.level).voltage
        )
        return Level(min(max(standing, config.min_voltage), config.max_voltage))
    if not chip.control.has_divider:
        raise NotSupported(f"{rail.name}: a {config.part.name} part has no external mode")
    if not config.min_voltage <= config.external_voltage <= config.max_voltage:
        raise OutOfRange(
            f"{rail.name}: external mode gives {volts(config.external_voltage)}, "
            f"which is outside its limits of {_limits(rail)}"
        )
    return chip.divider


def check_request(rail: Rail, level: Level) -> None:
    """Raise Conflict if a hold excludes the level.

    A hold's floor does not conflict with a lower voltage request, because the floor simply raises
    it. The divider's voltage cannot be raised, so there a floor does conflict.
    """
    highest = rail.config.max_voltage if level.internal else level.voltage
    if hold := arbiter.obstacle(rail.wanted.holds, level.voltage, highest):
        raise Conflict(
            f"{rail.name}: cannot go to {volts(level.voltage)}, for it is {arbiter.describe(hold)}",
            arbiter.holder(rail.name, hold),
        )


def window(rail: Rail, floor: int, ceiling: int) -> tuple[int, int]:
    """Return the requested window, snapped inward to the chip's grid."""
    config = rail.config
    kernel.refuse_change(rail)
    if ceiling and floor > ceiling:
        raise InvalidArgs(
            f"{rail.name}: the minimum, {volts(floor)}, is above the maximum, {volts(ceiling)}"
        )
    low = max(floor, config.min_voltage)
    high = min(ceiling or config.max_voltage, config.max_voltage)
    grid = rail.output.control.grid  # that of a fixed output rounds nothing
    if grid.up(low) <= grid.down(high):
        return grid.up(floor), grid.down(ceiling)
    offer = f"it is fixed at {volts(config.external_voltage)}"
    offer = f"it offers {_limits(rail)} in steps of {volts(grid.step)}" if rail.chip else offer
    raise OutOfRange(f"{rail.name}: cannot be held {arbiter.bounds(floor, ceiling)}; {offer}")


def check_hold(rail: Rail, new: Hold) -> None:
    others = [hold for hold in rail.wanted.holds if hold.id != new.id]
    if other := arbiter.obstacle(others, new.floor, new.ceiling or rail.config.max_voltage):
        raise Conflict(
            f"{rail.name}: that window cannot be met: it is {arbiter.describe(other)}",
            arbiter.holder(rail.name, other),
        )
