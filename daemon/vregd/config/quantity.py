"""Quantities as engineers type them: "1.1V", "1100 mV", "1V1", "1,1 V", "4k7", "26.7 kΩ".

Letter case is ignored, because no kind of quantity needs both "m" (milli) and "M" (mega).
"""

import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

from vregd.config.problems import Mistake
from vregd.text import quoted

LONGEST = 40


class Kind(NamedTuple):
    noun: str
    example: str
    units: Mapping[str, float]  # each unit, normalised and in lower case, with its multiplier
    low: float
    high: float
    span: str  # low and high, in words
    whole: bool = False


def _units(prefixes: Mapping[str, float], *names: str) -> dict[str, float]:
    return {prefix + name: size for prefix, size in prefixes.items() for name in names}


_VOLTS = _units({"": 1e6, "m": 1e3, "u": 1}, "v") | _units({"": 1e6, "milli": 1e3}, "volt", "volts")
_AMPERES = _units({"": 1e6, "m": 1e3, "u": 1}, "a", "amp", "amps")
_SECONDS = _units({"": 1, "m": 1e-3, "u": 1e-6, "n": 1e-9}, "s", "sec") | {"min": 60}
_OHMS = _units({"": 1, "k": 1e3, "m": 1e6}, "ω", "ohm", "ohms", "r") | {"k": 1e3, "m": 1e6}
_FARADS = _units({"u": 1e-6, "n": 1e-9, "p": 1e-12}, "f", "")
_HERTZ = _units({"": 1, "k": 1e3, "m": 1e6}, "hz") | {"k": 1e3}
_CLOCK_HERTZ = _units({"": 1, "k": 1e3, "m": 1e6, "g": 1e9}, "hz")
_DEGREES = dict.fromkeys(("°c", "c", "degc", "oc"), 1e3)  # "º" folds to "o"
_RATES = {
    f"{v}/{s}": volts / seconds for v, volts in _VOLTS.items() for s, seconds in _SECONDS.items()
}

VOLTAGE = Kind("voltage", "1.1 V", _VOLTS, 1e3, 1e9, "1 mV to 1000 V", whole=True)
OFFSET = Kind("voltage", "100 mV", _VOLTS, -1e9, 1e9, "-1000 V to 1000 V", whole=True)
CURRENT = Kind("current", "2.5 A", _AMPERES, 1e3, 1e9, "1 mA to 1000 A", whole=True)
DURATION = Kind("time", "10 ms", _SECONDS, 0, 86400, "0 to 86400 s")
RESISTANCE = Kind("resistance", "4.7k", _OHMS, 0, 1e8, "0 to 100 MΩ")
CAPACITANCE = Kind("capacitance", "10 nF", _FARADS, 1e-12, 1e-4, "1 pF to 100 µF")
FREQUENCY = Kind("frequency", "500 kHz", _HERTZ, 1e3, 1e8, "1 kHz to 100 MHz")
CLOCK_RATE = Kind("frequency", "1.2 GHz", _CLOCK_HERTZ, 1e3, 1e10, "1 kHz to 10 GHz", whole=True)
PERIOD = Kind("time", "1250 ns", _SECONDS, 1e-9, 1, "1 ns to 1 s")
TEMPERATURE = Kind("temperature", "95 °C", _DEGREES, -55e3, 250e3, "-55 to 250 °C", whole=True)
SLEW_RATE = Kind("slew rate", "50 mV/ms", _RATES, 1e3, 1e12, "1 mV/s to 1 V/µs", whole=True)
PERCENTAGE = Kind("percentage", "4 %", {"%": 0.01}, 0.001, 0.5, "0.1 to 50 %")
DUTY = Kind("duty", "50 %", {"%": 0.01}, 0, 1, "0 to 100 %")

_PLAIN = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d{1,2})?) ?([^\d.,]*)", re.ASCII)
_INFIX = re.compile(r"(\d+)([a-z])(\d+) ?(ω|ohms?|f|hz|)", re.ASCII)  # 1V1, 4k7, 4n7F
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def parse(text: object, kind: Kind) -> float:
    """Returns whole microvolts, microamperes, millidegrees or µV/s. Other kinds are in SI units."""
    hint = f'write a {kind.noun} such as "{kind.example}"'
    if not isinstance(text, str):
        if isinstance(text, int | float) and not isinstance(text, bool):
            raise Mistake("a bare number has no unit", f'add it, in the manner of "{kind.example}"')
        raise Mistake(f"this is no {kind.noun}", hint)
    if "Â" in text or "Î" in text:
        raise Mistake(
            f"{quoted(text)} is UTF-8 that was once read as Windows-1252", "type the unit again"
        )
    folded = unicodedata.normalize("NFKC", text[: LONGEST + 1]).casefold()
    folded = " ".join(folded.replace("μ", "u").replace("−", "-").split())

    if len(text) <= LONGEST and (match := _PLAIN.fullmatch(folded)):
        number, unit = match[1], match[2].replace(" ", "")
    elif len(text) <= LONGEST and (match := _INFIX.fullmatch(folded)):
        number, unit = f"{match[1]}.{match[3]}", match[2] + match[4]
    else:
        raise Mistake(f"{quoted(text)} is no {kind.noun}", hint)
    if not unit:
        raise Mistake(f"{quoted(text)} has no unit", f'add it, in the manner of "{kind.example}"')
    if unit not in kind.units:
        raise Mistake(f"{quoted(text)} does not have the unit of a {kind.noun}", hint)
    if _GROUPED.fullmatch(number):
        raise Mistake(
            f"the comma in {quoted(text)} could mark decimals or thousands",
            f"write {quoted(text.replace(',', '.'))} or {quoted(text.replace(',', ''))}",
        )

    value = float(f"{float(number.replace(',', '.')) * kind.units[unit]:.12g}")
    if value < 0 and kind in (VOLTAGE, CURRENT):
        magnitude = quoted(re.sub(r"^[^\d.,]*", "", text))
        raise Mistake(f"{quoted(text)} is negative", f"give the magnitude, {magnitude}")
    if not kind.low <= value <= kind.high:
        raise Mistake(f"{quoted(text)} is not within {kind.span}", "check the number and its unit")
    return round(value) if kind.whole else value


def microvolts(text: object) -> int:
    return int(parse(text, VOLTAGE))
