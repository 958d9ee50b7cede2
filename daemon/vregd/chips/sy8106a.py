"""SY8106A: a buck controller that starts on its resistor divider.

No datasheet was at hand. The facts come from the drivers in Linux, U-Boot and the BSDs. The daemon
does not read the status register, because no source says what its bits mean.
"""

from vregd.chips import fixed
from vregd.chips.part import Grid
from vregd.chips.registers import Field, Table, bit, part

TABLE = Table(
    grid=Grid.even(680_000, 1_950_000, 10_000),
    code=Field(0x01, 0x7F),
    obeys_code=bit(0x01, 7),
    enabled=bit(0x02, 0).inverse(),
    slew_rates=(0.2,),  # the rate that Linux assumes
)

PART = part("sy8106a", (0x65,), fixed.timing, {(None, None): TABLE})
