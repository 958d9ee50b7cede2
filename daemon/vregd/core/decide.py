"""What a rail does next, from what is wanted, what is known, its neighbours and the time.

`decide` is called whenever one of those has changed. It gives at most one order to each part, or
changes the phase, and returns. It waits for nothing, so the daemon's start, a resume, a returning
device and a reload need nothing of their own: they only change what is known or wanted.

    UNKNOWN   to OFF or STARTING  as it is found
    OFF       to STARTING         it should run, its needs are good, and its neighbours are ready
    STARTING  to ON               its witnesses say "good"
              to FAULT            they have not within startup_timeout
    ON        to FAULT            they say "bad", and its supplies are not to blame
    FAULT     to ON               they say "good" again
              to STARTING         it has no witness, and its supply is high enough again
    STARVED   to STARTING         its supply is back (`tree` starves a rail whose supply fails)
    any       to STOPPING         it should stop, and its dependants have
              to STOPPING         its enabler is off
              to OFF              its supply is off, or the kernel has turned it off
    STOPPING  to OFF              its switch is open, and its witnesses agree
              to STARTING         it will not go off, and it should run again
"""

from vregd.core import (
    adoption,
    approach,
    clocks,
    doubt,
    faults,
    heat,
    polling,
    sensors,
    starting,
    stopping,
    ties,
    witnesses,
)
from vregd.core.known import FAULT, OFF, ON, STARTING, STOPPING, UNKNOWN, Chip, Feed
from vregd.core.orders import Probe
from vregd.core.rail import Rail
from vregd.core.wanted import Requests


def decide(rail: Rail) -> None:
    phase, before = rail.phase, (rail.settled, rail.obstacle is None, rail.preparing)
    switcher = rail.switcher
    rail.settled, rail.obstacle, rail.lowering_to = False, None, 0
    rail.output.move_error = None

    if rail.victim_of:
        stopping.drop_needless_stop(rail)
    if rail.unexplained:
        heat.check_for_heat(rail)

    if phase is UNKNOWN:
        adoption.adopt(rail)
    elif phase is OFF:
        starting.while_off(rail)
    elif rail.unpowered:
        stopping.lose_supply(rail)
    elif rail.watch and not rail.switch_on:
        rail.event("disabled", "turned off by the kernel")
        stopping.now_off(rail, "turned off by the kernel")
    elif phase is STOPPING:
        stopping.while_stopping(rail)
    elif rail.above.gate.is_down:
        stopping.follow_enabler(rail)
    elif (
        (cause := sensors.excess(rail)) and switcher.can_switch_off and not switcher.standing.latch
    ):
        faults.latch(rail, cause)
    elif stopping.is_next(rail):
        stopping.stop(rail)
    elif rail.is_stopping_for_fault:
        rail.halt(rail.chip if rail.ramping else None)  # its own dependants go first
    elif phase is ON and stopping.is_about_to_follow(rail):
        rail.halt(rail.chip if rail.ramping else None)  # a write could set its enable bit
    elif phase is ON:
        _while_on(rail)
    elif phase is STARTING:
        starting.while_starting(rail)
    elif phase is FAULT:
        _while_in_fault(rail)
    elif rail.above.feed is not Feed.FAILED:  # STARVED
        starting.come_up_with_supply(rail, ("", "its supply is back"))
    elif rail.above.gate is Feed.FAILED:
        starting.keep_bit_clear(rail)

    if rail.phase is not ON and rail.ramping:
        rail.halt(rail.chip)
    if rail.clocks and not clocks.update_ceilings(rail):
        rail.settled = False
    if rail.standing.starting:
        starting.conclude(rail)
    if rail.phase is phase:
        polling.read_what_is_due(rail)
    faults.report_glitches(rail)
    if before != (rail.settled, rail.obstacle is None, rail.preparing):
        rail.notify()
        if before[1] != (rail.obstacle is None):
            rail.agenda.touched[rail] = None  # an obstacle is published as a concern


def _while_on(rail: Rail) -> None:
    chip = rail.chip
    if chip and rail.pin and witnesses.is_silent(rail) and chip.read_at < rail.pin.rose_at:
        chip.error = None  # the chip was silent during a power-good gap that has ended
    cause, silent = witnesses.loss(rail), witnesses.is_silent(rail)
    if cause or silent or rail.suspect or rail.above.feed is not Feed.UP:
        if rail.ramping:
            rail.halt(chip)
        if (cause or silent) and rail.above.feed is Feed.UP and faults.find_blame(rail):
            if cause:
                faults.fail(faults.suspects(rail), cause)
            elif chip:
                chip.lost, rail.query_since = True, None
                rail.touch()
        return
    rail.query_since = None
    if rail.error:
        if rail.ramping:
            rail.halt(chip)
        return

    arrived = True
    if chip:
        if not _is_located(rail, chip) or not polling.is_configured(rail, chip):
            return
        if rail.standing.request is None:
            rail.want(request=chip.level)
        elif rail.standing.unseen:
            rail.note_found(Requests(request=chip.level))
        if not chip.found_at:
            _note_boot_voltage(rail, chip)
        arrived = approach.approach(rail, chip)
    if not rail.ready and (arrived or rail.obstacle):
        kind, rail.reason = rail.on_arrival or ("", "started")
        rail.ready, rail.ready_since, rail.on_arrival = True, rail.agenda.now, None
        rail.touch()
        if kind:
            rail.event(kind, rail.reason)
        if chip and rail.parked:
            clocks.report_shortfall(rail, chip)
    rail.settled = arrived and not (chip and rail.wait_until(chip.ready_at))
    if chip and chip.long_wait and rail.settled:
        chip.long_wait = 0.0
        rail.touch()


def _note_boot_voltage(rail: Rail, chip: Chip) -> None:
    """Remember the voltage that the chip was found at, which a shutdown may restore.

    A voltage that is only assumed is clamped to the limits.
    """
    config, found = rail.config, chip.on_grid.voltage
    inside = min(max(found, config.min_voltage), config.max_voltage)
    chip.found_at = inside if chip.assumed else found
    rail.touch()


def _is_located(rail: Rail, chip: Chip) -> bool:
    """Resolve any doubt about a chip restart, by evidence or else by a guess.

    Return False while a reading or a probe is still awaited.
    """
    if chip.probe_since is not None:
        if chip.suspected_at is None:
            chip.probe_since = None
        elif chip.order is None:
            polling.give_probe(rail, chip)
    if chip.order and isinstance(chip.order.task, Probe):
        rail.halt(chip)
        return False
    gauge = rail.gauges.get("voltage_sensor")
    if rail.readable:
        if chip.doubted_since is not None and not rail.has_read(chip, chip.doubted_since):
            rail.halt(chip if rail.ramping else None)
            return False
        chip.doubted_since = None
        if chip.readout is None:
            rail.has_read(chip, max(rail.since, chip.polled_at))
            return False
    elif chip.suspected_at is not None:
        since = max(rail.since, chip.suspected_at, chip.ready_at)
        if chip.order or (gauge and not sensors.shows_place(rail, chip, gauge, since)):
            return False
        doubt.choose_place(rail, chip, gauge.value if gauge else None)
    return not (gauge and chip.assumed and not rail.ready) or (
        rail.has_read(gauge, 0.0) and sensors.has_sample(rail, gauge, chip.written_by)
    )


def _while_in_fault(rail: Rail) -> None:
    chip, pin = rail.chip, rail.pin
    readout = chip and chip.readout
    if rail.above.feed is Feed.UP:
        faults.count_retry(rail)
    if cause := faults.latch_cause(rail):
        faults.latch(rail, cause)
    elif rail.above.feed is not Feed.UP or rail.above.suspect:
        pass
    elif witnesses.has_recovered(rail):
        rail.on_arrival = "recovered", "back in regulation"
        if rail.config.dropout and not rail.has_witness:  # its input may only just have risen
            starting.come_up_with_supply(rail, rail.on_arrival)
            return
        if chip and not rail.has_witness:
            # A flag that has cleared does not say that the soft start is over.
            chip.ready_at = max(chip.ready_at, rail.agenda.now + rail.config.timing.longest_start)
        starting.regulate(rail)
    elif rail.switch_on is False and rail.config.uses_enable_bit and not (chip and chip.bit):
        if rail.config.software_enable:
            rail.event("restart", "the chip has restarted, which cleared its enable bit")
        stopping.now_off(rail, "the chip has restarted")
    elif chip and rail.readable and chip.error:
        if not pin and not chip.lost:  # no other witness can show its state
            chip.lost = True
            rail.touch()
    elif chip and readout and polling.is_configured(rail, chip):
        _notice_chip_latch(rail, readout.overheated)


def _notice_chip_latch(rail: Rail, overheated: bool) -> None:
    """Conclude that the chip has latched itself off if its fault outlasts startup_timeout."""
    if not faults.chip_may_latch(rail) or rail.chip_latched or overheated:
        return
    if ties.has_lost_its_witness(rail):  # it might be running unseen
        return
    if not rail.wait_until(rail.since + rail.config.startup_timeout):
        rail.chip_latched = True
        rail.reason = f"the chip has latched itself off after {rail.reason}"
        rail.event("latched", rail.reason)
        rail.touch()
