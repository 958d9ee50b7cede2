"""Whether a rail regulates by the word of its witnesses, and what a fault leads to."""

from math import inf

from vregd.core import doubt, sensors, tree
from vregd.core.known import FAULT, OFF, ON, STARVED, Feed
from vregd.core.rail import Rail
from vregd.errors import VregError
from vregd.text import celsius, duration

INQUIRY = 0.05  # seconds for a polled supply to say how it is, before its dependant gets the blame
#: Seconds for which a silent chip's power-good is watched before the bus gets the blame.
SECOND_OPINION = 0.002
GLITCH_REPORT_INTERVAL = 1.0  # seconds


def trouble(rail: Rail) -> VregError | None:
    """Why a call that needs the rail in regulation cannot have that now."""
    if rail.wanted.latch or rail.chip_latched:
        cause = rail.wanted.latch or rail.reason
        return rail.fault(f"latched off ({cause}); mend that, then clear the fault")
    if error := rail.error:
        return rail.named(error)
    culprit = rail.victim_of if rail.victim_of is not rail else None
    if culprit or (rail.phase in (FAULT, STARVED) and not rail.victim_of):
        cause = culprit.as_cause() if culprit else rail.reason
        return rail.fault(f"is out of regulation ({cause}); try again when it is on")
    return None


def too_hot(rail: Rail) -> VregError | None:
    if rail.heat != "shutdown":
        return None
    value, limit = rail.gauges["temperature_sensor"].value, rail.config.critical_temperature or 0
    return rail.fault(
        f"has passed critical_temperature, and its temperature is "
        f"{'unknown' if value is None else celsius(value)}; "
        f"wait for it to cool to {celsius(limit - sensors.HYSTERESIS)}"
    )


def supplies_vouch(rail: Rail, since: float, asker: Rail) -> bool:
    """Whether no supply is in doubt, and each that must be asked has been since then.

    A part with no input cannot pull its own power-good low, so its pin alone proves nothing.
    """
    vouched, supply = not rail.above.shaky, rail.above.polled_supply
    while supply:
        witness = supply.polled_witness if supply.phase is ON else None
        unread = witness and not witness.lost and not supply.has_read(witness, since)
        if unread or is_being_judged(supply):
            asker.wait_for(supply)
            vouched = False
        supply = supply.above.polled_supply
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
    witness, vouched = rail.polled_witness, supplies_vouch(rail, since, asker)
    if witness and not witness.lost and not rail.has_read(witness, since):
        return False
    return vouched and not rail.shaky and not loss(rail) and not (rail.chip and rail.chip.error)


def loss(rail: Rail) -> str:
    """What shows that a rail which was regulating no longer is."""
    if rail.pin and rail.pin.dropped and rail.pin.good is not None:
        return "power-good fell"
    if rail.chip and (readout := rail.chip.readout) and not readout.power_good:
        return "over-temperature shutdown" if readout.overheated else "PGOOD reads bad"
    gauge = rail.sole_sensor
    return gauge.mismatch if gauge and gauge.strikes >= sensors.STRIKES else ""


def looks_good(rail: Rail, since: float) -> bool:
    """Whether the witnesses, read since then, say that a rail which was down regulates."""
    pin, chip = rail.pin, rail.chip
    if pin:
        if (pin.polled and not rail.has_read(pin, since)) or not pin.good:
            return False
        since = max(since, pin.rose_at)
    if chip and rail.readable:
        if not rail.has_read(chip, since):
            return False
        return chip.readout.power_good if chip.readout and not chip.stuck else pin is not None
    if gauge := rail.sole_sensor:
        if not rail.has_read(gauge, since):
            return False
        return rail.phase is not FAULT if gauge.value is None else sensors.fits(rail, gauge.value)
    return True


def find_blame(rail: Rail) -> bool:
    """For a rail that has lost regulation or contact: True once its supplies are cleared.

    A victim often falls first. If a supply is at fault, the rail is starved before this is true.
    """
    now, pin = rail.agenda.now, rail.pin
    since = rail.inquiry = now if rail.inquiry is None else rail.inquiry
    vouched = supplies_vouch(rail, since, rail)
    if not loss(rail):  # the chip is merely silent, and its own witnesses may yet speak
        witness = rail.polled_witness
        if witness and witness is not rail.chip and not rail.has_read(witness, since):
            vouched = False
        if pin and (rail.wait_until(since + SECOND_OPINION) or pin.good is False):
            return False
    return not rail.above.shaky and (vouched or not rail.wait_until(since + INQUIRY))


def fail(rail: Rail, cause: str, kind: str = "fault") -> None:
    """The rail itself is the root cause."""
    now, pin, recent = rail.agenda.now, rail.pin, rail.recent_faults
    rail.parked = False
    if pin and pin.dropped:
        doubt.probe(rail, pin.fell_at)
    elif not pin:
        doubt.suspect_restart(rail)
    doubt.expect_silence(rail)
    rail.fault_count += 1
    if rail.config.hiccup_limit:
        recent.append(now)
        while now - recent[0] > (rail.config.hiccup_window or inf):
            recent.popleft()
    rail.enter(FAULT, cause)

    fed = set(tree.fed_by(rail))
    victims = [
        other.name
        for other in sorted(tree.downward([rail]), key=lambda other: other.position)
        if other is not rail and other.phase is not OFF and (other.can_switch_off or other in fed)
    ]
    if victims:
        rail.event(kind, f"{cause}; this takes down {', '.join(victims)}", Dependants=len(victims))
    else:
        rail.event(kind, cause)


def chip_may_latch(rail: Rail) -> bool:
    """Whether the chip may be keeping itself off."""
    return rail.chip is not None and rail.chip.may_latch


def latch_cause(rail: Rail) -> str:
    """Why the daemon is to latch off a rail that is in fault, if it is."""
    config, count = rail.config, len(rail.recent_faults)
    if not rail.can_switch_off or rail.chip_latched or rail.wanted.latch:
        return ""
    if rail.options.get("fault_response") == "latchoff" and not _chip_responds(rail):
        return rail.reason
    if config.hiccup_limit and count >= config.hiccup_limit:
        within = f" within {duration(config.hiccup_window)}" if config.hiccup_window else ""
        return f"{count} faults{within} reached hiccup_limit"
    if config.hiccup_timeout and not rail.wait_until(rail.since + config.hiccup_timeout):
        return f"no recovery within hiccup_timeout, {duration(config.hiccup_timeout)}"
    return ""


def _chip_responds(rail: Rail) -> bool:
    return "fault_response" in rail.config.part.options


def latch(rail: Rail, cause: str) -> None:
    """Have the rail turned off and kept off."""
    if rail.phase is not FAULT:
        rail.fault_count += 1
    rail.want(latch=cause)
    # A ClearFault that is under way would hide the latch, so it must fail first.
    rail.agenda.mishaps.append(
        (rail, rail.fault(f"latched off ({cause}); mend that, then clear the fault"))
    )


def report_glitches(rail: Rail) -> None:
    """A bad joint can chatter, so after the first they are summed up."""
    pin, now = rail.pin, rail.agenda.now
    if not pin or not pin.glitches or rail.wait_until(pin.reported_at + GLITCH_REPORT_INTERVAL):
        return
    count, pin.glitches, pin.reported_at = pin.glitches, 0, now
    what = f"for {duration(pin.glitch_length)}"
    if count > 1:
        what = f"{count} times for less than the debounce of {duration(rail.config.debounce)}"
    rail.fault_count += count
    rail.event("glitch", f"power-good dropped {what}", Count=count)
    rail.touch()
