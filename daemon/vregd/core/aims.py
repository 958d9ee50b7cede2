"""Aims: the conditions that a call waits for on one rail.

An aim returns True once it is met, False while it may still be met, and an error if it will not be.
An aim looks only at the present state, so it does not matter which call brought that state about.
"""

from collections.abc import Callable
from math import inf

from vregd.core import arbiter, clocks, enables, faults, polling, sensors, voltage, witnesses
from vregd.core.known import FAULT, OFF, ON, STARTING, STARVED, STOPPING, UNKNOWN, Feed
from vregd.core.rail import Rail
from vregd.errors import Conflict, NotPermitted, VregError
from vregd.text import vregctl

Verdict = bool | VregError
#: The second argument is the time when the call began. Older evidence does not count.
Aim = Callable[[Rail, float], Verdict]

_MAY_BE_FED = Feed.UP, Feed.LEAVING, Feed.FAILED  # a supply may only seem to have failed


def regulating(rail: Rail, since: float) -> Verdict:
    """The rail is on at its target by all the evidence, and its coupled rails are at theirs."""
    if rail.phase is OFF and rail.switcher.config.has_switch and not rail.should_run:
        return True  # a later call has turned it off
    if error := faults.trouble(rail) or rail.obstacle:
        return error
    if not rail.settled:
        return False
    for partner in voltage.partners(rail) if rail.links else ():
        stays = partner.settled or partner.obstacle or partner.error or partner.phase is not ON
        if not stays and (partner.ramping or not partner.victim_of):
            return False
    if chip := rail.chip:
        if rail.readable and not rail.has_read(chip, since):
            return False
        # A ramp reads the chip itself after its last wait.
        if rail.sole_sensor or chip not in witnesses.polled(rail):
            since = max(since, chip.ready_at)
    return witnesses.is_confirmed(rail, since, rail)


def at_voltage(rail: Rail, since: float) -> Verdict:
    """The rail is at its target, or it is off and keeps the request for its next start."""
    if rail.phase is OFF:
        return faults.trouble(rail) or off(rail, since)
    return regulating(rail, since)


def started(rail: Rail, since: float) -> Verdict:
    """The rail is on.

    This suffices for a needed rail: the dependant's start checks the evidence.
    """
    return rail.phase is ON or faults.trouble(rail) or rail.obstacle or False


def off(rail: Rail, since: float) -> Verdict:
    """The rail is off and discharged, or a hold or a later call wants it on again."""
    if rail.phase is OFF:
        # A chip's silence from before its supply came on says nothing.
        fed_since = rail.supply.since if rail.supply else -inf
        if error := enables.stop_trouble(rail):
            gauge, chip = rail.gauges.get("voltage_sensor"), rail.chip
            if chip and chip.error and not rail.has_read(chip, fed_since):
                return False
            return (
                rail.named(error)
                if not gauge or sensors.has_sample(rail, gauge, rail.since)
                else False
            )
        if rail.config.reset_may_enable and rail.above.feed is Feed.RISING:
            return False  # it may be coming on with its supply
        may_be_reset = rail.config.reset_may_enable and rail.above.feed in _MAY_BE_FED
        if may_be_reset and not rail.has_read(rail.output, max(since, fed_since)):
            return False
        if may_be_reset and rail.above.feed is Feed.UP and witnesses.is_silent(rail):
            return False  # it will be found unavailable, or its supply will get the blame
        return not (enables.may_run_by_its_bit(rail) or rail.is_being_switched or rail.discharging)
    if rail.phase is STOPPING:
        return rail.obstacle or False
    if not rail.config.has_switch:  # if its feeder cannot go off, the feeder's aim fails
        return not _is_being_cut_off(rail)
    if rail.should_run:
        return True  # a hold or a later call keeps it on
    if not rail.can_switch_off:
        return NotPermitted(f"{rail.name}: a reload has made it always_on")
    if rail.below.staying:
        why = user(rail) or Conflict("a rail needs it")
        return why.reworded(f"{rail.name}: must stay on, for {why}")
    if not rail.switch_works and (error := rail.error):
        return rail.named(error)
    return False


def _is_being_cut_off(rail: Rail) -> bool:
    if leaving := rail.above.leaving:
        rail.wait_for(leaving)
    return rail.cut_off or bool(leaving and leaving.switch_works and not leaving.will_not_stop)


def user(rail: Rail, leaving: frozenset[Rail] = frozenset()) -> Conflict | None:
    """Return what needs the rail to stay on, if anything does.

    The error's message is a clause that the caller puts into its own message. `leaving` has the
    rails that the same call turns off.
    """
    if rail.wanted.holds:
        return _held(rail, "it")
    lowers = [*rail.below.holding, *rail.below.staying]
    seen = set(lowers)
    for lower in lowers:
        if lower in leaving:  # the caller checks that rail separately
            continue
        if lower.wanted.holds:
            return _held(lower, f"{'' if lower in rail.members else 'its dependant '}{lower.name}")
        if lower.will_not_stop:
            return Conflict(f"{lower.name} needs it and has not gone off")
        if lower.watch and lower.phase is not OFF:
            has = "may have" if lower.error else "has"
            return Conflict(f"{lower.name} needs it, and the kernel {has} that on")
        if lower.wanted.starting:
            return Conflict(f"{lower.name} needs it and is being started")
        runs = lower.phase is not OFF and lower.can_switch_off and not lower.victim_of
        if runs and lower.wanted.enabled is not False:
            return Conflict(
                f"{lower.public_name} needs it and is on; disable that first, or all at once: "
                f"{vregctl('disable --with-dependants', rail.public_name)}"
            )
        further = [r for r in (*lower.below.holding, *lower.below.staying) if r not in seen]
        seen.update(further)
        lowers += further
    return None


def _held(rail: Rail, subject: str) -> Conflict:
    hold = rail.wanted.holds[0]
    return Conflict(f"{subject} is {arbiter.describe(hold)}", arbiter.holder(rail.name, hold))


def configured(rail: Rail, since: float) -> Verdict:
    """The chip has its options, or cannot take them yet.

    A chip that is off, or silent during a fault, gets its options when it comes up.
    """
    chip = rail.chip
    if error := rail.error:
        return rail.named(error)
    answers_while_off = rail.config.software_enable and rail.above.feed is Feed.UP
    awake = rail.phase in (ON, FAULT) or (rail.phase is OFF and answers_while_off)
    if not chip or not awake or rail.unpowered or rail.victim_of:
        return rail.phase not in (UNKNOWN, STARTING, STOPPING) or rail.will_not_stop
    if not rail.has_read(chip, since):
        return False
    if not chip.readout:
        return rail.phase is FAULT or (rail.phase is OFF and rail.above.culprit is not None)
    return rail.chip_options.items() <= chip.readout.options.items() or bool(rail.above.culprit)


def released(rail: Rail, since: float) -> Verdict:
    """The rail is not going off, as it would if it was on only for a hold or a dependant."""
    if rail.phase is OFF or rail.will_not_stop:
        return not rail.discharging
    if not rail.config.has_switch and _is_being_cut_off(rail):
        return False
    return rail.phase is not STOPPING and not (rail.should_stop and rail.switch_works)


def at_rest(rail: Rail, since: float) -> Verdict:
    """The rail is in its wanted state, or as close to that state as it can get for now."""
    if not released(rail, since) or (rail.phase is UNKNOWN and not rail.error):
        return False
    if faults.trouble(rail) or rail.obstacle:
        return True
    if rail.phase is OFF:
        follows = rail.switch_on and not rail.can_switch_off
        return not follows and not rail.should_run
    return rail.settled


def followed(rail: Rail, since: float) -> Verdict:
    """The rail has reacted to the end of a hold: it is off, or at its new target."""
    if not released(rail, since):
        return False
    return rail.phase is OFF or regulating(rail, since)


def cleared(rail: Rail, since: float) -> Verdict:
    """The rail has been switched off since its fault, and is on again if it should run."""
    if (switcher := rail.switcher).victim_of is switcher:
        return False if switcher.switch_works else faults.trouble(rail) or False
    if (verdict := regulating(rail, since)) is not True:
        return verdict
    for member in rail.members:  # a member may latch the shared line again
        rail.wait_for(member)
    return all(at_rest(member, since) for member in rail.members)


def fault_free(rail: Rail, since: float) -> Verdict:
    """The rail has no fault, is not latched, and can be reached."""
    return faults.trouble(rail) or True


def no_other_calls(rail: Rail, since: float) -> Verdict:
    """No other call is waiting for the rail."""
    aims = (call.aims[rail] for call in rail.goals if rail in call.unmet)
    return all(aim in (no_other_calls, ready_for_exit) for aim in aims)


def ready_for_exit(rail: Rail, since: float) -> Verdict:
    """No other call waits for the rail, and its clocks are safe if the daemon exits."""
    return no_other_calls(rail, since) and clocks.are_safe(rail, since)


def nothing(rail: Rail, since: float) -> Verdict:
    return True


def looked_at(rail: Rail, since: float) -> Verdict:
    """Every part has been read, and a chip's silence has been judged."""
    if not polling.look(rail, since):
        return False
    if rail.phase is UNKNOWN:
        return rail.error is not None
    if rail.switcher.phase is UNKNOWN and not rail.error:
        return False
    judged_while_off = (
        rail.phase is OFF and witnesses.is_silent(rail) and rail.query_since is not None
    )
    return not witnesses.is_being_judged(rail) and not judged_while_off


def measured(rail: Rail, since: float) -> Verdict:
    readings = [rail.has_read(gauge, since) for gauge in rail.gauges.values()]
    is_clearing_bit = enables.may_run_by_its_bit(rail) and not rail.output.error
    return looked_at(rail, since) and all(readings) and not is_clearing_bit


def checked(rail: Rail, since: float) -> Verdict:
    """After a resume, the rail has been read and is in its wanted state, unless it is down."""
    if not looked_at(rail, since):
        return False
    if rail.phase is not OFF and (error := rail.error):
        return rail.named(error)
    return rail.phase in (OFF, FAULT, STARVED) or rail.obstacle or at_rest(rail, since)


def ready_for_boot(rail: Rail, since: float) -> Verdict:
    """The rail is at the voltage that `on_shutdown` asks for, or is not to be moved."""
    chip = rail.chip
    if not chip or rail.phase is OFF or rail.config.on_shutdown in ("keep", "off"):
        is_moving = rail.ramping or (chip and rail.phase is ON and not at_rest(rail, since))
        return not is_moving or rail.error is not None
    if (verdict := regulating(rail, since)) is not True:
        return verdict
    if chip.on_grid.voltage < voltage.demand(rail, chip, rail.wanted).target().voltage:
        return Conflict(f"{rail.name}: a coupled rail's limits keep it below its boot voltage")
    return True


def both(first: Aim, second: Aim) -> Aim:
    def aim(rail: Rail, since: float) -> Verdict:
        verdict = first(rail, since)
        return second(rail, since) if verdict is True else verdict

    return aim


#: These aims only wait. A failure on their rail does not fail the call.
CANNOT_FAIL = (nothing, no_other_calls, released, at_rest, looked_at, measured)
