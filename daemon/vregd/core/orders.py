"""The orders that the core gives the runtime, and their results. All of them are immutable."""

from typing import NamedTuple

from vregd.chips.part import Options, Readout
from vregd.core.ramp import Level, Step
from vregd.errors import IO, VregError

#: The keys of a rail's parts. Sensors and clocks are parts too, under their configuration keys.
CHIP, ENABLE, POWER_GOOD, FAULT_FLAG = "chip", "enable_gpio", "power_good_gpio", "fault_gpio"
REGULATOR = "regulator"


class Inspect(NamedTuple):
    """Check the chip's address, give it `options` if there are any, and read it if it can be."""

    options: Options | None
    not_before: float


class SetBit(NamedTuple):
    """Set or clear the chip's enable bit."""

    on: bool


class Ramp(NamedTuple):
    """Write each step and wait after it. For a write-only chip, record each step first."""

    start: Level | None  # where the chip is if the first write never reaches it; None if unknown
    steps: tuple[Step, ...]
    not_before: float  # the end of the wait after the last write
    repeats: bool  # an earlier write has left the chip at `start` or at the first step
    guessed: bool  # the first step is a guess at where a restart has left the chip
    clear_bit: bool  # afterwards, so that the enable pin alone can turn the chip off
    watch_end: bool  # read the chip after the last wait too, for no pin watches it


class Probe(NamedTuple):
    """Keep addressing a write-only chip until halted. One that restarts falls silent."""

    since: float  # when it was last known to regulate
    silence: float  # the shortest silence that a restart can cause
    options: Options


class ReadLine(NamedTuple):
    """Read a GPIO line. With `edges_suffice`, one that has an interrupt is not touched."""

    edges_suffice: bool = False
    keep_on: bool = False  # if an enable line reads "on", drive it so


class Drive(NamedTuple):
    """Drive the enable line, and read it back."""

    on: bool


class ReadSensor(NamedTuple):
    pass


class ReadRegulator(NamedTuple):
    """Read a regulator that the kernel owns."""


class ReadClock(NamedTuple):
    pass


class Cap(NamedTuple):
    """Write a clock's ceiling, and read the clock until it has followed or the time is up."""

    hertz: int
    patience: float  # seconds


Task = (
    Inspect
    | SetBit
    | Ramp
    | Probe
    | ReadLine
    | Drive
    | ReadSensor
    | ReadRegulator
    | ReadClock
    | Cap
)


class Order(NamedTuple):
    rail: str
    part: str
    task: Task
    time: float  # when it was given, so what it reads is no older
    epoch: int  # the chip's epoch at that time


class Ramped(NamedTuple):
    """How far a ramp has got."""

    times: tuple[float, ...]  # of each write that took effect
    in_doubt: bool  # the write after these may have taken effect too
    ready_at: float
    bit_cleared: bool = False
    readout: Readout | None = None  # of a chip that was not regulating where it had been left


class Sensed(NamedTuple):
    """A reading of a power-good line or a fault flag. Earlier edges have been delivered already."""

    good: bool | None  # None if only its edges were fetched
    polled: bool


class Sample(NamedTuple):
    value: int  # microvolts, microamperes or millidegrees
    age: float  # the most seconds for which the sensor may have kept it


class Result(NamedTuple):
    order: Order
    #: Ramped, Sensed, a Sample, a Readout, a clock's or a regulator's state, whether an enable line
    #: reads "on", or whether a probed chip kept answering. None after an error, and if the order
    #: was halted before it began.
    value: object
    error: VregError | None = None
    retried: str = ""  # why an access had to be repeated


class Unrecorded(IO):
    """A step down was refused because it could not be recorded. The chip itself is fine."""
