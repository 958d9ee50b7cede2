"""Shows the status of rails as text and as JSON."""

from collections.abc import Iterator, Mapping
from typing import Any

from vregd.cli import wiring
from vregd.cli.terminal import Styled, Text, say, say_wrapped, table
from vregd.client import HoldInfo, Move, RailStatus
from vregd.client.values import dbus_name
from vregd.text import amperes, celsius, hertz, quoted, volts, vregctl

NOTE_WIDTH = 30  # the width of the tree's last column
DEEPEST = 5  # levels of the tree that are indented
STYLES = {
    **dict.fromkeys(("on", "recovered", "available", "cleared"), "green"),
    **dict.fromkeys(
        ("starting", "warning", "glitch", "restart", "thermal", "current", "mismatch"), "yellow"
    ),
    **dict.fromkeys(("flag", "clock", "retry", "hold-lost", "daemon-gone"), "yellow"),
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


def _footnotes(rails: list[RailStatus]) -> None:
    assumed = sorted({_why_assumed(rail) for rail in rails if rail.voltage_source == "assumed"})
    if assumed:
        say()
    for cause in assumed:
        say(Styled(f"? assumed: {cause}", "dim"))


def _power_good(rail: RailStatus) -> str:
    """Hides power-good for a rail that is off, because "bad" is normal then."""
    return "unknown" if rail.state == "off" else rail.power_good


def overview(rails: list[RailStatus]) -> None:
    titles = ("RAIL", "CHIP", "STATE", "VOLTAGE", "PGOOD", "THERMAL", "HOLDS", "FAULTS")
    rows: list[list[Text]] = [[Styled(title, "bold") for title in titles]]
    for rail in rails:
        counts = [str(count or "-") for count in (len(rail.holds), rail.fault_count)]
        states: list[Text] = [
            _styled(rail.state),
            _voltage(rail),
            _styled(_power_good(rail)),
            _styled(rail.thermal),
        ]
        rows.append([rail.name, rail.chip, *states, *counts])
    table(rows)
    if clocked := [rail for rail in rails if rail.clocks]:
        say()
        for rail in clocked:
            say_wrapped("", f"{rail.name}: {ceilings(rail.clocks)}", indent=2)
    _footnotes(rails)


def tree(rails: list[RailStatus]) -> None:
    fed_by: dict[str, list[RailStatus]] = {}
    for rail in rails:
        fed_by.setdefault(rail.supply, []).append(rail)

    rows: list[list[Text]] = []
    # Each entry is a rail, its depth, the branch lines on its left, and whether it is the last rail
    # of its supply.
    todo = [(rail, 0, "", True) for rail in reversed(fed_by.get("", []))]
    while todo:
        rail, depth, stem, is_last = todo.pop()
        twig, below = ("└─ ", "   ") if is_last else ("├─ ", "│  ")
        twig, below = (twig, stem + below) if depth else ("", "")
        if depth > DEEPEST:  # show the depth as a number, so that a long chain fits
            twig, below = f"{depth}) ", stem
        first, *more = _notes(rail) or [""]
        name = f"{stem}{twig}{rail.name}"
        rows.append([name, rail.chip, _styled(rail.state), _voltage(rail), Styled(first, "dim")])
        fed = fed_by.get(rail.name, [])
        rows += ([below + "│" * bool(fed), "", "", "", Styled(line, "dim")] for line in more)
        todo += ((each, depth + 1, below, each is fed[-1]) for each in reversed(fed))
    table(rows)
    _footnotes(rails)


def _notes(rail: RailStatus) -> list[str]:
    import textwrap

    notes = ["always on"] if rail.always_on else []
    notes += [f"after {', '.join(rail.after)}"] if rail.after else []
    notes += ["held"] if rail.holds else []
    notes += wiring.phrases(rail.wiring)
    return [
        line for note in notes for line in textwrap.wrap(note, NOTE_WIDTH, break_long_words=False)
    ]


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
    """Yields a line for each clock, and a line for each of its operating points."""
    for name, points in rail.operating_points.items():
        ceiling = rail.clocks.get(name, 0)
        yield "Clock", f"{name} {_ceiling(ceiling)}"
        for frequency, voltage in points:
            mark = " (the ceiling)" if frequency == ceiling else ""
            mark += " (past the limits)" if voltage > rail.max_voltage else ""
            yield "", f"{hertz(frequency)} from {volts(voltage)}{mark}"


def _request(rail: RailStatus) -> str:
    origin = f"from {rail.requested_by}" if rail.requested_by else "as it was found"
    return f"{volts(rail.requested_voltage)}, {origin}"


def kept_up_by(rail: RailStatus) -> str:
    """Says what keeps the rail above its lower limit. Returns "" if it is at that limit."""
    if rail.voltage <= rail.min_voltage:
        return ""
    if rail.raised_for:
        return f"{', '.join(rail.raised_for)}, through a coupling or a dropout"
    floor = max((hold.min for hold in rail.holds), default=0)
    if floor >= rail.voltage:
        reasons = (quoted(hold.reason, 256) for hold in rail.holds if hold.min == floor)
        return f"the hold for {' and '.join(reasons)}"
    # A cached status does not say which other rail keeps this one up.
    if rail.voltage > rail.requested_voltage:
        return "a coupled rail or a dropout"
    if not floor:
        return "the request below"
    lower = vregctl("set", rail.name, volts(rail.min_voltage).replace(" ", ""))
    need = f"the holds need only {volts(floor)}"
    return f"the request below, though {need}. To leave it to them: {lower}"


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
    # The advice below these lines gives the reason.
    explained = rail.state != "on" and rail.concerns
    lines = [
        ("State", rail.state if explained else f"{rail.state}: {rail.state_reason}"),
        ("Voltage", rail.voltage and f"{volts(rail.voltage)} ({rail.voltage_source})"),
        ("Kept up by", adjustable and rail.state == "on" and kept_up_by(rail)),
        ("Requested", adjustable and rail.requested_voltage and _request(rail)),
        ("Limits", adjustable and _limits(rail)),
        ("Mode", "regulation-mode" in rail.capabilities and rail.regulation_mode),
        *_clock_lines(rail),
        *(("Hold", _hold(hold)) for hold in rail.holds),
        ("Last change", not watched and (rail.last_change or "none since boot")),
        ("Measured", ", ".join(measured)),
        ("Power-good", rail.state != "off" and rail.power_good),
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


def moves(profile: str, planned: list[Move]) -> None:
    rows: list[list[Text]] = []
    for number, (rail, action, before, after) in enumerate(planned, 1):
        origin = f" from {volts(before)}" if before else ""
        what = {
            "off": "goes off",
            "on": f"comes on at {volts(after)}" if after else "comes on",
            "ramp": f"ramps{origin} to {volts(after)}",
            "request": f"keeps {volts(after)} for its next start",
            "eco-on": "eco mode on",
            "eco-off": "eco mode off",
        }.get(action, action)
        rows.append([f"{number:>{len(str(len(planned)))}}. {rail}", what])
    if rows:
        table(rows)
        say("Rails that do not depend on each other move together. Nothing was changed.")
    else:
        say(f"profile {profile} would move nothing")
