"""Checks each rail against its input: the part's input range, duty cycle and dropout."""

from vregd.chips.part import Part, Span
from vregd.config.rail import is_kernel_rail
from vregd.config.section import Section
from vregd.config.tree import Rails
from vregd.text import volts

AGREEMENT = 0.05  # how far input_voltage and the supply may differ, as a fraction


def has_limits(rail: Section) -> bool:
    """Whether the rail's part and limits are valid, so that other checks can use them."""
    return rail.values.keys() >= {"part", "min_voltage", "max_voltage"}


def is_adjustable(rail: Section) -> bool:
    return has_limits(rail) and rail.values["part"].control is not None


def check(rails: Rails) -> None:
    """Also stores in `input_voltage` the range of each rail's input while that rail is on."""
    for rail in rails.values():
        supply = rails.get(rail.values.get("supply", ""))
        if supply and supply is not rail and has_limits(supply):
            _take_input_from(rail, supply)
        elif supply and is_kernel_rail(supply) and "dropout" in rail.values:
            _advise_unknown_input(rail, supply)
        else:
            supply = None
        if not rail.values.keys() >= {"part", "input_voltage"}:
            rail.values.pop("dropout", None)
        elif supply and "dropout" in rail.values and not _check_dropout(rail, supply):
            del rail.values["input_voltage"]
        elif _check_range(rail, rail.values["part"], "supply" if supply else "input_voltage"):
            _check_headroom(rail, rail.values["part"], supply)


def _advise_unknown_input(rail: Section, supply: Section) -> None:
    if "input_voltage" not in rail.given:
        cause = f"the kernel sets {supply.name}, and without its limits this cannot be checked"
        rail.warn("dropout", cause, f"give {supply.name} min_voltage and max_voltage")


def _take_input_from(rail: Section, supply: Section) -> None:
    low, high = supply.values["min_voltage"], supply.values["max_voltage"]
    given = rail.values.get("input_voltage")
    if given and (given.high < (1 - AGREEMENT) * low or given.low > (1 + AGREEMENT) * high):
        cause = f"its supply, {supply.name}, gives {volts(high)}"
        rail.error("input_voltage", cause, "remove input_voltage")
    elif given and given.low < given.high:  # a range adds the supply's tolerance
        low, high = min(low, given.low), max(high, given.high)
    rail.values["input_voltage"] = Span(low, high)


def _highest_output(rail: Section) -> int:
    return int(max(rail.values.get(key, 0) for key in ("max_voltage", "external_voltage")))


def _highest_at_any_time(rail: Section) -> int:
    return max(_highest_output(rail), int(rail.values.get("boot_voltage", 0)))


def _check_dropout(rail: Section, supply: Section) -> bool:
    values, adjustable = rail.values, is_adjustable(supply)
    span, dropout = values["input_voltage"], values["dropout"]
    output = _highest_at_any_time(rail)
    if output + dropout > (best := supply.values["max_voltage"] if adjustable else span.low):
        cause = (
            f"an output of {volts(output)} needs {volts(output + dropout)} from {supply.name}, "
            f"which {'is limited to' if adjustable else 'can be relied on for'} {volts(best)}"
        )
        rail.reject("dropout", cause, "check the dropout, and the voltages of both rails")
        return False
    if adjustable:
        least = values.get("min_voltage", 0) + dropout
        values["input_voltage"] = Span(max(span.low, least), span.high)
    return True


def _check_range(rail: Section, part: Part, key: str) -> bool:
    low, high = rail.values["input_voltage"]
    if not part.input or (part.input.holds(low) and part.input.holds(high)):
        return True
    span = f"{volts(int(part.input.low))} to {volts(int(part.input.high))}"
    cause = f"{volts(high if part.input.holds(low) else low)} is outside the part's input, {span}"
    if not part.lowest_power_input or low < part.lowest_power_input or high > part.input.high:
        rail.error(key, cause, "check the schematic")
        return False
    feeds, fix = rail.values.get("supply_feeds"), 'write supply_feeds = "power-stage"'
    if feeds == "all":
        rail.error("supply_feeds", cause, f"if it feeds only PVIN, {fix}")
    elif feeds is None:
        fix = f", and then {fix}" * (key == "supply")
        rail.warn(key, cause, f"it can feed PVIN, but make sure that VIN has its own supply{fix}")
    rail.values["supply_feeds"] = "power-stage"
    return True


def _check_headroom(rail: Section, part: Part, supply: Section | None) -> None:
    values, output = rail.values, _highest_output(rail)
    low, high = values["input_voltage"]
    unguarded = supply and is_adjustable(supply) and "dropout" not in rail.given
    if supply and "dropout" in values:  # an adjustable supply rises with the output
        low = max(low, output + values["dropout"])

    fix = f"check the supply and {'the divider' if 'external_voltage' in values else 'max_voltage'}"
    if supply and unguarded and is_kernel_rail(rail):
        fix = f"raise the min_voltage of {supply.name}"
    elif supply and unguarded and output < high:
        fix = f"give dropout, so that the daemon keeps {supply.name} up, or raise its min_voltage"
    if (part.max_duty and output > low * part.max_duty) or (part.min_off_time and output >= low):
        duty = f" at the part's {part.max_duty:.0%} duty cycle" if (part.max_duty or 1) < 1 else ""
        cause = f"an input of {volts(low)} is too low for an output of {volts(output)}{duty}"
        rail.error("supply" if supply else "input_voltage", cause, fix)
    elif part.headroom and low < (needed := _highest_at_any_time(rail)) + part.headroom:
        cause = (
            f"an output of {volts(needed)} is within {volts(part.headroom)} of an input of "
            f"{volts(low)}, where the part may not regulate"
        )
        if needed > output:
            fix = "check the supply and boot_voltage"
        elif supply and is_adjustable(supply) and output + part.headroom <= high:
            fix = f'write dropout = "{volts(part.headroom)}"'
        else:
            fix = f"give it {volts(output + part.headroom)} or more, or lower max_voltage"
        rail.warn("supply" if supply else "input_voltage", cause, fix)
    elif supply and unguarded and low <= output:
        cause = (
            f"{supply.name} can go down to {volts(low)}, "
            f"and this rail would still be reported at {volts(output)}"
        )
        rail.warn(
            "supply", cause, fix if output < high else f"unless it is a boost converter, {fix}"
        )
