"""Describes a rail's Wiring property in words."""

from collections.abc import Callable, Mapping
from typing import Any

from vregd.text import amperes, duration, volts


def _time(microseconds: int) -> str:
    return duration(microseconds / 1e6)


_PHRASES: dict[str, tuple[str, Callable[[Any], str]]] = {
    "SharesEnable": ("switched with {}", ", ".join),
    "EnabledBy": ("enabled by {}", str),
    "SharesPowerGood": ("power-good tied to {}", ", ".join),
    "FaultFlag": ("has a fault flag", str),
    "StartsAfter": ("starts after {}", ", ".join),
    "StartDelayUs": ("start delay {}", _time),
    "DischargeTimeUs": ("discharges in {}", _time),
    "OffAtShutdown": ("off at shutdown", str),
    "PowerStageOnly": ("supply feeds the power stage", str),
    "Dropout": ("dropout {}", volts),
    "SettlingUpUs": ("settles upward in {}", _time),
    "SettlingDownUs": ("settles downward in {}", _time),
    "WarnCurrent": ("warns at {}", amperes),
    "CriticalCurrent": ("latches at {}", amperes),
    "Pwm": ("PWM {}", str),
    "AsleepVoltage": ("{} in suspend", volts),
    "Variant": ("variant {}", str),
    "Bank": ("bank {}", str),
    "Regulator": ("the kernel's {}", str),
}


def phrases(wiring: Mapping[str, Any]) -> list[str]:
    found = [
        text.format(show(wiring[key])) for key, (text, show) in _PHRASES.items() if key in wiring
    ]
    if other := wiring.get("CoupledWith"):
        found.append(_coupling(other, wiring.get("MinOffset"), wiring.get("MaxOffset")))
    return found


def _coupling(other: str, low: int | None, high: int | None) -> str:
    if low is None or high is None:
        return f"at {'most' if low is None else 'least'} {volts(low or high or 0)} above {other}"
    if low == -high:
        return f"within {volts(high)} of {other}"
    return f"{volts(low)} to {volts(high)} above {other}"
