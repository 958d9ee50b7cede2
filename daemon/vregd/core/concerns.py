"""A rail's problems, as data. A client chooses its advice by a concern's kind, not its message.

dbus/io.vregd1.Rail.xml lists the kinds.
"""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

from vregd.core import faults, heat, report, sensors
from vregd.core.known import FAULT, OFF, ON, STARVED, Feed
from vregd.core.rail import Rail


class Concern(NamedTuple):
    kind: str
    rail: str  # the rail to fix, which may be one that this rail needs
    message: str


def of(rail: Rail) -> list[Concern]:
    is_well = rail.phase is ON and not (rail.obstacle or rail.error or rail.above.culprit)
    found = [] if is_well or not (first := _of_state(rail)) else [first]
    if rail.gauges or rail.clocks or rail.readable or rail.watch:
        found += _of_parts(rail)
    return found


def _of_state(rail: Rail) -> Concern | None:
    state, name, culprit = report.state(rail), rail.name, rail.above.culprit
    if state == "latched":
        return Concern("latched", name, report.cause(rail))
    if state == "unavailable":
        if rail.above.feed is Feed.LOST and not any(part.lost for part in rail.parts):
            return Concern("needs", rail.feeder.public_name, report.cause(rail))
        return Concern("unavailable", name, report.cause(rail))
    if rail.phase is FAULT:
        return Concern(
            "needs-clear" if faults.why_unseen(rail) else "fault", name, report.cause(rail)
        )
    if rail.will_not_stop:
        return Concern("stuck-on", name, rail.reason)
    if rail.watch and rail.phase is OFF and rail.config.always_on and not rail.cut_off:
        return Concern("kernel-off", name, "is always_on, but the kernel has it off")
    if culprit and (rail.phase is STARVED or (rail.should_run and not rail.watch)):
        return Concern("needs", culprit.public_name, culprit.as_cause())
    if state == "fault":  # it is being switched off
        return Concern("fault", name, report.cause(rail))
    if (waiting := rail.switcher.waiting) and waiting[0] < inf:
        return Concern("waiting", name, report.cause(rail))
    if rail.phase is OFF and (failure := rail.start_failure or rail.switcher.start_failure):
        return Concern("start-failed", name, f"failed to start: {failure}")
    is_wanted = rail.phase is ON or (rail.switcher.config.has_switch and rail.should_run)
    if is_wanted and (obstacle := rail.obstacle or rail.switcher.obstacle):
        return Concern("blocked", name, str(obstacle).removeprefix(f"{name}: "))
    return None


def _of_parts(rail: Rail) -> Iterator[Concern]:
    for stress in sensors.STRESSES.values():
        alarm = rail.alarms[stress.event]
        if rail.fault_stress == stress.event and report.state(rail) in ("fault", "latched"):
            yield Concern(stress.event, rail.name, _stress_advice(rail, stress))
        elif alarm in ("warning", "shutdown"):
            yield Concern(stress.event, rail.name, f"over-{stress.name} {alarm}")
    for gauge in rail.gauges.values():
        if gauge.lost:
            yield Concern("sensor", rail.name, f"its {gauge.key} fails: {gauge.error}")
        elif gauge.mismatch and rail.phase is ON:
            yield Concern("mismatch", rail.name, gauge.mismatch)
    for clock in rail.clocks:
        if clock.error:
            yield Concern("clock", rail.name, f"{clock.key} {clock.error}")


def _stress_advice(rail: Rail, stress: sensors.Stress) -> str:
    alarm = rail.alarms[stress.event]
    if stress.event == "current":  # a rail that is off draws none, so nothing can be measured
        return "it fails again if the load has not changed"
    if heat.evidence_of(rail):
        return "it is still hot"
    return "it has cooled" if alarm == "ok" else "its temperature is not known now"
