"""What a configuration promises, read from its text."""

import re
import tomllib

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
SENSOR_LAG = 2.0  # seconds by which a start that only a sensor watches may outlast its time-out


def _number(text):
    value, unit = re.fullmatch(r"([\d.]+) ?(\S+)", text).groups()
    return float(value) * UNITS[unit] if UNITS[unit] <= 1 else round(float(value) * UNITS[unit])


def up(voltage):
    return voltage + -voltage % GRID


def down(voltage):
    return voltage - voltage % GRID


def nearest(voltage):
    return down(voltage + GRID // 2)


def of_board(config_text):
    """The content of a "board" entry."""
    config = tomllib.loads(config_text)
    rails = {name: _rail(rail, config.get("bus", {})) for name, rail in config["rail"].items()}
    for name, rail in config["rail"].items():
        if (coupled := rail.get("coupled")) and coupled["with"] in rails:
            spread = down(_number(coupled["max_spread"]))
            rails[name]["coupled"][coupled["with"]] = rails[coupled["with"]]["coupled"][name] = (
                spread
            )
    profiles = {
        name: {rail: _setting(setting) for rail, setting in profile.items()}
        for name, profile in config.get("profile", {}).items()
    }
    return {"rails": rails, "profiles": profiles, "sleep_profile": config.get("sleep_profile")}


def _setting(setting):
    if setting in ("on", "off"):
        return {"enabled": setting == "on"}
    setting = dict(setting) if isinstance(setting, dict) else {"voltage": setting}
    if "voltage" in setting:
        setting["voltage"] = up(_number(setting["voltage"]))
    return setting


def _rail(rail, buses):
    def seconds(key, longest_default):
        return _number(rail[key]) if key in rail else longest_default

    enable, good = rail.get("enable_gpio"), rail.get("power_good_gpio")
    adjustable, write_only = "address" in rail, rail["chip"] == "tps56921"
    witness = None
    if good:
        polled = isinstance(good, dict) and good.get("line", 0) >= FIRST_POLLED_LINE
        witness = "polled pin" if polled else "pin"
    elif adjustable and not write_only:
        witness = "status"
    elif "voltage_sensor" in rail:
        witness = "sensor"
    terms = {
        "adjustable": adjustable,
        "write_only": write_only,
        "always_on": rail.get("always_on", False),
        "initial": rail.get("initial", "keep"),
        "supply": rail.get("supply"),
        "needs": [*filter(None, [rail.get("supply")]), *rail.get("after", [])],
        "switch": "pin" if enable else "bit" if rail.get("software_enable") else None,
        "active_low": isinstance(enable, dict) and enable.get("active_low", False),
        "witness": witness,
        "sensor": "voltage_sensor" in rail,
        "latches": rail.get("fault_response", "hiccup") != "hiccup"
        or any(key in rail for key in ("hiccup_limit", "hiccup_timeout", "critical_temperature")),
        "start": seconds("startup_timeout", 3.0) + SENSOR_LAG * (witness == "sensor"),
        "off_time": seconds("min_off_time", 1.0),
        "debounce": seconds("debounce", 1e-3),
        "poll": seconds("poll_interval", 1.0),
        "bus": rail.get("bus"),
        "timeout": _number(buses.get(rail.get("bus"), {}).get("timeout", "2 s")),
        "coupled": {},
    }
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
        "on_shutdown": rail.get("on_shutdown", "raise"),
        "min": up(_number(rail["min_voltage"])),
        "max": down(_number(rail["max_voltage"])),
        "step": _number(rail.get("max_step", "10 mV")),
        "slew": _number(rail.get("slew_rate", "50 mV/ms")),
    }
