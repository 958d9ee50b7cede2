"""What is known of a rail's parts: what was seen, when, and how sure it is."""

from enum import Enum, auto
from math import inf

from vregd.chips.part import Control, Options, Readout
from vregd.core.orders import CHIP, ENABLE, POWER_GOOD, Order
from vregd.core.ramp import Level, Step
from vregd.errors import VregError


class Phase(Enum):
    """Where a rail is in its life. `report.state` turns this into the State property."""

    UNKNOWN = auto()  # not yet looked at, or its switch is not as it was left
    OFF = auto()
    STARTING = auto()  # switched on, and waiting for its witnesses to say "good"
    ON = auto()
    STOPPING = auto()
    FAULT = auto()  # switched on, and out of regulation for a reason of its own
    STARVED = auto()  # switched on, but its supply has failed


UNKNOWN, OFF, STARTING, ON, STOPPING, FAULT, STARVED = Phase


class Feed(Enum):
    """What a rail's supply gives it."""

    UP = auto()
    UNSEEN = auto()  # the supply has not been looked at
    LOST = auto()  # nothing says whether the supply is on, and its switch cannot be reached
    DOWN = auto()
    COMING = auto()  # down, and about to be switched on
    RISING = auto()
    FALLING = auto()  # being switched off
    FAILED = auto()


class Part:
    """A device, or a rail's share of one. It has at most one order under way."""

    def __init__(self, key: str) -> None:
        self.key = key
        self.order: Order | None = None
        self.halted = False  # `order` has been told to stop
        self.stuck = False  # its device has outlasted its time-out, and has not returned yet
        #: Why the last order failed. A chip that is off fails too, so this alone means little.
        self.error: VregError | None = None
        self.lost = False  # the error counts: the part cannot be reached
        self.asked_at = -inf  # someone waits for a reading that is no older than this
        self.read_at = -inf  # the last reading, or failure, is no older than this
        self.polled_at = -inf  # when the last reading came back


class Switch(Part):
    """An enable line."""

    def __init__(self) -> None:
        super().__init__(ENABLE)
        self.on: bool | None = None


class Pin(Part):
    """A power-good line. It is debounced here, for the kernel would hide the glitches."""

    def __init__(self) -> None:
        super().__init__(POWER_GOOD)
        self.good: bool | None = None
        self.polled = True  # it has no interrupt
        self.check_line = True  # the next reading must come from the line, and not from its edges
        self.seen_at = -inf
        self.fell_at = -inf  # on a polled line, the earliest that it can have
        self.decided_at = -inf  # if it is still bad then, that is no glitch
        self.rose_at = -inf
        self.dropped = False  # bad for the debounce or longer, since the rail came on
        self.glitches = 0  # that have not been reported
        self.glitch_length = 0.0
        self.reported_at = -inf


class Chip(Part):
    """The way to set a rail's voltage."""

    def __init__(self, control: Control, divider: Level, level: Level) -> None:
        super().__init__(CHIP)
        self.control = control
        self.divider = divider
        #: Where it regulates whenever it runs.
        self.level = level
        #: A write that may or may not have taken it away from `level`.
        self.pending: Step | None = None
        #: `level` is not known, so the next ramp begins by writing it.
        self.assumed = True
        #: ... and is a guess between two places, so it is first cut to the limits and ceilings.
        self.guessed = False
        self.ready_at = -inf  # the end of the wait after the last write
        self.aim: Level | None = None  # the target that the ramp under way was planned for
        self.steps_seen = 0  # of that ramp
        self.unrecorded: VregError | None = None  # why it cannot be lowered for now

        #: Rises whenever the chip may have lost its settings. An order from an earlier epoch
        #: cannot vouch for it.
        self.epoch = 1
        self.reset_epoch = 0  # the epoch that began with the last power cycle
        #: It may have restarted at this time or later, and nothing has been written since.
        self.doubted_since: float | None = None
        self.suspected_at: float | None = None  # when that was noticed, until a place is chosen
        self.probe_since: float | None = None  # a Probe from this time on is due

        self.readout: Readout | None = None
        self.given: Options | None = None  # the options that a write-only chip has had
        self.bit: bool | None = False  # its enable bit
        self.bit_written_at = -inf
        self.may_latch = False  # it has been set to stay off after a fault

    @property
    def places(self) -> list[Level]:
        """Where it may be."""
        places = [self.level, self.pending.level] if self.pending else [self.level]
        return places if self.suspected_at is None else [*places, self.divider]


class Gauge(Part):
    """A sensor. One that fails or stalls reads as unknown, never as an old value."""

    def __init__(self, key: str) -> None:
        super().__init__(key)
        #: Microvolts, microamperes or millidegrees.
        self.value: int | None = None
        self.dead = False  # it reads a voltage that no running rail has
        self.strikes = 0  # settled readings in a row that were off the commanded voltage
        self.struck_at = -inf
        self.mismatch = ""
