"""Prints events and property changes as text."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

from vregd.cli.terminal import say_wrapped
from vregd.cli.views import STYLES
from vregd.client import Change, Event
from vregd.text import amperes, celsius, hertz, quoted, volts

VOLTAGE_INTERVAL = 1.0  # seconds between the lines about one rail's voltage

#: How to print each detail of a fault event.
_DETAILS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "Voltage": ("set to {}", volts),
    "AssumedVoltage": ("assumed at {}", volts),
    "RampingTo": ("ramping to {}", volts),
    "MeasuredVoltage": ("measured {}", volts),
    "MeasuredCurrent": ("drew {}", amperes),
    "Temperature": ("at {}", celsius),
    "Status": ("status {}", str),
    "Holders": ("{}", str),
    "LastChange": ("last change: {}", str),
}


def _timestamp(seconds: float) -> str:
    return f"{time.strftime('%H:%M:%S', time.localtime(seconds))}.{int(seconds % 1 * 1000):03d} "


def event(item: Event) -> None:
    what, when = f"{item.rail}: {item.message}" if item.rail else item.message, item.time_us / 1e6
    say_wrapped(_timestamp(when), what, STYLES.get(item.kind))
    details = item.details
    if known := [
        text.format(show(details[k])) for k, (text, show) in _DETAILS.items() if k in details
    ]:
        say_wrapped(" " * (len(_timestamp(when)) + 2), f"last known: {'; '.join(known)}", "dim")


def change(item: Change) -> None:
    what = " ".join(f"{name}={_value(name, value)}" for name, value in item.properties.items())
    say_wrapped(_timestamp(time.time()), f"{item.rail}: {what}" if item.rail else what, "dim")


def _value(name: str, value: Any) -> str:
    if name.endswith("Voltage"):
        return volts(value)
    if name == "Clocks":
        value = ",".join(f"{k}:{hertz(v).replace(' ', '') if v else '?'}" for k, v in value.items())
    if name == "Holds":
        return str(len(value))
    if isinstance(value, list | dict):
        value = ",".join(each if isinstance(each, str) else each[0] for each in value)
    return quoted(value, 200) if " " in str(value) or value == "" else str(value)


class Digest:
    """Shows only changes of a rail's state and voltage, so that events stand out.

    A governor can change a voltage many times a second, so only the latest voltage is shown each
    second.
    """

    def __init__(self, shown: dict[tuple[str, str], object]) -> None:
        self._shown = shown  # the last value shown, by rail and property
        self._latest: dict[str, int] = {}  # the newest voltage of each rate-limited rail

    def add(self, item: Change) -> None:
        rail = item.rail
        new = {key: value for key, value in item.properties.items() if key in ("State", "Voltage")}
        if "Voltage" in new and rail in self._latest:
            self._latest[rail] = new["Voltage"]
        new = {key: value for key, value in new.items() if self._shown.get((rail, key)) != value}
        if not new or (rail in self._latest and "State" not in new):
            return
        self._shown |= {(rail, key): value for key, value in new.items()}
        if worth_showing := {key: value for key, value in new.items() if value}:
            change(Change(rail, worth_showing))
        if "Voltage" in new and rail not in self._latest:
            self._latest[rail] = new["Voltage"]
            asyncio.get_running_loop().call_later(VOLTAGE_INTERVAL, self._catch_up, rail)

    def _catch_up(self, rail: str) -> None:
        self.add(Change(rail, {"Voltage": self._latest.pop(rail)}))
