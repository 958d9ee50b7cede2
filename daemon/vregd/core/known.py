"""What is known of a rail's parts: what was read, when, and with what certainty."""

from enum import Enum, auto
from functools import cached_property
from math import inf

from vregd.chips.part import Control, Driver, Grid, Options, Readout
from vregd.config.model import ClockConfig
from vregd.core.orders import CHIP, ENABLE, REGULATOR, Cap, Order
from vregd.core.ramp import Level, Step
from vregd.errors import VregError
from vregd.hardware import RegulatorState


class Phase(Enum):
    """The state of a rail's state machine. `report.state` turns it into the State property."""

    UNKNOWN = auto()  # not yet looked at, or its switch is not as it was left
    OFF = auto()
    STARTING = auto()  # switched on, and waiting for its witnesses to say "good"
    ON = auto()
    STOPPING = auto()
    FAULT = auto()  # switched on, and out of regulation for a reason of its own
    STARVED = auto()  # switched on, but its supply has failed


UNKNOWN, OFF, STARTING, ON, STOPPING, FAULT, STARVED = Phase


class Feed(Enum):
    """The state of a feeder, as seen at a rail's input or EN. The list goes from worst to best."""

    DOWN = auto()
    COMING = auto()  # down, and about to be switched on
    UNSEEN = auto()  # the feeder has not been looked at
    LOST = auto()  # nothing says whether the feeder is on, and its switch cannot be reached
    FAILED = auto()
    FALLING = auto()  # switched off, and not yet seen to be down
    LEAVING = auto()  # it is to go off, but has not been switched yet, or will not go
    RISING = auto()
    UP = auto()

    @cached_property
    def is_down(self) -> bool:
        return self is Feed.DOWN or self is Feed.COMING


class Part:
    """A device, or a rail's share of one. It has at most one order under way."""

    def __init__(self, key: str) -> None:
        self.key = key
        self.order: Order | None = None
        self.halted = False  # `order` has been told to stop
        self.stuck = False  # its device has outlasted its time-out, and has not returned yet
        #: Why the last order failed. A chip that is off fails too, so this alone means little.
        self.error: VregError | None = None
        self.lost = False  # the error is real: the part cannot be reached
        self.asked_at = -inf  # a reading no older than this has been asked for
        self.read_at = -inf  # the last reading, or failure, is no older than this
        self.polled_at = -inf  # when the last reading came back


class Switch(Part):
    """An enable line."""

    def __init__(self) -> None:
        super().__init__(ENABLE)
        self.on: bool | None = None  # as it was driven, or else as it was found
        self.reads_on: bool | None = None

    @property
    def readback_differs(self) -> bool:
        """Whether the line does not read as it was driven. A slow line may still get there."""
        return self.on != self.reads_on


class Pin(Part):
    """A power-good line or a fault flag. It is debounced here: the kernel would hide glitches."""

    def __init__(self, key: str) -> None:
        super().__init__(key)
        self.good: bool | None = None
        self.polled = True  # it has no interrupt
        self.check_line = True  # the next reading must come from the line, and not from its edges
        self.seen_at = -inf
        self.fell_at = -inf  # on a polled line, the earliest that it can have
        self.decided_at = -inf  # the end of the debounce; bad after that is no glitch
        self.rose_at = -inf
        self.dropped = False  # bad for the debounce or longer, since the rail came on
        self.glitches = 0  # not yet reported
        self.lost_edges = False  # edges were lost, and that is not yet reported
        self.glitch_length = 0.0
        self.reported_at = -inf

    def forget_level(self) -> None:
        self.good, self.fell_at, self.decided_at = None, -inf, -inf


class Watch(Part):
    """A regulator that a kernel driver owns."""

    def __init__(self) -> None:
        super().__init__(REGULATOR)
        self.state: RegulatorState | None = None


class Clock(Part):
    """A clock that the rail's voltage must support. Frequencies are in hertz, and 0 means none."""

    def __init__(self, config: ClockConfig) -> None:
        super().__init__(config.key)
        self.config = config
        self.asked = 0  # the last ceiling that was ordered
        self.ceiling = 0  # the last that was written
        self.seen = inf  # the higher of its ceiling and its frequency, as last read
        self.capped_at = -inf  # when the last Cap was ordered that waited for the clock
        self.answered_at = -inf  # when that order came back
        self.awaited = -inf  # such a Cap is needed, no older than this

    @property
    def at_most(self) -> float:
        """An upper bound on the clock's frequency. It is infinite until the clock has been read."""
        task = self.order and self.order.task
        return max(self.seen, task.hertz) if isinstance(task, Cap) else self.seen


def _no_driver(*_: object) -> Driver:
    raise TypeError("a fixed output has no driver")


class Chip(Part):
    """What is known of the device that sets a rail's voltage: a chip, PWM or select lines."""

    def __init__(self, control: Control, divider: Level, level: Level) -> None:
        super().__init__(CHIP)
        self.control = control
        self.divider = divider  # at 0 V unless the part has one
        self.found_at = 0  # the voltage that it first had in this boot
        #: The level at which the chip regulates when it is on.
        self.level = level
        #: A write with an unknown outcome: the chip is at this step or at `level`.
        self.pending: Step | None = None
        #: `level` is not known, so the next ramp begins by writing it.
        self.assumed = True
        #: The assumed `level` is a guess between two candidates, so it is clamped to the limits and
        #: ceilings before it is written.
        self.guessed = False
        self.ready_at = -inf  # the end of the wait after the last write
        self.long_wait = 0.0  # seconds of a wait longer than one step's, for the record
        self.written_by = -inf  # an earlier daemon may have moved it until then
        #: The last ramp's target, until it is reached or the rail is off.
        self.aim: Level | None = None
        self.steps_seen = 0  # how many steps of that ramp have been reported
        self.unrecorded: VregError | None = None  # why it cannot be lowered for now
        self.move_error: VregError | None = None  # why `decide` has found that it cannot move

        #: Rises whenever the chip may have lost its settings. The result of an order from an
        #: earlier epoch does not prove the chip's present state.
        self.epoch = 1
        self.reset_epoch = 0  # the epoch that began with the last power cycle
        #: It may have restarted at this time or later, and nothing has been written since.
        self.doubted_since: float | None = None
        self.suspected_at: float | None = None  # when that was noticed, until a place is chosen
        self.probe_since: float | None = None  # a Probe is due, to cover the time since then

        self.readout: Readout | None = None
        self.given: Options | None = None  # the options that a write-only chip has had
        self.bit: bool | None = False  # its enable bit
        self.bit_written_at = -inf
        self.may_latch = False  # it has been set to stay off after a fault
        self.stopped_by = ""  # it has flagged a hiccup, and nothing shows that it runs again
        self.slew_rate: int | None = None  # the chip's own setting, if it reports one
        self.retries = 0  # accesses that succeeded only when repeated, and have not been reported
        self.retries_reported_at: dict[str, float] = {}  # for each cause

    @classmethod
    def fixed(cls, voltage: int) -> "Chip":
        """To the arbiter, a part with a fixed output is a chip with one code."""
        level = Level(voltage, internal=False)
        chip = cls(Control(_no_driver, Grid.of([voltage]), readable=False), level, level)
        chip.assumed = False
        return chip

    @property
    def on_grid(self) -> Level:
        """`level`, rounded to one that can be written. A PWM may be found between two levels."""
        return self.reachable(self.level)

    def reachable(self, level: Level) -> Level:
        grid = self.control.grid
        if not level.internal or level.voltage in grid.voltages:
            return level
        return Level(grid.nearest(grid.up(level.voltage)))

    @property
    def places(self) -> list[Level]:
        """The levels that the chip may be at. There are several while its state is in doubt."""
        places = [self.level, self.pending.level] if self.pending else [self.level]
        return places if self.suspected_at is None else [*places, self.divider]


class Gauge(Part):
    """A sensor. One that fails or stalls reads as unknown, never as an old value.

    Its driver may cache or average, so a reading is older than the moment at which it was read.
    """

    def __init__(self, key: str) -> None:
        super().__init__(key)
        #: Microvolts, microamperes or millidegrees.
        self.value: int | None = None
        self.age = 0.0  # the most seconds by which `value` may predate its reading
        self.valued_at = -inf  # when `value` was read
        self.moved_after = -inf  # the time of the last reading before a clear change
        self.fitted_at = -inf  # when it last read what the chip was set to
        self.awaited = -inf  # someone waits for a reading of the output from this time on
        self.alarm = "ok"  # or "warning" or "shutdown", as of the last good reading
        self.has_confirmed = False  # it has shown the rail regulating since the rail came on
        self.dead = False  # it reads a voltage that no running rail has
        self.strikes = 0  # settled readings in a row that were off the commanded voltage
        self.struck_at = -inf
        self.mismatch = ""

    @property
    def taken_after(self) -> float:
        """`value` shows the output as it was at this time or later."""
        return self.valued_at - self.age

    def is_from_after(self, when: float) -> bool:
        """Whether `value` is newer than `when`, judged by its age or by a change since then."""
        return max(self.taken_after, self.moved_after) >= when
