"""A rail as others see it: the values behind its properties, its trace and its events of state."""

from vregd.core import trace
from vregd.core.known import FAULT, OFF, ON, STARTING, STARVED, STOPPING, UNKNOWN, Feed
from vregd.core.rail import Rail
from vregd.text import celsius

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
    if phase is OFF and rail.bit_trouble:
        return "unavailable"
    if phase is OFF and rail.wanted.latch:
        return "latched"
    if rail.error:
        return "unavailable"
    if rail.chip_latched:
        return "latched"
    if phase is STOPPING:  # it is what it was until it is known to be off
        return rail.shown_state
    if phase is STARTING and rail.awaits_supply and not rail.config.has_switch:
        return "off"
    return "starting" if phase is ON and not rail.ready else _STATES[phase]


def reason(rail: Rail) -> str:
    if error := rail.bit_trouble:
        return str(error)
    if rail.phase is OFF and rail.wanted.latch:
        return rail.wanted.latch
    if error := rail.error:
        return str(error)
    gauge = rail.gauges.get("voltage_sensor")
    if gauge and gauge.mismatch and rail.phase is ON:
        return f"{rail.reason}; {gauge.mismatch}"
    return rail.reason


def voltage_source(rail: Rail) -> str:
    chip = rail.chip
    if rail.phase is UNKNOWN or rail.error:
        return "unknown"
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
    if rail.phase is OFF or voltage_source(rail) == "unknown":
        return 0
    return rail.chip.level.voltage if rail.chip else rail.config.external_voltage


def power_good(rail: Rail) -> str:
    feed = rail.above.feed
    if pin := rail.pin:
        if rail.unpowered or feed is Feed.FAILED or (rail.phase is OFF and rail.supply):
            return "bad"  # the pin may have floated up
        if pin.good is None or feed in (Feed.RISING, Feed.UNSEEN):
            return "unknown"
        return "good" if pin.good or (rail.phase is ON and not pin.dropped) else "bad"
    if rail.chip and rail.chip.readout:
        return "good" if rail.chip.readout.power_good else "bad"
    return "unknown"


def _thermal(rail: Rail) -> str:
    opinions = []
    if gauge := rail.gauges.get("temperature_sensor"):
        opinions.append("unknown" if gauge.value is None else rail.heat)
    if rail.chip and (readout := rail.chip.readout) and not rail.chip.lost:
        opinions.append("shutdown" if readout.overheated else "warning" if readout.hot else "ok")
    for worst in ("shutdown", "warning", "unknown", "ok"):
        if worst in opinions:
            return worst
    return "unknown"


def refresh(rail: Rail) -> bool:
    """Note what has changed. False while a ramp runs, for that is signalled once, at its end."""
    shown, now = state(rail), rail.agenda.now
    thermal = rail.thermal
    if rail.gauges or rail.readable:
        _report_heat(rail)
    if rail.ramping and shown == rail.shown_state and thermal == rail.thermal:
        return False
    rail.shown_state = shown
    note, down = rail.trace.note, shown in ("off", "latched")
    if rail.phase is STARTING and not rail.switch_on:
        note("voltage", 0, now)
    else:
        note("voltage", voltage(rail) or (0 if down else trace.UNKNOWN), now)
    pin = rail.pin
    if (pin or rail.readable) and not (pin and pin.good is False and rail.phase is ON):
        note("power_good", {"good": 1, "bad": 0}.get(power_good(rail), trace.UNKNOWN), now)
    note("fault", trace.UNKNOWN if shown == "unavailable" else shown in ("fault", "latched"), now)

    error = rail.error or rail.bit_trouble
    if error and not rail.was_lost:
        rail.was_lost = True
        rail.event("unavailable", str(error))
    elif rail.was_lost and shown not in ("unavailable", "starting") and not error:
        rail.was_lost = False
        rail.event("available", f"can be reached, and is {shown}")
    return True


def _report_heat(rail: Rail) -> None:
    before, rail.thermal = rail.thermal, _thermal(rail)
    if before == rail.thermal or {before, rail.thermal} == {"ok", "unknown"}:
        return
    message = {
        "shutdown": "over-temperature shutdown",
        "warning": "over-temperature warning",
        "ok": "the temperature is back to normal",
        "unknown": "the temperature is no longer known",
    }[rail.thermal]
    gauge = rail.gauges.get("temperature_sensor")
    if gauge and gauge.value is not None:
        message += f" at {celsius(gauge.value)}"
    rail.event("thermal", message, Thermal=rail.thermal)
