"""A rail as clients see it: the values of its properties, and the events for changes of state."""

from math import inf

from vregd.core import enables, faults, kernel, sensors, witnesses
from vregd.core.known import FAULT, OFF, ON, STARTING, STARVED, STOPPING, UNKNOWN, Feed
from vregd.core.rail import Rail

_STATES = {
    UNKNOWN: "unavailable",
    OFF: "off",
    STARTING: "starting",
    ON: "on",
    FAULT: "fault",
    STARVED: "fault",
}


def state(rail: Rail) -> str:
    phase = rail.phase
    if phase is OFF and enables.stop_trouble(rail):
        return "unavailable"
    if phase is OFF and rail.latch:
        return "latched"
    if rail.error:
        return "unavailable"
    if rail.chip_latched:
        return "latched"
    if phase is STOPPING:  # keep the previous state until it is known to be off
        return rail.shown_state
    if _has_followed_down(rail):
        return "off"
    return "starting" if phase is ON and not rail.ready else _STATES[phase]


def _has_followed_down(rail: Rail) -> bool:
    """Whether its enabler has failed, and the nearest power-good pin says that its EN is low."""
    while rail.phase is STARVED and rail.config.enabled_by and rail.feeder is rail.enabler:
        if rail.output.bit is not False:
            return False
        if pin := rail.pin or rail.feeder.pin:
            return pin.good is False
        rail = rail.feeder
    return False


def reason(rail: Rail) -> str:
    is_latched = (rail.latch or rail.chip_latched) and state(rail) == "latched"
    return f"{cause(rail)}; {faults.remedy(rail)}" if is_latched else cause(rail)


def cause(rail: Rail) -> str:
    if error := enables.stop_trouble(rail):
        return str(error)
    if rail.phase is OFF and rail.latch:
        return rail.latch.removeprefix(f"{rail.name}: ")
    if error := rail.error:
        return str(error)
    time_of_day = rail.agenda.time_of_day
    if waiting := rail.switcher.waiting:
        until = f" until {time_of_day(waiting[0])}" if waiting[0] < inf else ""
        return f"waits for {waiting[1]}{until}"
    if rail.phase is FAULT and (why := faults.why_unseen(rail)):
        return f"{rail.reason}; {why}"
    if rail.discharging:
        return f"{rail.reason}; discharges until {time_of_day(rail.off_at)}"
    gauge = rail.gauges.get("voltage_sensor")
    if gauge and gauge.mismatch and rail.phase is ON:
        return f"{rail.reason}; {gauge.mismatch}"
    return rail.reason


def voltage_source(rail: Rail) -> str:
    chip = rail.chip
    if rail.phase is UNKNOWN or rail.error:
        return "unknown"
    if rail.watch:
        return "readback" if _kernel_voltage(rail) and rail.phase is not OFF else "unknown"
    if chip is None:
        return "fixed"
    if rail.phase is OFF or rail.chip_latched:
        return "unknown"
    if rail.readable:
        if not chip.readout:
            return "unknown"
    elif chip.suspected_at is not None or chip.pending or chip.guessed:
        return "assumed" if chip.guessed and rail.parked else "unknown"
    elif rail.phase in (FAULT, STARVED) and chip.level.internal:
        return "unknown"
    if chip.assumed:
        return "assumed"
    if not chip.level.internal:
        return "fixed"
    return "readback" if rail.readable else "commanded"


def voltage(rail: Rail) -> int:
    if rail.phase is OFF or voltage_source(rail) == "unknown" or _has_followed_down(rail):
        return 0
    if rail.watch:
        return _kernel_voltage(rail)
    return rail.chip.level.voltage if rail.chip else rail.config.external_voltage


def _kernel_voltage(rail: Rail) -> int:
    state = rail.watch and rail.watch.state
    return (state.voltage or 0) if state else 0


def power_good(rail: Rail) -> str:
    feed = rail.above.input
    if pin := rail.pin:
        if rail.unpowered or feed is Feed.FAILED or (rail.phase is OFF and rail.supply):
            return "bad"  # the pin may have floated up
        if pin.good is None or feed in (Feed.RISING, Feed.UNSEEN):
            return "unknown"
        return "good" if pin.good or (rail.phase is ON and not pin.dropped) else "bad"
    if witnesses.chip_trouble(rail):
        return "bad"
    return "good" if witnesses.status(rail) else "unknown"


def _alarm(rail: Rail, key: str) -> str:
    opinions = []
    if gauge := rail.gauges.get(key):
        opinions.append("unknown" if gauge.value is None else gauge.alarm)
    chip = rail.chip if key == "temperature_sensor" else None
    if chip and (readout := chip.readout) and readout.hot is not None and not chip.lost:
        opinions.append("shutdown" if readout.overheated else "warning" if readout.hot else "ok")
    if rail.watch and key == "temperature_sensor" and (said := kernel.thermal(rail.watch)):
        opinions.append(said)
    for worst in ("shutdown", "warning", "unknown", "ok"):
        if worst in opinions:
            return worst
    return "unknown"


def refresh(rail: Rail) -> bool:
    """Update the published state, and report changes of availability and alarms as events.

    Return False if no signal is due yet: a ramp is signalled once, at its end.
    """
    shown = state(rail)
    alarmed = _report_alarms(rail) if rail.gauges or rail.readable or rail.watch else False
    if rail.ramping and shown == rail.shown_state and not alarmed:
        return False
    rail.shown_state = shown

    error = rail.error or enables.stop_trouble(rail)
    if error and not rail.was_lost:
        rail.was_lost = True
        rail.event("unavailable", str(error))
    elif rail.was_lost and shown not in ("unavailable", "starting") and not error:
        rail.was_lost = False
        rail.event("available", f"can be reached, and is {shown}")
    return True


def _report_alarms(rail: Rail) -> bool:
    """Report changes of the thermal and current alarms. Return True if either has changed."""
    before = dict(rail.alarms)
    for key, stress in sensors.STRESSES.items():
        alarm = rail.alarms[stress.event] = _alarm(rail, key)
        if {alarm, before[stress.event]} in ({alarm}, {"ok", "unknown"}):
            continue
        message = {
            "shutdown": f"over-{stress.name} shutdown",
            "warning": f"over-{stress.name} warning",
            "ok": f"the {stress.name} is back to normal",
            "unknown": f"the {stress.name} is no longer known",
        }[alarm]
        gauge = rail.gauges.get(key)
        if gauge and gauge.value is not None:
            message += f" at {stress.show(gauge.value)}"
        rail.event(stress.event, message, **{stress.event.title(): alarm})
    return before != rail.alarms
