"""Takes over a rail as it is found, when the daemon starts or a lost switch is reachable again.

Adoption only reads. It judges whether a rail runs by its supply first, then by power-good, and last
by its switch, which may be a floating input. Unless the daemon was in the middle of switching the
rail, the state of the hardware decides whether the rail should run.
"""

from vregd.core import doubt, enables, memory, sensors, stopping, voltage, witnesses
from vregd.core.known import FAULT, ON, STARTING, Feed
from vregd.core.rail import Rail, every
from vregd.core.wanted import Requests
from vregd.errors import IO


def adopt(rail: Rail) -> None:
    """Move the rail out of the phase UNKNOWN, once enough of its parts have been read."""
    chip, feed = rail.chip, rail.above.feed
    parts = [part for part in rail.parts if not (part is chip and rail.unpowered)]
    were_read = every(rail.has_read(part, rail.since) for part in parts)
    if not were_read or Feed.UNSEEN in (rail.above.input, rail.above.gate):
        return
    if rail.switch and (rail.switch.lost or rail.switch.on is None):
        return
    if rail.watch and not rail.watch.state:
        return
    readout = chip.readout if chip else None
    if chip and rail.config.software_enable and not readout:
        if feed is not Feed.UP:
            doubt.expect_silence(rail)
        if feed is Feed.UP or chip.lost:
            chip.lost = chip.error is not None
            return
        chip.bit = None  # the chip may be silent because it has no input

    good, status = None, witnesses.status(rail)
    if feed is Feed.UP:
        good = status
        good = rail.pin.good if rail.pin and rail.pin.good is not None else good
        good = (rail.power_good and rail.power_good.good) or good  # a tied pin counts too
        if (gauge := rail.sole_sensor) and rail.switched and not rail.switch_on:
            if not rail.has_read(gauge, rail.since):
                return
            good = good or (gauge.value is not None and sensors.fits(rail, gauge.value))
    if (
        rail.members
        and not rail.switch_on
        and (good := witnesses.members_run(rail, rail.since)) is None
    ):
        return
    # Power-good floats high if the supply fails unnoticed. So the pin alone does not prove that a
    # rail runs which the daemon has switched off.
    if rail.switched is False and rail.supply and not rail.switch_on and status is None:
        good = None
    is_enabled = bool(good or rail.switch_on)
    running = is_enabled and not rail.cut_off
    for each in (rail, *rail.members) if rail.switcher is rail else ():
        each.note_found(Requests(enabled=is_enabled or not rail.config.has_switch))
    if rail.config.has_switch:
        rail.trace.note("enable", is_enabled, rail.agenda.now)
        _reconcile(rail, running, good)
    elif rail.standing.enabled is None:
        rail.want(enabled=True)

    reason = "can be reached again" if rail.adopted else "found on"
    if not running:
        # It went off at an unknown time.
        if rail.switched or (rail.switched is None and rail.switched_at):
            rail.off_at = rail.agenda.now + rail.config.discharge_time
        stopping.be_off(rail, rail.feeder.as_cause() if rail.cut_off else "found off")
    else:
        _take_running(rail, good, reason)
    rail.adopted, rail.terms, rail.needed_by = True, memory.terms(rail), memory.needed_by(rail)


def _reconcile(rail: Rail, running: bool, good: bool | None) -> None:
    """Update what is wanted of the rail to agree with the state in which it was found."""
    standing = rail.standing
    if standing.enabled is None:
        rail.want(enabled=running)
    elif rail.switched is None:  # the daemon was switching it, and will now finish that
        if rail.switched_at:
            rail.switched_at = rail.agenda.now
        if running and not rail.switch_on and rail.switched_at and rail.can_switch_off:
            rail.victim_of = rail.victim_of or rail
    elif running and not rail.switched:
        if standing.latch and good and not rail.adopted:
            rail.event("adopted", f"runs again, so its latch is dropped ({standing.latch})")
            rail.want(latch="")
        by_reset = rail.adopted and rail.config.reset_may_enable
        if not rail.should_run and not rail.standing.latch and not by_reset:
            rail.event("adopted", "was left off, but has come on while it was out of our hands")
            rail.want(enabled=True)
    elif rail.switched and not running and not rail.unpowered and standing.enabled:
        # A running daemon that had lost the line drives it on again. A daemon that has just started
        # leaves the rail off, unless something else requires it.
        returns = rail.adopted or rail.held or standing.latch or rail.config.software_enable
        if not returns:
            rail.event("adopted", "was left on, but has gone off while it was out of our hands")
            rail.want(enabled=False)


def _take_running(rail: Rail, good: bool | None, reason: str) -> None:
    """Adopt a rail that was found running, and choose its phase."""
    chip, now, was_left_on = rail.chip, rail.agenda.now, rail.switched is True
    if rail.switched is not None or not rail.victim_of:
        rail.switched = True
    # The dependant that kept the rail on may have been removed from the configuration. Such a
    # change must not turn the rail off.
    unlinked = rail.needed_by not in ("", memory.needed_by(rail)) and not rail.should_run
    if rail.config.always_on or (unlinked and was_left_on and not rail.below.staying):
        rail.want(enabled=True)
    if chip and rail.has_en and rail.config.part.bit_overrides_en and not chip.readout:
        chip.bit = None
    rail.on_arrival = ("", reason)
    may_be_starting = rail.switched_at and now < rail.switched_at + rail.config.timing.longest_start
    silent = chip and isinstance(chip.error, IO) and good is None and rail.above.feed is Feed.UP
    if rail.tied_fault and rail.tied:
        rail.enter(FAULT, rail.tied_fault)
    elif rail.switch and rail.switch.on and rail.switch.readback_differs and not good:
        rail.enter(FAULT, enables.readback_message(rail))
    elif (silent and not may_be_starting) or (rail.error and good is not False):
        rail.enter(ON, reason)  # `decide` will then find it unavailable
        if rail.pin:
            rail.pin.dropped = False
    else:
        rail.enter(STARTING, "found switched on; waiting for power-good")
    if chip and rail.terms_changed and not rail.adopted:
        rail.parked = _is_at_rest(rail)


def _is_at_rest(rail: Rail) -> bool:
    """Whether the last daemon had no ramp left to make on this rail.

    If so, the rail stays parked, so that new limits or couplings do not move it at start-up.
    """
    chip, wanted = rail.chip, rail.wanted
    if not chip or chip.pending or chip.suspected_at is not None:
        return False
    if chip.assumed or (rail.parked and rail.terms):  # format 1 has no terms, and parks every rail
        return rail.parked
    if voltage.demand(rail, chip, wanted).target() == chip.level:
        return bool(rail.links)
    return wanted.request in (None, chip.level) and not wanted.holds and not wanted.for_boot
