"""A rail's voltages against its name, its limits and its part's power-good window."""

import re
from math import inf

from vregd.chips.part import Control, Part
from vregd.config import divider
from vregd.config.section import Section
from vregd.text import volts

NAME_TOLERANCE = 0.06  # a rail named 0v9 may well be at 0.95 V, but one named 1v2 not at 1.1 V

# 3v3, 1.2V, 1p8v, 5v, 5VSB, 900mV. In usb2vbus and ddr4vpp the digit belongs to the word before it.
_IN_NAME = re.compile(
    r"(?<![\d.,])(?:(\d{1,2})v(\d{1,3})(?!\d)|(\d{1,2})[.,p](\d{1,3}) ?v|(\d{3,4}) ?mv"
    r"|(\d{1,2}) ?v(?:sb|in|out|aux|dc)?(?![a-z\d]))",
    re.ASCII | re.IGNORECASE,
)


def largest_step(control: Control, voltage: int) -> int:
    """The largest step, either way, between `voltage` and above that stays in the good window."""
    if not control.good_window:
        return control.grid.highest - voltage
    low, high = control.good_window
    return control.grid.down(min(voltage * high // 100, voltage * 100 // low)) - voltage


def named_voltages(name: str) -> list[int]:
    found = []
    for a, b, c, d, millivolts, whole in _IN_NAME.findall(name):
        number = int(millivolts) / 1000 if millivolts else float(f"{a or c or whole}.{b or d}")
        found.append(round(number * 1e6))
    return [voltage for voltage in found if voltage]


def advise(rail: Section, part: Part) -> None:
    values, lowest = rail.values, rail.values.get("min_voltage")
    _name(rail)
    for key in ("external_voltage", "boot_voltage"):
        if lowest and key in values and not lowest <= values[key] <= values.get("max_voltage", inf):
            rail.warn(
                key if key == "boot_voltage" else divider.key_of(rail),
                f"at boot the load gets {volts(values[key])}, which is outside its limits",
                "make sure that it can take that",
            )
    if part.control and lowest and values.get("max_step", 0) >= part.control.grid.step:
        largest = largest_step(part.control, lowest)
        if values["max_step"] >= largest + part.control.grid.step:
            rail.warn(
                "max_step",
                f"the power-good window cuts steps to {volts(largest)} at {volts(lowest)}",
                f"ramps will take more steps than this suggests; write {volts(largest)}",
            )


def _name(rail: Section) -> None:
    """An adjustable rail may be named after any voltage that it can have."""
    named, voltage = named_voltages(rail.name), rail.values.get("external_voltage")
    if not named or not voltage:
        return
    low = min(voltage, rail.values.get("min_voltage", voltage))
    high = max(voltage, rail.values.get("max_voltage", voltage))
    if all(high < n * (1 - NAME_TOLERANCE) or low > n * (1 + NAME_TOLERANCE) for n in named):
        limits = ", and that is outside its limits too" * (low < high)
        cause = f"this gives {volts(voltage)}, but the rail's name says {volts(named[-1])}{limits}"
        rail.warn(divider.key_of(rail), cause, f"{divider.how_to_mend(rail)}, or rename the rail")
