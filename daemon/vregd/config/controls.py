"""Chooses how a rail's voltage is set: by an I2C chip's variant and bank, a PWM or select lines."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from math import ceil
from typing import Any

from vregd.chips import pwm, select
from vregd.chips.part import Control, Grid, Part
from vregd.config import states
from vregd.config.section import Section
from vregd.hardware import BusSpec
from vregd.text import quoted, suggest, volts

LONGEST_GRID = 4096

#: The keys that only one part takes and requires, each with the fix to suggest if it is missing.
OWN_KEYS = {
    pwm.PART.name: {
        "pwm": 'write { chip = "DEVICE", channel = NUMBER, period = "1250 ns" }',
        "duty": 'give two points, such as { "721 mV" = "100 %", "1022 mV" = "0 %" }',
        "voltage_step": 'give the size of a step, such as "10 mV"',
    },
    select.PART.name: {
        "select_gpios": 'list the lines, such as ["VSEL"]',
        "states": 'give each voltage its pattern, such as { "1.1 V" = 0, "1.3 V" = 1 }',
    },
}


def has_i2c(part: Part) -> bool:
    return bool(part.controls or (part.control and part.control.addresses))


def is_adjustable(part: Part) -> bool:
    """Works even before `choose` has given the part its control."""
    return has_i2c(part) or part.name in OWN_KEYS


def has_divider(part: Part) -> bool:
    """Whether an adjustable part has a divider mode. False for a fixed part."""
    return any(each and each.has_divider for each in (part.control, *part.controls.values()))


def choose(rail: Section, part: Part) -> Control | None:
    """Returns an adjustable part's control, or None if an error has been reported."""
    if has_i2c(part):
        return _chip_control(rail, part)
    for key, fix in OWN_KEYS[part.name].items():
        if key not in rail.given:
            rail.error(key, f"a {part.name} part needs this", fix)
    if not rail.values.keys() >= OWN_KEYS[part.name].keys():
        return None
    return _pwm_control(rail) if part.name == pwm.PART.name else states.control(rail)


def _chip_control(rail: Section, part: Part) -> Control | None:
    if not part.controls:
        return part.control
    variant = _pick(rail, part, "variant", (variant for variant, _ in part.controls))
    banks = (bank for each, bank in part.controls if not variant or each == variant[0])
    bank = _pick(rail, part, "bank", banks)
    if not (variant and bank):
        return None
    return part.controls[variant[0], bank[0]]


_WHY = {
    "variant": ("its voltages depend on this", "see the order code, and chips.md in the manual"),
    "bank": ("a pin picks one of its voltage registers", "name the one that is live"),
}


def _pick(rail: Section, part: Part, key: str, offered: Iterable[object]) -> list[Any]:
    """Returns [value] in the part's own spelling, [None] for a valid omission, or [] on error."""
    choices = dict.fromkeys(offered)
    listed = ", ".join(
        quoted(c) if isinstance(c, str) else str(c) for c in choices if c is not None
    )
    why, how = _WHY[key]
    if key not in rail.given:
        if None in choices:
            return [None]
        rail.error(key, f"a {part.name} part needs this, for {why}", f"{how}: choose from {listed}")
    elif key in rail.values:
        written = str(rail.values[key])
        for choice in choices:
            if choice is not None and str(choice).casefold() == written.casefold():
                rail.values[key] = choice
                return [choice]
        cause = f"a {part.name} part has no {key} {quoted(written)}"
        rail.reject(key, cause, f"choose from {listed}")
    return []


def _pwm_control(rail: Section) -> Control | None:
    values = rail.values
    spec, (low, high), step = values["pwm"], values["duty"], values["voltage_step"]
    span = high[0] - low[0]
    if step > span:
        cause = f"this is more than the {volts(span)} between the points of duty"
        rail.reject("voltage_step", cause, "check its unit")
        return None
    if span > step * LONGEST_GRID:
        fix = f"give at least {volts(-(-span // LONGEST_GRID))}"
        rail.reject("voltage_step", f"this makes more than {LONGEST_GRID} steps", fix)
        return None
    calibration = pwm.Calibration(spec, low, high, Grid.even(low[0], high[0], step))
    if not calibration.resolves(spec.period):
        tick = ceil(abs(calibration.slope) / spec.period)
        what = "a step" if tick > step else f"the last step, of {volts(span % step)}"
        cause = f"1 ns of a period of {spec.period} ns is {volts(tick)}, which is more than {what}"
        fix = f"choose another step, or a period of {calibration.sufficient_period} ns or more"
        rail.reject("voltage_step", cause, fix)
        return None
    values["duty"] = tuple((voltage, float(share)) for voltage, share in (low, high))
    return calibration.control()


def check_bus(rail: Section, part: Part, buses: Mapping[str, BusSpec | None]) -> None:
    values = rail.values
    candidates = [part.control] if part.control else part.controls.values()
    valid = sorted({address for control in candidates for address in control.addresses})
    span = address_ranges(valid)

    def unwired(other: str) -> str:
        way = f"remove {other}" if has_divider(part) else 'write chip = "fixed"'
        return f"or {way} if its I2C is not wired"

    if "bus" not in rail.given:
        rail.error(
            "bus", "an I2C part needs a bus", f"name a [bus.NAME] table, {unwired('address')}"
        )
    elif "bus" in values and values["bus"] not in buses:
        rail.reject("bus", f"there is no [bus.{values['bus']}]", suggest(values["bus"], buses))
    elif "bus" in values:
        values["bus"] = buses[values["bus"]]

    address = values.get("address")
    if "address" not in rail.given:
        fix = f"give {'one from ' * (len(valid) > 1)}{span}, {unwired('bus')}"
        rail.error("address", "an I2C part needs an address", fix)
    elif address is None or address in valid:
        pass
    elif address >> 1 in valid:
        cause = f"{address:#04x} is the 8-bit form, with the read/write bit"
        rail.reject("address", cause, f"write the 7-bit address, {address >> 1:#04x}")
    elif int(str(address), 16) in valid:
        cause = f"{address} in decimal is {address:#04x}, where the part cannot be"
        rail.reject("address", cause, f"write 0x{address} if that is meant; it answers at {span}")
    else:
        rail.reject("address", f"the part cannot be at {address:#04x}", f"it answers at {span}")


def address_ranges(rising: Sequence[int]) -> str:
    """Formats sorted addresses, such as "0x40 to 0x43, 0x60"."""
    runs = [
        [f"{address:#04x}" for _, address in run]
        for _, run in groupby(enumerate(rising), lambda pair: pair[1] - pair[0])
    ]
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else run[0] for run in runs)
