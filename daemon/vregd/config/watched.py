"""Checks a kernel rail. The daemon only watches such a rail, so it takes few keys."""

from vregd.config.section import Section
from vregd.text import volts

KEYS = {
    *("regulator", "supply", "always_on", "min_voltage", "max_voltage"),
    *("voltage_sensor", "current_sensor", "temperature_sensor", "warn_temperature", "warn_current"),
    *("poll_interval", "allow_users", "allow_groups"),
}
_DERIVED = {"part", "clocks"}

_REMOVE = "remove the key"
_REASONS = {
    "voltage_tolerance": ("its sensors are shown, and not judged against its voltage", _REMOVE),
    "external_voltage": ("the kernel reports its voltage", "give min_voltage and max_voltage"),
    "critical_temperature": ("the daemon cannot latch it off", "give warn_temperature"),
    "critical_current": ("the daemon cannot latch it off", "give warn_current"),
}
_OTHERWISE = (
    "the daemon only watches it",
    f"{_REMOVE}, and set this in the device tree, or name the part in chip to take it over",
)


def check(rail: Section) -> None:
    values = rail.values
    for key in [key for key in values if key not in KEYS | _DERIVED]:
        why, fix = _REASONS.get(key, _OTHERWISE)
        rail.reject(key, f"a kernel driver owns this rail, so {why}", fix)
        del rail.given[key]  # or has_switch() would count a rejected enable_gpio
    if "regulator" not in rail.given:
        fix = "give the name that one of /sys/class/regulator/*/name shows"
        rail.error("regulator", "a kernel rail needs this", fix)
    if "max_voltage" in values and values.get("min_voltage", 0) > values["max_voltage"]:
        cause = f"this is above max_voltage, {volts(values['max_voltage'])}"
        rail.reject("min_voltage", cause, "check both limits")
