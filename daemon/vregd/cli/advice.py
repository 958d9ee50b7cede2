"""Explains what is wrong with a rail, and suggests the command to run next.

The advice is chosen by the `kind` of a concern or an event. Their messages are shown, but never
parsed.
"""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from vregd.cli.terminal import Styled, put, say_wrapped
from vregd.client import Concern, Event, RailStatus
from vregd.text import some, vregctl

RECENT = 600  # seconds for which `status` still mentions a problem that has ended


class Advice(NamedTuple):
    text: str
    lead: str  # the words that introduce the command
    command: str


class Explanation(NamedTuple):
    headline: str
    text: str
    command: str
    style: str


_CAUSES = "Look for a short circuit, an overload, a low input or poor cooling."
_LOSSES = {"fault", "needs-clear", "latched"}
_AGAIN = "Then check the rail again:", "status"
_HISTORY = "To see what has happened:", "events"

NOW = {
    "fault": Advice(
        "The rail is out of regulation, and recovers by itself once the cause is gone.",
        "To see what vregd knew at the time of the fault:",
        "events",
    ),
    "needs-clear": Advice(
        "vregd may be unable to detect that the rail has recovered.",
        "Once the cause is fixed, clear the fault:",
        "clear",
    ),
    "latched": Advice(
        "The rail is latched off, and stays off until you clear the fault.",
        "Then clear the fault to restart the rail:",
        "clear",
    ),
    "unavailable": Advice(
        "vregd cannot use the rail, which may still be running.",
        "Fix the cause, then check the rail again:",
        "status",
    ),
    "start-failed": Advice(
        "vregd switched the rail off again. Fix the cause. If you change the wiring in "
        "vregd.toml, restart vregd.",
        "Then try again:",
        "enable",
    ),
    "stuck-on": Advice("The rail is still running.", "Fix the cause, then try again:", "disable"),
    "kernel-off": Advice(
        "The kernel controls this rail, and vregd only watches it. The kernel's log may say "
        "why the rail is off.",
        *_HISTORY,
    ),
    "needs": Advice(
        "This rail comes back by itself once the rail that it needs has recovered.",
        "To check the rail that it needs:",
        "status",
    ),
    "waiting": Advice(
        "The rail starts by itself when the wait is over.", "To see it start:", "monitor"
    ),
    "blocked": Advice("vregd carries on by itself once the cause is fixed.", *_HISTORY),
    "thermal": Advice("Reduce the load, or improve the cooling.", *_AGAIN),
    "current": Advice("Reduce the load, or look for a short circuit.", *_AGAIN),
    "mismatch": Advice(
        "Measure the rail's voltage, and check the load and the sensor's scale.", *_AGAIN
    ),
    "sensor": Advice(
        "vregd cannot monitor that value while the sensor fails. Check the sensor and its driver.",
        *_AGAIN,
    ),
    "clock": Advice(
        "vregd will not lower the rail while its clock may be too fast. Check the clock's driver.",
        *_AGAIN,
    ),
}
_UNKNOWN = Advice("", *_HISTORY)

#: Advice for the kinds of event that are still worth mentioning after the rail has recovered.
PAST = {
    **dict.fromkeys(("fault", "start-failed"), f"If it recurs: {_CAUSES.lower()}"),
    "glitch": "If it recurs, look for a bad solder joint or a weak pull-up.",
    "restart": "If it recurs, check the chip's input supply, and what else uses its bus.",
    "retry": "If it recurs, check the bus's pull-ups and its other masters.",
    "unavailable": "If it recurs, fix the cause given above.",
    **dict.fromkeys(
        ("thermal warning", "thermal shutdown"), "Reduce the load, or improve the cooling."
    ),
    **dict.fromkeys(("current warning", "current shutdown"), "Reduce the load."),
    "clock raised": "Find and stop that program: only vregd may set the clock's frequency ceiling.",
    "clock failed": "vregd does not lower a rail while its clock may be too fast.",
    "failed": "Fix the cause, then repeat the request.",
    **dict.fromkeys(("flag", "hold-lost", "adopted", "clock undervolted"), ""),
}


def explain(rails: Sequence[RailStatus], events: Sequence[Event]) -> list[Explanation]:
    """Returns past problems first, so that current problems end up next to the prompt.

    If there is a current problem, each past problem is cut to its headline.
    """
    present, past = list(_present(rails)), list(_past(rails, events))
    if present:
        past = [each._replace(text="", command="", style="dim") for each in past]
    return past + present


def _present(rails: Sequence[RailStatus]) -> Iterator[Explanation]:
    """Explains current problems. A dependant is listed under the failed rail that it needs."""
    troubled = {rail.name for rail in rails if any(c.kind != "needs" for c in rail.concerns)}
    dependants: dict[str, list[str]] = {}
    for rail in rails:
        for concern in filter(lambda c: c.kind == "needs" and c.rail in troubled, rail.concerns):
            dependants.setdefault(concern.rail, []).append(rail.name)
    for rail in rails:
        if own := [c for c in rail.concerns if c.kind != "needs" or c.rail not in troubled]:
            yield _of_concerns(rail.name, own, dependants.get(rail.name, []))


def _past(rails: Sequence[RailStatus], events: Sequence[Event]) -> Iterator[Explanation]:
    """Explains the latest problem of each recovered rail and of the daemon, oldest first."""
    states = {rail.name: rail.state for rail in rails if not rail.concerns}
    since = time.time_ns() // 1000 - RECENT * 1_000_000
    latest = {
        event.rail: event
        for event in events
        if (event.rail in states and _kind(event) in PAST)
        or event.details.get("Previous") == "crashed"
    }
    for event in sorted(event for event in latest.values() if event.time_us >= since):
        if event.rail:
            yield _of_event(event, states[event.rail])
        else:
            headline = f"vregd, {_when(event)}: restarted, after it was killed or crashed"
            text = (
                "vregd carries on with the changes that it had accepted. To see the events "
                "before the restart:"
            )
            yield Explanation(headline, text, "vregctl events", "yellow")


def _of_concerns(name: str, concerns: list[Concern], dependants: list[str]) -> Explanation:
    advice = [NOW.get(concern.kind, _UNKNOWN) for concern in concerns]
    sentences = list(dict.fromkeys(each.text for each in advice))
    kinds = {concern.kind for concern in concerns}
    if dependants:
        sentences.insert(1, f"This problem also keeps {some(dependants)} down.")
    if kinds & _LOSSES and not kinds & {"thermal", "current"}:
        sentences.append(_CAUSES)
    return Explanation(
        f"{name}: {'; '.join(concern.message for concern in concerns)}",
        " ".join((*sentences, advice[0].lead)),
        vregctl(advice[0].command, concerns[0].rail),
        "red" if kinds & {*_LOSSES, "unavailable"} else "yellow",
    )


def _kind(event: Event) -> str:
    condition = event.details.get("Condition") or event.details.get(event.kind.title())
    return f"{event.kind} {condition}" if condition and event.kind != "flag" else event.kind


def _of_event(event: Event, state: str) -> Explanation:
    return Explanation(
        f"{event.rail}, {_when(event)}: {event.message}",
        f"The rail is {state} now. {PAST[_kind(event)]} {_HISTORY[0]}",
        vregctl(_HISTORY[1], event.rail),
        "yellow",
    )


def _when(event: Event) -> str:
    return time.strftime("at %H:%M:%S", time.localtime(event.time_us / 1e6))


def show(explanations: Sequence[Explanation]) -> None:
    for number, (headline, text, command, style) in enumerate(explanations):
        if command or not number:
            put()
        say_wrapped("", headline, style, indent=2)
        if command:
            say_wrapped("  ", text)
            put("    ", Styled(command, "bold"))
