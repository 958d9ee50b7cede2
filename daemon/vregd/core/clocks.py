"""Keeps each clock's ceiling at the highest operating point that its rail's voltage supports.

A ceiling is lowered at once, but raised only while the voltage is steady. A downward ramp waits
until each clock has its new ceiling and is seen to run within it. So whenever the daemon dies, it
leaves a safe pair of voltage and frequency.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from math import inf
from typing import cast

from vregd.chips.part import Control
from vregd.core import trace, tree, witnesses
from vregd.core.known import OFF, ON, STARTING, UNKNOWN, Chip, Clock, Feed
from vregd.core.orders import Cap, Ramp, ReadClock, Result
from vregd.core.rail import Rail, every
from vregd.core.ramp import Level, Step
from vregd.errors import Timeout, VregError
from vregd.hardware import ClockState
from vregd.names import CEILING
from vregd.text import duration, hertz, volts

#: Stands for the voltage of a rail that is in doubt, in fault or off. It allows only the lowest
#: operating point.
NO_VOLTAGE = 0


def update_ceilings(rail: Rail) -> bool:
    """Set the ceilings of the rail's clocks, as the last step of `decide`.

    Return True if each ceiling is at its target or cannot be written.
    """
    voltage, chip = _guaranteed_voltage(rail), rail.output
    is_still = (rail.settled or rail.obstacle or rail.lowering_to) and not rail.ramping
    is_steady = bool(is_still) and not rail.wait_until(chip.ready_at)
    is_coming = rail.preparing or rail.above.feed is Feed.COMING
    if not (rail.lowering_to or is_coming or _is_going_off(rail)):
        rail.clocks_awaited_since = inf
    return every(_update_ceiling(rail, clock, voltage, is_steady) for clock in rail.clocks)


def _guaranteed_voltage(rail: Rail) -> int | None:
    """Return the lowest voltage that the rail has or is about to have. None during adoption."""
    chip, gauge, feed = rail.output, rail.gauges.get("voltage_sensor"), rail.above.feed
    if rail.error or _is_going_off(rail):
        return NO_VOLTAGE
    if rail.phase is UNKNOWN:
        return NO_VOLTAGE if rail.adopted else None
    if rail.phase is STARTING and not any(clock.asked for clock in rail.clocks):
        is_bad = (rail.pin and rail.pin.good is False) or witnesses.chip_trouble(rail)
        return NO_VOLTAGE if is_bad else None
    if rail.phase is not ON or feed not in (Feed.UP, Feed.RISING, Feed.UNSEEN):
        return NO_VOLTAGE
    if witnesses.loss(rail) or witnesses.is_silent(rail) or (gauge and gauge.mismatch):
        return NO_VOLTAGE
    if chip.pending or chip.guessed or chip.suspected_at is not None:
        return NO_VOLTAGE
    if rail.readable and (chip.doubted_since is not None or not chip.readout):
        return NO_VOLTAGE
    voltages = [chip.level.voltage, rail.lowering_to or inf]
    if chip.order and isinstance(chip.order.task, Ramp):
        voltages += (step.level.voltage for step in chip.order.task.steps[chip.steps_seen :])
    if rail.agenda.asleep:
        voltages.append(in_suspend(rail))
    if rail.agenda.exiting or rail.agenda.shutting_down:
        voltages.append(when_abandoned(rail))
    return int(min(voltages))


def in_suspend(rail: Rail) -> float:
    """Return the voltage that system suspend may force on the rail, or else infinity."""
    return _forced(rail, lambda control: control.asleep)


def when_abandoned(rail: Rail) -> float:
    """Return the voltage that the rail may fall to when the service stops, or else infinity."""
    return _forced(rail, lambda control: control.abandoned)


def _forced(rail: Rail, voltage_of: Callable[[Control], int | None]) -> float:
    own = voltage_of(rail.output.control)
    fed = voltage_of(rail.supply.output.control) if rail.supply else None
    through_supply = inf if fed is None else max(fed - (rail.config.dropout or 0), NO_VOLTAGE)
    return min(inf if own is None else own, through_supply)


def _is_going_off(rail: Rail) -> bool:
    if not rail.should_stop and not rail.above.leaving:
        return False
    switchers = (rail,) if rail.can_switch_off else tree.feeding(rail)
    return any(each.should_stop and each.switch_works for each in switchers)


def _update_ceiling(rail: Rail, clock: Clock, voltage: int | None, is_steady: bool) -> bool:
    ceiling = _ceiling(rail, clock, voltage, is_steady)
    if voltage is not None and clock.at_most > clock.config.ceiling(voltage) and _descends(rail):
        rail.halt(rail.chip)  # another program has raised the ceiling under the ramp
    is_due = clock.capped_at < clock.awaited
    is_passed = clock.at_most > ceiling and not clock.error
    must_write = bool(ceiling) and (ceiling != clock.asked or is_due or is_passed)
    if clock.order:
        if must_write and ceiling != clock.asked:
            rail.halt(clock if isinstance(clock.order.task, Cap) else None)
    elif clock.stuck:
        pass
    elif must_write:
        # Wait for a clock that has just failed only if something is waiting for its result.
        _cap(rail, clock, ceiling, clock.config.timeout if is_due or not clock.error else 0.0)
    elif clock.asked_at > clock.read_at or not rail.wait_until(
        clock.polled_at + rail.config.poll_interval
    ):
        if clock.error and ceiling:
            _cap(rail, clock, ceiling, 0.0)
        else:
            rail.give(clock, ReadClock())
    is_there = voltage is not None and ceiling == clock.config.ceiling(voltage)
    return clock.stuck or (is_there and not must_write and not _is_following(clock))


def _ceiling(rail: Rail, clock: Clock, voltage: int | None, is_steady: bool) -> int:
    """Return the ceiling that the clock should have now. 0 means to leave it as it was found."""
    if voltage is None:
        return clock.asked
    carried, chip = clock.config.ceiling(voltage), rail.output
    may_rise = is_steady and (not rail.readable or chip.read_at >= rail.agenda.woke_at)
    if may_rise or voltage == NO_VOLTAGE:
        return carried
    if clock.asked:
        return min(carried, clock.asked)
    return carried if carried < clock.at_most < inf else 0


def _cap(rail: Rail, clock: Clock, ceiling: int, patience: float) -> None:
    clock.asked = ceiling
    rail.give(clock, Cap(ceiling, patience))


def _is_following(clock: Clock) -> bool:
    task = clock.order and clock.order.task
    return isinstance(task, Cap) and task.patience > 0 and not clock.stuck


def _descends(rail: Rail) -> bool:
    chip = rail.output
    if not chip.order or not isinstance(task := chip.order.task, Ramp):
        return False
    return is_descent(chip, task.steps[chip.steps_seen :])


def is_descent(chip: Chip, steps: Sequence[Step]) -> bool:
    """Whether one of these writes would lower the chip."""
    levels = max(chip.places), *(step.level for step in steps)
    return any(new.voltage < old.voltage for old, new in pairwise(levels))


# What must wait for the clocks


def _has_come_down(rail: Rail, clock: Clock, voltage: int, since: float) -> bool | VregError:
    """Whether the clock was seen to be slow enough for `voltage`, under a recent ceiling.

    A ceiling written before `since` does not count. Another program may have raised it, and a
    thermal limit would hide that from a reading.
    """
    if not clock.stuck and clock.capped_at < since:
        if clock.awaited < since:
            clock.awaited = since
            rail.agenda.schedule(rail)
        return False
    if _is_following(clock):
        return False
    return clock.error or clock.at_most <= clock.config.ceiling(voltage)


def _await(rail: Rail, voltage: int) -> dict[Clock, bool | VregError]:
    """Ask each clock to slow down for `voltage`, and return each clock's verdict so far."""
    since = rail.clocks_awaited_since = min(rail.clocks_awaited_since, rail.agenda.now)
    verdicts = {clock: _has_come_down(rail, clock, voltage, since) for clock in rail.clocks}
    if False not in verdicts.values():  # reread the fast clocks after the slowest answers
        last = max(clock.answered_at for clock in rail.clocks)
        for clock in rail.clocks:
            if clock.answered_at < last and not clock.error and not rail.has_read(clock, last):
                verdicts[clock] = False
    return verdicts


def _is_too_fast(clock: Clock, voltage: int) -> bool:
    """Whether the clock may be running faster than `voltage` supports.

    A clock that has never answered does not count: its driver may load late, or may need the rail.
    """
    is_absent = clock.at_most == inf and not clock.stuck
    return clock.at_most > clock.config.ceiling(voltage) and not is_absent


def _blame(rail: Rail, what: str, clock: Clock, error: VregError) -> VregError:
    return type(error)(f"{rail.name}: {what}, for {clock.key} {error}")


def allow_ramp(rail: Rail, chip: Chip, steps: Sequence[Step], goal: Level) -> bool:
    """Whether the clocks allow these writes now.

    If not, either their ceilings are being lowered, or this sets the rail's obstacle.
    """
    descends = is_descent(chip, steps)
    may_descend = chip.assumed and not chip.guessed  # it may really be higher
    if not descends and not may_descend:
        return True
    if rail.wait_until(chip.ready_at):
        return False
    rail.lowering_to = min(goal, *(step.level for step in steps)).voltage
    verdicts = _await(rail, rail.lowering_to)
    for clock, verdict in verdicts.items():
        if isinstance(verdict, VregError) and (descends or _is_too_fast(clock, rail.lowering_to)):
            rail.obstacle = chip.move_error = _blame(rail, "cannot be lowered", clock, verdict)
            return False
    return False not in verdicts.values()


def allow_stop(rail: Rail, switcher: Rail) -> bool:
    """Whether the rail's clocks have had time to slow down. A stop for a fault does not wait."""
    if not rail.clocks or switcher.victim_of or rail.phase is OFF or not _is_going_off(rail):
        return True
    switcher.wait_for(rail)
    return False not in _await(rail, NO_VOLTAGE).values()


def allow_start(rail: Rail, switcher: Rail) -> bool:
    """Whether the rail's clocks are at their lowest points, since it may start at any voltage."""
    if not rail.clocks or rail.phase is not OFF:
        return True
    switcher.wait_for(rail)
    verdicts = _await(rail, NO_VOLTAGE)
    for clock, verdict in verdicts.items():
        if isinstance(verdict, VregError) and _is_too_fast(clock, NO_VOLTAGE):
            switcher.obstacle = _blame(rail, "cannot start", clock, verdict)
            return False
    return False not in verdicts.values()


def are_safe(rail: Rail, since: float) -> bool | VregError:
    """An aim: no clock can be running faster than the rail's guaranteed voltage supports."""
    if (voltage := _guaranteed_voltage(rail)) is None:
        return False
    for clock in rail.clocks:
        verdict = _has_come_down(rail, clock, voltage, since)
        if verdict is False:
            return False
        if isinstance(verdict, VregError) and clock.at_most > clock.config.ceiling(voltage):
            return _blame(rail, "may be undervolted", clock, verdict)
    return True


# Results


def take_result(rail: Rail, clock: Clock, result: Result, was_halted: bool) -> None:
    order, error, before = result.order, result.error, clock.ceiling
    task, state = order.task, cast(ClockState | None, result.value)
    if isinstance(task, Cap):
        clock.ceiling = task.hertz if state else 0 if error else clock.ceiling
        if not state and not error:  # it was halted before it began
            clock.asked = clock.ceiling
        else:
            clock.seen = max(clock.seen, task.hertz)
            if task.patience and not was_halted:
                clock.capped_at, clock.answered_at = order.time, rail.agenda.now
        signal = CEILING + clock.config.name
        rail.trace.note(signal, clock.ceiling or trace.UNKNOWN, rail.agenda.now)
    if error:
        fail(rail, clock, type(error)(f"cannot be reached: {error}"))
    if not state:
        return
    clock.seen = max(clock.ceiling, *state)
    if isinstance(task, ReadClock) and 0 < clock.ceiling < state.ceiling:
        message = (
            f"another program has raised the ceiling of {clock.key} to {hertz(state.ceiling)}; "
            f"putting it back to {hertz(clock.ceiling)}"
        )
        _report(rail, clock, "raised", message)
    if isinstance(task, Cap) and clock.at_most > task.hertz:
        if task.patience and not was_halted:
            fail(rail, clock, _lag(clock, task.hertz, state))
        elif not isinstance(clock.error, Timeout):
            clock.error = None  # it answers again, but has not had time to slow down
    elif clock.error:
        # A clock that failed to slow down has not recovered merely by fitting a higher ceiling.
        if clock.ceiling <= before or not isinstance(clock.error, Timeout):
            _report(rail, clock, "ok", f"{clock.key} follows its ceiling again")
        clock.error = None


def _report(rail: Rail, clock: Clock, condition: str, message: str) -> None:
    rail.event("clock", message, Clock=clock.config.name, Condition=condition)


def _lag(clock: Clock, ceiling: int, state: ClockState) -> Timeout:
    return Timeout(
        f"has not come down to {hertz(ceiling)} within {duration(clock.config.timeout)}: it runs "
        f"at {hertz(state.frequency)}, under a ceiling of {hertz(state.ceiling)}; check its "
        "driver, and that the kernel offers a frequency that low"
    )


def fail(rail: Rail, clock: Clock, error: VregError) -> None:
    """Note that a clock has failed. Its rail stays available, and can rise but not fall."""
    if not clock.error:
        _report(rail, clock, "failed", f"{clock.key} {error}")
    clock.error = error


def report_shortfall(rail: Rail, chip: Chip) -> None:
    """Report each clock whose lowest point needs more than the voltage of this parked rail."""
    for clock in rail.clocks:
        if chip.level.voltage < (needed := clock.config.points[0][1]):
            message = (
                f"found at {volts(chip.level.voltage)}, and the lowest point of {clock.key} takes "
                f"{volts(needed)}; set a voltage, or give default_voltage"
            )
            _report(rail, clock, "undervolted", message)
