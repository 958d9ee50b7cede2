"""Turns results and edges into what is known of a rail. `decide` then acts on that."""

from collections.abc import Iterable
from math import inf
from typing import Any

from vregd.chips.part import Readout
from vregd.core import clocks, doubt, kernel, readouts, sensors, signals, ties, tree
from vregd.core.known import (
    OFF,
    ON,
    STARTING,
    STOPPING,
    UNKNOWN,
    Chip,
    Clock,
    Feed,
    Gauge,
    Part,
    Pin,
    Switch,
    Watch,
)
from vregd.core.orders import (
    Drive,
    Inspect,
    Order,
    Probe,
    Ramp,
    Ramped,
    Result,
    Sensed,
    SetBit,
    Unrecorded,
)
from vregd.core.rail import Rail
from vregd.errors import IO, VregError
from vregd.hardware import Edge


def take_result(rail: Rail, part: Part, result: Result) -> None:
    order, error = result.order, result.error
    value: Any = result.value
    was_halted, part.order, part.halted = part.halted, None, False
    if isinstance(part, Chip):
        _chip_result(rail, part, order, value, error, was_halted)
    elif isinstance(part, Clock):
        _note_reading(rail, part, order)
        clocks.take_result(rail, part, result, was_halted)
    elif isinstance(part, Gauge):
        _note_reading(rail, part, order)
        if not was_halted:  # a reading that comes after its time-out is too old to count
            sensors.take_reading(rail, part, value, error)
    else:
        _note_reading(rail, part, order)
        if error or value is not None:
            part.error, part.lost = error, error is not None
        if isinstance(part, Switch):
            _switch_result(rail, part, order, value)
        elif isinstance(part, Pin):
            _pin_result(rail, part, order, value)
        elif isinstance(part, Watch) and value:
            kernel.take_state(rail, part, value)
    rail.touch()


def take_stall(rail: Rail, part: Part, error: VregError | None) -> None:
    """Note that the part's device has timed out or, if `error` is None, that it has responded."""
    part.stuck = error is not None
    if error is None:
        if not isinstance(part, Gauge):
            rail.has_read(part, rail.agenda.now)
    elif isinstance(part, Gauge):
        rail.halt(part)
        sensors.take_reading(rail, part, None, error)
    elif isinstance(part, Clock):
        rail.halt(part)
        clocks.fail(rail, part, error)
    else:
        part.error, part.lost = error, True
        rail.halt(part)
        if rail.is_being_switched and part is rail.switch_part:
            rail.look_again()
            if rail.chip and part is rail.chip:
                rail.chip.readout = None
    rail.touch()


def _note_reading(rail: Rail, part: Part, order: Order) -> None:
    part.read_at, part.polled_at = order.time, rail.agenda.now


# The switch


def _switch_result(rail: Rail, switch: Switch, order: Order, on: bool | None) -> None:
    if on is None and not isinstance(order.task, Drive):
        return  # assume that the line is unchanged until it can be read again
    before, switch.reads_on = switch.reads_on, on
    if isinstance(order.task, Drive) and on is not None:
        switch.on = order.task.on
        _note_switched(rail, order, switch.on)
    elif on is None or (on != before and on != switch.on):
        switch.on = on
        rail.look_again()
    elif on != before and rail.phase in (STARTING, STOPPING):  # the line was slow to follow
        rail.switched_at = rail.agenda.now


def _note_switched(rail: Rail, order: Order, on: bool) -> None:
    signals.note_switch(rail, on, order.time)
    if rail.phase is not OFF:
        rail.switched_at = rail.agenda.now
        if rail.phase is UNKNOWN and not on:  # the line was stuck, and has only now been opened
            rail.off_at = rail.agenda.now + rail.config.discharge_time
        for member in () if on else rail.members:
            if member.phase is OFF and any(each.watch for each in tree.feeding(member)):
                # The kernel may have turned its supply on again, so it may have run until now.
                member.off_at = rail.agenda.now + member.config.discharge_time
                member.touch()
    elif not rail.cut_off:  # its supply has come on before its switch could be opened
        rail.off_at = rail.agenda.now + rail.config.discharge_time
        rail.discharging = rail.config.discharge_time > 0
        for lower in tree.followers([rail]):  # these may have come on too
            lower.off_at = rail.off_at + lower.config.discharge_time
            lower.touch()


# The chip


def _chip_result(
    rail: Rail, chip: Chip, order: Order, value: Any, error: VregError | None, was_halted: bool
) -> None:
    task, stale = order.task, order.epoch < chip.reset_epoch
    if isinstance(task, Probe):
        if value:
            doubt.kept_answering(chip, task.since)
        return
    if isinstance(readout := value.readout if isinstance(task, Ramp) else value, Readout):
        readouts.report_flags(rail, chip, readout)
    if isinstance(task, Ramp):
        _ramp_result(rail, chip, order, task, value)
    if isinstance(error, Unrecorded):
        chip.unrecorded, chip.polled_at = IO(f"{rail.name}: {error}"), rail.agenda.now
    elif error:
        _note_reading(rail, chip, order)
        chip.readout = None
        # A lost chip that is silent stays lost. For any other silent chip, `decide` judges whether
        # the silence means that it is lost.
        chip.lost = (chip.lost and isinstance(chip.error, IO)) or not isinstance(error, IO)
        chip.error = error
    elif isinstance(task, Inspect) and not was_halted and not stale:
        is_first, last_read_at = chip.readout is None, chip.read_at
        _note_reading(rail, chip, order)
        chip.error, chip.lost = None, False
        if value:
            readouts.take_readout(rail, chip, value)
            signals.note_readout(rail, is_first, last_read_at)
        elif task.options is not None and order.epoch == chip.epoch:
            chip.given = task.options
    if isinstance(task, SetBit):
        _bit_result(rail, chip, order, value)


def _bit_result(rail: Rail, chip: Chip, order: Order, on: bool | None) -> None:
    chip.bit, chip.bit_written_at = on, rail.agenda.now
    if on is not None:
        chip.error, chip.lost = None, False
    if rail.config.software_enable:
        if on is not None:
            _note_switched(rail, order, on)
        elif rail.phase is not OFF and rail.above.feed is Feed.UP:
            chip.lost = chip.error is not None
            rail.look_again()


def take_progress(rail: Rail, chip: Chip, order: Order, task: Ramp, progress: Ramped) -> None:
    times = progress.times
    if order.epoch < chip.reset_epoch or len(times) == chip.steps_seen:
        return
    if chip.assumed:
        signals.note_measured(rail)
    for index in range(chip.steps_seen, len(times)):
        rail.trace.note("voltage", task.steps[index].level.voltage, times[index])
    chip.steps_seen = len(times)
    chip.level, chip.pending = task.steps[len(times) - 1].level, None
    chip.assumed = chip.guessed = False
    if order.epoch == chip.epoch:
        chip.doubted_since = None


def _ramp_result(rail: Rail, chip: Chip, order: Order, task: Ramp, ramped: Ramped) -> None:
    take_progress(rail, chip, order, task, ramped)
    count, chip.steps_seen = len(ramped.times), 0
    chip.ready_at = max(chip.ready_at, ramped.ready_at + _settling_left(rail, task, ramped))
    if ramped.bit_cleared:
        chip.bit = False
    if order.epoch < chip.reset_epoch:
        return
    if ramped.in_doubt and task.steps[count].level != chip.level:
        chip.pending = task.steps[count]
        if rail.readable:  # makes `decide` read the chip's voltage
            chip.doubted_since = rail.agenda.now
    if ramped.readout:
        _note_reading(rail, chip, order)
        readouts.take_readout(rail, chip, ramped.readout)
        if count and ramped.readout.power_good:
            rail.agenda.failures.append((rail, rail.fault("the chip restarted during the ramp")))
    elif count == len(task.steps):
        chip.read_at = order.time if rail.readable else chip.read_at
    if rail.phase is OFF:
        doubt.went_off(rail)  # it has stayed off, so whatever was written is gone


def _settling_left(rail: Rail, task: Ramp, ramped: Ramped) -> float:
    """Return the settling time that is still due after a ramp that ended early.

    Only the wait of a ramp's last step includes the settling time.
    """
    written = len(ramped.times) + ramped.in_doubt
    if not 0 < written < len(task.steps):
        return 0.0
    old = task.steps[written - 2].level if written > 1 else task.start
    change = task.steps[written - 1].level.voltage - old.voltage if old else 0
    return rail.pace.settling_us(change) / 1e6


# The power-good pin and the fault flag


def _pin_result(rail: Rail, pin: Pin, order: Order, sensed: Sensed | None) -> None:
    if sensed is None:
        if pin.lost:
            lose_pin(rail, pin, pin.error)
        return
    pin.polled = sensed.polled
    if sensed.good is not None and pin.seen_at <= order.time:  # no edge has overtaken the reading
        seen_at, pin.seen_at = pin.seen_at, order.time
        if pin.good is None:
            pin.good = sensed.good
        elif sensed.good != pin.good:
            # The pin changed at an unknown time since its last reading. Assume the longest gap.
            _edge(rail, pin, rail.agenda.now if sensed.good else seen_at, sensed.good, False)
    if pin.good is False and order.time >= pin.decided_at:
        pin.dropped = True


def lose_pin(rail: Rail, pin: Pin, error: VregError | None) -> None:
    pin.error, pin.lost, pin.polled = error, True, True
    pin.forget_level()
    rail.touch()


def take_edges(rail: Rail, pin: Pin, edges: Iterable[Edge]) -> None:
    for when, good, after_gap in edges:
        if after_gap:
            _lose_edges(rail, pin)
        if when >= pin.seen_at:
            pin.seen_at = when
            _edge(rail, pin, when, good, timed=True)
            rail.touch()


def _lose_edges(rail: Rail, pin: Pin) -> None:
    """Handle lost edges. They do not prove a fault, but they may have hidden a restart."""
    pin.lost_edges = pin.lost_edges or rail.phase is not OFF
    if _shows_restarts(rail, pin):
        _suspect_restarts(rail, -inf, inf)


def _shows_restarts(rail: Rail, pin: Pin) -> bool:
    """Whether a gap on this pin may mean that the chip restarted.

    Before adoption a tied pin counts too, as it may show a restart from when no daemon was running.
    """
    return pin is rail.pin or (pin is rail.power_good and rail.phase is UNKNOWN)


def _edge(rail: Rail, pin: Pin, when: float, good: bool, timed: bool) -> None:
    config, agenda = rail.config, rail.agenda
    if good == pin.good:
        if good:  # too short for the interrupt handler to see the line low
            _glitch(rail, pin, 0.0)
        return
    pin.good = good
    is_power_good = _shows_restarts(rail, pin)
    if is_power_good:
        shown = good and rail.above.feed is Feed.UP and rail.phase is not OFF
        # If the rail starts with its feeder, the edge may be older than the report of that start.
        shown_at = max(when, rail.since) if shown and rail.phase is STARTING else when
        rail.trace.note("power_good", shown, shown_at if timed else agenda.now)
    elif pin is rail.flag:
        rail.trace.note("fault_flag", not good, when if timed else agenda.now)
    if not good:
        pin.fell_at = when
        pin.decided_at = (when if timed else agenda.now) + config.debounce
        if is_power_good and rail.chip and not rail.readable:
            rail.chip.epoch += 1  # records the doubt, in case the daemon dies now
        return
    pin.rose_at, length = when, when - pin.fell_at
    if length == inf and ties.is_due_to_a_start(rail, when):
        is_power_good = False
    # The monotonic clock stands still in suspend, so there the length says nothing.
    if is_power_good and (agenda.asleep or length >= config.timing.shortest_start):
        _suspect_restarts(rail, -inf if agenda.asleep else pin.fell_at, length)
    if timed and length >= config.debounce:
        pin.dropped = True
    elif not pin.dropped:
        _glitch(rail, pin, length)


def _suspect_restarts(rail: Rail, since: float, length: float) -> None:
    """Suspect a restart of the rail after a power-good gap, and of the chips that it feeds."""
    doubt.suspect_restart(rail, since)
    config = rail.config
    if rail.phase in (ON, UNKNOWN) and length >= (config.timing.shortest_start or config.debounce):
        for fed in tree.fed_by(rail):
            if fed is not rail and not (fed.pin and fed.adopted and not fed.pin.polled):
                doubt.suspect_restart(fed, since)


def _glitch(rail: Rail, pin: Pin, length: float) -> None:
    """Count a glitch. If several rails' pins are tied, only the first rail counts it."""
    counts = pin is rail.flag or (
        pin is rail.pin and all(r.position > rail.position for r in rail.tied)
    )
    if counts and rail.phase is ON and rail.above.feed is Feed.UP and not rail.victim_of:
        pin.glitches, pin.glitch_length = pin.glitches + 1, length
