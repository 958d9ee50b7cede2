"""One driver for converters with 8-bit registers, and the table that describes such a part to it.

Every call first checks the chip's ID. So the driver never writes to a wrong chip, even one that was
swapped or appeared after the start. Every write is a read-modify-write of one field.
"""

from collections.abc import Callable, Mapping
from functools import cache, partial
from types import MappingProxyType
from typing import NamedTuple

from vregd.chips import fixed
from vregd.chips.part import Components, Control, Grid, Options, Part, Readout, Timing
from vregd.chips.status import Status, StatusLog
from vregd.errors import IO, Unavailable
from vregd.hardware import I2cBus
from vregd.text import volts

MV_PER_US = 1_000_000_000  # in µV/s
BIT_IS_CLEAR = "its enable bit is clear, which the daemon sets only with software_enable"

Registers = Callable[[int], int]


class Field(NamedTuple):
    register: int
    mask: int

    @property
    def _unit(self) -> int:
        return self.mask & -self.mask

    def of(self, registers: Registers) -> int:
        return (registers(self.register) & self.mask) // self._unit

    def at(self, value: int) -> "Bits":
        return Bits(self.register, self.mask, value * self._unit)


class Bits(NamedTuple):
    """A field together with one of its values."""

    register: int
    mask: int
    value: int  # already shifted into the mask's position

    def match(self, registers: Registers) -> bool:
        return registers(self.register) & self.mask == self.value

    def inverse(self) -> "Bits":
        return self._replace(value=self.value ^ self.mask)


def bit(register: int, number: int) -> Bits:
    return Bits(register, 1 << number, 1 << number)


class Identity(NamedTuple):
    """An ID field, which the driver never writes.

    A wrong value rules a chip out. A right value does not prove the part, since parts share IDs.
    """

    name: str
    field: Field
    values: tuple[int, ...]
    fix: str = "check chip, variant and address against the board"  # `{}` is the value found


class Table(NamedTuple):
    """The register map of one part, for one variant and one active bank."""

    grid: Grid  # from code 0 up, as far as the codes are defined
    code: Field
    enabled: Bits
    identity: tuple[Identity, ...] = ()
    reset: Bits | None = None  # always written as 0, even if it reads as 1
    forced_pwm: Bits | None = None
    responses: Mapping[str, Bits] = MappingProxyType({})  # by their `fault_response`
    slew: Field | None = None
    slew_rates: tuple[float, ...] = ()  # mV/µs for each code of `slew`, or the only one
    power_good: Bits | None = None
    status: Status | None = None
    obeys_code: Bits | None = None  # in the register of `code`; if unset, the divider sets VOUT
    ceiling: Field | None = None  # holds the highest code that the chip is sure to obey
    #: From a reset until the first write, the chip may read as `reset_code` while it really runs at
    #: the code that its strap resistor selects. `straps` gives that code for each address.
    reset_code: int | None = None
    straps: Mapping[int, int] = MappingProxyType({})

    @property
    def settings(self) -> dict[tuple[str, str | int | bool], Bits]:
        """The bits for each value of each option."""
        settings: dict[tuple[str, str | int | bool], Bits] = {
            ("fault_response", response): bits for response, bits in self.responses.items()
        }
        if pwm := self.forced_pwm:
            settings |= {("eco_mode", False): pwm, ("eco_mode", True): pwm.inverse()}
        return settings


class RegisterChip:
    def __init__(self, table: Table, bus: I2cBus, address: int) -> None:
        self._table, self._bus, self._address = table, bus, address
        self._settings = table.settings
        self._log = StatusLog(table.status, self._get)
        at_strap = table.straps.get(address) == table.reset_code
        self._assumed_code = None if at_strap else table.reset_code

    def read(self) -> Readout:
        table, registers = self._table, self._identify()
        setpoint, enabled = self._setpoint(registers), table.enabled.match(registers)
        options = {k: value for (k, value), bits in self._settings.items() if bits.match(registers)}
        slew_rate = self._slew_rate(registers)
        good = self._shows_good(registers)
        assumed = table.code.of(registers) == self._assumed_code
        self._log.read()
        # `deliver` empties the log. Do no transfer after it, or a failure would lose the flags.
        report = self._log.deliver()
        return Readout(
            setpoint=setpoint,
            options=options,
            enable_bit=enabled,
            power_good=good and not report.outage,
            hot=report.hot,
            overheated=report.overheated,
            cause=report.outage if enabled else BIT_IS_CLEAR,
            latches=options.get("fault_response") == "latchoff",
            assumed=assumed,
            slew_rate=slew_rate,
            flags=report.flags,
            standing=report.standing,
        )

    def holds(self, setpoint: int | None) -> bool:
        registers = self._identify()
        if self._setpoint(registers) != setpoint or not self._shows_good(registers):
            return False
        self._log.read()
        return not self._log.outages

    def set_voltage(self, setpoint: int | None) -> None:
        table, obeys = self._table, self._table.obeys_code
        if setpoint is None:
            if obeys is None:
                raise ValueError("the chip has no divider")
            self._change(self._identify(), obeys.inverse())
            return
        code, registers = table.grid.code(setpoint), self._identify()
        self._check_ceiling(registers, code)
        bits = table.code.at(code)
        if obeys:  # set it in the same write, or the output would first go to the old code
            bits = Bits(bits.register, bits.mask | obeys.mask, bits.value | obeys.value)
        self._put(registers, bits)

    def configure(self, options: Options) -> None:
        wanted = [self._settings[option] for option in options.items() if option in self._settings]
        if not wanted:
            self._table.enabled.match(self._identify())  # `configure` must always reach the chip
        for bits in wanted:
            self._change(self._identify(), bits)

    def set_enable_bit(self, on: bool) -> None:
        enabled = self._table.enabled
        self._change(self._identify(), enabled if on else enabled.inverse())

    def _get(self, register: int) -> int:
        return self._bus.read_register(self._address, register)

    def _identify(self) -> Registers:
        """Check the ID, and return a reader that fetches each register once, on first use."""
        registers = cache(self._get)
        for name, field, values, fix in self._table.identity:
            if (found := field.of(registers)) not in values:
                raise Unavailable(
                    f"the chip at {self._address:#04x} has {name} {found}, but the configuration "
                    f"means {name} {' or '.join(map(str, values))}; {fix.format(found)}"
                )
        return registers

    def _setpoint(self, registers: Registers) -> int | None:
        table = self._table
        if table.obeys_code and not table.obeys_code.match(registers):
            return None
        code = table.code.of(registers)
        if code >= len(table.grid.voltages):
            raise Unavailable(
                f"the chip at {self._address:#04x} is set to code {code}, which has no known "
                "voltage; check chip and bank, and what the bootloader writes"
            )
        self._check_ceiling(registers, code)
        return table.grid.voltages[code]

    def _check_ceiling(self, registers: Registers, code: int) -> None:
        """Refuse a code above the ceiling, because the chip might obey either of the two."""
        ceiling, voltages = self._table.ceiling, self._table.grid.voltages
        if ceiling and code > (highest := ceiling.of(registers)):
            raise Unavailable(
                f"register {ceiling.register:#04x} of the chip at {self._address:#04x} caps it at "
                f"{volts(voltages[highest])}, so it may not give {volts(voltages[code])}; "
                "keep the rail below that, or have the bootloader raise the register"
            )

    def _shows_good(self, registers: Registers) -> bool:
        table = self._table
        return all(bits.match(registers) for bits in (table.enabled, table.power_good) if bits)

    def _slew_rate(self, registers: Registers) -> int | None:
        slew, rates = self._table.slew, self._table.slew_rates
        return round(rates[slew.of(registers) if slew else 0] * MV_PER_US) if rates else None

    def _put(self, registers: Registers, bits: Bits) -> None:
        value = registers(bits.register) & ~bits.mask | bits.value
        if (reset := self._table.reset) and reset.register == bits.register:
            value &= ~reset.mask
        self._bus.write_register(self._address, bits.register, value)

    def _change(self, registers: Registers, bits: Bits) -> None:
        if not bits.match(registers):
            self._put(registers, bits)
            if not bits.match(self._get):
                raise IO(f"register {bits.register:#04x} did not keep what was written to it")


def starts_within(seconds: float, hiccup: float | None = None) -> Callable[[Components], Timing]:
    """Return the timing of a part with one known start time.

    The margin on the longest start is vregd's own choice. The shortest start is unknown, so 0.
    """

    def timing(parts: Components) -> Timing:
        start = parts.soft_start or seconds
        return Timing(start, 0.0, start * fixed.START_MARGIN, hiccup_period=hiccup)

    return timing


def part(
    name: str,
    addresses: tuple[int, ...],
    timing: Callable[[Components], Timing],
    tables: Mapping[tuple[str | None, int | None], Table],
) -> Part:
    """`tables` maps each (`variant`, `bank`) to its table. All must offer the same options."""
    controls = {
        key: Control(
            partial(RegisterChip, table),
            table.grid,
            addresses,
            witness=table.power_good is not None,
            thermal=table.status is not None and table.status.thermal,
            has_divider=table.obeys_code is not None,
        )
        for key, table in tables.items()
    }
    settings = next(iter(tables.values())).settings
    return Part(
        name=name,
        timing=timing,
        components=frozenset({"soft_start"}),
        options={key: tuple(v for k, v in settings if k == key) for key, _ in settings},
        max_duty=1.0,
        control=next(iter(controls.values())),
        controls=controls,
        has_enable_bit=True,
    )
