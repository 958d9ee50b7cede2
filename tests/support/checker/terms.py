"""What a configuration promises, read from its text."""

import re
import tomllib
from math import inf

GRID = 10_000
UNITS = {
    "V": 1e6,
    "mV": 1e3,
    "mV/ms": 1e6,
    "V/ms": 1e9,
    "mV/s": 1e3,
    "k": 1e3,
    "s": 1.0,
    "ms": 1e-3,
    "µs": 1e-6,
}
FIRST_POLLED_LINE = 28  # in the guest and in the virtual runs, these lines have no interrupt
FOR_BOOT = ("raise", "restore")  # the values of on_shutdown that move a rail
SENSOR_AGE = 2.0  # seconds, where neither the configuration nor the sensor gives one


def _number(text):
    value, unit = re.fullmatch(r"(-?[\d.]+) ?(\S+)", text).groups()
    return float(value) * UNITS[unit] if UNITS[unit] <= 1 else round(float(value) * UNITS[unit])


def up(voltage):
    return voltage + -voltage % GRID


def down(voltage):
    return voltage - voltage % GRID


def nearest(voltage):
    return down(voltage + GRID // 2)


def of_board(config_text, sensor_age=SENSOR_AGE):
    """The content of a "board" entry."""
    config = tomllib.loads(config_text)
    tables, buses = config["rail"], config.get("bus", {})
    rails = {name: _rail(table, buses, sensor_age) for name, table in tables.items()}
    for name, table in tables.items():
        _couple(rails, name, table)
        for key, term in (("enable_gpio", "mates"), ("power_good_gpio", "tied")):
            users = [
                n for n, other in tables.items() if key in table and other.get(key) == table[key]
            ]
            rails[name][term] = [user for user in users if user != name]
    for terms in rails.values():  # rails on one enable line are one switch
        for mate in (rails[name] for name in terms["mates"]):
            for key in ("always_on", "latches", "start_delay"):
                terms[key] = max(terms[key], mate[key])
            terms["initial"] = mate["initial"] if terms["initial"] == "keep" else terms["initial"]
    profiles = {
        name: {rail: _setting(setting) for rail, setting in profile.items()}
        for name, profile in config.get("profile", {}).items()
    }
    return {"rails": rails, "profiles": profiles, "sleep_profile": config.get("sleep_profile")}


def _couple(rails, name, table):
    """A rail's "coupled" has how far it may lie below each other. Less than 0 means above."""
    bounds = []
    if coupled := table.get("coupled"):
        spread = _number(coupled["max_spread"]) if "max_spread" in coupled else inf
        below = -_number(coupled["min_offset"]) if "min_offset" in coupled else spread
        above = _number(coupled["max_offset"]) if "max_offset" in coupled else spread
        bounds.append((coupled["with"], *(x if x == inf else down(x) for x in (below, above))))
    if "dropout" in table and rails.get(table.get("supply"), {}).get("adjustable"):
        bounds.append((table["supply"], inf, -_number(table["dropout"])))
    for other, below, above in bounds:
        if other in rails:
            rails[name]["coupled"][other], rails[other]["coupled"][name] = below, above


def _directed(value):
    """Up, and down."""
    return [_number(value[way] if isinstance(value, dict) else value) for way in ("up", "down")]


def _setting(setting):
    if setting in ("on", "off"):
        return {"enabled": setting == "on"}
    setting = dict(setting) if isinstance(setting, dict) else {"voltage": setting}
    if "voltage" in setting:
        setting["voltage"] = up(_number(setting["voltage"]))
    return setting


def _is_polled(line):
    return isinstance(line, dict) and line.get("line", 0) >= FIRST_POLLED_LINE


def _rail(rail, buses, sensor_age):
    def seconds(key, longest_default):
        return _number(rail[key]) if key in rail else longest_default

    enable, good = rail.get("enable_gpio"), rail.get("power_good_gpio")
    adjustable, write_only = "address" in rail, rail["chip"] == "tps56921"
    witness = None
    if good:
        witness = "polled pin" if _is_polled(good) else "pin"
    elif adjustable and not write_only:
        witness = "status"
    elif "voltage_sensor" in rail:
        witness = "sensor"
    flag, sensor = rail.get("fault_gpio"), rail.get("voltage_sensor", {})
    age = _number(sensor["update_interval"]) if "update_interval" in sensor else sensor_age
    feeders = list(filter(None, [rail.get("supply"), rail.get("enabled_by")]))
    terms = {
        "adjustable": adjustable,
        "write_only": write_only,
        "always_on": rail.get("always_on", False),
        "initial": rail.get("initial", "keep"),
        "feeders": feeders,
        "needs": [*feeders, *rail.get("after", [])],
        "leaders": rail.get("starts_after", []),
        "enabler": rail.get("enabled_by"),
        "keeps_code": rail.get("supply_feeds") == "power-stage",
        "on_shutdown": rail.get("on_shutdown", "raise"),
        "flag": flag and ("polled" if _is_polled(flag) else "pin"),
        "age": age if sensor else 0.0,
        "start_delay": seconds("start_delay", 0.0),
        "discharge": seconds("discharge_time", 0.0),
        "least_off_time": seconds("min_off_time", 0.0),
        "switch": "pin" if enable else "bit" if rail.get("software_enable") else None,
        "active_low": isinstance(enable, dict) and enable.get("active_low", False),
        "witness": witness,
        "sensor": "voltage_sensor" in rail,
        "latches": rail.get("fault_response", "hiccup") != "hiccup"
        or any(key.startswith(("hiccup_", "critical_")) for key in rail),
        "start": seconds("startup_timeout", 3.0),
        "off_time": seconds("min_off_time", 1.0),
        "debounce": seconds("debounce", 1e-3),
        "poll": seconds("poll_interval", 1.0),
        "bus": rail.get("bus"),
        "timeout": _number(buses.get(rail.get("bus"), {}).get("timeout", "2 s")),
        "coupled": {},
    }
    if "external_voltage" in rail and not adjustable:  # with a dropout, its supply depends on it
        output = _number(rail["external_voltage"])
        return terms | dict.fromkeys(("divider", "boot", "min", "max"), output)
    if not adjustable:
        return terms
    if feedback := rail.get("feedback"):
        divider = round(800_000 * (1 + _number(feedback["top"]) / _number(feedback["bottom"])))
    else:
        divider = _number(rail["external_voltage"])
    return terms | {
        "divider": divider,
        "boot": _number(rail["boot_voltage"]) if "boot_voltage" in rail else divider,
        "default": up(_number(rail["default_voltage"])) if "default_voltage" in rail else None,
        "min": up(_number(rail["min_voltage"])),
        "max": down(_number(rail["max_voltage"])),
        "step": _number(rail.get("max_step", "10 mV")),
        "slew": _directed(rail.get("slew_rate", "50 mV/ms")),
        "settling": _directed(rail.get("settling_time", "0 s")),
    }
