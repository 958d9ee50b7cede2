"""Finds the rail to blame for a loss of regulation, and handles the fault."""

from math import inf

from vregd.core import doubt, heat, sensors, ties, tree, witnesses
from vregd.core.known import FAULT, OFF, ON, STARVED
from vregd.core.rail import Rail, every
from vregd.errors import VregError
from vregd.text import duration, some, vregctl

QUERY_TIMEOUT = 0.05  # seconds to wait for a polled supply before blaming its dependant
#: Seconds to watch a silent chip's power-good before blaming the bus.
SILENCE_GRACE = 0.002
GLITCH_REPORT_INTERVAL = 1.0  # seconds
RETRY_REPORT_INTERVAL = 60.0  # seconds


def trouble(rail: Rail) -> VregError | None:
    """Return the error for a call that needs the rail to regulate, if it is down or unreachable."""
    if rail.latch or rail.chip_latched:
        return _latched(rail, rail.latch or rail.reason)
    if error := rail.error:
        return rail.named(error)
    culprit = rail.victim_of if rail.victim_of is not rail else None
    if culprit or (rail.phase in (FAULT, STARVED) and not rail.victim_of):
        cause = culprit.as_cause() if culprit else rail.reason
        fix = why_unseen(rail) or "try again when it is on"
        return rail.fault(f"is out of regulation ({cause}); {fix}")
    return None


def why_unseen(rail: Rail) -> str:
    """Return why the end of this fault may go unseen, so that it needs ClearFault, or ""."""
    if ties.has_lost_its_witness(rail):
        return ties.UNSEEN
    if rail.output.stopped_by and not chip_may_latch(rail):
        return "the chip's flag may stay set, so clear the fault once mended"
    return ""


def _latched(rail: Rail, cause: str) -> VregError:
    return rail.fault(f"latched off ({cause}); {remedy(rail)}")


def remedy(rail: Rail) -> str:
    return f"mend that, then run: {vregctl('clear', rail.public_name)}"


def overstressed(rail: Rail) -> VregError | None:
    """Return an error if the rail, or a rail on its shared line, is past a critical limit."""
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


def suspects(rail: Rail) -> list[Rail]:
    """Return the rails that may have failed: this one, and those tied to its pin if that fell."""
    flagged = rail.flag and rail.flag.dropped
    return [rail, *rail.tied] if rail.pin and rail.pin.dropped and not flagged else [rail]


def find_blame(rail: Rail) -> bool:
    """Check the supplies of a rail that lost regulation or contact. True if they are not to blame.

    A victim's power-good often falls before its supply's. If a supply has failed, the rail becomes
    STARVED before this returns True.
    """
    now, pin = rail.agenda.now, rail.pin
    since = rail.query_since = now if rail.query_since is None else rail.query_since
    below = set(tree.fed_by(rail)) - {rail} if rail.tied else ()
    confirmed = every(
        witnesses.feeders_confirmed(r, since, rail) for r in suspects(rail) if r not in below
    )
    if not witnesses.loss(rail):  # the chip is only silent, so wait for its other witnesses
        others = [part for part in witnesses.polled(rail) if part is not rail.chip]
        confirmed = every(rail.has_read(part, since) for part in others) and confirmed
        is_falling = pin and pin.good is False and rail.phase is not OFF
        if rail.lines and (rail.wait_until(since + SILENCE_GRACE) or is_falling):
            return False
    return not rail.above.suspect and (confirmed or not rail.wait_until(since + QUERY_TIMEOUT))


def fail(rails: list[Rail], cause: str, kind: str = "fault") -> None:
    """Put the rails in fault, and report it on the first.

    Several are given if their pins are tied.
    """
    first = rails[0]
    for rail in rails:
        if rail.pin and first.pin and first.pin.dropped and not rail.pin.dropped:
            rail.pin.good, rail.pin.fell_at = first.pin.good, first.pin.fell_at
            rail.pin.dropped = True
        _fail(rail, cause)
    cause = first.reason

    fed = {lower for rail in rails for lower in tree.fed_by(rail)}
    victims = [
        other.name
        for other in sorted(tree.downward(rails), key=lambda other: other.position)
        if other not in rails and other.phase is not OFF and not other.members
        if other.switcher.can_switch_off or other in fed
    ]
    if victims and not first.members:
        first.event(kind, f"{cause}; this takes down {some(victims)}", Dependants=len(victims))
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
    rail.tied_fault = cause if rail.tied and pin and pin.good is False else rail.tied_fault
    _count_hiccup(rail, rail.agenda.now)
    rail.enter(FAULT, heat.explain(rail, cause))


def _count_hiccup(rail: Rail, when: float) -> None:
    config, recent, rail.hiccuped_at = rail.config, rail.recent_faults, when
    if config.hiccup_limit:
        recent.append(when)
        while when - recent[0] > (config.hiccup_window or inf) or len(recent) > config.hiccup_limit:
            recent.popleft()


def count_retry(rail: Rail) -> None:
    """During a lasting fault, count each failed retry by the chip toward hiccup_limit."""
    timing, readout = rail.config.timing, rail.chip and rail.chip.readout
    if not rail.config.hiccup_limit or not timing.hiccup_period or (readout and readout.overheated):
        return
    retry = rail.hiccuped_at + max(timing.hiccup_period, timing.longest_start)
    outcome, gauge = retry + timing.longest_start, rail.sole_sensor
    if rail.wait_until(outcome) or not witnesses.were_asked(rail, outcome):
        return
    if gauge and not sensors.has_sample(rail, gauge, outcome):
        return
    is_low = gauge and gauge.value is not None and not sensors.fits(rail, gauge.value)
    if is_low or any(line and line.good is False for line in (rail.pin, rail.flag)):
        _count_hiccup(rail, retry)
        rail.touch()


def chip_may_latch(rail: Rail) -> bool:
    """Whether the chip may be keeping itself off."""
    return rail.chip is not None and rail.chip.may_latch


def latch_cause(rail: Rail) -> str:
    """Return why the daemon should latch off a rail that is in fault, or "" if it should not."""
    config, limit = rail.config, rail.config.hiccup_limit
    if not rail.switcher.can_switch_off or rail.chip_latched or rail.latch:
        return ""
    if rail.options.get("fault_response") == "latchoff" and not _chip_responds(rail):
        return rail.reason
    if limit and len(rail.recent_faults) >= limit:
        within = f" within {duration(config.hiccup_window)}" if config.hiccup_window else ""
        return f"{limit} faults{within} reached hiccup_limit; the last: {rail.reason}"
    if config.hiccup_timeout and not rail.wait_until(rail.since + config.hiccup_timeout):
        timeout = duration(config.hiccup_timeout)
        return f"no recovery within hiccup_timeout, {timeout}, after {rail.reason}"
    return ""


def _chip_responds(rail: Rail) -> bool:
    return "fault_response" in rail.chip_options


def as_latch(rail: Rail, cause: str) -> str:
    """Return the text for a latch. On a shared line, it names the rail that caused the latch."""
    return cause if rail.switcher is rail else f"{rail.name}: {cause}"


def latch(rail: Rail, cause: str) -> None:
    """Have the rail turned off and kept off."""
    if rail.phase is not FAULT:
        rail.fault_count += 1
    for key, stress in sensors.STRESSES.items():
        if key in rail.gauges and rail.gauges[key].alarm == "shutdown":
            rail.fault_stress = stress.event
    switcher, cause = rail.switcher, as_latch(rail, cause)
    switcher.want(latch=cause)
    # A ClearFault that is under way would hide the latch, so it must fail first.
    rail.agenda.failures += [
        (each, _latched(each, cause)) for each in (switcher, *switcher.members)
    ]


def report_glitches(rail: Rail) -> None:
    """Report glitches, at most once per interval, because a bad joint can chatter."""
    for pin in rail.lines:
        if not pin.glitches and not pin.lost_edges:
            continue
        if rail.wait_until(pin.reported_at + GLITCH_REPORT_INTERVAL):
            continue
        count, pin.glitches, pin.reported_at = pin.glitches, 0, rail.agenda.now
        what = f"the tied power-good of {ties.names(rail)}" if rail.tied else "power-good"
        what = "its fault flag was asserted" if pin is rail.flag else f"{what} dropped"
        how = f"for {duration(pin.glitch_length)}"
        if pin.lost_edges:
            how, pin.lost_edges = "so often that edges were lost", False
        elif count > 1:
            how = f"{count} times for less than the debounce of {duration(rail.config.debounce)}"
        rail.fault_count += count
        rail.event("glitch", f"{what} {how}", Count=count)
        rail.touch()


def report_retry(rail: Rail, cause: str) -> None:
    """Report that a chip access succeeded only on a retry, which suggests a poor bus."""
    chip, now = rail.output, rail.agenda.now
    if rail.phase is not ON or rail.suspect:  # a chip that is not regulating may well be silent
        return
    chip.retries += 1
    if now >= chip.retries_reported_at.get(cause, -inf) + RETRY_REPORT_INTERVAL:
        count, chip.retries, chip.retries_reported_at[cause] = chip.retries, 0, now
        what = "an access to the chip" if count == 1 else f"{count} accesses to the chip"
        rail.event("retry", f"{what} failed ({cause}), and succeeded on a retry", Count=count)
