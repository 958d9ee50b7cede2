"""Checks one rail against its part's datasheet, and continues after an error where it can."""

from collections.abc import Mapping

from vregd.chips import OPTIONS, PARTS, kernel
from vregd.chips.part import ComponentError, Components, Part
from vregd.config import controls, divider, limits, parts, watched
from vregd.config.model import RailConfig
from vregd.config.section import Section
from vregd.hardware import BusSpec

I2C_KEYS = ("bus", "address")
RAMP_KEYS = ("default_voltage", "boot_voltage", "max_step", "slew_rate", "settling_time", "coupled")
DIVIDER_KEYS = ("external_voltage", "feedback")
#: Maps each key that only one part takes to that part's name.
OWNERS = {
    "regulator": kernel.PART.name,
    **{key: name for name, keys in controls.OWN_KEYS.items() for key in keys},
}

# For the defaults that are derived from a part's timing. These come from no datasheet.
TIMEOUT_SLACK = 0.05  # seconds, beyond twice the worst case
SHORTEST_OFF_TIME = 0.01
DEBOUNCE_RANGE = (100e-6, 1e-3)


def check(rail: Section, buses: Mapping[str, BusSpec | None]) -> None:
    """Fills `rail.values` with everything that `build` needs, or reports an error."""
    if "chip" not in rail.given:
        rail.error("chip", "the part is not named", parts.ALL)
    if "chip" not in rail.values:
        return
    part = PARTS[rail.values.pop("chip")]
    if part is kernel.PART:
        rail.values["part"] = part
        watched.check(rail)
        _check_timing(rail, part)
        _check_protection(rail, part)
        return
    if controls.has_divider(part) and not rail.given.keys() & I2C_KEYS:
        part = part.without_i2c()._replace(controls={})
    _drop_foreign_keys(rail, part)
    adjustable = controls.is_adjustable(part)
    if adjustable:
        part = part._replace(control=controls.choose(rail, part))
    if part.control or not adjustable:  # otherwise later checks must skip this rail
        rail.values["part"] = part
    if not adjustable or controls.has_divider(part):
        divider.check(rail, part)
    _check_timing(rail, part)
    if controls.has_i2c(part):
        controls.check_bus(rail, part, buses)
    if part.control:
        limits.check(rail, part.control)
    elif not adjustable:
        divider.check_load(rail)
    _check_switch(rail, part)
    _check_options(rail, part)
    _check_protection(rail, part)


def build(rail: Section) -> RailConfig:
    values = {"external_voltage": 0, "min_voltage": 0, "max_voltage": 0, **rail.values}
    if "allow_users" in values:
        values.setdefault("allow_groups", ())
    options = {key: values[key] for key in OPTIONS if key in values}
    fields = {key: values[key] for key in RailConfig._fields if key in values}
    return RailConfig(name=rail.name, options=options, **fields)


def is_kernel_rail(rail: Section) -> bool:
    return rail.values.get("part") is kernel.PART


def daemon_latches(rail: Section, part: Part) -> bool:
    """Whether `fault_response` asks for a latch-off that the chip cannot do by itself."""
    offered = part.options.get("fault_response", ())
    return rail.values.get("fault_response") == "latchoff" and "latchoff" not in offered


def has_switch(rail: Section) -> bool:
    return "enable_gpio" in rail.given or bool(rail.values.get("software_enable"))


def how_to_switch(rail: Section) -> str:
    """The fix to suggest when a key needs a switch and the rail has none."""
    if enabler := rail.values.get("enabled_by"):
        return f"remove the key, or give it to {enabler}, which drives this rail's EN"
    part = rail.values.get("part")
    by_bit = part and part.has_enable_bit and not part.bit_overrides_en
    return f"add enable_gpio{' or software_enable' if by_bit else ''}, or remove the key"


def _foreign_keys(part: Part) -> dict[str, str]:
    """Maps each key that the part does not take to the reason, for the error message."""
    adjustable = controls.is_adjustable(part)
    absent = {
        *(set(Components._fields) - part.components),
        *(set(OPTIONS) - {*part.options, "fault_response"}),
        *(() if part.has_enable_bit else ["software_enable"]),
        *(() if any(variant for variant, _ in part.controls) else ["variant"]),
        *(() if any(bank is not None for _, bank in part.controls) else ["bank"]),
    }
    foreign = dict.fromkeys(absent, "has no such pin or setting")
    foreign |= {
        key: f'does not take this, which is for chip = "{owner}"'
        for key, owner in OWNERS.items()
        if owner != part.name
    }
    if not controls.has_i2c(part):
        foreign |= dict.fromkeys(I2C_KEYS, "has no I2C")
    if not adjustable:
        foreign |= dict.fromkeys(RAMP_KEYS, "has no I2C, PWM or select lines to set its voltage")
    elif not controls.has_divider(part):
        foreign |= dict.fromkeys(DIVIDER_KEYS, "has no divider mode")
    return foreign


def _drop_foreign_keys(rail: Section, part: Part) -> None:
    foreign, foreign_with_i2c = _foreign_keys(part), _foreign_keys(PARTS[part.name])
    for key in list(rail.values):
        if key in foreign and key not in foreign_with_i2c:
            rail.reject(key, "this needs the part's I2C", "give bus and address, or remove the key")
        elif key in foreign:
            other = "give boot_voltage for where it starts" if key in DIVIDER_KEYS else "check chip"
            rail.reject(key, f"a {part.name} part {foreign[key]}", f"remove the key, or {other}")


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


def _check_switch(rail: Section, part: Part) -> None:
    values = rail.values
    enable = values.get("enable_gpio")
    if enable and values.get("software_enable"):
        level = "low" if part.bit_overrides_en else "high"
        cause = f"this is for an EN that is tied {level}, but enable_gpio drives it"
        rail.error("software_enable", cause, "keep one of the two")
    # An active-low line reaches EN through an inverter, so that case is only a warning.
    if enable and enable.drive == "push-pull" and part.push_pull_harms and not enable.active_low:
        cause = f"push-pull drive can destroy a {part.name}, whose EN clamps itself"
        rail.error("enable_gpio", cause, 'use drive = "open-drain"')
    if "enabled_by" in values and has_switch(rail):
        cause = "another rail drives its EN, so it can have no switch of its own"
        rail.reject("enabled_by", cause, "keep this, or enable_gpio or software_enable")
    if values.get("on_shutdown", "off") != "off" and not controls.is_adjustable(part):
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
    for key, own in part.options.items():
        by_daemon = ("latchoff",) if key == "fault_response" else ()
        offered = dict.fromkeys((*own, *by_daemon))
        if key in rail.values and rail.values[key] not in offered:
            fix = f"choose from {', '.join(map(str, offered))}"
            rail.reject(key, f"the chip has no setting {rail.values[key]}", fix)


def _check_protection(rail: Section, part: Part) -> None:
    values = rail.values
    response = values.get("fault_response", "hiccup")
    if daemon_latches(rail, part):
        _needs_switch(rail, "fault_response", "the daemon's latch-off")
    elif response != "hiccup" and "fault_response" not in part.options:
        unwired = " without its I2C" * ("fault_response" in PARTS[part.name].options)
        what = "tell one fault from another" if "latchoff" in response else "be set to do that"
        cause = f"a {part.name} part cannot {what}{unwired}"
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
