"""The rails against one another: order, inputs, addresses, couplings and profiles."""

from collections.abc import Mapping
from math import inf

from vregd.config import lines
from vregd.config.model import Coupling, Setting
from vregd.config.rail import has_switch
from vregd.config.section import Section
from vregd.text import quoted, suggest, volts

Rails = Mapping[str, Section]
#: For each rail, in power-up order, all that it needs, directly or not.
Ancestry = Mapping[str, set[str]]


def _earlier(rail: Section) -> list[tuple[str, str]]:
    """The rails that come on before it, each with the key that says so."""
    return lines.needs(rail) + [("starts_after", n) for n in rail.values.get("starts_after", ())]


def order(rails: Rails, shared: Mapping[str, lines.Shared]) -> Ancestry:
    """The file's order, except that what a rail waits for comes first. Reports cycles."""

    def earlier(name: str) -> list[tuple[str, str]]:
        outer = (*shared[name].needs, *shared[name].starts_after) if name in shared else ()
        return _earlier(rails[name]) + [("enable_gpio", other) for other in outer]

    above: dict[str, set[str]] = {}
    for first in rails:
        trail = [] if first in above else [(first, iter(earlier(first)))]
        while trail:
            name, needs = trail[-1]
            key, need = next(needs, ("", ""))
            names = [step[0] for step in trail]
            if not key:
                direct = [n for _, n in lines.needs(rails[name])]
                direct += shared[name].needs if name in shared else ()
                known = [n for n in direct if n in above]
                above[name] = {*known, *(upper for n in known for upper in above[n])}
                trail.pop()
            elif need not in rails:
                rails[name].error(key, f"there is no rail {quoted(need)}", suggest(need, rails))
            elif need in names:
                loop = [*names[names.index(need) :], need]
                cause = f"this makes a cycle: {' needs '.join(loop)}"
                if any(each in shared for each in loop):
                    cause += " (a rail also needs what the others on its enable line need)"
                rails[name].error(key, cause, "remove one of the links")
            elif need not in above:
                trail.append((need, iter(earlier(need))))
    return above


def check(rails: Rails, above: Ancestry) -> None:
    _check_addresses(rails)
    for name, rail in rails.items():
        uppers = [rails[upper] for upper in sorted(above[name])]
        _check_dependence(rail, uppers)
        _check_input(rail, rails.get(rail.values.get("supply", "")))
        _check_coupling(rail, rails)


def _check_addresses(rails: Rails) -> None:
    users: dict[str, str] = {}
    for name, rail in rails.items():
        values = rail.values
        if "part" in values and values.get("bus") and "address" in values:
            what = f"{values['address']:#04x} on {values['bus'].identity}"
            if (user := users.setdefault(what, name)) != name:
                cause = f"{what} is the address of {user} already"
                rail.error("address", cause, "check the schematic")


def _check_dependence(rail: Section, uppers: list[Section]) -> None:
    for upper in uppers:
        if rail.values.get("always_on") and has_switch(upper) and not upper.values.get("always_on"):
            cause = f"it depends on {upper.name}, which can be turned off"
            rail.error("always_on", cause, f"make {upper.name} always_on too")
        if rail.values.get("initial") == "on" and upper.values.get("initial") == "off":
            cause = f'it needs {upper.name}, which has initial = "off"'
            rail.error("initial", cause, "change one of the two")


def _check_input(rail: Section, supply: Section | None) -> None:
    values = rail.values
    key, low, high = "input_voltage", values.get("input_voltage"), values.get("input_voltage")
    if supply and "min_voltage" in supply.values and "max_voltage" in supply.values:
        given, key = low, "supply"
        low, high = supply.values["min_voltage"], supply.values["max_voltage"]
        if given and not 0.95 * low <= given <= 1.05 * high:
            cause = f"its supply, {supply.name}, gives {volts(high)}"
            rail.error("input_voltage", cause, "remove input_voltage")
        values["input_voltage"] = high
    part = values.get("part")
    if part is None or low is None or high is None:
        return

    if part.input and not (part.input.holds(low) and part.input.holds(high)):
        span = f"{volts(part.input.low)} to {volts(part.input.high)}"
        cause = (
            f"{volts(high if part.input.holds(low) else low)} is outside the part's input, {span}"
        )
        if part.lowest_power_input and part.lowest_power_input <= low and high <= part.input.high:
            if values.get("supply_feeds") != "power-stage":
                rail.warn(key, cause, "it can feed PVIN, but make sure that VIN has its own supply")
            values["supply_feeds"] = "power-stage"
        else:
            rail.error(key, cause, "check the schematic")
            return
    output = max(values.get("max_voltage", 0), values.get("external_voltage", 0))
    if (part.max_duty and output > low * part.max_duty) or (part.min_off_time and output >= low):
        duty = f" at the part's {part.max_duty:.0%} duty cycle" if part.max_duty < 1 else ""
        cause = f"an input of {volts(low)} is too low for an output of {volts(output)}{duty}"
        rail.error(key, cause, "check the supply and the divider")


def _check_coupling(rail: Section, rails: Rails) -> None:
    coupled, part = rail.values.get("coupled"), rail.values.get("part")
    if not coupled or not part:
        return
    other, step = rails.get(coupled.rail), part.control.grid.step
    if other is None or other is rail:
        others = [name for name in rails if name != rail.name]
        rail.error(
            "coupled",
            f"there is no other rail {quoted(coupled.rail)}",
            suggest(coupled.rail, others),
        )
    elif "part" in other.values and not other.values["part"].control:
        fix = "use min_voltage and max_voltage to stay close to it"
        rail.error("coupled", f"the voltage of {other.name} is fixed", fix)
    else:
        _check_offsets(rail, other, coupled, step)


def _check_offsets(rail: Section, other: Section, coupled: Coupling, step: int) -> None:
    low, high = coupled.min_offset, coupled.max_offset
    low, high = low and low + -low % step, high and high - high % step
    if low is not None and high is not None and high - low < step:
        cause = "this leaves no room for a step, and the two rails can only move in turns"
        fix = f"give a max_spread of {volts(step)} or more, or offsets at least that far apart"
        rail.error("coupled", cause, fix)
        return
    rail.values["coupled"] = Coupling(coupled.rail, low, high)
    own, its = rail.values, other.values
    least = own.get("min_voltage", 0) - its.get("max_voltage", inf)
    most = own.get("max_voltage", inf) - its.get("min_voltage", 0)
    if (high is not None and least > high) or (low is not None and most < low):
        cause = f"the limits keep it from lying that close to, or that far from, {other.name}"
        rail.error("coupled", cause, "widen the coupling or the limits")


def check_profile(profile: Section, rails: Rails, above: Ancestry) -> None:
    settings: dict[str, Setting] = profile.values
    off = {name for name, setting in settings.items() if setting.enabled is False}
    for name, setting in list(settings.items()):
        if "part" in rails[name].values:
            _check_setting(profile, rails[name], setting)
        if setting.enabled and (clash := sorted(off & above[name])):
            profile.error(name, f"it needs {clash[0]}, which this turns off", "change one of them")


def _check_setting(profile: Section, rail: Section, setting: Setting) -> None:
    name, values = rail.name, rail.values
    part, low, high = values["part"], values.get("min_voltage"), values.get("max_voltage")
    voltage = setting.voltage
    if setting.enabled is False and (values.get("always_on") or not has_switch(rail)):
        why = "is always_on" if values.get("always_on") else "has no enable line"
        profile.error(name, f"the rail {why}, so it cannot be turned off", "leave it out")
    if setting.eco_mode is not None and "eco_mode" not in part.options:
        profile.error(name, f"software cannot set a {part.name} part's eco mode", "leave it out")
    if not part.control:
        if voltage or setting.regulation_mode:
            profile.error(name, "the rail's voltage is fixed", 'give only "on" or "off"')
        return
    if setting.regulation_mode == "external":
        if voltage:
            profile.error(name, "in external mode the divider sets the voltage", "give only one")
        voltage = values.get("external_voltage")
    elif voltage:
        profile.values[name] = setting._replace(voltage=part.control.grid.up(voltage))
    if voltage and low and high and not low <= voltage <= high:
        fix = f"choose {volts(low)} to {volts(high)}"
        profile.error(name, f"{volts(voltage)} is outside the rail's limits", fix)
