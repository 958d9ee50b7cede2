"""Checks the voltage that a rail's feedback divider sets, against the part and the load."""

from math import inf

from vregd.chips.part import Part
from vregd.config.section import Section
from vregd.text import volts

AGREEMENT = 0.02  # how far feedback and external_voltage may differ, as a fraction


def key_of(rail: Section) -> str:
    """The key that the divider's voltage comes from."""
    return "feedback" if "feedback" in rail.given else "external_voltage"


def suggested_fix(rail: Section) -> str:
    if "feedback" in rail.given:
        return "check the resistors, and that top and bottom are not swapped"
    return "check the schematic"


def check(rail: Section, part: Part) -> None:
    """Afterwards, `rail.values` has `external_voltage` only if that voltage is valid."""
    values, key = rail.values, key_of(rail)
    if key not in rail.given:
        other = ", or the feedback resistors" if part.reference else ""
        rail.error(key, "the divider's voltage is missing", f"give external_voltage{other}")
    if "feedback" in values:
        _derive(rail, part)
    if (voltage := values.get("external_voltage")) is None:
        return

    fix, grid = suggested_fix(rail), part.control and part.control.grid
    if grid and abs(grid.nearest(voltage) - voltage) > grid.step:
        cause = (
            f"internal mode cannot start from {volts(voltage)}: "
            f"the chip's codes span {volts(grid.lowest)} to {volts(grid.highest)}"
        )
        fix += ", or if its I2C is not used, remove bus and address"
    elif part.output and not part.output.holds(voltage):
        low, high = map(int, part.output)
        cause = f"{volts(voltage)} is outside the part's {volts(low)} to {volts(high)}"
    else:
        return
    del values["external_voltage"]
    rail.error(key, cause, fix)


def _derive(rail: Section, part: Part) -> None:
    """Derives the voltage from the resistors. They override external_voltage, as on the board."""
    if not part.reference:
        cause = f"a {part.name} part's reference is not known"
        rail.error("feedback", cause, "remove the key, and give only external_voltage")
        return
    voltage = rail.values["feedback"].output(part.reference)
    stated = rail.values.pop("external_voltage", voltage)
    if abs(voltage - stated) > AGREEMENT * stated:
        cause = (
            f"this gives {volts(voltage)}, which is more than {AGREEMENT * 100:g} % "
            f"from external_voltage, {volts(stated)}"
        )
        rail.error("feedback", cause, suggested_fix(rail))
    else:
        rail.values["external_voltage"] = voltage


def check_load(rail: Section) -> None:
    """Checks a fixed output against its load's limits, then sets both limits to the output."""
    values = rail.values
    for key in ("min_voltage", "max_voltage"):
        if key in values:
            values[f"load_{key}"] = values.pop(key)
    low, high = values.get("load_min_voltage", 0), values.get("load_max_voltage", inf)
    voltage = values.get("external_voltage")
    if low > high:
        rail.error("min_voltage", f"this is above max_voltage, {volts(high)}", "check both limits")
    elif voltage is not None and not low <= voltage <= high:
        side = (
            f"below min_voltage, {volts(low)}"
            if voltage < low
            else f"above max_voltage, {volts(high)}"
        )
        rail.error(
            key_of(rail), f"the load gets {volts(voltage)}, which is {side}", suggested_fix(rail)
        )
    if voltage is not None:
        values["min_voltage"] = values["max_voltage"] = voltage
