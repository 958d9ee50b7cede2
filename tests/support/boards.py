"""Boards for tests, as dictionaries. A key that is given as None is left out."""

import json
from pathlib import Path

from vregd.chips import PARTS

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted((ROOT / "config").glob("*.toml"))

_I2C = {
    "bus": "main",
    "external_voltage": "1.1 V",
    "min_voltage": "0.8 V",
    "max_voltage": "1.3 V",
    "startup_timeout": "5 s",
}
_LIMITS = {"min_voltage": "0.8 V", "max_voltage": "1.3 V"}
_POLLED = {"startup_timeout": "5 s", "poll_interval": "20 ms"}
#: A placeholder for a line, a sensor or another device that `board` names after its rail.
WIRED = object()
PINS = {"enable_gpio": WIRED, "power_good_gpio": WIRED}
COUPLED = {"coupled": {"with": "gpu", "max_spread": "50 mV"}}


def write_only(**keys):
    return {"chip": "tps56921", **_I2C, "soft_start_capacitor": "10 nF", **keys}


def readable(**keys):
    return {"chip": "tps56720", **_I2C, "soft_start": "1 ms", "poll_interval": "20 ms", **keys}


def switched(**keys):
    timing = {"soft_start": "2 ms", "startup_timeout": "5 s"}
    return {"chip": "fixed", "external_voltage": "5 V", **timing, **PINS, **keys}


def pwm(**keys):
    """A nanosecond of duty is half a millivolt, so every voltage of the grid is exact."""
    calibration = {"duty": {"0.7 V": "100 %", "1.4 V": "0 %"}, "voltage_step": "10 mV"}
    return {"chip": "pwm", "pwm": WIRED, **calibration, **_LIMITS, **_POLLED, **keys}


def select(**keys):
    """It has as many lines as its states need. By default, neighbours differ in one of two."""
    states = keys.get("states") or {"0.9 V": 0, "1 V": 1, "1.1 V": 3, "1.25 V": 2}
    lines = [WIRED] * max(states.values()).bit_length()
    return {"chip": "gpio-select", "select_gpios": lines, "states": states, **_POLLED, **keys}


def register(chip, **keys):
    """At the first of its addresses that is free, and by default a variant that fits the limits."""
    part = PARTS[chip]
    fitting = (key for key, control in part.controls.items() if control.grid.highest >= 1_300_000)
    variant, bank = next(fitting, (None, None))
    where = {"bus": "main", "address": WIRED, "variant": variant, "bank": bank}
    divider = {"external_voltage": "1.1 V"} if part.control and part.control.has_divider else {}
    return {"chip": chip, **where, **divider, **_LIMITS, **_POLLED, **keys}


def kernel(**keys):
    return {"chip": "kernel", "regulator": WIRED, "poll_interval": "20 ms", **keys}


def clock(rail, **keys):
    """For `board(top={"clock": {"cpu": clock("core")}})`."""
    points = {"600 MHz": "0.9 V", "1 GHz": "0.95 V", "1.4 GHz": "1.1 V", "1.8 GHz": "1.25 V"}
    device = {} if "devfreq" in keys else {"cpufreq": "policy0"}
    table = {"rail": rail, **device, "points": points, **keys}
    return {key: value for key, value in table.items() if value is not None}


def _free_address(table, taken):
    part = PARTS[table["chip"]]
    control = part.controls.get((table.get("variant"), table.get("bank")), part.control)
    addresses = (control and control.addresses) or range(0x40, 0x78)
    return next((address for address in addresses if address not in taken), addresses[0])


def _wired(name, key):
    if key.endswith("_gpio"):
        return f"{name} {key}"
    if key == "pwm":
        return {"chip": f"{name}.pwm", "channel": 0, "period": "1400 ns"}
    if key == "regulator":
        return f"vdd_{name}"
    return {"hwmon": name, "channel": {"v": "in1", "c": "curr1", "t": "temp1"}[key[0]]}


def board(top=None, **rails):
    tables, buses = {}, {}
    for name, rail in rails.items():
        table = tables[name] = {key: value for key, value in rail.items() if value is not None}
        if "bus" in table:
            on_bus = buses.setdefault(table["bus"], [])
            table.setdefault("address", 0x34 + len(on_bus))
            if table["address"] is WIRED:
                table["address"] = _free_address(table, [tables[n]["address"] for n in on_bus])
            on_bus.append(name)
        for key, value in table.items():
            if value is WIRED:
                table[key] = _wired(name, key)
            elif key == "select_gpios" and isinstance(value, list):
                table[key] = [f"{name} sel{n}" if v is WIRED else v for n, v in enumerate(value)]
    return {**(top or {}), "bus": {name: {"adapter": name} for name in buses}, "rail": tables}


def _value(value):
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(k)} = {_value(v)}' for k, v in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(value, ensure_ascii=False)


def _key(key):
    return key if key.isascii() and key.replace("_", "").isalnum() else _value(key)


def toml(description):
    lines = [f"{k} = {_value(v)}" for k, v in description.items() if not isinstance(v, dict)]
    for kind, tables in description.items():
        for name, table in tables.items() if isinstance(tables, dict) else ():
            lines += [f"[{kind}.{_key(name)}]"]
            lines += [f"{_key(key)} = {_value(value)}" for key, value in table.items()]
    return "\n".join(lines) + "\n"
