"""Whether a rail regulates by the word of its witnesses, and what a fault leads to."""

from bisect import bisect_left
from collections.abc import Iterator
from itertools import takewhile
from math import inf

from vregd.core import doubt, sensors, ties, tree, voltage
from vregd.core.known import FAULT, OFF, ON, STARVED, UNKNOWN, Feed
from vregd.core.rail import Rail, every
from vregd.errors import VregError
from vregd.text import duration

INQUIRY = 0.05  # seconds for a polled supply to say how it is, before its dependant gets the blame
#: Seconds for which a silent chip's power-good is watched before the bus gets the blame.
SECOND_OPINION = 0.002
GLITCH_REPORT_INTERVAL = 1.0  # seconds


def trouble(rail: Rail) -> VregError | None:
    """Why a call that needs the rail in regulation cannot have that now."""
    if rail.latch or rail.chip_latched:
        cause = rail.latch or rail.reason
        return rail.fault(f"latched off ({cause}); mend that, then clear the fault")
    if error := rail.error:
        return rail.named(error)
    culprit = rail.victim_of if rail.victim_of is not rail else None
    if culprit or (rail.phase in (FAULT, STARVED) and not rail.victim_of):
        cause = culprit.as_cause() if culprit else rail.reason
        return rail.fault(f"is out of regulation ({cause}); try again when it is on")
    return None


def overstressed(rail: Rail) -> VregError | None:
    """Why it may not be switched on, if it or a rail on its line has passed a critical limit."""
    for each in (rail, *rail.members):
        for key, stress in sensors.STRESSES.items():
            if (gauge := each.gauges.get(key)) and gauge.alarm == "shutdown":
                value = "unknown" if gauge.value is None else stress.show(gauge.value)
                enough = stress.show(stress.release(stress.limits(each)[1] or 0))
                verb = "cool" if stress.name == "temperature" else "fall"
                return each.fault(
                    f"has passed critical_{stress.name}, and its {stress.name} is {value}; "
                    f"wait for it to {verb} to {enough}"
                )
    return None


def _has_asked(rail: Rail, since: float) -> bool:
    """Whether each witness that gives no edges has been read since then, or is lost."""
    return every(part.lost or rail.has_read(part, since) for part in rail.polled_witnesses)


def supplies_vouch(rail: Rail, since: float, asker: Rail) -> bool:
    """Whether no feeder is in doubt, and each that must be asked has been since then.

    A part with no input cannot pull its own power-good low, so its pin alone proves nothing.
    """
    vouched, feeders = not rail.above.shaky, list(rail.above.polled)
    seen = set(feeders)
    for feeder in feeders:
        if (feeder.phase is ON and not _has_asked(feeder, since)) or is_being_judged(feeder):
            asker.wait_for(feeder)
            vouched = False
        feeders += [further for further in feeder.above.polled if further not in seen]
        seen.update(feeder.above.polled)
    return vouched


def is_silent(rail: Rail) -> bool:
    """Its chip has failed to answer, and it is not yet known why."""
    return rail.chip is not None and rail.chip.error is not None and not rail.chip.lost


def is_being_judged(rail: Rail) -> bool:
    """It seems to have failed, and will soon be in fault, starved or unavailable."""
    if rail.phase is not ON or rail.above.feed is not Feed.UP or rail.is_giving_way:
        return False
    return is_silent(rail) or bool(loss(rail))


def vouches(rail: Rail, since: float, asker: Rail) -> bool:
    """Whether all the evidence there is, none of it older than `since`, says that it regulates."""
    asker.wait_for(rail)
    vouched = supplies_vouch(rail, since, asker)
    if not _has_asked(rail, since):
        return False
    return vouched and not rail.shaky and not loss(rail) and not (rail.chip and rail.chip.error)


def loss(rail: Rail) -> str:
    """What shows that a rail which was regulating no longer is."""
    if rail.flag and rail.flag.dropped and rail.flag.good is not None:
        return "its fault flag was asserted"
    if rail.pin and rail.pin.dropped and rail.pin.good is not None:
        return f"the tied power-good of {ties.names(rail)} fell" if rail.tied else "power-good fell"
    if rail.chip and (readout := rail.chip.readout) and not readout.power_good:
        return "over-temperature shutdown" if readout.overheated else "PGOOD reads bad"
    gauge = rail.sole_sensor
    return gauge.mismatch if gauge and gauge.strikes >= sensors.STRIKES else ""


def looks_good(rail: Rail, since: float, down_at: float) -> bool:
    """Whether the witnesses, read since then, say that a rail regulates which was down before."""
    pin, chip = rail.pin, rail.chip
    for line in (pin, rail.flag):
        if line and ((line.polled and not rail.has_read(line, since)) or not line.good):
            return False
    if chip and rail.readable:
        if not rail.has_read(chip, max(since, pin.rose_at) if pin else since):
            return False
        return chip.readout.power_good if chip.readout and not chip.stuck else pin is not None
    if gauge := rail.sole_sensor:
        if (shown := sensors.shows_on(rail, gauge, since, down_at)) is not None:
            return shown
        if rail.phase is FAULT:
            return False
    # An EN that nothing drives may be high enough for the part, and too low for the SoC. So the
    # line's level counts only where there is no better witness.
    disobeys = rail.switch is not None and rail.switch.disobeys
    return bool(pin or not disobeys or members_run(rail, max(since, rail.since)))


def members_run(line: Rail, since: float) -> bool | None:
    """For a shared line that reads "off": whether a witness says otherwise. None until read."""
    for rail in (*line.members, *line.needs):
        line.wait_for(rail)
    fed = [rail for rail in line.members if not rail.supply or rail.supply.phase is ON]
    if any(need.phase is UNKNOWN and not need.error for need in line.needs):
        return None
    if not every(rail.has_read(part, since) for rail in fed for part in rail.parts):
        return None
    return any(
        (rail.power_good and rail.power_good.good)
        or (rail.chip and rail.chip.readout and rail.chip.readout.power_good)
        for rail in fed
    )


def has_recovered(rail: Rail) -> bool:
    timing = rail.config.timing
    one_retry = (timing.hiccup_period or 0) + timing.longest_start
    if rail.tied and not rail.has_witness and rail.wait_until(rail.since + one_retry):
        return False
    if voltage.shortfall(rail) and not rail.pin:
        return False
    return looks_good(rail, rail.since, rail.since) and supplies_vouch(rail, rail.since, rail)


def suspects(rail: Rail) -> list[Rail]:
    """The rails that its loss of regulation may be of."""
    flagged = rail.flag and rail.flag.dropped
    return [rail, *rail.tied] if rail.pin and rail.pin.dropped and not flagged else [rail]


def find_blame(rail: Rail) -> bool:
    """For a rail that has lost regulation or contact: True once its supplies are cleared.

    A victim often falls first. If a supply is at fault, the rail is starved before this is true.
    """
    now, pin = rail.agenda.now, rail.pin
    since = rail.inquiry = now if rail.inquiry is None else rail.inquiry
    below = set(tree.fed_by(rail)) - {rail} if rail.tied else ()
    vouched = every(supplies_vouch(r, since, rail) for r in suspects(rail) if r not in below)
    if not loss(rail):  # the chip is merely silent, and its own witnesses may yet speak
        witnesses = [part for part in rail.polled_witnesses if part is not rail.chip]
        vouched = every(rail.has_read(part, since) for part in witnesses) and vouched
        if rail.lines and (rail.wait_until(since + SECOND_OPINION) or (pin and pin.good is False)):
            return False
    return not rail.above.shaky and (vouched or not rail.wait_until(since + INQUIRY))


def fail(rails: list[Rail], cause: str, kind: str = "fault") -> None:
    """The root cause is the first rail, or one of several whose pins are tied."""
    first = rails[0]
    for rail in rails:
        if rail.pin and first.pin and first.pin.dropped and not rail.pin.dropped:
            rail.pin.good, rail.pin.fell_at = first.pin.good, first.pin.fell_at
            rail.pin.dropped = True
        _fail(rail, cause)

    fed = {lower for rail in rails for lower in tree.fed_by(rail)}
    victims = [
        other.name
        for other in sorted(tree.downward(rails), key=lambda other: other.position)
        if other not in rails and other.phase is not OFF and not other.members
        if other.switcher.can_switch_off or other in fed
    ]
    if victims and not first.members:
        first.event(kind, f"{cause}; this takes down {', '.join(victims)}", Dependants=len(victims))
    else:
        first.event(kind, cause)


def _fail(rail: Rail, cause: str) -> None:
    pin, rail.parked = rail.pin, False
    if pin and pin.dropped:
        doubt.probe(rail, pin.fell_at)
    elif not pin:
        doubt.suspect_restart(rail)
    doubt.expect_silence(rail)
    rail.fault_count += 1
    _remember_fault(rail, rail.agenda.now)
    rail.enter(FAULT, cause)


def _remember_fault(rail: Rail, when: float) -> None:
    config, recent = rail.config, rail.recent_faults
    if config.hiccup_limit:
        recent.append(when)
        while when - recent[0] > (config.hiccup_window or inf) or len(recent) > config.hiccup_limit:
            recent.popleft()


def _failed_retries(rail: Rail) -> Iterator[float]:
    """For a rail in fault: the times by which each of the chip's retries would have succeeded."""
    timing = rail.config.timing
    for count in range(1, rail.config.hiccup_limit or 0) if timing.hiccup_period else ():
        yield rail.since + count * (timing.hiccup_period or 0) + timing.longest_start


def count_hiccups(rail: Rail) -> None:
    """A fault has ended, and the retries that failed in it go on counting."""
    for when in takewhile(lambda when: when <= rail.agenda.now, _failed_retries(rail)):
        _remember_fault(rail, when)


def _limit_reached_at(rail: Rail, limit: int) -> float:
    """When hiccup_limit is reached if the fault lasts."""
    times, window = list(rail.recent_faults), rail.config.hiccup_window or inf
    if len(times) >= limit:
        return -inf
    for when in _failed_retries(rail):
        times.append(when)
        if len(times) - bisect_left(times, when - window) >= limit:
            return when
    return inf


def chip_may_latch(rail: Rail) -> bool:
    """Whether the chip may be keeping itself off."""
    return rail.chip is not None and rail.chip.may_latch


def latch_cause(rail: Rail) -> str:
    """Why the daemon is to latch off a rail that is in fault, if it is."""
    config, limit = rail.config, rail.config.hiccup_limit
    if not rail.switcher.can_switch_off or rail.chip_latched or rail.latch:
        return ""
    if rail.options.get("fault_response") == "latchoff" and not _chip_responds(rail):
        return rail.reason
    if limit and not rail.wait_until(_limit_reached_at(rail, limit)):
        within = f" within {duration(config.hiccup_window)}" if config.hiccup_window else ""
        return f"{limit} faults{within} reached hiccup_limit"
    if config.hiccup_timeout and not rail.wait_until(rail.since + config.hiccup_timeout):
        return f"no recovery within hiccup_timeout, {duration(config.hiccup_timeout)}"
    return ""


def _chip_responds(rail: Rail) -> bool:
    return "fault_response" in rail.config.part.options


def latch(rail: Rail, cause: str) -> None:
    """Have the rail turned off and kept off."""
    if rail.phase is not FAULT:
        rail.fault_count += 1
    switcher = rail.switcher
    cause = cause if switcher is rail else f"{rail.name}: {cause}"
    switcher.want(latch=cause)
    # A ClearFault that is under way would hide the latch, so it must fail first.
    for each in (switcher, *switcher.members):
        error = each.fault(f"latched off ({cause}); mend that, then clear the fault")
        rail.agenda.mishaps.append((each, error))


def report_glitches(rail: Rail) -> None:
    """A bad joint can chatter, so after the first they are summed up."""
    for pin in rail.lines:
        if not pin.glitches or rail.wait_until(pin.reported_at + GLITCH_REPORT_INTERVAL):
            continue
        count, pin.glitches, pin.reported_at = pin.glitches, 0, rail.agenda.now
        what = f"the tied power-good of {ties.names(rail)}" if rail.tied else "power-good"
        what = "its fault flag was asserted" if pin is rail.flag else f"{what} dropped"
        how = f"for {duration(pin.glitch_length)}"
        if count > 1:
            how = f"{count} times for less than the debounce of {duration(rail.config.debounce)}"
        rail.fault_count += count
        rail.event("glitch", f"{what} {how}", Count=count)
        rail.touch()
