"""The FAN53555 and its relatives: FAN53526, SYR827, SYR828, RK8600 to RK8603 and TCS4525.

No datasheet was at hand. The facts come from the drivers in Linux, U-Boot and the BSDs, and
docs/chips.md lists those that have only one source. Each chip has two voltage registers, called
banks. The VSEL pin selects the active bank, and no register shows the level of that pin.
"""

from collections.abc import Callable

from vregd.chips import fixed
from vregd.chips.part import Components, Grid, Part, Timing
from vregd.chips.registers import Field, Identity, Table, bit, part, starts_within

BANKS = (0, 1)
#: Every address that mainline device trees give this family. No source lists them by part.
ADDRESSES = (0x1C, 0x40, 0x41, 0x42, 0x43, 0x60, 0x6C)
#: Rockchip's own driver reports the lower of this register and the active bank's code.
RK_CEILING = Field(0x08, 0xFF)

#: For each option of the FAN53555: its die, its revisions, and µV at code 0 and for each step.
OPTIONS = {
    "00": (0, (3,), 600_000, 10_000),
    "01": (1, (3,), 600_000, 10_000),
    "03": (3, (3,), 600_000, 10_000),
    "04": (4, (15,), 603_000, 12_826),
    "05": (5, (3,), 600_000, 10_000),
    "08": (8, (1, 15), 600_000, 10_000),
    "09": (12, (15,), 603_000, 12_826),
    "13": (0, (15,), 800_000, 10_000),
    "18": (8, (1, 15), 600_000, 10_000),
    "23": (0, (12,), 600_000, 12_500),
    "24": (0, (4,), 603_000, 12_967),
    "79": (1, (8,), 600_000, 10_000),
}


def _grid(lowest: int, step: int, codes: int) -> Grid:
    return Grid.even(lowest, lowest + step * (codes - 1), step)


def _identity(die: int, revisions: tuple[int, ...] = ()) -> tuple[Identity, ...]:
    """The vendor bits are not checked, because their values in the clones are unknown."""
    revision = (Identity("revision", Field(0x04, 0x0F), revisions),) if revisions else ()
    return Identity("die", Field(0x03, 0x0F), (die,)), *revision


def _common(bank: int, grid: Grid, identity: tuple[Identity, ...]) -> Table:
    return Table(
        grid=grid,
        code=Field(bank, 0x3F),
        enabled=bit(bank, 7),
        identity=identity,
        reset=bit(0x02, 2),
        forced_pwm=bit(bank, 6),
        slew=Field(0x02, 0x70),
        slew_rates=(64, 32, 16, 8, 4, 2, 1, 0.5),
    )


def _fan53555(option: str, bank: int) -> Table:
    die, revisions, lowest, step = OPTIONS[option]
    return _common(bank, _grid(lowest, step, 64), _identity(die, revisions))


def _fan53526(bank: int) -> Table:
    table = _common(bank, _grid(600_000, 6_250, 128), _identity(1, (8,)))
    return table._replace(code=Field(bank, 0x7F), forced_pwm=bit(0x02, bank))


def _syr827(bank: int) -> Table:
    return _common(bank, _grid(712_500, 12_500, 64), _identity(8))._replace(power_good=bit(0x05, 7))


def _rk8600(bank: int) -> Table:
    return _syr827(bank)._replace(power_good=None, ceiling=RK_CEILING)


def _rk8602(bank: int) -> Table:
    table = _common(bank, _grid(500_000, 6_250, 160), _identity(10))
    return table._replace(code=Field(0x06 + bank, 0xFF), ceiling=RK_CEILING)


def _tcs4525(bank: int) -> Table:
    return Table(
        grid=_grid(600_000, 6_250, 128),
        code=Field(0x11 - bank, 0x7F),
        enabled=bit(0x11 - bank, 7),
        identity=_identity(12),
        forced_pwm=bit(0x14, 7 - bank),
        slew=Field(0x13, 0x18),
        slew_rates=(18.7, 9.3, 4.6, 2.3),
    )


def _part(name: str, table: Callable[[int], Table], timing: Callable[[Components], Timing]) -> Part:
    return part(name, ADDRESSES, timing, {(None, bank): table(bank) for bank in BANKS})


# Each start time is what Linux waits after an enable. The FAN53555 gets the longest of its options.
PARTS = (
    part(
        "fan53555",
        ADDRESSES,
        starts_within(400e-6),
        {(option, bank): _fan53555(option, bank) for option in OPTIONS for bank in BANKS},
    ),
    _part("fan53526", _fan53526, starts_within(250e-6)),
    *(_part(name, _syr827, starts_within(400e-6)) for name in ("syr827", "syr828")),
    *(_part(name, _rk8600, starts_within(360e-6)) for name in ("rk8600", "rk8601")),
    *(_part(name, _rk8602, starts_within(360e-6)) for name in ("rk8602", "rk8603")),
    _part("tcs4525", _tcs4525, fixed.timing),
)
