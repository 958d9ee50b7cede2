"""The loader's result: a validated board, with every default filled in.

Voltages are microvolts, currents microamperes, temperatures millidegrees Celsius, and times
seconds.
"""

from collections.abc import Mapping
from typing import NamedTuple

from vregd.chips.part import Components, Options, Part, Timing
from vregd.hardware import BusSpec, ClockSpec, LineSpec, PwmSpec, SensorSpec


class Coupling(NamedTuple):
    """Bounds on the owning rail's voltage minus the voltage of `rail`. None means no bound."""

    rail: str
    min_offset: int | None  # both are rounded inward to multiples of the grids' common step
    max_offset: int | None


class Directed(NamedTuple):
    """A figure that may differ between a rising and a falling voltage."""

    up: float
    down: float

    def of(self, change: int) -> float:
        return self.up if change > 0 else self.down


class ClockConfig(NamedTuple):
    name: str
    spec: ClockSpec
    #: (hertz, minimum voltage) pairs, sorted by frequency. The voltages never decrease.
    points: tuple[tuple[int, int], ...]
    timeout: float = 1.0  # how long the clock may take to slow down to a lower ceiling

    @property
    def key(self) -> str:
        """The name that identifies the clock among its rail's parts, and in messages."""
        return f"clock {self.name}"

    def ceiling(self, voltage: int) -> int:
        """The highest frequency that the voltage supports. If it supports none, the lowest."""
        for hertz, needed in reversed(self.points):
            if needed <= voltage:
                return hertz
        return self.points[0][0]


class RailConfig(NamedTuple):
    name: str
    part: Part
    components: Components
    timing: Timing

    external_voltage: int  # what the resistor divider gives; 0 if the part has none
    #: On the chip's grid, and no lower than the lowest point of any clock. Both limits equal
    #: external_voltage on a fixed output. On a kernel rail they are not enforced, and may be 0.
    min_voltage: int
    max_voltage: int

    startup_timeout: float
    min_off_time: float
    debounce: float

    #: The chip options that the file sets. If the part lacks the `fault_response` that is asked
    #: for, the daemon implements it.
    options: Options

    bus: BusSpec | None = None
    address: int | None = None
    variant: str | None = None
    bank: int | None = None
    pwm: PwmSpec | None = None
    duty: tuple[tuple[int, float], ...] = ()  # two voltages, rising, each with its duty from 0 to 1
    select_gpios: tuple[LineSpec, ...] = ()  # push-pull
    states: tuple[tuple[int, int], ...] = ()  # voltages, rising, each with its pattern
    regulator: str | None = None  # of a kernel rail, which has no control, switch or pins
    clocks: tuple[ClockConfig, ...] = ()
    default_voltage: int | None = None  # on the grid, within the limits
    boot_voltage: int | None = None  # on the grid
    max_step: int = 10_000  # at least one step of the grid
    slew_rate: Directed = Directed(50_000_000, 50_000_000)  # µV/s
    settling_time: Directed = Directed(0.0, 0.0)
    on_shutdown: str = "raise"

    always_on: bool = False
    initial: str = "keep"
    enable_gpio: LineSpec | None = None
    power_good_gpio: LineSpec | None = None
    fault_gpio: LineSpec | None = None  # inverted to read like power-good: active means no fault
    software_enable: bool = False
    enabled_by: str | None = None
    shared_line: str | None = None  # the node of its enable line, if other rails share that line

    supply: str | None = None
    supply_feeds: str = "all"
    dropout: int | None = None
    after: tuple[str, ...] = ()
    starts_after: tuple[str, ...] = ()
    start_delay: float = 0.0
    discharge_time: float = 0.0

    hiccup_timeout: float | None = None
    hiccup_limit: int | None = None
    hiccup_window: float | None = None

    voltage_sensor: SensorSpec | None = None
    current_sensor: SensorSpec | None = None
    temperature_sensor: SensorSpec | None = None
    voltage_tolerance: float = 0.04  # of the commanded voltage
    warn_temperature: int | None = None
    critical_temperature: int | None = None
    warn_current: int | None = None
    critical_current: int | None = None
    poll_interval: float = 1.0

    coupled: Coupling | None = None  # set on the rail that has the key, but binds both rails
    allow_users: tuple[str, ...] = ()  # names, or ids in decimal
    allow_groups: tuple[str, ...] = ("vregd-control",)

    #: The range that a fixed output's load tolerates, if given. Only the loader uses it.
    load_min_voltage: int | None = None
    load_max_voltage: int | None = None

    @property
    def has_switch(self) -> bool:
        """Whether the rail has its own switch. A shared enable line does not count."""
        return (self.enable_gpio is not None and not self.shared_line) or self.software_enable

    @property
    def uses_enable_bit(self) -> bool:
        """Whether the daemon writes the chip's enable bit. If not, it leaves the bit as found."""
        return self.software_enable or self.part.bit_overrides_en

    @property
    def reset_may_enable(self) -> bool:
        """Whether the rail's switch is an enable bit that the chip may set when it resets."""
        return self.software_enable and not self.part.bit_overrides_en

    @property
    def enabler(self) -> str | None:
        """The node that drives the rail's EN, if the rail has no switch of its own."""
        return self.shared_line or self.enabled_by

    @property
    def sensors(self) -> tuple[SensorSpec | None, ...]:
        return self.voltage_sensor, self.current_sensor, self.temperature_sensor

    @property
    def needs(self) -> tuple[str, ...]:
        """The nodes that must be good before this node starts.

        With a shared enable line, the line's node waits for the `after` rails instead.
        """
        after = () if self.shared_line else self.after
        return tuple(dict.fromkeys(filter(None, (self.supply, self.enabler, *after))))


class Setting(NamedTuple):
    """What a profile asks of one rail. A field that is None asks for no change."""

    voltage: int | None = None  # on the grid, within the limits; None in "external" mode
    enabled: bool | None = None
    regulation_mode: str | None = None
    eco_mode: bool | None = None


class BoardConfig(NamedTuple):
    #: The rails, plus one node for each shared enable line. The core treats such a node as a rail
    #: that has only a switch. The order is the power-up order: each node follows those it needs.
    nodes: Mapping[str, RailConfig]
    profiles: Mapping[str, Mapping[str, Setting]]
    sleep_profile: str | None = None

    @property
    def rails(self) -> dict[str, RailConfig]:
        lines = {node.shared_line for node in self.nodes.values()}
        return {name: node for name, node in self.nodes.items() if name not in lines}
