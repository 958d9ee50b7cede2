"""Checks an adjustable rail's limits and step against its grid and its clocks."""

from vregd.chips.part import Control
from vregd.config import states
from vregd.config.section import Section
from vregd.text import quoted, volts


def check(rail: Section, control: Control) -> None:
    """Also stores `least_step`, the smallest max_step with which the rail can cross its range."""
    values, grid = rail.values, control.grid
    written = values.get("min_voltage", grid.lowest), values.get("max_voltage", grid.highest)
    values["written_limits"] = written
    _snap(rail, control)
    low, high = values.get("min_voltage"), values.get("max_voltage")
    if low is not None and high is not None and low > high:
        _report_no_room(rail, written, nearest=(high, low))
    elif low is not None and high is not None:
        low = _raise_to_clocks(rail, control, low, high)
        if "states" in values:
            states.check(rail, low, high)
        if (default := values.get("default_voltage")) is not None:
            values["default_voltage"] = grid.up(default)
            if problem := outside(rail, default, "the limits"):
                rail.reject("default_voltage", *problem)

    if "states" in values and "least_step" not in values:  # after an error
        values["least_step"] = grid.step
        return
    least = values.setdefault("least_step", grid.step)
    if values.setdefault("max_step", least) < least:
        cause = "this is less than one step of the chip"
        if "states" in values:
            cause = "with steps this small, a state within the limits cannot be reached"
        rail.reject("max_step", cause, f"give at least {volts(least)}")


def outside(
    rail: Section, voltage: int, limits: str, rounds: bool = True
) -> tuple[str, str] | None:
    """Returns the cause and the fix if the rail cannot be asked for this voltage, or else None.

    A clock raises min_voltage to the grid voltage at or above its lowest point. That point's own
    voltage may thus lie just below the limit. With `rounds` it is valid, since it rounds up.
    """
    values = rail.values
    low, high = values["min_voltage"], values["max_voltage"]
    fix = f"choose {volts(low)} to {volts(high)}"
    if why := below_clock(rail, voltage):
        return f"{volts(voltage)} is {why}", fix
    if rounds and high < voltage <= values.get("written_limits", (low, high))[1]:
        return f"{volts(voltage)} rounds up to the rail's next voltage, outside {limits}", fix
    if voltage > high or voltage < (values.get("stated_min_voltage", low) if rounds else low):
        return f"{volts(voltage)} is outside {limits}", fix
    return None


def below_clock(rail: Section, voltage: int) -> str | None:
    for clock in rail.values.get("clocks", ()):
        if voltage < (needed := clock.points[0][1]):
            return f"below the {volts(needed)} that clock {clock.name} needs at its lowest point"
    return None


def _report_no_room(rail: Section, written: tuple[int, int], nearest: tuple[int, int]) -> None:
    low, high = (quoted(str(rail.given[key][0])) for key in ("min_voltage", "max_voltage"))
    between = f"from min_voltage, {low}, to max_voltage, {high}"
    near = f"the nearest are {volts(nearest[0])} and {volts(nearest[1])}"
    del rail.values["min_voltage"]
    if written[0] > written[1]:
        rail.error("min_voltage", f"{low} is above max_voltage, {high}", "check both limits")
    elif "pwm" in rail.values:
        cause = f"with this step no voltage lies {between}: {near}"
        rail.error("voltage_step", cause, "choose a smaller step, or widen the limits")
    else:
        what = "state" if "states" in rail.values else "voltage of the chip"
        rail.error("min_voltage", f"no {what} lies {between}: {near}", "widen the limits")


def _snap(rail: Section, control: Control) -> None:
    values, grid = rail.values, control.grid
    what = "states" if "states" in values else "points of duty" if "pwm" in values else "chip"
    for key, snap, end in (
        ("min_voltage", grid.up, grid.lowest),
        ("max_voltage", grid.down, grid.highest),
    ):
        if key not in rail.given and "states" in values:
            values[key] = end
        elif key not in rail.given:
            part = "a pwm" if "pwm" in values else "an I2C"
            rail.error(key, f"{part} part needs both limits", "take them from the load's datasheet")
        elif key in values and _is_in_range(rail, key, control, what):
            values[key] = snap(values[key])

    if "boot_voltage" in values and _is_in_range(rail, "boot_voltage", control, what):
        boot = values["boot_voltage"]
        if grid.nearest(boot) != boot:
            cause = "the chip has no code for" if what == "chip" else "the rail cannot be set to"
            fix = f"the nearest is {volts(grid.nearest(boot))}"
            rail.reject("boot_voltage", f"{cause} {volts(boot)}", fix)


def _is_in_range(rail: Section, key: str, control: Control, what: str) -> bool:
    voltage, grid = rail.values[key], control.grid
    if not grid.lowest <= voltage <= grid.highest:
        fix = f"it can do {volts(grid.lowest)} to {volts(grid.highest)}"
        rail.reject(key, f"{volts(voltage)} is beyond the {what}", fix)
    return key in rail.values


def _raise_to_clocks(rail: Section, control: Control, low: int, high: int) -> int:
    """Returns the raised lower limit. clocks.check reports a lowest point above `high`."""
    floors = [clock.points[0][1] for clock in rail.values.get("clocks", ())]
    rail.values["stated_min_voltage"] = low
    low = control.grid.up(max([low, *(floor for floor in floors if floor <= high)]))
    rail.values["min_voltage"] = low
    return low
