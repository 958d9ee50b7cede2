"""The part of `decide` for a rail that is on its way down."""

from vregd.core import doubt, faults, sensors
from vregd.core.known import FAULT, OFF, ON, STARTING, STOPPING, Chip, Feed, Part
from vregd.core.orders import SetBit
from vregd.core.rail import Rail
from vregd.errors import Timeout, VregError
from vregd.text import duration


def spare_if_pointless(rail: Rail) -> None:
    """A victim that could not be switched off need not be, once the fault is over."""
    cause_is_over = not rail.above.culprit and not rail.wanted.latch and rail.victim_of is not rail
    if not rail.can_switch_off or (cause_is_over and not rail.switch_works):
        rail.victim_of = None
        rail.touch()


def stop(rail: Rail) -> None:
    part, chip, culprit = rail.switch_part, rail.chip, rail.victim_of
    rail.halt(chip if rail.ramping else None)
    if (part and part.order) or (chip and rail.switch and _clears_bit_first(rail, chip)):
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
    was_regulating = rail.phase is ON
    rail.enter(STOPPING, "being switched off")
    rail.was_regulating = was_regulating


def _clears_bit_first(rail: Rail, chip: Chip) -> bool:
    """A set enable bit keeps the chip on whatever its pin says, and with EN low it may not answer.

    So the bus gets a head start. The pin does not wait for more than that.
    """
    now = rail.agenda.now
    if chip.bit is False or chip.lost:
        return False
    if now > rail.head_start + 2 * faults.INQUIRY:
        rail.head_start = now
    if chip.bit_written_at >= rail.head_start:
        return False
    if chip.order is None:
        rail.give(chip, SetBit(False))
    return rail.wait_until(rail.head_start + faults.INQUIRY)


def while_stopping(rail: Rail) -> None:
    chip = rail.chip
    if rail.is_being_switched or (chip and rail.switch and _is_clearing_bit(rail, chip)):
        return
    # After a fault the rails that it needs must follow at once, and its witnesses may be wrong.
    if rail.was_regulating and not rail.victim_of and rail.above.feed is Feed.UP:
        if (stuck := _still_runs(rail)) is True:
            return
        if stuck:
            _give_up(rail, stuck)
            return
    kind, reason = rail.on_arrival or ("", rail.reason)
    if kind:
        rail.event(kind, reason)
    now_off(rail, reason)


def _is_clearing_bit(rail: Rail, chip: Chip) -> bool:
    """If the bit could not be cleared before the pin fell, it is tried again."""
    if chip.bit is False or chip.lost:
        return False
    again = rail.will_not_stop and not rail.wait_until(
        chip.bit_written_at + rail.config.poll_interval
    )
    if chip.order is None and (chip.bit_written_at < rail.since or again):
        rail.give(chip, SetBit(False))
    return chip.order is not None and not rail.will_not_stop


def _still_runs(rail: Rail) -> bool | VregError:
    """True while it may yet go off in time, and an error after that."""
    chip, pin, timeout = rail.chip, rail.pin, rail.config.startup_timeout
    witness: Part
    if pin and not pin.lost:
        witness = pin
        if not pin.good:
            return False
    elif chip and rail.readable:
        witness = chip
        if chip.error:  # EN low may silence it, and `Rail.bit_trouble` says if that proves nothing
            return False
        if not rail.has_read(chip, rail.switched_at):  # its pin waits for no bus
            return rail.wait_until(rail.switched_at + faults.INQUIRY)
        if not (chip.readout and chip.readout.power_good):
            return False
    elif gauge := rail.sole_sensor:
        witness, timeout = gauge, timeout + sensors.LAG
        if not rail.has_read(gauge, rail.switched_at):
            return True
        if gauge.value is None or not sensors.fits(rail, gauge.value):
            return False
    else:
        return False

    deadline = rail.switched_at + timeout
    if rail.wait_until(deadline) or not rail.has_read(witness, deadline):
        return True
    hint = "check enable_gpio" if rail.switch else "a high EN pin overrides the enable bit"
    if chip and rail.switch and chip.bit is not False:
        hint = f"its enable bit cannot be cleared: {chip.error}"
    return Timeout(
        f"{rail.name}: still has power-good {duration(timeout)} after it was switched off; {hint}"
    )


def _give_up(rail: Rail, error: VregError) -> None:
    """It stays switched off in case it does go off, until it is wanted again."""
    rail.obstacle = error
    if not rail.will_not_stop:
        rail.will_not_stop, rail.reason = True, str(error).removeprefix(f"{rail.name}: ")
        rail.event("failed", rail.reason)
        rail.agenda.mishaps.append((rail, error))
        rail.touch()
    elif rail.should_run and rail.switch_works and _can_be_switched_back(rail):
        doubt.suspect_restart(rail)
        rail.on_arrival, rail.obstacle = ("", "left on, for it could not be turned off"), None
        rail.flip(True)
        rail.enter(STARTING, "being switched on again")


def _can_be_switched_back(rail: Rail) -> bool:
    for need in rail.needs:
        rail.wait_for(need)
    part = rail.switch_part
    return all(need.phase is ON for need in rail.needs) and part is not None and not part.order


def now_off(rail: Rail, reason: str) -> None:
    if rail.wanted.latch:
        rail.event("latched", f"latched off: {rail.wanted.latch}")
    rail.victim_of, rail.switched, rail.parked = None, False, False
    rail.enter(OFF, reason)
    doubt.went_off(rail)


def lose_supply(rail: Rail) -> None:
    assert rail.supply
    own = rail.on_arrival if rail.phase is STOPPING else None
    now_off(rail, own[1] if own else rail.supply.as_cause())
