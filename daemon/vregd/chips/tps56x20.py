"""TPS56520, TPS56720, TPS56920, TPS56C20: buck converters with registers. TI datasheet SLVSCB6E.

Only the sections on the I2C interface and the register map were at hand. docs/chips.md lists what
is unconfirmed, and this driver works whichever way those points turn out.
"""

from vregd.chips import fixed
from vregd.chips.part import Control, Grid, Options, Part, Readout
from vregd.errors import IO
from vregd.hardware import I2cBus, TransferFailed

GRID = Grid.even(600_000, 1_870_000, 10_000)  # µV
ADDRESSES = range(0x34, 0x38)
GOOD_WINDOW = (94, 104)  # percent; unconfirmed, taken from the TPS56921
# µA. Unconfirmed: the ratings are not in the sections at hand. The TPS56C20's is unknown.
RATED_CURRENTS = {
    "tps56520": 5_000_000,
    "tps56720": 7_000_000,
    "tps56920": 9_000_000,
    "tps56c20": None,
}

# Register map
VOUT = 0x00
CODE = 0x7F

CONTROL_A = 0x08
INTERNAL_MODE = 0x80
PGOOD_DELAY = 0x60
HICCUP_ON = 0x10
ECO_ON = 0x04
DAC_SETTLE = 0x03

CONTROL_B = 0x09
ENABLE = 0x80
OVP_LATCH_OFF_DISABLED = 0x20
UVP_LATCH_OFF_DISABLED = 0x10
NO_LATCH_OFF = OVP_LATCH_OFF_DISABLED | UVP_LATCH_OFF_DISABLED
CURRENT_LIMIT = 0x07

STATUS = 0x18
OT_SHUTDOWN = 0x04
OT_WARNING = 0x02
PGOOD = 0x01

#: The bits of Control A and of Control B for each fault response.
RESPONSES = {
    "hiccup": (HICCUP_ON, NO_LATCH_OFF),
    "latchoff": (0, 0),
    "latchoff-overvoltage": (0, UVP_LATCH_OFF_DISABLED),
    "latchoff-undervoltage": (0, OVP_LATCH_OFF_DISABLED),
}
#: The register, mask and shift of each option that is a plain number.
FIELDS = {
    "power_good_delay_code": (CONTROL_A, PGOOD_DELAY, 5),
    "eco_mode": (CONTROL_A, ECO_ON, 2),
    "dac_settle_code": (CONTROL_A, DAC_SETTLE, 0),
    "current_limit_code": (CONTROL_B, CURRENT_LIMIT, 0),
}


def with_parity(code: int) -> int:
    """Bit 7 makes the parity odd. Only the VOUT register has a parity bit."""
    return code | (~code.bit_count() & 1) << 7


def _options(a: int, b: int) -> Options:
    registers = {CONTROL_A: a, CONTROL_B: b}
    options: dict[str, str | int | bool] = {
        key: (registers[register] & mask) >> shift
        for key, (register, mask, shift) in FIELDS.items()
    }
    options["eco_mode"] = bool(options["eco_mode"])
    for response, bits in RESPONSES.items():
        if bits == (a & HICCUP_ON, b & NO_LATCH_OFF):
            options["fault_response"] = response
    return options


class Tps56x20:
    """The driver reads Control A before any other register, in case the chip is really a TPS56921.

    A TPS56921 refuses that register's number, but would take any of the others as a voltage code.
    """

    def __init__(self, bus: I2cBus, address: int) -> None:
        self._bus = bus
        self._address = address

    def read(self) -> Readout:
        a, b, status = self._get(CONTROL_A), self._get(CONTROL_B), self._get(STATUS)
        options = _options(a, b)
        return Readout(
            setpoint=self._setpoint(a),
            options=options,
            enable_bit=bool(b & ENABLE),
            power_good=bool(status & PGOOD),
            hot=bool(status & OT_WARNING),
            overheated=bool(status & OT_SHUTDOWN),
            latches=options.get("fault_response") != "hiccup",
        )

    def holds(self, setpoint: int | None) -> bool:
        return self._setpoint(self._get(CONTROL_A)) == setpoint and bool(self._get(STATUS) & PGOOD)

    def set_voltage(self, setpoint: int | None) -> None:
        # A VOUT write enters internal mode by itself. Setting INTERNAL_MODE would send the output
        # to whatever VOUT held before, so the driver never sets that bit.
        if setpoint is None:
            self._change(self._get(CONTROL_A), CONTROL_A, INTERNAL_MODE, 0)
        else:
            self._bus.write_register(self._address, VOUT, with_parity(GRID.code(setpoint)))

    def configure(self, options: Options) -> None:
        masks = {CONTROL_A: 0, CONTROL_B: 0}
        values = dict(masks)
        for key, (register, mask, shift) in FIELDS.items():
            if key in options:
                masks[register] |= mask
                values[register] |= int(options[key]) << shift
        if "fault_response" in options:
            a, b = RESPONSES[str(options["fault_response"])]
            masks[CONTROL_A] |= HICCUP_ON
            masks[CONTROL_B] |= NO_LATCH_OFF
            values[CONTROL_A] |= a
            values[CONTROL_B] |= b
        # Hiccup and latch-off must never be on together, so turn the old one off first.
        order = (CONTROL_B, CONTROL_A) if values[CONTROL_A] & HICCUP_ON else (CONTROL_A, CONTROL_B)
        self._update(*((register, masks[register], values[register]) for register in order))

    def set_enable_bit(self, on: bool) -> None:
        self._get(CONTROL_A)
        old = self._get(CONTROL_B)
        # With EN low, clearing the bit may silence the chip before it can be read back.
        self._change(old, CONTROL_B, ENABLE, ENABLE if on else 0, may_fall_silent=not on)

    def _get(self, register: int) -> int:
        return self._bus.read_register(self._address, register)

    def _setpoint(self, control_a: int) -> int | None:
        vout = self._get(VOUT)
        if vout != with_parity(vout & CODE):
            raise IO(f"VOUT reads {vout:#04x}, which has the wrong parity")
        return GRID.lowest + (vout & CODE) * GRID.step if control_a & INTERNAL_MODE else None

    def _update(self, *changes: tuple[int, int, int]) -> None:
        self._get(CONTROL_A)
        for register, mask, value in changes:
            self._change(self._get(register), register, mask, value)

    def _change(
        self, old: int, register: int, mask: int, value: int, *, may_fall_silent: bool = False
    ) -> None:
        new = old & ~mask | value
        if new != old:
            self._bus.write_register(self._address, register, new)
            try:
                found = self._get(register)
            except TransferFailed:
                if may_fall_silent:
                    return
                raise
            if found & mask != value:
                raise IO(f"register {register:#04x} reads {found:#04x} after a write of {new:#04x}")


PARTS = tuple(
    Part(
        name=name,
        timing=fixed.timing,
        components=frozenset({"soft_start"}),
        options={
            "fault_response": tuple(RESPONSES),
            **{key: tuple(range((mask >> shift) + 1)) for key, (_, mask, shift) in FIELDS.items()},
            "eco_mode": (False, True),
        },
        max_duty=1.0,
        control=Control(
            Tps56x20, GRID, ADDRESSES, GOOD_WINDOW, witness=True, thermal=True, has_divider=True
        ),
        has_enable_bit=True,
        bit_overrides_en=True,
        rated_current=rated_current,
    )
    for name, rated_current in RATED_CURRENTS.items()
)
