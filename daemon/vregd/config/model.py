"""A board as the loader hands it over: validated, with every default filled in.

Voltages are microvolts, currents microamperes, temperatures millidegrees Celsius, and times
seconds.
"""

from collections.abc import Mapping
from typing import NamedTuple

from vregd.chips.part import Components, Options, Part, Timing
from vregd.hardware import BusSpec, ClockSpec, LineSpec, PwmSpec, SensorSpec


class Coupling(NamedTuple):
    """The bounds of the coupled rail's voltage minus that of `rail`. None is no bound."""

    rail: str
    min_offset: int | None  # whole numbers of the chips' steps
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
    #: Hertz, and the least voltage that carries them. The first rises, and the second never falls.
    points: tuple[tuple[int, int], ...]
    timeout: float = 1.0  # for the clock to follow a lower ceiling

    @property
    def key(self) -> str:
        """Its name among the parts of its rail, and in messages."""
        return f"clock {self.name}"

    def ceiling(self, voltage: int) -> int:
        """The highest point that a voltage carries, or else the lowest."""
        carried = [hertz for hertz, needed in self.points if needed <= voltage]
        return carried[-1] if carried else self.points[0][0]


class RailConfig(NamedTuple):
    name: str
    part: Part
    components: Components
    timing: Timing

    external_voltage: int  # what the resistor divider gives; 0 if the part has none
    #: On the chip's grid, and no lower than the lowest point of any clock. Both limits equal
    #: external_voltage on a fixed output. On a kernel rail they bind nothing, and may be 0.
    min_voltage: int
    max_voltage: int

    startup_timeout: float
    min_off_time: float
    debounce: float

    #: Those that the file names. `fault_response` is the daemon's job unless the part lists it.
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
    fault_gpio: LineSpec | None = None  # read like power-good: `active_low` if low means no fault
    software_enable: bool = False
    enabled_by: str | None = None
    shared_line: str | None = None  # the node that switches it, if others share its enable_gpio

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

    coupled: Coupling | None = None  # as written: it binds both rails, whichever names the other
    allow_users: tuple[str, ...] = ()  # names, or ids in decimal
    allow_groups: tuple[str, ...] = ("vregd-control",)

    #: What the load of a fixed output tolerates, if the file says so. Only the loader checks it.
    load_min_voltage: int | None = None
    load_max_voltage: int | None = None

    @property
    def has_switch(self) -> bool:
        """One of its own."""
        return (self.enable_gpio is not None and not self.shared_line) or self.software_enable

    @property
    def uses_enable_bit(self) -> bool:
        """Otherwise the daemon leaves the chip's enable bit alone, if there is one."""
        return self.software_enable or self.part.bit_overrides_en

    @property
    def reset_may_enable(self) -> bool:
        """It is switched by a bit that the chip may set when it restarts."""
        return self.software_enable and not self.part.bit_overrides_en

    @property
    def enabler(self) -> str | None:
        """The node that drives its EN, if it has no switch of its own."""
        return self.shared_line or self.enabled_by

    @property
    def sensors(self) -> tuple[SensorSpec | None, ...]:
        return self.voltage_sensor, self.current_sensor, self.temperature_sensor

    @property
    def needs(self) -> tuple[str, ...]:
        """The nodes that must be good before this one starts. A shared line takes `after` over."""
        after = () if self.shared_line else self.after
        return tuple(dict.fromkeys(filter(None, (self.supply, self.enabler, *after))))


class Setting(NamedTuple):
    """What a profile asks of one rail. None leaves that side of it alone."""

    voltage: int | None = None  # on the grid, within the limits; never beside "external"
    enabled: bool | None = None
    regulation_mode: str | None = None
    eco_mode: bool | None = None


class BoardConfig(NamedTuple):
    #: The rails, and a node for each enable line that several of them share. To the core such a
    #: line is a rail with a switch and nothing else. In power-up order: each after its needs.
    nodes: Mapping[str, RailConfig]
    profiles: Mapping[str, Mapping[str, Setting]]
    sleep_profile: str | None = None

    @property
    def rails(self) -> dict[str, RailConfig]:
        lines = {node.shared_line for node in self.nodes.values()}
        return {name: node for name, node in self.nodes.items() if name not in lines}
