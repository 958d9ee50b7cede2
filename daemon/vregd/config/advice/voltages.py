"""Warnings about voltages that conflict with a rail's name, limits or power-good window."""

import re
from math import inf

from vregd.chips.part import Control, Part
from vregd.config import divider, limits
from vregd.config.section import Section
from vregd.config.supplies import has_limits
from vregd.text import volts

NAME_TOLERANCE = 0.06  # a rail named 0v9 may well be at 0.95 V, but one named 1v2 not at 1.1 V

# 3v3, 1.2V, 1p8v, 5v, 5VSB, 900mV. In usb2vbus and ddr4vpp the digit belongs to the word before it.
_IN_NAME = re.compile(
    r"(?<![\d.,])(?:(\d{1,2})v(\d{1,3})(?!\d)|(\d{1,2})[.,p](\d{1,3}) ?v|(\d{3,4}) ?mv"
    r"|(\d{1,2}) ?v(?:sb|in|out|aux|dc)?(?![a-z\d]))",
    re.ASCII | re.IGNORECASE,
)


def largest_step(control: Control, voltage: int) -> int | None:
    """The largest step up from `voltage`, or down to it, that stays in the power-good window."""
    if not control.good_window:
        return None
    low, high = control.good_window
    return control.grid.down(min(voltage * high // 100, voltage * 100 // low)) - voltage


def named_voltages(name: str) -> list[int]:
    found = []
    for a, b, c, d, millivolts, whole in _IN_NAME.findall(name):
        number = int(millivolts) / 1000 if millivolts else float(f"{a or c or whole}.{b or d}")
        found.append(round(number * 1e6))
    return [voltage for voltage in found if voltage]


def advise(rail: Section, part: Part) -> None:
    _name(rail)
    if part.control and "min_voltage" in rail.values:
        _boot(rail)
        _step(rail, part.control)
        _suspend(rail, part.control)


def _boot(rail: Section) -> None:
    """Warns of a boot voltage outside the limits. clocks.check covers a clock's needs."""
    values = rail.values
    low, high = (
        values.get("stated_min_voltage", values["min_voltage"]),
        values.get("max_voltage", inf),
    )
    for key in ("external_voltage", "boot_voltage"):
        if key in values and not low <= values[key] <= high:
            rail.warn(
                key if key == "boot_voltage" else divider.key_of(rail),
                f"at boot the load gets {volts(values[key])}, which is outside its limits",
                "make sure that it can take that",
            )


def _step(rail: Section, control: Control) -> None:
    lowest = rail.values["min_voltage"]
    largest = largest_step(control, lowest)
    if largest is not None and rail.values.get("max_step", 0) >= largest + control.grid.step:
        rail.warn(
            "max_step",
            f"the power-good window cuts steps to {volts(largest)} at {volts(lowest)}",
            f"ramps will take more steps than this suggests; write {volts(largest)}",
        )


def _suspend(rail: Section, control: Control) -> None:
    low, high, voltage = (
        rail.values["min_voltage"],
        rail.values.get("max_voltage", inf),
        control.asleep,
    )
    if voltage is None or low <= voltage <= high:
        return
    if voltage > high:
        side = f"above max_voltage, {volts(high)}"
    else:
        side = limits.below_clock(rail, voltage) or f"below min_voltage, {volts(low)}"
    rail.warn(
        "pwm",
        f"the kernel stops the PWM during system suspend, which gives {volts(voltage)}, {side}",
        "widen the limits if the load can take that, or do not let the system suspend",
    )


def _name(rail: Section) -> None:
    """An adjustable rail may be named after any voltage that it can have."""
    values, named = rail.values, named_voltages(rail.name)
    voltage = values.get("external_voltage")
    if not named or not (voltage or has_limits(rail)):
        return
    known = [values[k] for k in ("external_voltage", "min_voltage", "max_voltage") if k in values]
    low, high = min(known), max(known)
    if not all(high < n * (1 - NAME_TOLERANCE) or low > n * (1 + NAME_TOLERANCE) for n in named):
        return
    says = f"the rail's name says {volts(named[-1])}"
    if voltage:
        also = ", and that is outside its limits too" * (low < high)
        cause = f"this gives {volts(voltage)}, but {says}{also}"
        rail.warn(divider.key_of(rail), cause, f"{divider.suggested_fix(rail)}, or rename the rail")
    elif not rail.given.keys() & {"external_voltage", "feedback"}:
        cause = f"the limits are {volts(low)} to {volts(high)}, but {says}"
        key = "max_voltage" if high < named[-1] else "min_voltage"
        rail.warn(key, cause, "check them, or rename the rail")
