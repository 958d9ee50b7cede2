"""Warnings about limits that can never trigger, or that trigger before the part can retry."""

from vregd.chips.part import Part
from vregd.config.rail import daemon_latches
from vregd.config.section import Section
from vregd.text import celsius, duration


def advise(rail: Section, part: Part) -> None:
    _hiccup_timeout(rail)
    _hiccup_limit(rail)
    _ratings(rail, part)
    _witnesses(rail, part)


def _hiccup_timeout(rail: Section) -> None:
    timeout, timing = rail.values.get("hiccup_timeout"), rail.values["timing"]
    start = timing.longest_start if timing.soft_start else 0
    if timeout is None or timeout >= max(start, timing.hiccup_period or 0):
        return
    if start >= (timing.hiccup_period or 0):
        cause = f"the soft start can take {duration(start)} to reach power-good"
        rail.warn("hiccup_timeout", cause, "allow at least that")
    else:
        period = timing.hiccup_period
        cause = f"a hiccup takes {duration(period)}, so the rail latches before the part retries"
        fix = f'allow at least {duration(period + start)}, or write fault_response = "latchoff"'
        rail.warn("hiccup_timeout", cause, fix)


def _hiccup_limit(rail: Section) -> None:
    values, period = rail.values, rail.values["timing"].hiccup_period
    retries = values.get("hiccup_limit", 1) - 1
    if not retries or "hiccup_timeout" in rail.given or values.get("fault_response") == "latchoff":
        return
    if period is None:
        cause = "the hiccup period is not known, so a lasting fault counts once and never latches"
        rail.warn("hiccup_limit", cause, "add hiccup_timeout")
    elif "hiccup_window" in values and values["hiccup_window"] < retries * period:
        needed = duration(retries * period)
        cause = f"a lasting fault takes {needed} to reach hiccup_limit, so it never latches"
        rail.warn("hiccup_window", cause, "allow more than that, or add hiccup_timeout")


def _ratings(rail: Section, part: Part) -> None:
    values, shutdown = rail.values, part.thermal_shutdown
    for key in ("warn_temperature", "critical_temperature"):
        if shutdown and values.get(key, 0) >= shutdown:
            cause = f"the part can shut itself down at {celsius(shutdown)}, before this is reached"
            rail.warn(key, cause, "choose less, for a sensor is cooler than the part's junction")
    rating = values["timing"].rated_current or part.rated_current
    for key in ("warn_current", "critical_current"):
        if rating and values.get(key, 0) > rating:
            mode = " in this MODE row" * (rating != part.rated_current)
            cause = f"this is above the {rating / 1e6:g} A that the part is rated for{mode}"
            rail.warn(key, cause, "choose that or less")


def _witnesses(rail: Section, part: Part) -> None:
    values = rail.values
    witnesses = rail.given.keys() & {"power_good_gpio", "fault_gpio", "voltage_sensor"}
    readable = part.control and part.control.readable
    latching: list[str] = [key for key in ("hiccup_timeout", "hiccup_limit") if key in values]
    latching += ["fault_response"] if daemon_latches(rail, part) else []
    if latching and not witnesses and not (part.control and part.control.witness):
        fix = "add power_good_gpio, fault_gpio or voltage_sensor"
        rail.warn(latching[0], "nothing shows the daemon a fault", fix)

    if part.control and not readable and not rail.given.keys() & {"voltage_sensor", "boot_voltage"}:
        rail.warn(
            "chip",
            "it cannot be read, so a warm reboot can leave it at an unknown voltage",
            "add a voltage_sensor, or have the bootloader set it and give boot_voltage",
        )
