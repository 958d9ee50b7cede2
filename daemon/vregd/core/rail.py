"""One rail: what is wanted of it, what is known of it, and its place in the power tree.

An enable line that several rails share is a `Rail` too, which clients do not see. It owns the
switch, and its members follow it as a rail follows the rail that it is `enabled_by`.

This module has the state and the basic operations on it. `decide` chooses what a rail does.
"""

from collections import deque
from collections.abc import Iterable
from math import inf
from typing import TYPE_CHECKING, Any

from vregd.chips.part import Options
from vregd.config.model import RailConfig
from vregd.core import circumstances
from vregd.core.agenda import Agenda, News
from vregd.core.arbiter import Link
from vregd.core.known import (
    FAULT,
    OFF,
    ON,
    STARVED,
    STOPPING,
    UNKNOWN,
    Chip,
    Clock,
    Feed,
    Gauge,
    Part,
    Phase,
    Pin,
    Switch,
    Watch,
)
from vregd.core.orders import FAULT_FLAG, POWER_GOOD, Drive, Order, Ramp, SetBit, Task
from vregd.core.ramp import Level, Pace
from vregd.core.summary import Above, Below
from vregd.core.trace import Trace
from vregd.core.wanted import Change, Requests, Wanted, changed, seen
from vregd.errors import RailFault, Unavailable, VregError

if TYPE_CHECKING:
    from vregd.core.goals import Call

SENSOR_KEYS = ("voltage_sensor", "current_sensor", "temperature_sensor")


def every(answers: Iterable[bool]) -> bool:
    """Like `all`, but without short-circuiting, so that all the readings are requested at once."""
    return False not in list(answers)


class Rail:
    def __init__(self, config: RailConfig, agenda: Agenda) -> None:
        self.name = config.name
        self.config = config
        self.pace = Pace.of(config)
        self.agenda = agenda

        # Wanted
        #: The requests that remain whether the calls under way succeed or fail.
        self.standing = Wanted()
        #: The changes of those calls, oldest first. A failed call's change is simply dropped.
        self.changes: dict[Call, Change] = {}
        #: `standing` with `changes` on top. This is what the daemon records and acts on.
        self.wanted = self.standing
        self.options: Options = {}
        self.chip_options: Options = {}  # the options that the chip itself implements
        self.actor = ""  # who has asked for the next switch, for its event

        # Known
        self.chip: Chip | None = None
        if control := config.part.control:
            divider = Level(config.external_voltage, internal=False)
            start = divider if control.has_divider else Level(config.min_voltage)  # until read
            boot = Level(config.boot_voltage) if config.boot_voltage else start
            self.chip = Chip(control, divider, boot)
        #: The chip, or for a fixed rail a stand-in with one voltage.
        self.output = self.chip or Chip.fixed(config.external_voltage)
        self.switch = Switch() if config.enable_gpio and config.has_switch else None
        self.power_good = Pin(POWER_GOOD) if config.power_good_gpio else None
        self.pin = self.power_good  # also None while a tied pin is not valid for this rail
        self.flag = Pin(FAULT_FLAG) if config.fault_gpio else None
        self.lines = [line for line in (self.power_good, self.flag) if line]
        self.watch = Watch() if config.regulator else None
        #: The parts without which the rail is unavailable.
        self.parts: list[Part] = [p for p in (self.chip, self.switch, self.watch, *self.lines) if p]
        self.clocks = [Clock(clock) for clock in config.clocks]
        self.gauges = {key: Gauge(key) for key in SENSOR_KEYS if getattr(config, key)}
        self.readable = control is not None and control.readable
        self.has_status = control is not None and control.witness

        self.phase = UNKNOWN
        self.since = agenda.now
        self.reason = "the first look at the hardware has not finished"
        self.adopted = False  # this daemon has read it and taken it over
        self.ready = False  # it has reached its standing voltage since it came on
        self.ready_since = -inf
        self.down_at = agenda.now  # when it last stopped regulating, or was told to
        self.on_arrival: tuple[str, str] | None = None  # event and reason, once it is ready or off
        self.switched: bool | None = None  # as the daemon left its switch; None while it moves it
        self.switched_at = 0.0
        self.off_at = 0.0  # when it last counted as off, or will
        self.discharging = False  # it is off, and that time has not come
        self.parked = True  # it stays at the voltage that it was found at, until something asks
        self.terms = ""  # its limits and couplings, as recorded
        self.needed_by = ""  # its dependants, as recorded
        self.terms_changed = False  # its limits or couplings are not those of its record
        self.awaits_supply = False  # it is switched on, but its supply is still starting
        self.was_regulating = False  # it regulated until its stop, so witnesses must see it fall
        self.head_start = -inf  # when its stop began to wait for the enable bit to be cleared
        self.will_not_stop = False  # it is switched off, and its witnesses say that it runs
        self.victim_of: Rail | None = None  # the rail, maybe itself, whose fault turns it off
        self.fed_until = -inf  # when its supply last regulated, while it is starved
        self.chip_latched = False
        self.tied_fault = ""  # its tied pin showed a fault, and it has not been good or off since
        self.found_options: dict[str, str | int | bool] | None = None
        self.fault_count = 0
        self.unexplained: tuple[str, float] | None = None  # a fault and its time, for `heat`
        self.fault_stress = ""  # "thermal" or "current", if that is known to be behind its fault
        self.start_failure = ""  # why its last start failed, if it did
        self.recent_faults: deque[float] = deque()
        self.hiccuped_at = -inf  # the time of the last fault, or failed retry by the chip

        # The conclusions of `decide`
        self.settled = False  # it regulates where it is wanted, and the last wait is over
        self.obstacle: VregError | None = None  # why it cannot get there
        self.preparing = False  # it will be switched on once its neighbours have made way
        self.waiting: tuple[float, str] | None = None  # until when it may not start, and why
        self.lowering_to = 0  # where a ramp will take it once its clocks have come down
        self.clocks_awaited_since = inf  # when a ramp, start or stop began to wait for clocks
        self.query_since: float | None = None  # when it began to wait for other rails' readings

        # The tree, filled in by `tree`
        self.position = 0  # in power-up order
        self.supply: Rail | None = None
        self.enabler: Rail | None = None
        self.feeders: list[Rail] = []  # its supply and its enabler
        self.switcher = self  # or the enable line that it shares
        self.members: list[Rail] = []  # if this is a shared line, the rails on it
        self.tied: list[Rail] = []  # the other rails on its power-good line
        self.leaders: list[Rail] = []  # its starts_after
        self.needs: list[Rail] = []
        self.dependants: list[Rail] = []
        self.group = [self]  # the rails that are coupled with it, directly or not
        self.links: tuple[Link, ...] = ()  # of the whole group
        self.linked: list[Rail] = []  # the adjustable rails that share a link with this one
        self.above = Above()
        self.below = Below()
        self.sent_down: Above | None = None  # the summary last sent to its dependants
        self.sent_up: tuple[bool, ...] | None = None  # the summary last sent to the rails it needs

        # Calls, kept by `goals`
        self.turn: Call | None = None  # the call that is changing the rail
        self.queue: deque[Call] = deque()  # the calls that wait for their turn
        self.blocked: list[Call] = []  # the calls that cannot begin because of this rail
        self.goals: dict[Call, None] = {}  # the calls that have an aim on this rail
        self.serials: dict[str, int] = {}  # for each of `Requests`, the last call that made it
        self.lost_floor = 0, 0  # the last call that ended a dead governor's hold, and its floor

        # Bookkeeping
        self.scheduled = False
        self.alarm = inf
        self.waiters: dict[Rail, None] = {}
        self.removed = False
        self.recorded: tuple[object, ...] | None = None
        self.alarms = {"thermal": "unknown", "current": "unknown"}  # as clients have been told
        self.was_lost = False
        self.shown_state = "unavailable"
        self.trace = Trace(self.name, agenda)

    # Facts

    @property
    def can_switch_off(self) -> bool:
        return self.config.has_switch and not self.config.always_on

    @property
    def switch_part(self) -> Part | None:
        return self.chip if self.config.software_enable else self.switch

    @property
    def switch_on(self) -> bool | None:
        """Whether the switch is on, or None if unknown. A rail without a switch counts as on."""
        if self.config.software_enable and self.chip:
            return self.chip.bit
        if self.watch:
            return self.watch.state and self.watch.state.on
        return self.switch.on if self.switch else True

    @property
    def switch_works(self) -> bool:
        """Whether the daemon may turn the rail off, and can."""
        return self.can_switch_off and (part := self.switch_part) is not None and not part.lost

    @property
    def is_being_switched(self) -> bool:
        part = self.switch_part
        return bool(part and part.order and isinstance(part.order.task, Drive | SetBit))

    @property
    def unpowered(self) -> bool:
        return self.above.input.is_down

    @property
    def cut_off(self) -> bool:
        """Whether the rail's supply or its enabler is off."""
        return self.above.feed.is_down

    @property
    def has_en(self) -> bool:
        """Whether an enable line or another rail drives the EN pin."""
        return self.switch is not None or self.enabler is not None

    @property
    def en_is_low(self) -> bool:
        if switch := self.switch:
            return switch.on is False and not switch.readback_differs
        return self.above.gate.is_down

    @property
    def latch(self) -> str:
        return self.switcher.wanted.latch

    @property
    def held(self) -> bool:
        return bool(self.wanted.holds or self.wanted.starting or self.below.holding)

    @property
    def should_run(self) -> bool:
        switcher = self.switcher
        return switcher.wanted.enabled is not False or switcher.held

    @property
    def stays_on(self) -> bool:
        """Whether a standing request of its own keeps the rail on, with all that it needs."""
        if self.switcher is not self:
            return not self.changes and self.switcher.stays_on
        settled = self.phase is ON and not self.changes and self.config.has_switch
        saved = self.standing.before_sleep
        return settled and self.standing.enabled is True and not (saved and saved.enabled is False)

    @property
    def should_stop(self) -> bool:
        """Whether the rail is to be switched off, once its dependants are off."""
        if not self.can_switch_off:
            return False
        return self.victim_of is not None or not (self.should_run or self.below.staying)

    @property
    def is_stopping_for_fault(self) -> bool:
        """Whether the rail is about to be switched off for a fault, which overrides all else."""
        return self.victim_of is not None and self.switch_works

    @property
    def sole_sensor(self) -> Gauge | None:
        """The voltage sensor, if nothing else says whether the rail regulates."""
        has_other = self.pin or self.has_status or self.watch
        return None if has_other else self.gauges.get("voltage_sensor")

    @property
    def has_witness(self) -> bool:
        """Whether anything can show that the rail regulates. A fault flag cannot."""
        return bool(self.pin or self.has_status or self.watch or self.sole_sensor)

    @property
    def suspect(self) -> bool:
        """Whether a pin of the rail or of a feeder reads bad, and may turn out to be a fault."""
        if self.phase is ON:
            for line in (self.pin, self.flag):
                if line and (line.dropped or line.good is False):
                    return True
        return self.above.suspect

    @property
    def ramping(self) -> bool:
        return bool(self.chip and self.chip.order and type(self.chip.order.task) is Ramp)

    @property
    def error(self) -> VregError | None:
        """Why the rail is unavailable, if it is."""
        for part in self.parts:
            if part.lost:
                return part.error
        if self.switcher is not self and (error := self.switcher.error):
            return error
        if self.above.feed is Feed.LOST and self.switch_on is not False:
            role = "supply" if self.feeder is self.supply else "enabler"
            return Unavailable(f"its {role}, {self.feeder.name}, cannot be reached")
        return None

    @property
    def feeder(self) -> "Rail":
        """The feeder, supply or enabler, whose state determines `above.feed`."""
        return self.feeders[0 if self.above.feed is self.above.input else -1]

    @property
    def public_name(self) -> str:
        """The name to show to clients. A shared line uses the name of its first member."""
        return self.members[0].name if self.members else self.name

    def named(self, error: VregError) -> VregError:
        return error.reworded(f"{self.public_name}: {error}")

    def as_cause(self) -> str:
        if self.members and self.phase is FAULT:
            return self.reason
        failed = self.phase is not OFF or self.latch
        return f"{self.name}, which it needs, {'failed' if failed else 'is off'}"

    def fault(self, text: str) -> RailFault:
        return RailFault(f"{self.public_name}: {text}")

    # Changing what is wanted

    def want(self, **fields: Any) -> None:
        """Change the standing requests."""
        self.standing = self.standing._replace(**fields)
        self.update_wanted()

    def note_found(self, found: Requests) -> None:
        """Tell a sleep that began before the rail was seen what its resume must restore."""
        if (standing := seen(self.standing, found)) != self.standing:
            self.standing = standing
            self.update_wanted()

    def update_wanted(self) -> None:
        wanted = self.standing
        for change in self.changes.values():
            wanted = changed(wanted, change, settled=False)
        before, self.wanted = self.wanted, wanted
        if wanted.options != before.options:
            self.update_options()
        self.touch()

    def update_options(self) -> None:
        """Recompute the rail's options, and which of them the chip implements itself."""
        found, asked = self.found_options or {}, self.wanted.options or {}
        self.options = {**found, **self.config.options, **asked}
        offered = self.config.part.options
        self.chip_options = {k: v for k, v in self.options.items() if v in offered.get(k, ())}

    def supersede(self, requests: Requests, serial: int) -> None:
        """Note that the call `serial` made these requests, so that they override earlier calls."""
        for field, value in zip(Requests._fields, requests, strict=True):
            if value is not None:
                self.serials[field] = max(serial, self.serials.get(field, 0))
        for call, change in self.changes.items():
            if call.serial < serial:
                self.changes[call] = change._replace(requests=change.requests.without(requests))

    # Operations

    def touch(self) -> None:
        """Note a change, so that the rail is decided again, propagated, recorded and published."""
        agenda = self.agenda
        agenda.unpropagated[self] = agenda.touched[self] = None
        agenda.schedule(self)
        self.notify()

    def notify(self) -> None:
        if self.waiters:
            for waiter in self.waiters:
                self.agenda.schedule(waiter)
            self.waiters.clear()
        if self.links:
            for member in self.group:
                self.agenda.schedule(member)

    def wait_for(self, other: "Rail") -> None:
        """Have this rail scheduled when the other rail next changes."""
        if other is not self:
            other.waiters[self] = None

    def wait_until(self, when: float) -> bool:
        """Whether `when` is still in the future. If so, the rail is scheduled at that time."""
        if when <= self.agenda.now:
            return False
        self.agenda.wake(self, when)
        return True

    def enter(self, phase: Phase, reason: str) -> None:
        if phase in (STOPPING, FAULT, STARVED) or (phase is OFF and self.phase is not STOPPING):
            self.down_at = self.agenda.now
        self.phase, self.since, self.reason = phase, self.agenda.now, reason
        self.ready = self.preparing = self.chip_latched = self.awaits_supply = False
        self.was_regulating = self.will_not_stop = False
        self.query_since = self.waiting = None
        self.discharging, self.clocks_awaited_since = False, inf
        self.touch()

    def look_again(self) -> None:
        """Have the rail adopted again, because its switch is not as the daemon left it."""
        if self.phase is not UNKNOWN:
            self.enter(UNKNOWN, "its switch is being read again")

    def give(self, part: Part, task: Task) -> None:
        order = Order(
            self.name, part.key, task, self.agenda.now, self.chip.epoch if self.chip else 0
        )
        part.order, part.halted = order, False
        self.agenda.out.orders.append(order)

    def flip(self, on: bool) -> None:
        """Order the rail's switch on or off."""
        self.switched, self.switched_at, self.parked = None, self.agenda.now, False
        if self.switch:
            self.give(self.switch, Drive(on))
        elif self.chip:
            self.give(self.chip, SetBit(on))

    def halt(self, part: Part | None) -> None:
        """Cut the part's order short. The order still returns a result."""
        if part and part.order and not part.halted:
            part.halted = True
            self.agenda.out.halts.append(part.order)

    def has_read(self, part: Part, since: float) -> bool:
        """Whether the part has been read since `since`, or is stuck. If not, ask for a reading."""
        if part.read_at >= since or part.stuck:
            return True
        if part.asked_at < since:
            part.asked_at = since
            self.agenda.schedule(self)
        return False

    def event(self, kind: str, message: str, **details: str | int) -> None:
        """Report an event. A shared line reports on each member, except for its own switching."""
        if not (self.members and kind in ("enabled", "disabled")):
            for rail in self.members or (self,):
                known = circumstances.of(rail) if kind in circumstances.KINDS else {}
                self.agenda.out.news.append(News(rail.name, kind, message, details | known))
