"""The types that hold a part's datasheet facts, and the protocol for its driver.

Voltages are microvolts, currents microamperes and temperatures millidegrees Celsius. All else is in
SI units.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from types import MappingProxyType
from typing import NamedTuple, Protocol

#: Chip options by their configuration keys.
Options = Mapping[str, str | int | bool]

#: Seconds allowed for a start if the configuration gives nothing to derive the time from. This is
#: vregd's choice, not a datasheet figure.
GENEROUS_START = 0.1
#: Margin for a capacitor's tolerance. This is vregd's choice too: no regulator datasheet gives it.
CAPACITOR_MARGIN = 1.2


class Span(NamedTuple):
    low: float
    high: float

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high


class Grid(NamedTuple):
    """The voltages that a chip can be set to. `up` and `down` only round within their range."""

    voltages: Sequence[int]  # rising
    step: int  # the widest gap between two of them

    @classmethod
    def even(cls, lowest: int, highest: int, step: int) -> "Grid":
        """Equal steps from `lowest`, and a shorter last step if needed to reach `highest`."""
        voltages = range(lowest, highest + 1, step)
        return cls(voltages if voltages[-1] == highest else (*voltages, highest), step)

    @classmethod
    def of(cls, voltages: Iterable[int]) -> "Grid":
        rising = tuple(sorted(voltages))
        return cls(rising, max((high - low for low, high in pairwise(rising)), default=1))

    @property
    def lowest(self) -> int:
        return self.voltages[0]

    @property
    def highest(self) -> int:
        return self.voltages[-1]

    def down(self, voltage: int) -> int:
        voltages = self.voltages
        inside = voltages[0] < voltage < voltages[-1]
        return voltages[bisect_right(voltages, voltage) - 1] if inside else voltage

    def up(self, voltage: int) -> int:
        voltages = self.voltages
        inside = voltages[0] < voltage < voltages[-1]
        return voltages[bisect_left(voltages, voltage)] if inside else voltage

    def nearest(self, voltage: int) -> int:
        """The closest voltage that the chip has a code for. A tie goes to the higher one."""
        voltage = min(max(voltage, self.lowest), self.highest)
        below, above = self.down(voltage), self.up(voltage)
        return below if voltage - below < above - voltage else above

    def code(self, voltage: int) -> int:
        """The index of `voltage`. Raises if it is off the grid, as a last check before a write."""
        if voltage not in self.voltages:
            raise ValueError(f"the chip has no code for {voltage} µV")
        return self.voltages.index(voltage)


class Divider(NamedTuple):
    top: float
    bottom: float

    def output(self, reference: int) -> int:
        return round(reference * (1 + self.top / self.bottom))


class Components(NamedTuple):
    """What the schematic shows around the part, named as in the configuration."""

    soft_start: float | None = None
    soft_start_capacitor: float | None = None
    soft_start_select: str | None = None
    switching_frequency: float | None = None
    timing_resistor: float | str | None = None  # ohms, or "gnd" or "bp" for a strapped pin
    mode_resistors: Divider | None = None


class ComponentError(Exception):
    """The part cannot work with this component."""

    def __init__(self, key: str, cause: str, fix: str) -> None:
        super().__init__(f"{key}: {cause}; {fix}")
        self.key, self.cause, self.fix = key, cause, fix


class Timing(NamedTuple):
    """Timing derived from a part and its components. None means that too little is configured."""

    soft_start: float | None  # typical
    shortest_start: float  # a restart keeps power-good low for at least this long
    longest_start: float  # from enable to power-good, at worst
    frequency: float | None = None
    hiccup_period: float | None = None
    mode: str | None = None
    clock_advice: str | None = None  # what the datasheet advises against in `switching_frequency`
    mode_advice: str | None = None  # what is doubtful about `mode_resistors`
    rated_current: int | None = None  # set if the components select the current limit


def check_frequency(key: str, frequency: float | None, span: Span) -> None:
    if frequency is not None and not span.holds(frequency):
        raise ComponentError(
            key,
            f"the part cannot switch at {frequency / 1e3:.4g} kHz",
            f"its range is {span.low / 1e3:g} to {span.high / 1e3:g} kHz: check the schematic",
        )


class Readout(NamedTuple):
    """Everything that a readable chip reports about itself."""

    #: None while the resistor divider sets the output. A PWM may be found between two grid
    #: voltages.
    setpoint: int | None
    options: Options = MappingProxyType({})
    enable_bit: bool = False
    #: Unless the chip is a `Control.witness`, True means only that it reports no problem.
    power_good: bool = True
    hot: bool | None = None  # None if it cannot tell
    overheated: bool = False
    cause: str = ""  # why `power_good` is False, if the chip says more than that
    latches: bool = False  # it is set to stay off after a fault
    assumed: bool = False  # `setpoint` is only the likeliest voltage, as for a PWM that is stopped
    slew_rate: int | None = None  # µV/s at which it is set to move its output
    #: What it has flagged since the last readout, such as "hiccup". Each becomes an event.
    flags: tuple[str, ...] = ()
    standing: tuple[str, ...] = ()  # the flags that were still set at the last read
    #: Overrides `Control.asleep`. For a PWM, it depends on the polarity that the channel has.
    asleep: int | None = None


#: The flag that every start raises, on the parts that have it.
UNDER_VOLTAGE = "under-voltage"
#: The flag of a stop at the current limit, from which a chip that `latches` does not return.
HICCUP = "hiccup"


class Driver(Protocol):
    """Drives one chip. Each method blocks, and raises `IO` at the first transfer that fails.

    Each method is safe to retry, even if the chip has reset meanwhile. If the chip is not the
    configured part, the driver raises `Unavailable` before it writes anything.
    """

    def read(self) -> Readout | None:
        """Everything the chip can tell. A write-only chip gives None, without traffic."""

    def holds(self, setpoint: int | None) -> bool:
        """Whether the chip regulates at this setpoint, as far as it can tell."""

    def set_voltage(self, setpoint: int | None) -> None:
        """Set the voltage in one jump. None hands the output back to the resistor divider.

        A write whose ACK was lost has moved the output, so the caller must wait before a retry.
        """

    def configure(self, options: Options) -> None:
        """Apply the options that are named. Always reaches the chip, and never moves the output."""

    def set_enable_bit(self, on: bool) -> None:
        """Set or clear the enable bit. Does nothing on a chip that has no such bit."""


class Control(NamedTuple):
    """The way to set a part's voltage."""

    #: Creates the driver from an `I2cBus` and an address, or a `Pwm`, or a sequence of open
    #: `EnableLine`s. A reload compares configurations, so equivalent factories must be equal and
    #: hashable.
    driver: Callable[..., Driver]
    grid: Grid
    addresses: Sequence[int] = ()  # of a part with I2C
    good_window: tuple[int, int] | None = None  # percent of the setpoint, if it is known
    readable: bool = True  # the chip reports its setpoint
    witness: bool = False  # the chip reports whether it regulates
    thermal: bool = False  # the chip reports whether it is hot
    has_divider: bool = False  # it can regulate by a resistor divider, and starts that way
    #: The pairs of voltages, in both orders, that one write can move it between. Empty means any.
    moves: frozenset[tuple[int, int]] = frozenset()
    asleep: int | None = None  # the voltage that system suspend forces on it, if it does
    # The lowest voltage after the service stops, if the output can fall then.
    abandoned: int | None = None


class Part(NamedTuple):
    name: str
    timing: Callable[[Components], Timing]
    components: frozenset[str]  # the fields of Components that apply
    # The options that the chip implements, and their allowed values.
    options: Mapping[str, tuple[str | int | bool, ...]]
    reference: int | None = None  # at the feedback pin; None if unknown
    input: Span | None = None
    lowest_power_input: int | None = None  # set if the power stage can have its own supply
    output: Span | None = None  # with the resistor divider
    max_duty: float | None = None  # None for a part that need not be a buck converter
    headroom: int | None = None  # how far the output should stay below the input
    min_on_time: float | None = None
    min_off_time: float | None = None
    fastest_clock: float = 1.0  # as a multiple of the nominal frequency
    control: Control | None = None
    #: The control for each (`variant`, `bank`), on parts where the order code or the active bank
    #: matters. None stands for a key that is not given. The loader picks one as the `control`.
    controls: Mapping[tuple[str | None, int | None], Control] = MappingProxyType({})
    has_enable_bit: bool = False
    #: The bit is clear after a reset, and turns the chip on whatever EN says. On other parts, EN
    #: and the bit must both be on, and a reset may set the bit.
    bit_overrides_en: bool = False
    push_pull_harms: bool = False
    push_pull_advice: str | None = None  # set if the datasheet only advises against push-pull
    enable_floats_high: bool = False  # True only where the datasheet says so
    frequencies: Span | None = None  # used to check `min_off_time` if no frequency is given
    rated_current: int | None = None  # continuous, at the output
    thermal_shutdown: int | None = None  # the lowest figure that the datasheet gives
    output_without_i2c: Span | None = None

    def without_i2c(self) -> "Part":
        """The same part on a board that leaves its I2C port unwired."""
        return self._replace(
            control=None,
            options={},
            has_enable_bit=False,
            bit_overrides_en=False,
            output=self.output_without_i2c,
        )
