"""The signals of a rail's trace, as they follow from what clients are told of it."""

from vregd.core import report, trace
from vregd.core.known import ON, STARTING, Feed
from vregd.core.rail import Rail

_ENABLES = {
    Feed.UP: 1,
    Feed.LEAVING: 1,
    Feed.FALLING: 1,
    Feed.UNSEEN: trace.UNKNOWN,
    Feed.LOST: trace.UNKNOWN,
}


def note_changes(rail: Rail) -> None:
    shown, now = rail.shown_state, rail.agenda.now
    note, down = rail.trace.note, shown in ("off", "latched") and not rail.discharging
    if rail.phase is STARTING and not rail.switch_on:
        note("voltage", 0, now)
    else:
        note("voltage", report.voltage(rail) or (0 if down else trace.UNKNOWN), now)
    if rail.config.enabled_by:
        note("enable", _ENABLES.get(rail.above.gate, 0), now)
    pin, flag = rail.pin, rail.flag
    if (rail.power_good or rail.has_status) and not (
        pin and pin.good is False and rail.phase is ON
    ):
        note("power_good", {"good": 1, "bad": 0}.get(report.power_good(rail), trace.UNKNOWN), now)
    if flag:
        note("fault_flag", trace.UNKNOWN if flag.good is None else not flag.good, now)
    note("fault", trace.UNKNOWN if shown == "unavailable" else shown in ("fault", "latched"), now)


def samples(rail: Rail) -> list[tuple[int, str, int]]:
    shared = rail.switcher.trace.samples() if rail.switcher is not rail else []
    return shared + rail.trace.samples()
