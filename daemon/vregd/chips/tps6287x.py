"""TPS62870 to TPS62873. TI datasheet SLVSGC5; the status bits are from Zephyr's driver.

The daemon never writes the voltage range, because a new range would move the output at the next
voltage write. These parts have no ID, so the daemon checks the range against `variant` instead.
"""

from vregd.chips.part import HICCUP, UNDER_VOLTAGE, Grid
from vregd.chips.registers import Field, Identity, Table, bit, part, starts_within
from vregd.chips.status import THERMAL_SHUTDOWN, THERMAL_WARNING, Flag, Status

ADDRESSES = tuple(first + strap for first in (0x10, 0x20, 0x30, 0x40) for strap in range(4))
#: µV at code 0, and for each step.
RANGES = ((400_000, 1_250), (400_000, 2_500), (400_000, 5_000), (800_000, 10_000))
RESET_RANGE = 2
TIMING = starts_within(4e-3)  # the longest of the chip's soft-start settings
HEADROOM = 1_400_000  # µV from input to output; Zephyr's driver is the only source

VSET, CONTROL1, CONTROL2 = range(3)
STATUS = Status(
    0x04,
    (
        Flag(0x04, THERMAL_SHUTDOWN, "over-temperature shutdown"),
        Flag(0x20, HICCUP, "the chip has stopped at its current limit"),
        Flag(0x10, "current-limit"),
        Flag(0x08, THERMAL_WARNING),
        Flag(0x02, UNDER_VOLTAGE, "the chip flags under-voltage", must_last=True),
        Flag(0x01, "over-voltage", "the chip flags over-voltage", must_last=True),
    ),
    clears=True,
)


def _table(number: int) -> Table:
    lowest, step = RANGES[number]
    fix = 'the daemon never changes the range, so write variant = "range-{}"'
    return Table(
        grid=Grid.even(lowest, lowest + 255 * step, step),
        code=Field(VSET, 0xFF),
        enabled=bit(CONTROL1, 5),
        identity=(Identity("range", Field(CONTROL2, 0x0C), (number,), fix),),
        reset=bit(CONTROL1, 7),
        forced_pwm=bit(CONTROL1, 4),
        responses={"hiccup": bit(CONTROL1, 2), "current-limit": bit(CONTROL1, 2).inverse()},
        slew=Field(CONTROL1, 0x03),
        slew_rates=(10, 5, 1.25, 0.5),
        status=STATUS,
    )


TABLES: dict[tuple[str | None, int | None], Table] = {
    (None, None): _table(RESET_RANGE),
    **{(f"range-{number}", None): _table(number) for number in range(len(RANGES))},
}
PARTS = tuple(
    part(f"tps6287{digit}", ADDRESSES, TIMING, TABLES)._replace(headroom=HEADROOM)
    for digit in range(4)
)
