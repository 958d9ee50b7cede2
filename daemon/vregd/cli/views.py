"""Rails and events, for people and as JSON."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

from vregd.cli import wiring
from vregd.cli.terminal import Styled, Text, say, say_wrapped, table
from vregd.client import Change, Event, HoldInfo, RailStatus
from vregd.client.values import dbus_name
from vregd.text import amperes, celsius, hertz, quoted, volts

NOTE_WIDTH = 30  # of the last column of the tree
STYLES = {
    **dict.fromkeys(("on", "recovered", "available", "cleared"), "green"),
    **dict.fromkeys(
        ("starting", "warning", "glitch", "restart", "thermal", "current", "mismatch"), "yellow"
    ),
    **dict.fromkeys(("flag", "clock"), "yellow"),
    **dict.fromkeys(
        ("fault", "latched", "unavailable", "shutdown", "start-failed", "failed"), "red"
    ),
    "off": "dim",
}


def as_json(value: Any) -> Any:
    """Named tuples become objects whose keys are spelled as on D-Bus."""
    if hasattr(value, "_asdict"):
        return {dbus_name(k): as_json(v) for k, v in value._asdict().items() if v is not None}
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    return [as_json(item) for item in value] if isinstance(value, list) else value


def _styled(word: str) -> Styled:
    return Styled("-" if word == "unknown" else word, STYLES.get(word))


def _voltage(rail: RailStatus) -> str:
    if not rail.voltage:
        return "-"
    return f"{rail.voltage / 1e6:.3f} V{'?' if rail.voltage_source == 'assumed' else ''}"


def _ceiling(frequency: int) -> str:
    return f"up to {hertz(frequency)}" if frequency else "has an unknown ceiling"


def ceilings(clocks: Mapping[str, int]) -> str:
    return ", ".join(f"{name} {_ceiling(frequency)}" for name, frequency in clocks.items())


def _why_assumed(rail: RailStatus) -> str:
    if "Pwm" in rail.wiring:
        return "the PWM is stopped, or its duty is outside the calibration"
    if "read-back" in rail.capabilities:
        return "what the chip reads back need not be the voltage that it gives"
    return "the chip cannot be read, and has not been written yet"


def _worries(rails: list[RailStatus]) -> None:
    notes = [
        (rail.name, rail.state_reason)
        for rail in rails
        if rail.state in ("fault", "latched", "unavailable")
        or any(word in rail.state_reason for word in ("failed", "measures", "until"))
    ]
    assumed = sorted({_why_assumed(rail) for rail in rails if rail.voltage_source == "assumed"})
    if notes or assumed:
        say()
    for name, reason in notes:
        say_wrapped("", f"{name}: {reason}", indent=2)
    for cause in assumed:
        say(Styled(f"? assumed: {cause}", "dim"))


def overview(rails: list[RailStatus]) -> None:
    titles = ("RAIL", "CHIP", "STATE", "VOLTAGE", "PGOOD", "THERMAL", "HOLDS", "FAULTS")
    rows: list[list[Text]] = [[Styled(title, "bold") for title in titles]]
    for rail in rails:
        counts = [str(count or "-") for count in (len(rail.holds), rail.fault_count)]
        states: list[Text] = [
            _styled(rail.state),
            _voltage(rail),
            _styled(rail.power_good),
            _styled(rail.thermal),
        ]
        rows.append([rail.name, rail.chip, *states, *counts])
    table(rows)
    if clocked := [rail for rail in rails if rail.clocks]:
        say()
        for rail in clocked:
            say_wrapped("", f"{rail.name}: {ceilings(rail.clocks)}", indent=2)
    _worries(rails)


def tree(rails: list[RailStatus]) -> None:
    fed_by: dict[str, list[RailStatus]] = {}
    for rail in rails:
        fed_by.setdefault(rail.supply, []).append(rail)

    def branch(supply: str, stem: str) -> Iterator[list[Text]]:
        for rail in (fed := fed_by.get(supply, [])):
            twig, below = ("└─ ", "   ") if rail is fed[-1] else ("├─ ", "│  ")
            name, below = (
                f"{stem}{twig if supply else ''}{rail.name}",
                stem + below if supply else "",
            )
            first, *more = _notes(rail) or [""]
            yield [name, rail.chip, _styled(rail.state), _voltage(rail), Styled(first, "dim")]
            for line in more:
                yield [below + "│" * (rail.name in fed_by), "", "", "", Styled(line, "dim")]
            yield from branch(rail.name, below)

    table(list(branch("", "")))
    _worries(rails)


def _notes(rail: RailStatus) -> list[str]:
    import textwrap

    notes = ["always on"] if rail.always_on else []
    notes += [f"after {', '.join(rail.after)}"] if rail.after else []
    notes += ["held"] if rail.holds else []
    notes += wiring.phrases(rail.wiring)
    return [line for note in notes for line in textwrap.wrap(note, NOTE_WIDTH)]


def _hold(hold: HoldInfo) -> str:
    bounds = [f"min {volts(hold.min)}"] if hold.min else []
    bounds += [f"max {volts(hold.max)}"] if hold.max else []
    owner = f"uid {hold.uid}, pid {hold.pid}"
    return f"{', '.join(bounds) or 'on'} for {quoted(hold.reason, 256)} by {owner}"


def _limits(rail: RailStatus) -> str:
    if states := rail.wiring.get("States"):
        return ", ".join(volts(v) for v in states if rail.min_voltage <= v <= rail.max_voltage)
    limits = f"{volts(rail.min_voltage)} to {volts(rail.max_voltage)}"
    return f"{limits}, in steps of {volts(rail.voltage_step)}"


def _clock_lines(rail: RailStatus) -> Iterator[tuple[str, str]]:
    """A line for each clock, and one for each of its points."""
    for name, points in rail.operating_points.items():
        ceiling = rail.clocks.get(name, 0)
        yield "Clock", f"{name} {_ceiling(ceiling)}"
        for frequency, voltage in points:
            mark = " (the ceiling)" if frequency == ceiling else ""
            mark += " (past the limits)" if voltage > rail.max_voltage else ""
            yield "", f"{hertz(frequency)} from {volts(voltage)}{mark}"


def details(rail: RailStatus) -> None:
    measured = [
        show(value)
        for value, show in (
            (rail.measured_voltage, volts),
            (rail.measured_current, amperes),
            (rail.temperature, celsius),
        )
        if value is not None
    ]
    adjustable, watched = bool(rail.voltage_step), "kernel" in rail.capabilities
    response = "the kernel responds" if watched else f"the response is {rail.fault_response}"
    lines = [
        ("State", f"{rail.state}: {rail.state_reason}"),
        ("Voltage", rail.voltage and f"{volts(rail.voltage)} ({rail.voltage_source})"),
        ("Requested", adjustable and rail.requested_voltage and volts(rail.requested_voltage)),
        ("Limits", adjustable and _limits(rail)),
        ("Mode", "regulation-mode" in rail.capabilities and rail.regulation_mode),
        *_clock_lines(rail),
        *(("Hold", _hold(hold)) for hold in rail.holds),
        ("Last change", not watched and (rail.last_change or "none since boot")),
        ("Measured", ", ".join(measured)),
        ("Power-good", rail.power_good),
        ("Thermal", rail.thermal),
        ("Load", rail.load != "unknown" and rail.load),
        ("Faults", f"{rail.fault_count}; {response}"),
        ("Eco mode", "eco-mode" in rail.capabilities and rail.eco_mode),
        ("Supply", rail.supply),
        ("After", ", ".join(rail.after)),
        ("Wiring", "; ".join(wiring.phrases(rail.wiring))),
    ]
    say(Styled(rail.name, "bold"), f" ({rail.chip}{', always on' if rail.always_on else ''})")
    for label, text in lines:
        if text:
            lead = f"{label:>13}: " if label else " " * 17
            say_wrapped(lead, str(text), STYLES.get(rail.state) if label == "State" else None)


def _clock(seconds: float) -> str:
    return f"{time.strftime('%H:%M:%S', time.localtime(seconds))}.{int(seconds % 1 * 1000):03d} "


def event(item: Event) -> None:
    what = f"{item.rail}: {item.message}" if item.rail else item.message
    say_wrapped(_clock(item.time_us / 1e6), what, STYLES.get(item.kind))


def change(item: Change) -> None:
    def show(name: str, value: Any) -> str:
        if name.endswith("Voltage"):
            return volts(value)
        if name == "Clocks":
            value = ",".join(
                f"{k}:{hertz(v).replace(' ', '') if v else '?'}" for k, v in value.items()
            )
        if isinstance(value, list):
            return str(len(value)) if name == "Holds" else ",".join(value)
        return quoted(value, 200) if " " in str(value) or value == "" else str(value)

    what = " ".join(f"{name}={show(name, value)}" for name, value in item.properties.items())
    say(Styled(_clock(time.time()), "dim"), f"{item.rail}: {what}" if item.rail else what)
