"""Judges whether a rail regulates, from the pins, chip and sensor of the rail and its feeders."""

from vregd.core import kernel, sensors, ties, voltage
from vregd.core.known import FAULT, ON, STARTING, UNKNOWN, Feed, Part
from vregd.core.rail import Rail, every


def polled(rail: Rail) -> list[Part]:
    """Return the parts that must be polled to notice a fault, because they raise no interrupt."""
    found: list[Part] = [line for line in (rail.pin, rail.flag) if line and line.polled]
    if not rail.pin:
        found += filter(None, (rail.chip if rail.readable else rail.watch, rail.sole_sensor))
    return found


def status(rail: Rail) -> bool | None:
    """Whether the chip reports that it regulates.

    None if unknown: some chips report only faults.
    """
    if not (readout := rail.chip and rail.chip.readout):
        return None
    return readout.power_good and (rail.has_status or None)


def chip_trouble(rail: Rail) -> str:
    """Return the fault that the chip or the kernel reports, or "" if there is none."""
    if rail.chip and (readout := rail.chip.readout) and not readout.power_good:
        return readout.cause or (sensors.OVERHEATED if readout.overheated else "PGOOD reads bad")
    return kernel.fault(rail.watch) if rail.watch else ""


def were_asked(rail: Rail, since: float) -> bool:
    """Whether each witness that gives no edges has been read since then, or is lost."""
    return every(part.lost or rail.has_read(part, since) for part in polled(rail))


def feeders_confirmed(rail: Rail, since: float, asker: Rail) -> bool:
    """Whether no feeder is suspect, and each polled feeder has been read since `since`.

    A part with no input cannot pull its own power-good low, so its pin alone proves nothing.
    """
    confirmed, feeders = not rail.above.suspect, list(rail.above.polled)
    seen = set(feeders)
    for feeder in feeders:
        if (feeder.phase is ON and not were_asked(feeder, since)) or is_being_judged(feeder):
            asker.wait_for(feeder)
            confirmed = False
        feeders += [further for further in feeder.above.polled if further not in seen]
        seen.update(feeder.above.polled)
    return confirmed


def is_silent(rail: Rail) -> bool:
    """Whether the chip has failed to answer, for a reason that is not yet known."""
    return rail.chip is not None and rail.chip.error is not None and not rail.chip.lost


def is_being_judged(rail: Rail) -> bool:
    """Whether the rail seems to have failed, and will soon be in fault, starved or unavailable."""
    if rail.phase is not ON or rail.above.feed is not Feed.UP or rail.is_stopping_for_fault:
        return False
    # A polled line is debounced from its reading, although it may have fallen a whole poll ago.
    lines = (line for line in (rail.pin, rail.flag) if line and line.polled and not line.lost)
    return is_silent(rail) or bool(loss(rail)) or any(line.good is False for line in lines)


def is_confirmed(rail: Rail, since: float, asker: Rail) -> bool:
    """Whether all the evidence, none of it older than `since`, says that the rail regulates."""
    confirmed = feeders_confirmed(rail, since, asker)
    if not were_asked(rail, since):
        return False
    if rail.watch and (rail.watch.lost or not rail.switch_on):
        return False
    return confirmed and not rail.suspect and not loss(rail) and not (rail.chip and rail.chip.error)


def loss(rail: Rail) -> str:
    """Describe the evidence that a rail has stopped regulating, or return "" if there is none."""
    if rail.flag and rail.flag.dropped and rail.flag.good is not None:
        return "its fault flag was asserted"
    if rail.pin and rail.pin.dropped and rail.pin.good is not None:
        return f"the tied power-good of {ties.names(rail)} fell" if rail.tied else "power-good fell"
    if trouble := chip_trouble(rail):
        return trouble
    if gauge := rail.sole_sensor:
        return gauge.mismatch if gauge.strikes >= sensors.STRIKES else ""
    return voltage.lasting_shortfall(rail) if rail.config.dropout and not rail.has_witness else ""


def looks_good(rail: Rail, since: float) -> bool:
    """Whether the witnesses, read since then, say that a rail which was down regulates."""
    pin, chip = rail.pin, rail.chip
    for line in (pin, rail.flag):
        if line and ((line.polled and not rail.has_read(line, since)) or not line.good):
            return False
    if chip and rail.readable:
        if not rail.has_read(chip, max(since, pin.rose_at) if pin else since):
            return False
        if not chip.readout or chip.stuck:
            # A silent chip with no status bit is merely unreachable once startup_timeout has
            # passed.
            is_overdue = (
                rail.phase is STARTING
                and rail.agenda.now >= rail.since + rail.config.startup_timeout
            )
            if pin or rail.has_status or not is_overdue:
                return pin is not None
        if (said := status(rail)) is not None:
            return said
    if watch := rail.watch:
        return rail.has_read(watch, since) and not watch.lost and not chip_trouble(rail)
    if gauge := rail.sole_sensor:
        if (shown := sensors.shows_on(rail, gauge, since)) is not None:
            return shown
        if rail.phase is FAULT:
            return False
    # An EN that nothing drives may be high enough for the part, and too low for the SoC. So the
    # line's level counts only where there is no better witness.
    readback_differs = rail.switch is not None and rail.switch.readback_differs
    return bool(pin or not readback_differs or members_run(rail, max(since, rail.since)))


def members_run(line: Rail, since: float) -> bool | None:
    """Whether a witness shows a member running while its shared line reads off. None until read."""
    for rail in (*line.members, *line.needs):
        line.wait_for(rail)
    fed = [rail for rail in line.members if not rail.supply or rail.supply.phase is ON]
    if any(need.phase is UNKNOWN and not need.error for need in line.needs):
        return None
    if not every(rail.has_read(part, since) for rail in fed for part in rail.parts):
        return None
    return any((rail.power_good and rail.power_good.good) or status(rail) for rail in fed)


def has_recovered(rail: Rail) -> bool:
    if ties.has_lost_its_witness(rail) or (voltage.shortfall(rail) and not rail.pin):
        return False
    return looks_good(rail, rail.since) and feeders_confirmed(rail, rail.since, rail)
