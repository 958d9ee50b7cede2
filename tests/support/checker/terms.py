"""What a configuration promises, read from its text."""

import re
import tomllib
from bisect import bisect_left, bisect_right
from itertools import pairwise, permutations
from math import gcd, inf

from tests.support.checker import parts

UNITS = {
    "V": 1e6,
    "mV": 1e3,
    "mV/ms": 1e6,
    "V/ms": 1e9,
    "mV/s": 1e3,
    "mV/µs": 1e9,
    "mV/us": 1e9,
    "µV/µs": 1e6,
    "k": 1e3,
    "kHz": 1e3,
    "MHz": 1e6,
    "GHz": 1e9,
    "s": 1.0,
    "ms": 1e-3,
    "µs": 1e-6,
    "us": 1e-6,
    "ns": 1e-9,
    "%": 1e-2,
}
OPTIONS = ("eco_mode", "fault_response")
FIRST_POLLED_LINE = 28  # in the guest and in the virtual runs, these lines have no interrupt
FOR_BOOT = ("raise", "restore")  # the values of on_shutdown that move a rail
SENSOR_AGE = 2.0  # seconds, where neither the configuration nor the sensor gives one


def _number(text):
    value, unit = re.fullmatch(r"(-?[\d.]+) ?(\S+)", text).groups()
    return float(value) * UNITS[unit] if UNITS[unit] <= 1 else round(float(value) * UNITS[unit])


def up(terms, voltage):
    """To the rail's grid. A voltage beyond it stays as it is."""
    grid = terms["grid"]
    return grid[bisect_left(grid, voltage)] if grid and grid[0] < voltage < grid[-1] else voltage


def down(terms, voltage):
    grid = terms["grid"]
    inside = grid and grid[0] < voltage < grid[-1]
    return grid[bisect_right(grid, voltage) - 1] if inside else voltage


def nearest(terms, voltage):
    below, above = down(terms, voltage), up(terms, voltage)
    return below if voltage - below < above - voltage else above


def for_boot(terms):
    """Where a shutdown leaves the rail. The lowest point of each clock must still be carried."""
    boot = terms["boot"] if terms["divider"] else up(terms, terms["boot"])
    return max([boot, *(up(terms, clock["points"][0][1]) for clock in terms["clocks"].values())])


def of_board(config_text, sensor_age=SENSOR_AGE):
    """The content of a "board" entry."""
    config = tomllib.loads(config_text)
    tables, buses = config["rail"], config.get("bus", {})
    rails = {name: _rail(table, buses, sensor_age) for name, table in tables.items()}
    for name, table in config.get("clock", {}).items():
        _clock(rails[table["rail"]], name, table)
    for name, table in tables.items():
        if "states" in rails[name] and "max_step" not in table:
            rails[name]["step"] = _least_step(rails[name])
        rails[name]["detours"] = any(
            (a ^ b).bit_count() > 1 or high - low > rails[name]["step"]
            for (low, a), (high, b) in pairwise(rails[name].get("states", ()))
        )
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
        name: {rail: _setting(rails.get(rail), setting) for rail, setting in profile.items()}
        for name, profile in config.get("profile", {}).items()
    }
    return {"rails": rails, "profiles": profiles, "sleep_profile": config.get("sleep_profile")}


def _clock(terms, name, table):
    points = sorted([_number(hertz), _number(volts)] for hertz, volts in table["points"].items())
    terms["clocks"][name] = {"points": points, "timeout": _number(table.get("timeout", "1 s"))}
    if terms["adjustable"]:
        terms["min"] = max(terms["min"], up(terms, points[0][1]))


def _least_step(terms):
    """With which every state within the limits can be reached, one line at a time."""
    inside = [state for state in terms["states"] if terms["min"] <= state[0] <= terms["max"]]
    pairs = permutations(inside if inside[1:] else terms["states"], 2)
    moves = sorted((abs(v - w), v, w) for (v, a), (w, b) in pairs if (a ^ b).bit_count() == 1)
    reached, longest = {inside[0][0]}, 0
    while move := next((m for m in moves if m[1] in reached and m[2] not in reached), None):
        reached, longest = reached | {move[2]}, max(longest, move[0])
    return longest


def _couple(rails, name, table):
    """A rail's "coupled" has how far it may lie below each other. Less than 0 means above."""
    bounds = []
    if coupled := table.get("coupled"):
        spread = _number(coupled["max_spread"]) if "max_spread" in coupled else inf
        below = -_number(coupled["min_offset"]) if "min_offset" in coupled else spread
        above = _number(coupled["max_offset"]) if "max_offset" in coupled else spread
        both = rails[name]["grid"] + rails.get(coupled["with"], {}).get("grid", [])
        unit = gcd(*(voltage - both[0] for voltage in both)) or 1  # of any gap between the two
        below, above = (x if x == inf else x - x % unit for x in (below, above))
        bounds.append((coupled["with"], below, above))
    if "dropout" in table and rails.get(table.get("supply"), {}).get("adjustable"):
        bounds.append((table["supply"], inf, -_number(table["dropout"])))
    for other, below, above in bounds:
        if other in rails:
            rails[name]["coupled"][other], rails[other]["coupled"][name] = below, above


def _directed(value):
    """Up, and down."""
    return [_number(value[way] if isinstance(value, dict) else value) for way in ("up", "down")]


def _setting(terms, setting):
    if setting in ("on", "off"):
        return {"enabled": setting == "on"}
    setting = dict(setting) if isinstance(setting, dict) else {"voltage": setting}
    if "voltage" in setting and terms:
        setting["voltage"] = up(terms, _number(setting["voltage"]))
    return setting


def _is_polled(line):
    return isinstance(line, dict) and line.get("line", 0) >= FIRST_POLLED_LINE


def _family(rail):
    """How the rail's voltage is set, or "kernel", or None."""
    chip = rail["chip"]
    if chip in ("pwm", "gpio-select", "kernel"):
        return chip.removeprefix("gpio-")
    if "address" not in rail:
        return None
    return "tps56x20" if chip in parts.TPS56X20 else chip if chip == "tps56921" else "register"


def _control(rail, family):
    """The rail's grid, and what it takes to decode its wires."""
    if family == "register":
        order_code = [rail["chip"], rail.get("variant"), rail.get("bank")]
        return {"order_code": order_code, "grid": parts.register_map(*order_code).grid()}
    if family == "select":
        states = sorted([_number(volts), pattern] for volts, pattern in rail["states"].items())
        grid = [voltage for voltage, _ in states]
        return {"states": states, "grid": grid, "abandoned": grid[0]}  # its lines will float
    if family == "pwm":
        duty = sorted([_number(volts), _number(share)] for volts, share in rail["duty"].items())
        (low, _), (high, _), pwm = *duty, rail["pwm"]
        return {
            "duty": duty,
            "grid": [*range(low, high, _number(rail.get("voltage_step", "10 mV"))), high],
            "period": round(_number(pwm["period"]) * 1e9),
            "inverted": pwm.get("inverted", False),
            "bus": f"pwm {pwm['chip']}",  # its accesses can hang and fail, like a bus's
        }
    low, high = (720_000, 1_480_000) if family == "tps56921" else (600_000, 1_870_000)
    return {"grid": list(range(low, high + 1, 10_000)), "window": (94, 104)}


def _rail(rail, buses, sensor_age):
    def given(key, default):
        return _number(rail[key]) if key in rail else default

    enable, good = rail.get("enable_gpio"), rail.get("power_good_gpio")
    family = _family(rail)
    adjustable, write_only = family not in (None, "kernel"), family == "tps56921"
    status = family in ("tps56x20", "kernel") or (adjustable and rail["chip"] in parts.WITNESSES)
    witness = None
    if good:
        witness = "polled pin" if _is_polled(good) else "pin"
    elif status:
        witness = "status"
    elif "voltage_sensor" in rail:
        witness = "sensor"
    flag, sensor = rail.get("fault_gpio"), rail.get("voltage_sensor", {})
    age = _number(sensor["update_interval"]) if "update_interval" in sensor else sensor_age
    feeders = list(filter(None, [rail.get("supply"), rail.get("enabled_by")]))
    terms = {
        "family": family,
        "grid": [],
        "slack": 0,
        "clocks": {},
        "options": {key: rail[key] for key in OPTIONS if key in rail},
        "status": status,
        "adjustable": adjustable,
        "write_only": write_only,
        "always_on": rail.get("always_on", False),
        "initial": rail.get("initial", "keep"),
        "feeders": feeders,
        "needs": [*feeders, *rail.get("after", [])],
        "leaders": rail.get("starts_after", []),
        "enabler": rail.get("enabled_by"),
        "supply": rail.get("supply"),
        "dropout": given("dropout", 0),
        "keeps_code": rail.get("supply_feeds") == "power-stage",
        "on_shutdown": rail.get("on_shutdown", "raise"),
        "flag": flag and ("polled" if _is_polled(flag) else "pin"),
        "age": age if sensor else 0.0,
        "start_delay": given("start_delay", 0.0),
        "discharge": given("discharge_time", 0.0),
        "least_off_time": given("min_off_time", 0.0),
        "switch": "pin" if enable else "bit" if rail.get("software_enable") else None,
        "active_low": isinstance(enable, dict) and enable.get("active_low", False),
        "witness": witness,
        "sensor": "voltage_sensor" in rail,
        "latches": rail.get("fault_response", "hiccup") != "hiccup"
        or any(key.startswith(("hiccup_", "critical_")) for key in rail),
        # For these two, the longest that the daemon may choose.
        "start": given("startup_timeout", 3.0),
        "off_time": given("min_off_time", 1.0),
        "debounce": given("debounce", 1e-3),
        "poll": given("poll_interval", 1.0),
        "bus": rail.get("bus"),
        "timeout": _number(buses.get(rail.get("bus"), {}).get("timeout", "2 s")),
        "coupled": {},
    }
    if "external_voltage" in rail and not adjustable:  # with a dropout, its supply depends on it
        output = _number(rail["external_voltage"])
        return terms | dict.fromkeys(("divider", "boot", "min", "max"), output)
    if not adjustable:
        return terms
    terms |= _control(rail, family)
    if feedback := rail.get("feedback"):
        divider = round(800_000 * (1 + _number(feedback["top"]) / _number(feedback["bottom"])))
    else:
        divider = given("external_voltage", 0)
    grid = terms["grid"]
    gap = max((high - low for low, high in pairwise(grid)), default=0)
    return terms | {
        "divider": divider,
        "gap": gap,
        "slack": gap // 2 if divider else 0,  # between the divider's voltage and the nearest code
        "boot": given("boot_voltage", divider),  # if 0, `story` puts in where it was found
        "default": up(terms, given("default_voltage", 0)) or None,
        "min": up(terms, given("min_voltage", grid[0])),
        "max": down(terms, given("max_voltage", grid[-1])),
        "step": given("max_step", gap),
        "slew": _directed(rail.get("slew_rate", "50 mV/ms")),
        "settling": _directed(rail.get("settling_time", "0 s")),
    }
