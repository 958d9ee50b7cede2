"""The protocols for a board's hardware. `vregd.linux` and `vregd.sim` each implement them.

Unless its description says otherwise a method may block, and is called on a worker thread, one
thread for each device. Levels are electrical: True is high. A device that is missing or cannot be
opened raises `Unavailable`, and an operation that fails on one that is there raises `IO`. Their
messages give the cause and the fix; the caller adds the rail and the configuration key.
"""

import errno
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

from vregd.errors import IO


class BusSpec(NamedTuple):
    """An I2C adapter. Exactly one of `adapter`, `path` and `number` is set."""

    name: str
    adapter: str | None = None
    path: str | None = None
    number: int | None = None
    timeout: float = 2.0  # seconds for which a transfer may hang

    @property
    def identity(self) -> str:
        """Identifies the adapter, whatever name the configuration gives the bus."""
        if self.adapter is not None:
            return f"adapter {self.adapter}"
        return f"path {self.path}" if self.path is not None else f"number {self.number}"


class LineSpec(NamedTuple):
    """A GPIO line, either by `name` or by `chip` (its label or path) and `line` offset."""

    name: str | None = None
    chip: str | None = None
    line: int | None = None
    active_low: bool = False
    drive: str = "open-drain"
    bias: str = "as-is"

    @property
    def identity(self) -> str:
        return self.name if self.name is not None else f"{self.chip} line {self.line}"


class SensorSpec(NamedTuple):
    """A hwmon channel. `hwmon` is a device's name or path, `channel` a channel or its label."""

    quantity: str  # hwmon's own prefix: "in", "curr" or "temp"
    hwmon: str
    channel: str
    scale: float = 1.0
    update_interval: float | None = None  # seconds; None leaves it to the sensor


class PwmSpec(NamedTuple):
    """A PWM channel. `chip` is its device's name, or a sysfs or device-tree path."""

    chip: str
    channel: int
    period: int  # nanoseconds
    inverted: bool = False

    @property
    def identity(self) -> str:
        return f"{self.chip} channel {self.channel}"


class ClockSpec(NamedTuple):
    kind: str  # "cpufreq" or "devfreq"
    device: str  # such as "policy0" or "ff9a0000.gpu"
    cpu: str | None = None  # the path of a CPU that the policy must have

    @property
    def identity(self) -> str:
        return f"{self.kind} {self.device}"


class PwmState(NamedTuple):
    period: int  # nanoseconds; it may be 0 on a channel that has never run
    duty: int  # nanoseconds for which the pin is high, or low if it is inverted
    inverted: bool
    enabled: bool


class ClockState(NamedTuple):
    """In hertz."""

    ceiling: int  # the ceiling in force; it lags a write, and the kernel may keep it lower
    frequency: int


class RegulatorState(NamedTuple):
    on: bool
    voltage: int | None  # microvolts, if its driver says
    #: Each of the kernel's fault flags that its driver has, such as "over_temp", and whether it is
    #: set. A `status` of "error" counts as "fail".
    flags: Mapping[str, bool]


class Edge(NamedTuple):
    time: float  # on the clock of time.monotonic()
    level: bool
    after_gap: bool = False  # edges between the last one and this one have been lost


class TransferFailed(IO):
    """One failed attempt at a transfer. See the kernel's Documentation/i2c/fault-codes.rst."""

    advice = "check its power, its address pins and the bus"

    @classmethod
    def of(cls, code: int, adapter: str) -> "TransferFailed":
        cause, advice = _FAILURES.get(code) or (errno.errorcode.get(code, "error"), "check the bus")
        failure = cls(f"{cause} on {adapter}")
        failure.advice = advice
        return failure


_NO_CHIP = "no acknowledgement", TransferFailed.advice
_FAILURES = {
    **dict.fromkeys((errno.ENXIO, errno.EREMOTEIO, errno.EIO), _NO_CHIP),  # it varies by adapter
    errno.EAGAIN: ("contention: arbitration lost", "look for another master on the bus, or noise"),
    errno.EBUSY: ("contention: a busy bus", "look for another master, or a chip holding SDA low"),
    # Some adapters report a missing acknowledgement in this way too.
    errno.ETIMEDOUT: ("a time-out", "look for a chip holding SCL low, and for this chip"),
}


class I2cBus(Protocol):
    """One adapter, opened on first use and again after it has vanished. Nothing here retries.

    A transfer that fails raises `TransferFailed`.
    """

    def send_byte(self, address: int, value: int) -> None: ...

    def write_register(self, address: int, register: int, value: int) -> None: ...

    def read_register(self, address: int, register: int) -> int: ...

    def check(self, address: int) -> None:
        """Raise if the address is unusable, and close a removed adapter. Causes no bus traffic."""


class EnableLine(Protocol):
    """An output: to a regulator's EN, or to a pin that selects its voltage."""

    @property
    def device(self) -> str:
        """The GPIO chip, so that its lines share a worker. Does not block."""

    def open(self) -> None:
        """Request the line without changing it. It is never released, because it would float."""

    def read(self) -> bool:
        """Read the actual level, which may differ from the driven level."""

    def drive(self, level: bool) -> None:
        """Make the line an output, with the configured drive and bias, at this level."""


class SenseLine(Protocol):
    @property
    def device(self) -> str:
        """The GPIO chip, so that its lines share a worker. Does not block."""

    def open(self) -> int | None:
        """Take the line as an input.

        Returns a descriptor that is readable while edges wait, or None if the line has no
        interrupt and must be polled.
        """

    def read(self) -> bool: ...

    def edges(self) -> list[Edge]:
        """Every edge not yet fetched, those from before a restart included. Does not block."""

    def close(self) -> None:
        """Release the line permanently."""


class Sensor(Protocol):
    #: Seconds for which its driver says that it may keep a reading. Known after the first `read`.
    update_interval: float | None

    def read(self) -> int:
        """Millivolts, milliamperes or millidegrees Celsius, before `scale`."""


class Pwm(Protocol):
    """One PWM channel, exported on first use. The daemon never stops or unexports it."""

    def read(self) -> PwmState: ...

    def set_duty(self, duty: int) -> None:
        """Change the duty of a running channel."""

    def start(self, period: int, duty: int, inverted: bool) -> None:
        """Start a stopped channel. It does not run until all three values are set.

        Pass the channel's present polarity. The other would flip the pin before the channel runs.
        """


class Clock(Protocol):
    """A cpufreq policy or a devfreq device, looked for on first use and after it has vanished."""

    def read(self) -> ClockState:
        """Read the ceiling, and then the frequency.

        Once a new ceiling shows, no frequency change that is in progress can exceed it.
        """

    def set_ceiling(self, hertz: int) -> None:
        """Request a ceiling. Returns before the clock has followed it."""


class Regulator(Protocol):
    """A kernel driver's regulator, looked up on first use and again after it has vanished."""

    def read(self) -> RegulatorState: ...


class Platform(Protocol):
    #: When the board came up, on the clock of time.monotonic().
    boot_time: float

    def bus(self, spec: BusSpec) -> I2cBus:
        """The one object for this adapter. Does not block, and does not fail."""

    def enable_line(self, spec: LineSpec) -> EnableLine:
        """Find the line, without touching it."""

    def sense_line(self, spec: LineSpec) -> SenseLine:
        """Find the line, without touching it."""

    def sensor(self, spec: SensorSpec) -> Sensor:
        """A sensor that is looked for when it is read. Does not block, and does not fail."""

    def pwm(self, spec: PwmSpec) -> Pwm:
        """Does not block, and does not fail."""

    def clock(self, spec: ClockSpec) -> Clock:
        """Does not block, and does not fail."""

    def regulator(self, name: str) -> Regulator:
        """By its name, or by a sysfs or device-tree path. Does not block, and does not fail."""

    def watch(self, changed: Callable[[], None]) -> None:
        """Have the running event loop call `changed` whenever a device comes or goes."""


class Simulator(Protocol):
    """Fault injection. Called on the event loop; a bad fault or argument raises `InvalidArgs`."""

    def inject(self, rail: str, fault: str, arguments: Mapping[str, object]) -> None: ...

    def remove(self, rail: str, fault: str) -> None: ...
