"""The part of `decide` for a rail that is on its way down."""

from vregd.core import clocks, doubt, enables, faults, heat, kernel, sensors, tree, witnesses
from vregd.core.known import FAULT, OFF, ON, STARTING, STOPPING, Chip, Feed, Gauge, Part
from vregd.core.orders import SetBit
from vregd.core.rail import Rail, every
from vregd.errors import Timeout, VregError
from vregd.text import duration


def drop_needless_stop(rail: Rail) -> None:
    """Cancel a victim's stop if it may not be switched off, or cannot be and the fault is over."""
    cause_is_over = not rail.above.culprit and not rail.wanted.latch and rail.victim_of is not rail
    if not rail.can_switch_off or (cause_is_over and not rail.switch_works):
        rail.victim_of = None
        rail.touch()


def is_next(rail: Rail) -> bool:
    """Whether the rail should stop, its switch works, and its dependants are off."""
    waits = rail.below.running or (rail.below.trailing and not rail.victim_of)
    return rail.should_stop and rail.switch_works and not waits


def is_about_to_follow(rail: Rail) -> bool:
    """Whether the switch that drives the rail's EN is about to be turned off."""
    if not rail.enabler or not (leaving := rail.above.leaving):
        return False
    rail.wait_for(leaving)
    return leaving.phase is not STOPPING and is_next(leaving)


def stop(rail: Rail) -> None:
    part, culprit = rail.switch_part, rail.victim_of
    rail.halt(rail.chip if rail.ramping else None)
    on_its_en = [rail, *tree.followers([rail])]
    if not every(clocks.allow_stop(r, rail) and kernel.allow_stop(r, rail) for r in on_its_en):
        return
    if (part and part.order) or not every(not _clears_bit_first(r, rail) for r in on_its_en):
        return
    if not every(not heat.is_being_asked(each, rail) for each in (rail, *rail.members)):
        return
    if culprit:
        reason = rail.wanted.latch or rail.reason if culprit is rail else culprit.as_cause()
        rail.on_arrival = "", reason
    elif rail.phase is FAULT and not rail.standing.enabled and not rail.actor:
        rail.on_arrival = "", f"failed to start: {rail.reason}"
    else:
        why = f" by {rail.actor}" if rail.actor else ", for nothing needs it any more"
        rail.on_arrival, rail.actor = ("disabled", f"turned off{why}"), ""
    rail.flip(False)
    _begin_stopping(rail, rail.phase is ON)


def follow_enabler(rail: Rail) -> None:
    """Begin to stop a rail whose enabler has taken its EN low."""
    assert rail.enabler
    of_line = rail.enabler.on_arrival if rail.enabler.members else None
    rail.on_arrival = of_line or ("", rail.enabler.as_cause())
    rail.switched, rail.switched_at = None, rail.agenda.now
    _begin_stopping(rail, rail.phase is ON and not rail.above.culprit)


def _begin_stopping(rail: Rail, was_regulating: bool) -> None:
    rail.enter(STOPPING, "being switched off")
    rail.was_regulating = was_regulating


def _clears_bit_first(rail: Rail, switcher: Rail) -> bool:
    """Clear the chip's enable bit before EN falls. Return True while the switch should wait.

    A set bit keeps the chip on whatever its pin says, and with EN low the chip may not answer. The
    switch waits for the bus for at most `QUERY_TIMEOUT`.
    """
    now, chip = rail.agenda.now, rail.chip
    if not chip or not rail.has_en or chip.bit is False or chip.lost or rail.phase is OFF:
        return False
    switcher.wait_for(rail)
    rail.halt(chip if rail.ramping else None)
    if now > rail.head_start + 2 * faults.QUERY_TIMEOUT:
        rail.head_start = now
    if chip.bit_written_at >= rail.head_start:
        return False
    if chip.order is None:
        rail.give(chip, SetBit(False))
    return switcher.wait_until(rail.head_start + faults.QUERY_TIMEOUT)


def while_stopping(rail: Rail) -> None:
    chip = rail.chip
    if rail.enabler and not rail.en_is_low:
        _come_back(rail)
        return
    if rail.is_being_switched or (chip and rail.has_en and _is_clearing_bit(rail, chip)):
        return
    # After a fault the rails that it needs must follow at once, and its witnesses may be wrong.
    if rail.was_regulating and not rail.victim_of and rail.above.input is Feed.UP:
        if (stuck := _still_runs(rail)) is True:
            return
        if stuck:
            _give_up(rail, stuck)
            return
    _finish_stopping(rail)


def _finish_stopping(rail: Rail) -> None:
    kind, reason = rail.on_arrival or ("", rail.reason)
    if kind:
        rail.event(kind, reason)
    now_off(rail, reason)


def _is_clearing_bit(rail: Rail, chip: Chip) -> bool:
    """Clear an enable bit that was still set when EN fell. Return True while the stop must wait."""
    if chip.bit is False or chip.lost:
        return False
    again = rail.will_not_stop and not rail.wait_until(
        chip.bit_written_at + rail.config.poll_interval
    )
    if chip.order is None and (chip.bit_written_at < rail.since or again):
        rail.give(chip, SetBit(False))
    return chip.order is not None and not rail.will_not_stop


def _still_runs(rail: Rail) -> bool | VregError:
    """Return False if the rail is off, True while it may yet go off in time, and then an error."""
    chip, pin, timeout = rail.chip, rail.pin, rail.config.startup_timeout
    witness: Part
    if pin and not pin.lost:
        witness = pin
        if not pin.good:
            return False
    elif chip and rail.has_status:
        witness = chip
        if chip.error:  # EN low may silence it, and `stop_trouble` says if that proves nothing
            return False
        if not rail.has_read(chip, rail.switched_at):  # wait only briefly for the bus
            return rail.wait_until(rail.switched_at + faults.QUERY_TIMEOUT)
        if not (chip.readout and chip.readout.power_good):
            return False
    elif gauge := rail.sole_sensor:
        witness = gauge
        if sensors.shows_off(rail, gauge):
            return False
    elif rail.switch and rail.switch.readback_differs:
        witness = rail.switch
    else:
        return False

    deadline = _fed_until(rail, rail.switched_at) + rail.config.discharge_time + timeout
    if rail.wait_until(deadline) or not rail.has_read(witness, deadline):
        return True
    if isinstance(witness, Gauge) and not sensors.has_sample(rail, witness, deadline):
        return True
    if witness is pin and not witnesses.feeders_confirmed(rail, deadline, rail):
        return True  # the pin floats up if its supply has failed
    if rail.switch and rail.switch.readback_differs:
        return Timeout(f"{rail.name}: {enables.readback_message(rail)}")
    overrides = rail.config.part.bit_overrides_en
    hint = "a high EN pin overrides the enable bit" if overrides else "check bank"
    if rail.has_en:
        hint = f"check {'enabled_by' if rail.config.enabled_by else 'enable_gpio'}"
    if chip and rail.has_en and chip.bit is not False:
        hint = f"its enable bit cannot be cleared: {chip.error}"
    return Timeout(
        f"{rail.name}: still has power-good {duration(timeout)} after it was switched off; {hint}"
    )


def _give_up(rail: Rail, error: VregError) -> None:
    """Report that the rail will not go off. Its switch stays off until the rail is wanted again."""
    rail.obstacle = error
    if not rail.will_not_stop:
        rail.will_not_stop, rail.reason = True, str(error).removeprefix(f"{rail.name}: ")
        rail.event("failed", rail.reason)
        rail.agenda.failures.append((rail, error))
        rail.touch()
    elif rail.should_run and rail.switch_works and _can_be_switched_back(rail):
        rail.flip(True)
        _come_back(rail)


def _come_back(rail: Rail) -> None:
    """Start a rail again that was switched off, but was never seen to go off."""
    doubt.suspect_restart(rail)
    rail.switched_at = rail.agenda.now
    rail.on_arrival, rail.obstacle = ("", "left on, for it could not be turned off"), None
    rail.enter(STARTING, "being switched on again")


def _can_be_switched_back(rail: Rail) -> bool:
    for need in rail.needs:
        rail.wait_for(need)
    part = rail.switch_part
    return all(need.phase is ON for need in rail.needs) and part is not None and not part.order


def _fed_until(rail: Rail, when: float) -> float:
    """Return when the rail loses its input: at `when`, or once its off feeders have discharged."""
    return max([when, *(feeder.off_at for feeder in rail.feeders if feeder.phase is OFF)])


def now_off(rail: Rail, reason: str) -> None:
    if rail.wanted.latch:
        rail.event("latched", f"latched off: {rail.wanted.latch}")
    since = rail.switched_at if rail.phase is STOPPING else rail.agenda.now
    rail.off_at = _fed_until(rail, since) + rail.config.discharge_time
    be_off(rail, reason)


def be_off(rail: Rail, reason: str) -> None:
    rail.victim_of, rail.switched, rail.parked = None, False, False
    rail.tied_fault = rail.output.stopped_by = ""
    rail.output.aim = None
    rail.enter(OFF, reason)
    rail.discharging = rail.off_at > rail.agenda.now
    doubt.went_off(rail)


def lose_supply(rail: Rail) -> None:
    assert rail.supply
    if rail.phase is STOPPING:
        _finish_stopping(rail)
    elif rail.above.gate.is_down:
        follow_enabler(rail)
    else:
        now_off(rail, rail.supply.as_cause())
