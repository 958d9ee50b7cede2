"""Warnings about values whose unit seems to be off by a factor of 1000."""

from collections.abc import Callable, Iterable
from math import inf
from typing import NamedTuple

from vregd.chips.part import Part
from vregd.config.rail import is_kernel_rail
from vregd.config.section import Section
from vregd.text import duration, hertz, volts


class Usual(NamedTuple):
    low: float
    high: float
    words: str


_VOLTAGE = Usual(100e3, 100e6, "0.1 to 100 V")
_CURRENT = Usual(20e3, 200e6, "20 mA to 200 A")
_WAIT = Usual(0, 9.99, "less than 10 s")

#: None of these ranges comes from a datasheet. No datasheet gives a slew rate where a divider or a
#: filter sets the voltage, but above 1 mV/µs a step of 10 mV lasts only a few switching cycles.
USUAL = {
    "soft_start_capacitor": Usual(1e-9, 999e-9, "1 nF to less than 1 µF"),
    "soft_start": Usual(20e-6, 0.999, "20 µs to less than 1 s"),
    "slew_rate": Usual(100e3, 1e9, "0.1 to 1000 mV/ms"),
    "settling_time": Usual(0, 0.999, "less than 1 s"),
    "debounce": Usual(0, 0.0999, "less than 100 ms"),
    "start_delay": _WAIT,
    "discharge_time": _WAIT,
    "external_voltage": _VOLTAGE,
    "input_voltage": _VOLTAGE,
    "warn_current": _CURRENT,
    "critical_current": _CURRENT,
}
#: For the I2C parts with no divider mode, which ramp their reference at up to 64 mV/µs.
_FAST = {"slew_rate": Usual(100e3, 64e9, "0.1 mV/ms to 64 mV/µs")}
_PERIOD = Usual(0, 100e3, "up to 100 µs")  # in ns. Mainline boards' CPU rails have 1 to 13 µs.
_CLOCK_RATE = Usual(10e6, inf, "10 MHz or more")
_STEP = Usual(0, 4.999e6, "less than 5 V")
_OFFSET = Usual(-20e6, 20e6, "up to 20 V")


def advise(rail: Section, part: Part) -> None:
    is_fast = part.control and part.control.addresses and not part.control.has_divider
    for key, usual in (USUAL | _FAST if is_fast else USUAL).items():
        value = rail.values.get(key, ()) if key in rail.given else ()
        figures = value if isinstance(value, tuple) else (value,)
        too_much = max(figures, default=0) > usual.high
        if too_much or min(figures, default=inf) < usual.low:
            cause = f"this is unusually {'large' if too_much else 'small'}"
            if key == "soft_start_capacitor":
                cause += f", and gives a soft start of {duration(rail.values['timing'].soft_start)}"
            elif key == "slew_rate" and too_much:
                cause = (
                    "the output is unlikely to follow this fast, so calls would return too early"
                )
            rail.warn(key, cause, f"check its unit: {usual.words} is usual")

    values = rail.values
    if spec := values.get("pwm"):
        _warn_if_unusual(
            rail, "pwm", _PERIOD, [spec.period], lambda ns: f"a period of {duration(ns / 1e9)}"
        )
    for key in ("duty", "states"):
        _warn_if_unusual(
            rail, key, _VOLTAGE, (voltage for voltage, _ in values.get(key, ())), volts
        )
    if coupling := values.get("coupled"):
        _warn_if_unusual(rail, "coupled", _OFFSET, filter(None, reversed(coupling[1:])), volts)
    if part.control and not part.control.good_window and "max_step" in rail.given:
        _warn_if_unusual(rail, "max_step", _STEP, [values.get("max_step", 0)], volts)
    if not part.control:  # otherwise the grid bounds the limits
        for key in ("min_voltage", "max_voltage"):
            limit = values.get(key if is_kernel_rail(rail) else f"load_{key}")
            _warn_if_unusual(rail, key, _VOLTAGE, [limit] if limit else [], volts)


def advise_clock(clock: Section) -> None:
    points = clock.values.get("points", ())
    _warn_if_unusual(clock, "points", _CLOCK_RATE, (rate for rate, _ in points), hertz)
    _warn_if_unusual(clock, "points", _VOLTAGE, (voltage for _, voltage in points), volts)
    _warn_if_unusual(clock, "timeout", _WAIT, [clock.values.get("timeout", 0)], duration)


def _warn_if_unusual(
    section: Section, key: str, usual: Usual, figures: Iterable[int], spell: Callable[[int], str]
) -> None:
    """Warns about the first of a key's figures that is outside the usual range."""
    for figure in figures:
        if not usual.low <= figure <= usual.high:
            size = "large" if abs(figure) > usual.high else "small"
            fix = f"check its unit: {usual.words} is usual"
            section.warn(key, f"{spell(figure)} is unusually {size}", fix)
            return
