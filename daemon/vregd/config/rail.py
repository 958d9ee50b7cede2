"""One rail against its part's datasheet. Checks go on after an error, as far as they can."""

from collections.abc import Mapping

from vregd.chips import PARTS
from vregd.chips.part import ComponentError, Components, Control, Part
from vregd.config import divider
from vregd.config.model import RailConfig
from vregd.config.section import Section
from vregd.hardware import BusSpec
from vregd.text import suggest, volts

I2C_KEYS = (
    *("bus", "address", "default_voltage", "boot_voltage"),
    *("max_step", "slew_rate", "settling_time", "coupled"),
)
OPTION_KEYS = tuple(dict.fromkeys(key for part in PARTS.values() for key in part.options))

# The defaults that follow from a part's timing. They are ours.
TIMEOUT_SLACK = 0.05  # seconds, beyond twice the worst case
SHORTEST_OFF_TIME = 0.01
DEBOUNCE_RANGE = (100e-6, 1e-3)


def check(rail: Section, buses: Mapping[str, BusSpec | None]) -> None:
    """Leaves in `rail.values` what `build` needs, unless it reports an error."""
    if "chip" not in rail.given:
        rail.error("chip", "the part is not named", suggest("", PARTS))
    if "chip" not in rail.values:
        return
    part = PARTS[rail.values.pop("chip")]
    if part.control and not rail.given.keys() & {"bus", "address"}:
        part = part.without_i2c()
    rail.values["part"] = part
    _drop_foreign_keys(rail, part)
    divider.check(rail, part)
    _check_timing(rail, part)
    if part.control:
        _check_bus(rail, part.control, buses)
        _check_limits(rail, part.control)
    else:
        divider.check_load(rail)
    _check_switch(rail, part)
    _check_options(rail, part)
    _check_protection(rail, part)


def build(rail: Section) -> RailConfig:
    values = rail.values
    if "allow_users" in values:
        values.setdefault("allow_groups", ())
    options = {key: values[key] for key in OPTION_KEYS if key in values}
    fields = {key: values[key] for key in RailConfig._fields if key in values}
    return RailConfig(name=rail.name, options=options, **fields)


def has_switch(rail: Section) -> bool:
    return "enable_gpio" in rail.given or bool(rail.values.get("software_enable"))


def how_to_switch(rail: Section) -> str:
    """Advice for a key that needs a switch, on a rail that has none."""
    if enabler := rail.values.get("enabled_by"):
        return f"remove the key, or give it to {enabler}, which drives this rail's EN"
    return "add enable_gpio, or remove the key"


def _foreign_keys(part: Part) -> set[str]:
    return {
        *(() if part.control else I2C_KEYS),
        *(set(Components._fields) - part.components),
        *(set(OPTION_KEYS) - {*part.options, "fault_response"}),
        *(() if part.has_enable_bit else ["software_enable"]),
    }


def _drop_foreign_keys(rail: Section, part: Part) -> None:
    foreign, foreign_with_i2c = _foreign_keys(part), _foreign_keys(PARTS[part.name])
    for key in list(rail.values):
        if key in foreign and key not in foreign_with_i2c:
            rail.reject(key, "this needs the part's I2C", "give bus and address, or remove the key")
        elif key in foreign:
            why = "has no I2C" if key in I2C_KEYS else "has no such pin or setting"
            rail.reject(key, f"a {part.name} part {why}", "remove the key, or check chip")


def _check_timing(rail: Section, part: Part) -> None:
    values = rail.values
    for key in ("soft_start_capacitor", "soft_start_select"):
        if key in values and "soft_start" in values:
            rail.reject("soft_start", f"{key} is given too", "keep one of the two")
    while True:
        components = Components(*(values.get(key) for key in Components._fields))
        try:
            timing = part.timing(components)
            break
        except ComponentError as error:
            rail.reject(error.key, error.cause, error.fix)
    values["components"], values["timing"] = components, timing
    values.setdefault("startup_timeout", 2 * timing.longest_start + TIMEOUT_SLACK)
    values.setdefault("min_off_time", max(2 * (timing.soft_start or 0), SHORTEST_OFF_TIME))
    shortest, longest = DEBOUNCE_RANGE
    values.setdefault("debounce", min(max(timing.shortest_start / 2, shortest), longest))


def _check_bus(rail: Section, control: Control, buses: Mapping[str, BusSpec | None]) -> None:
    values, valid = rail.values, control.addresses
    span = f"{valid[0]:#04x} to {valid[-1]:#04x}"
    if "bus" not in rail.given:
        fix = "name a [bus.NAME] table, or remove address if its I2C is not wired"
        rail.error("bus", "an I2C part needs a bus", fix)
    elif "bus" in values and values["bus"] not in buses:
        rail.reject("bus", f"there is no [bus.{values['bus']}]", suggest(values["bus"], buses))
    elif "bus" in values:
        values["bus"] = buses[values["bus"]]

    address = values.get("address")
    if "address" not in rail.given:
        fix = f"give one from {span}, or remove bus if its I2C is not wired"
        rail.error("address", "an I2C part needs an address", fix)
    elif address is None or address in valid:
        pass
    elif address >> 1 in valid:
        cause = f"{address:#04x} is the 8-bit form, with the read/write bit"
        rail.reject("address", cause, f"write the 7-bit address, {address >> 1:#04x}")
    elif int(str(address), 16) in valid:
        rail.reject("address", f"{address} is decimal", f"write 0x{address}")
    else:
        rail.reject("address", f"the part cannot be at {address:#04x}", f"its pins select {span}")


def _check_limits(rail: Section, control: Control) -> None:
    values, grid = rail.values, control.grid
    span = f"{volts(grid.lowest)} to {volts(grid.highest)}"
    for key, snap in (("min_voltage", grid.up), ("max_voltage", grid.down), ("boot_voltage", int)):
        if key not in rail.given and key != "boot_voltage":
            rail.error(key, "an I2C part needs both limits", "take them from the load's datasheet")
        elif key in values and not grid.lowest <= values[key] <= grid.highest:
            rail.reject(key, f"{volts(values[key])} is beyond the chip", f"it can do {span}")
        elif key in values:
            values[key] = snap(values[key])

    boot = values.get("boot_voltage")
    if boot is not None and grid.nearest(boot) != boot:
        fix = f"the nearest is {volts(grid.nearest(boot))}"
        rail.reject("boot_voltage", f"the chip has no code for {volts(boot)}", fix)
    if values.get("max_step", grid.step) < grid.step:
        fix = f"give at least {volts(grid.step)}"
        rail.reject("max_step", "this is less than one step of the chip", fix)

    low, high = values.get("min_voltage"), values.get("max_voltage")
    if low is None or high is None:
        return
    if low > high:
        cause = f"no voltage of the chip lies from {volts(low)} up to max_voltage, {volts(high)}"
        rail.reject("min_voltage", cause, "check both limits")
    elif (default := values.get("default_voltage")) is not None:
        values["default_voltage"] = grid.up(default)
        if not low <= default <= high:
            fix = f"choose {volts(low)} to {volts(high)}"
            rail.reject("default_voltage", f"{volts(default)} is outside the limits", fix)


def _check_switch(rail: Section, part: Part) -> None:
    values = rail.values
    enable = values.get("enable_gpio")
    if enable and values.get("software_enable"):
        cause = "this is for an EN that is tied low, but enable_gpio drives it"
        rail.error("software_enable", cause, "keep one of the two")
    # An active-low line reaches EN through an inverting stage, which gets a warning of its own.
    if enable and enable.drive == "push-pull" and part.push_pull_harms and not enable.active_low:
        cause = f"push-pull drive can destroy a {part.name}, whose EN clamps itself"
        rail.error("enable_gpio", cause, 'use drive = "open-drain"')
    if "enabled_by" in values and has_switch(rail):
        cause = "another rail drives its EN, so it can have no switch of its own"
        rail.reject("enabled_by", cause, "keep this, or enable_gpio or software_enable")
    if values.get("on_shutdown", "off") != "off" and not part.control:
        can_stop = has_switch(rail) and not values.get("always_on")
        fix = 'write "off", or remove the key' if can_stop else "remove the key"
        rail.reject("on_shutdown", "the rail's voltage is fixed", fix)
    for key in ("initial", "on_shutdown"):
        if values.get(key) == "off":
            _needs_switch(rail, key, "turning it off")
    for key in ("starts_after", "start_delay"):
        if values.get(key) and not has_switch(rail):
            cause = "the daemon cannot hold back a rail with no enable"
            rail.reject(key, cause, how_to_switch(rail))


def _check_options(rail: Section, part: Part) -> None:
    for key, offered in part.options.items():
        if key in rail.values and rail.values[key] not in offered:
            fix = f"choose from {', '.join(map(str, offered))}"
            rail.reject(key, f"the chip has no setting {rail.values[key]}", fix)


def _check_protection(rail: Section, part: Part) -> None:
    values = rail.values
    if "fault_response" not in part.options:
        response = values.get("fault_response", "hiccup")
        if response == "latchoff":
            _needs_switch(rail, "fault_response", "the daemon's latch-off")
        elif response != "hiccup":
            unwired = " without its I2C" * ("fault_response" in PARTS[part.name].options)
            cause = f"a {part.name} part cannot tell one fault from another{unwired}"
            rail.error("fault_response", cause, "choose hiccup or latchoff")
    for key in ("hiccup_timeout", "hiccup_limit", "critical_temperature", "critical_current"):
        if key in values:
            _needs_switch(rail, key, "latching it off")
    for key, needed in (
        ("hiccup_window", "hiccup_limit"),
        ("warn_temperature", "temperature_sensor"),
        ("critical_temperature", "temperature_sensor"),
        ("warn_current", "current_sensor"),
        ("critical_current", "current_sensor"),
        ("voltage_tolerance", "voltage_sensor"),
        ("dropout", "supply"),
        ("supply_feeds", "supply"),
    ):
        if key in values and needed not in rail.given:
            rail.error(key, f"this does nothing without {needed}", f"add {needed}")
    for what in ("temperature", "current"):
        warn, critical = values.get(f"warn_{what}"), values.get(f"critical_{what}")
        if warn is not None and critical is not None and warn >= critical:
            rail.error(f"warn_{what}", f"this is not below critical_{what}", "lower it")


def _needs_switch(rail: Section, key: str, what: str) -> None:
    if rail.values.get("always_on"):
        rail.error(key, f"{what} contradicts always_on", "remove one of the two")
    elif not has_switch(rail):
        rail.error(key, f"{what} needs an enable line", how_to_switch(rail))
