"""Derives the signals of a rail's trace from the state that clients see.

The daemon learns of changes with differing delays. So a sample is backdated where the evidence
allows, to keep a diagram from showing an effect before its cause.
"""

from math import inf

from vregd.core import doubt, report, trace
from vregd.core.known import FAULT, ON, STARTING, STARVED, STOPPING, Feed
from vregd.core.rail import Rail

_ENABLES = {
    Feed.UP: 1,
    Feed.LEAVING: 1,
    Feed.FALLING: 1,
    Feed.UNSEEN: trace.UNKNOWN,
    Feed.LOST: trace.UNKNOWN,
}
_POWER_GOODS = {"good": 1, "bad": 0}
_CAUSES_FIRST = {"enable": 0, "voltage": 1}


def note_changes(rail: Rail) -> None:
    shown, now, note = rail.shown_state, rail.agenda.now, rail.trace.note
    if rail.ready and rail.switcher.phase is ON:  # as after every step
        note("voltage", report.voltage(rail) or trace.UNKNOWN, now)
    else:
        note_measured(rail)
        note("voltage", _voltage(rail), _changed_at(rail))
    if rail.config.enabled_by:
        note("enable", _driven_enable(rail), _changed_at(rail))
    pin, flag = rail.pin, rail.flag
    if (rail.power_good or rail.has_status) and not (
        pin and pin.good is False and rail.phase is ON
    ):
        note("power_good", _POWER_GOODS.get(report.power_good(rail), trace.UNKNOWN), now)
    if flag:
        note("fault_flag", trace.UNKNOWN if flag.good is None else not flag.good, now)
    note("fault", trace.UNKNOWN if shown == "unavailable" else shown in ("fault", "latched"), now)


def note_switch(rail: Rail, on: bool, when: float) -> None:
    """Trace a change of the switch, and the set voltage that appears or disappears with it."""
    rail.trace.note("enable", on, when)
    if rail.phase in (STARTING, STOPPING):
        for each in rail.members or (rail,):
            if not each.ramping:  # else a step from before the switch may yet be reported
                each.trace.note("voltage", _voltage(each), when)


def note_readout(rail: Rail, is_first: bool, last_read_at: float) -> None:
    """Backdate a readout to the chip's start, since nothing writes to a chip while it starts."""
    pin = rail.pin
    if rail.phase is STARTING and is_first:
        rail.trace.note("voltage", _voltage(rail), _started_at(rail))
    elif rail.phase in (STARTING, FAULT) and pin and pin.good and last_read_at < pin.rose_at:
        rail.trace.note("voltage", _voltage(rail), pin.rose_at)


def note_measured(rail: Rail) -> None:
    """Trace a write-only chip's measured voltage after a fault, before the first write."""
    chip, pin, gauge = rail.output, rail.pin, rail.gauges.get("voltage_sensor")
    is_placed = chip.assumed and not chip.guessed and chip.suspected_at is None
    if rail.readable or rail.phase is not ON or rail.ready or not is_placed:
        return
    if not (pin and pin.rose_at > rail.down_at and gauge and gauge.value):
        return
    if doubt.matches(rail, gauge.value, chip.level.voltage):
        rail.trace.note("voltage", chip.level.voltage, pin.rose_at)


def samples(rail: Rail) -> list[tuple[int, str, int]]:
    """Return the samples with EN first, then the voltage, so that causes precede their effects.

    A stable sort by time keeps that order among samples with the same time.
    """
    shared = rail.switcher.trace.samples() if rail.switcher is not rail else []
    return sorted(shared + rail.trace.samples(), key=lambda s: _CAUSES_FIRST.get(s[1], 2))


def _voltage(rail: Rail) -> int:
    if rail.phase is STARTING and (
        not rail.switch_on or (rail.config.enabled_by and _driven_enable(rail) == 0)
    ):
        return 0
    if _is_told_to_stop(rail):
        lingers = rail.config.discharge_time or any(feeder.discharging for feeder in rail.feeders)
        return trace.UNKNOWN if lingers else 0
    down = rail.shown_state in ("off", "latched") and not rail.discharging
    return report.voltage(rail) or (0 if down else trace.UNKNOWN)


def _is_told_to_stop(rail: Rail) -> bool:
    """Whether the rail is switched off, and nothing shows that it is still running."""
    switcher = rail.switcher
    if rail.will_not_stop or switcher.will_not_stop or rail.error or rail.output.bit is not False:
        return False
    if switcher.phase is STOPPING and switcher.switch_on is False:
        return rail.phase is STOPPING or rail.phase is ON
    return rail.phase is STOPPING and rail.above.gate.is_down


def _driven_enable(rail: Rail) -> int:
    """Infer the level of an EN that another rail drives, from that rail and from power-good."""
    gate = rail.above.gate
    if gate is Feed.RISING and rail.phase is STARTING:
        return report.power_good(rail) == "good"
    return _ENABLES.get(gate, 0)


def _started_at(rail: Rail) -> float:
    """Return a time no later than the rail's start. The trace moves it up to the start's sample."""
    line = rail.switcher
    if line is not rail and rail.down_at < line.switched_at:  # `since` is when the line settled
        return max(rail.down_at, rail.off_at)
    return rail.since


def _changed_at(rail: Rail) -> float:
    """Return the time of the rail's change: now, or when its pin fell if it followed its feeder."""
    pin, now = rail.pin, rail.agenda.now
    has_followed = rail.down_at == now and rail.above.feed is not Feed.UP
    if has_followed and pin and pin.good is False and not pin.polled:
        lost_at = rail.fed_until if rail.phase is STARVED else rail.feeder.down_at
        if -inf < lost_at <= pin.fell_at:
            return pin.fell_at
    return now
