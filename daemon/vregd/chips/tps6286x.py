"""TPS62864, TPS62866 (TI datasheet SLVSEI1C), TPS62868 and TPS62869 (SLVSFS3B).

The control bits come from SLUSFL6, the datasheet of a module with the same register map. The VID
pin selects one of two voltage registers, and the order code scales the voltage by a factor. No
register shows the pin's level or the factor.
"""

from vregd.chips.part import HICCUP, UNDER_VOLTAGE, Grid
from vregd.chips.registers import Field, Table, bit, part, starts_within
from vregd.chips.status import THERMAL_WARNING, Flag, Status

#: One strap resistor sets both the address and the starting voltage. These are the addresses for
#: 0.40 V to 1.15 V, in steps of 50 mV.
STRAPS = (0x47, 0x40, *range(0x4F, 0x47, -1), *range(0x41, 0x47))
FACTORS = {"0A": 0.5, "1A": 1, "2A": 2}  # by the end of the order code
TIMING = starts_within(3e-3, hiccup=128e-6)  # Linux waits 3 ms after an enable

CONTROL = 0x03
STATUS = Status(
    0x05,
    (
        Flag(0x08, HICCUP, "the chip has stopped at its current limit"),
        Flag(0x10, THERMAL_WARNING),
        Flag(0x01, UNDER_VOLTAGE, "the chip flags under-voltage at its input", must_last=True),
    ),
    clears=False,
)


def _table(factor: float, bank: int) -> Table:
    return Table(
        grid=Grid.even(*(round(factor * voltage) for voltage in (400_000, 1_675_000, 5_000))),
        code=Field(0x01 + bank, 0xFF),
        enabled=bit(CONTROL, 5),
        reset=bit(CONTROL, 7),
        forced_pwm=bit(CONTROL, 4),
        responses={"hiccup": bit(CONTROL, 2), "latchoff": bit(CONTROL, 2).inverse()},
        slew=Field(CONTROL, 0x03),
        # No source says whether the factor also scales the slew rate, so assume the slower case.
        slew_rates=tuple(rate * min(factor, 1) for rate in (20, 10, 5, 1)),
        status=STATUS,
        reset_code=0x64 if bank == 0 else None,
        straps={address: 10 * index for index, address in enumerate(STRAPS)},
    )


PARTS = tuple(
    part(
        name,
        tuple(sorted(STRAPS)),
        TIMING,
        {(end, bank): _table(factor, bank) for end, factor in factors for bank in (0, 1)},
    )
    for names, factors in (
        (("tps62864", "tps62866"), ((None, 1),)),
        (("tps62868", "tps62869"), tuple(FACTORS.items())),
    )
    for name in names
)
