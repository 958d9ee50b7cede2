"""The part of `decide` for a rail that is off, or on its way up."""

from math import inf

from vregd.core import (
    clocks,
    doubt,
    enables,
    faults,
    polling,
    sensors,
    stopping,
    ties,
    tree,
    voltage,
    witnesses,
)
from vregd.core.known import FAULT, OFF, ON, STARTING, STOPPING, UNKNOWN, Feed
from vregd.core.orders import Drive, SetBit
from vregd.core.rail import Rail, every
from vregd.core.wanted import Requests
from vregd.errors import IO, Timeout, Unavailable, VregError
from vregd.text import duration


def while_off(rail: Rail) -> None:
    was_preparing, rail.preparing = rail.preparing, False
    was_waiting, rail.waiting = rail.waiting, None
    feed = rail.above.feed
    if rail.discharging and not rail.wait_until(rail.off_at):
        rail.discharging = False
        rail.touch()
    if feed is not Feed.UP or not rail.config.software_enable:
        doubt.expect_silence(rail)
    if rail.config.reset_may_enable and rail.unpowered and rail.output.bit is not None:
        doubt.went_off(rail)  # it may come on with its supply
        rail.touch()
    if rail.watch and not rail.switch_on:
        rail.obstacle = rail.fault("the kernel has it off; it comes on when a driver asks for it")
    elif rail.switch_on and not rail.can_switch_off:
        if feed in (Feed.RISING, Feed.UP, Feed.FAILED):
            of_line = rail.switcher.on_arrival if rail.switcher is not rail else None
            of_line = ("enabled", "turned on by the kernel") if rail.watch else of_line
            come_up_with_supply(rail, of_line or ("", "started"))
        else:
            for feeder in rail.feeders:
                _is_good(feeder, rail)  # only to set the rail's obstacle
            if rail.en_is_low:
                keep_bit_clear(rail)
    elif _is_still_switched_on(rail):
        pass
    elif _has_come_on(rail):
        rail.enter(UNKNOWN, "it seems to have come on, and is being looked at")
    elif rail.should_run and not rail.wanted.latch and _may_start(rail, was_preparing):
        rail.preparing = True
        if was_preparing and _neighbours_are_ready(rail):
            _start(rail)
    else:
        _end_query(rail)
        _is_configured_while_off(rail)
    if (rail.preparing, rail.waiting) != (was_preparing, was_waiting):
        rail.touch()


def _end_query(rail: Rail) -> None:
    """Make a later start read the needed rails afresh, unless a silence is being judged."""
    if not (rail.config.software_enable and witnesses.is_silent(rail)):
        rail.query_since = None


def _is_still_switched_on(rail: Rail) -> bool:
    """Whether an off rail's switch is on. If so, turn it off, or the rail would start too early."""
    switch, chip, culprit = rail.switch, rail.chip, rail.above.culprit
    # A supply that the daemon switches gives notice before it comes on. A kernel rail does not.
    if not rail.can_switch_off or (
        rail.above.feed is Feed.DOWN and not (culprit and culprit.watch)
    ):
        return False
    if switch and switch.on:
        if switch.order is None and not switch.lost and not _victims_go_first(rail):
            rail.give(switch, Drive(False))
        return True
    keep_bit_clear(rail)
    return bool(rail.config.software_enable and chip and chip.bit and not rail.unpowered)


def _victims_go_first(rail: Rail) -> bool:
    """Whether a rail that needs this one has yet to be switched off for a fault."""
    for lower in tree.downward(rail.dependants):
        if lower.is_stopping_for_fault and lower.switch_on:
            rail.wait_for(lower)
            return True
    return False


def keep_bit_clear(rail: Rail) -> None:
    chip = rail.chip
    if not chip or chip.bit is False or rail.unpowered:
        return
    free = chip.order is None and not chip.stuck
    if free and not (
        chip.error and rail.wait_until(chip.bit_written_at + rail.config.poll_interval)
    ):
        rail.give(chip, SetBit(False))


def _has_come_on(rail: Rail) -> bool:
    pin, chip = rail.pin, rail.chip
    if chip and rail.config.reset_may_enable:
        if pin and pin.good and pin.rose_at > rail.since and not rail.unpowered:
            rail.has_read(chip, pin.rose_at)  # if a restart has set its bit, that is cleared
        return False
    if rail.wanted.latch or (chip and chip.bit is not False):
        return False
    if pin:  # the pin floats high when a supply fails
        return bool(pin.good and pin.rose_at > rail.since and not rail.supply)
    late = chip and chip.read_at > rail.since + rail.config.startup_timeout
    return bool(late and witnesses.status(rail) and not rail.should_run)


def _may_start(rail: Rail, was_preparing: bool) -> bool:
    above = rail.above
    needs_are_good = every(_is_good(need, rail) for need in rail.needs)
    # A need that is coupled with the rail may be moving only to make room for it.
    if not was_preparing and any(not need.settled and not need.obstacle for need in rail.needs):
        needs_are_good = False
    if blocker := above.culprit or above.leaving:
        rail.obstacle = rail.obstacle or rail.fault(f"cannot start, for {_as_obstacle(blocker)}")
    rail.obstacle = faults.overstressed(rail) or rail.obstacle
    starting = tree.with_followers([rail])
    rail.obstacle = rail.obstacle or voltage.start_conflict(starting)
    if rail.obstacle or rail.error or not needs_are_good:
        return False
    # Coupled rails start in the order for which the call has found room.
    ahead = [other for other in rail.group if other.position < rail.position and other.phase is OFF]
    for leader in rail.leaders + ahead:
        if _is_coming(leader, rail):
            rail.waiting = inf, f"{leader.name}, which it starts after"
            return False
    return _has_waited(rail, starting)


def _is_coming(leader: Rail, rail: Rail) -> bool:
    """Whether a rail that this one starts after is on its way up, with nothing in its way."""
    rail.wait_for(leader)
    if faults.trouble(leader) or leader.obstacle:
        return False
    if leader.phase in (OFF, STOPPING):
        return leader.should_run
    return not leader.ready and not leader.should_stop


def _has_waited(rail: Rail, starting: list[Rail]) -> bool:
    """Whether its start_delay has passed, and the min_off_time of each rail that starts with it."""
    config, waits = rail.config, []
    for each in starting:
        if each.phase is OFF:
            whose = "" if each is rail else f" of {each.name}"
            what = f"the min_off_time{whose}, {duration(each.config.min_off_time)},"
            waits.append((each.off_at + each.config.min_off_time, what))
        elif each.cut_off and not (each.will_not_stop or each.error):  # it is not off yet
            rail.wait_for(each)
            return False
    if config.start_delay:
        good = [other.ready_since for other in (*rail.needs, *rail.leaders) if other.ready]
        what = f"the start_delay, {duration(config.start_delay)},"
        waits.append((max(good, default=rail.agenda.boot_time) + config.start_delay, what))
    if rail.wait_until(max(waits)[0]):
        rail.waiting = max(waits)
    return rail.waiting is None


def _as_obstacle(need: Rail) -> str:
    if need.should_stop and not need.victim_of and need.phase is not OFF:
        return f"{need.name}, which it needs, is being turned off"
    return need.as_cause()


def _is_good(need: Rail, rail: Rail) -> bool:
    """Whether `rail` may start on `need`. If waiting will not help, set the rail's obstacle."""
    rail.wait_for(need)
    trouble = faults.trouble(need)
    if need.phase is ON and not trouble:
        return need.ready
    if need.phase is OFF and not trouble:
        trouble = need.obstacle
        if not need.should_run and need.config.has_switch:
            trouble = rail.fault(f"cannot start, for {need.as_cause()}")
    rail.obstacle = rail.obstacle or trouble
    return False


def _neighbours_are_ready(rail: Rail) -> bool:
    part, starting = rail.switch_part, tree.with_followers([rail])
    has_room = every(_has_room(each, rail) for each in starting if each.links)
    has_room = every(clocks.allow_start(each, rail) for each in starting) and has_room
    if not has_room or rail.below.exposed or rail.ramping or not _is_configured_while_off(rail):
        _end_query(rail)
        return False
    since = rail.query_since = rail.agenda.now if rail.query_since is None else rail.query_since
    confirmed = every(witnesses.is_confirmed(need, since, rail) for need in rail.needs)
    return confirmed and part is not None and part.order is None


def _has_room(coupled: Rail, rail: Rail) -> bool:
    """Whether the coupled rails have made room for `coupled`, which is `rail` or starts with it."""
    for member in coupled.group:
        rail.wait_for(member)
    voltage.unpark(coupled)
    rail.wait_until(max(member.output.ready_at for member in coupled.group))
    chip = coupled.chip if coupled.readable and not coupled.unpowered else None
    if chip and not coupled.has_read(chip, coupled.since):  # it may have kept its code
        return False
    rail.obstacle = rail.obstacle or voltage.unreachable_partner(coupled)
    return not rail.obstacle and voltage.has_room_to_start(coupled)


def _is_configured_while_off(rail: Rail) -> bool:
    """Whether the chip is ready to start. One switched by its bit gets its options while off."""
    chip = rail.chip
    if not chip or not rail.config.software_enable or rail.above.feed is not Feed.UP:
        return True
    since = max(rail.since, rail.supply.since if rail.supply else 0)
    if chip.error and not chip.lost and chip.read_at >= since:
        if faults.find_blame(rail):
            chip.lost, rail.query_since = True, None
            rail.touch()
        return False
    if not chip.readout:
        rail.has_read(chip, since)
        return False
    return polling.is_configured(rail, chip)


def _start(rail: Rail) -> None:
    rail.flip(True)
    if rail.config.always_on:
        rail.want(enabled=True)
    reason = f"turned on by {rail.actor}" if rail.actor else "started, for it is needed"
    if rail.wanted.enabled and not rail.actor:
        reason = "started, for all that it needs is good"
    rail.on_arrival, rail.actor = ("enabled", reason), ""
    rail.enter(STARTING, "waiting for power-good")


def come_up_with_supply(rail: Rail, on_arrival: tuple[str, str]) -> None:
    rail.on_arrival, rail.switched, rail.switched_at = on_arrival, True, rail.agenda.now
    rail.enter(STARTING, "waiting for power-good")


def while_starting(rail: Rail) -> None:
    config, now = rail.config, rail.agenda.now
    if rail.is_being_switched:
        return
    if rail.switched is None:
        rail.switched = True
        rail.touch()
    if rail.above.feed is not Feed.UP or _awaits_headroom(rail):
        if rail.phase is STARTING and not rail.awaits_supply:
            rail.awaits_supply = True
            rail.touch()
        return
    if rail.awaits_supply:  # its own start has begun only now
        rail.awaits_supply, rail.switched_at, rail.since = False, now, now
        rail.touch()
    if _awaits_tied_rails(rail):
        return
    if ties.has_lost_its_witness(rail):
        rail.enter(FAULT, rail.tied_fault)
        return
    # Until the shortest start is over, a power-good that is high can only be left from before.
    watched = rail.pin or rail.has_status
    earliest = config.timing.shortest_start if watched else config.timing.longest_start
    earliest = rail.switched_at + earliest if rail.switched_at else 0.0
    if rail.wait_until(earliest):
        return
    if witnesses.looks_good(rail, earliest):
        regulate(rail)
        return
    chip = rail.chip if config.software_enable else None
    if chip and rail.has_read(chip, earliest) and chip.readout and chip.bit is False:
        stopping.now_off(rail, "the chip has restarted, which cleared its enable bit")
        return
    # Rails whose pins are tied show their start together, so the slowest sets the time.
    together = [rail, *(r for r in rail.tied if rail.pin and r.phase is STARTING)]
    deadline = max(max(r.switched_at, r.since) + r.config.startup_timeout for r in together)
    deadline = max(deadline, earliest)  # a rail with no witness may be given longer than that
    if rail.error or rail.wait_until(deadline):
        return
    # The last look is taken after the deadline, so that a slow CPU causes no time-out.
    parts = (rail.pin, rail.flag, rail.chip if rail.readable else rail.watch, rail.switch)
    looked = every(rail.has_read(part, deadline) for part in parts if part)
    if gauge := rail.sole_sensor:
        looked = sensors.has_sample(rail, gauge, deadline) and looked
    if looked and every(witnesses.feeders_confirmed(each, deadline, rail) for each in together):
        _fail_start(together, _why_not_started(rail))


def _awaits_tied_rails(rail: Rail) -> bool:
    """Whether to wait for tied rails to catch up, so that the shared pin is valid for this rail.

    A tied rail that this rail feeds is not waited for.
    """
    for other in rail.tied:
        rail.wait_for(other)
        is_late = other.awaits_supply or (other.phase is UNKNOWN and not other.error)
        if is_late and rail not in tree.feeding(other):
            return rail.wait_until(rail.since + rail.config.startup_timeout)
    return False


def _awaits_headroom(rail: Rail) -> bool:
    """Whether the supply is on but too low for the dropout. If it will not rise, fail the start."""
    if not voltage.shortfall(rail):
        return False
    if not (shortfall := voltage.lasting_shortfall(rail)):
        return True
    if rail.pin and rail.pin.good:  # the dropout is a worst case, so trust the pin
        return False
    _fail_start([rail], shortfall)
    return True


def _why_not_started(rail: Rail) -> str:
    chip, advice = rail.chip, "; check its input, its load and startup_timeout"
    if rail.switch and rail.switch.readback_differs:
        return enables.readback_message(rail)
    if rail.flag and rail.flag.good is False:
        return "its fault flag is asserted; check its load"
    if rail.pin and rail.tied:
        advice = f" on the line of {ties.names(rail)}; check each of them"
    elif chip and rail.readable and not rail.pin and isinstance(chip.error, IO):
        advice = f", and {chip.error}"
    elif rail.watch or (chip and chip.readout and chip.readout.cause):
        return witnesses.chip_trouble(rail)
    elif (gauge := rail.sole_sensor) and gauge.value is not None:
        advice = f", by its voltage sensor{advice}"
    return f"no power-good within {duration(rail.config.startup_timeout)}{advice}"


def _fail_start(rails: list[Rail], cause: str) -> None:
    for rail in rails:
        rail.on_arrival, rail.start_failure = None, cause
        rail.agenda.failures.append((rail, Timeout(f"{rail.name}: {cause}")))
    faults.fail(rails, cause, "start-failed")


def assume_recovered(rail: Rail, why: str) -> None:
    """Treat a rail in fault as starting again, when no witness can show its recovery."""
    rail.tied_fault = rail.output.stopped_by = ""
    come_up_with_supply(rail, ("cleared", why))


def regulate(rail: Rail) -> None:
    rail.tied_fault = rail.start_failure = rail.fault_stress = ""
    rail.unexplained = None
    for line in rail.lines:
        line.dropped = False
    if gauge := rail.gauges.get("voltage_sensor"):
        gauge.has_confirmed = gauge is rail.sole_sensor and gauge.value is not None
        gauge.strikes = 0
    if chip := rail.chip:
        if not chip.lost and not rail.readable:
            chip.error = None  # it was not expected to answer before now
        if chip.readout and not chip.readout.power_good:
            chip.readout = None  # stale: it predates the pin's rise, and the bus is stuck
    rail.enter(ON, "bringing it to its standing voltage")


def conclude(rail: Rail) -> None:
    """Finish the start that `initial` asked for, which no call waits for."""
    if rail.phase is ON and rail.ready:
        keep_on([rail], 0)
    elif (trouble := faults.trouble(rail) or rail.obstacle) and _is_final(trouble):
        rail.want(starting=False)
        rail.event("failed", f"could not be turned on: {trouble}")


def _is_final(error: VregError) -> bool:
    """Whether the error ends the start. An unreachable device does not, as it may appear late."""
    return not isinstance(error, IO | Unavailable)


def keep_on(rails: list[Rail], serial: int) -> None:
    """After a successful start, keep the rails and all they need on by a standing request."""
    named = set(rails)
    for rail in tree.upward(rails, lambda r: r in named or not r.stays_on):
        if not rail.stays_on or rail.standing.starting:
            saved = rail.standing.before_sleep
            rail.supersede(Requests(enabled=True), serial)
            rail.want(
                enabled=True, starting=False, before_sleep=saved and saved._replace(enabled=None)
            )
