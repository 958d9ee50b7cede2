"""Power-good pins that are tied together. Any of their rails can pull the line low.

So the line is valid for a rail only while all the other rails should be releasing it. At other
times the rail is treated as if it had no pin.
"""

from collections.abc import Iterable

from vregd.core import doubt
from vregd.core.known import FAULT, ON, STARTING, STARVED, UNKNOWN, Feed
from vregd.core.rail import Rail

UNSEEN = (
    "its tied pin cannot show a recovery while another rail is off; clear the fault once mended"
)


def link(rails: Iterable[Rail]) -> None:
    lines: dict[str, list[Rail]] = {}
    for rail in rails:
        if spec := rail.config.power_good_gpio:
            lines.setdefault(spec.identity, []).append(rail)
    for users in lines.values():
        for rail in users:
            rail.tied = [other for other in users if other is not rail]
            _update_validity(rail)


def update(rail: Rail) -> None:
    """After a change of this rail, work out again for which tied rails the line is valid."""
    for each in (rail, *rail.tied):
        _update_validity(each)


def has_lost_its_witness(rail: Rail) -> bool:
    """Whether the rail was last seen in fault, and an off tied rail would hide its recovery."""
    has_other = rail.has_status or rail.sole_sensor
    return bool(rail.tied_fault and rail.tied) and not rail.pin and not has_other


def is_due_to_a_start(rail: Rail, when: float) -> bool:
    """Whether another rail's start explains a rise of the line whose fall was not seen."""
    return any(
        other.switched is not True or when <= other.switched_at + other.config.startup_timeout
        for other in rail.tied
    )


def names(rail: Rail) -> str:
    *others, last = (each.name for each in sorted((rail, *rail.tied), key=lambda r: r.position))
    return f"{', '.join(others)} and {last}"


def _update_validity(rail: Rail) -> None:
    pin, speaks = rail.power_good, all(_lets_go(other, rail) for other in rail.tied)
    if pin is None or speaks == (rail.pin is pin):
        return
    rail.pin = pin if speaks else None
    if speaks:
        pin.dropped = False
        if not pin.good:  # another rail may have held it low, so read it again
            pin.forget_level()
            pin.check_line = True
            rail.has_read(pin, rail.agenda.now)
    elif pin.good is False and rail.phase in (ON, FAULT):
        doubt.suspect_restart(rail)  # the end of this gap will not be seen
    rail.touch()


def _lets_go(other: Rail, rail: Rail) -> bool:
    """Whether `other` should have released the line by the time that `rail` does."""
    if rail.phase is FAULT:
        return other.phase in (ON, STARTING, FAULT, STARVED) and not other.chip_latched
    if rail.phase is UNKNOWN or other.above.feed is not Feed.UP:
        return False
    if other.tied_fault and not rail.tied_fault:
        return False
    if rail.phase is other.phase is STARTING:
        return not other.awaits_supply and not other.is_being_switched
    return other.phase is ON
