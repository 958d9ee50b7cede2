"""Finds out whether heat caused a fault, and adds that to the fault's reason.

A chip that overheats drops its power-good long before a poll would show why. So the daemon reads
the chip's status and its sensor after each fault, and amends the reason. It handles the fault
without waiting for those readings.
"""

from vregd.core import sensors
from vregd.core.known import FAULT, Chip
from vregd.core.rail import Rail
from vregd.text import celsius

HOT = 125_000  # millidegrees; our threshold for mentioning a sensor that has no limits
HEAD_START = 0.002  # seconds that a latch-off waits for the chip's status; EN low may silence it


def _thermal_chip(rail: Rail) -> Chip | None:
    return rail.chip if rail.chip and rail.chip.control.thermal else None


def evidence_of(rail: Rail) -> str:
    """Return a clause about heat to append to a fault's reason, or "" if nothing shows heat."""
    gauge, readout = rail.gauges.get("temperature_sensor"), rail.output.readout
    value = gauge.value if gauge else None
    alarm = gauge.alarm if gauge and value is not None else "ok"
    at = "" if value is None else f" at {celsius(value)}"
    if alarm == "shutdown" or (readout and readout.overheated):
        return f", from over-temperature{at}"
    has_limit = rail.config.warn_temperature or rail.config.critical_temperature
    if alarm == "warning" or (readout and readout.hot) or (not has_limit and (value or 0) >= HOT):
        return f" while it was hot{at}"
    return ""


def explain(rail: Rail, cause: str) -> str:
    """Return the cause of a new fault, with any heat that is already known."""
    readout = rail.output.readout
    if readout and readout.overheated and cause == (readout.cause or sensors.OVERHEATED):
        rail.fault_stress = "thermal"
        return cause
    evidence = evidence_of(rail)
    rail.unexplained, rail.fault_stress = (cause, rail.agenda.now), evidence and "thermal"
    return cause + evidence


def check_for_heat(rail: Rail) -> None:
    """Read the chip and the sensor after an `unexplained` fault, and add any heat to the reason."""
    assert rail.unexplained
    (cause, when), chip = rail.unexplained, _thermal_chip(rail)
    gauge = rail.gauges.get("temperature_sensor")
    answered = not chip or rail.phase is not FAULT or rail.has_read(chip, when)
    if evidence := evidence_of(rail):
        _amend(rail, cause, evidence)
    if (not gauge or sensors.has_sample(rail, gauge, when)) and answered:
        rail.unexplained = None


def _amend(rail: Rail, cause: str, evidence: str) -> None:
    """Append `evidence` to the rail's reason and latch, if they still end with `cause`."""

    def amended(text: str) -> str:
        return text + evidence if text.endswith(cause) else text

    switcher = rail.switcher
    if (latch := amended(switcher.standing.latch)) != switcher.standing.latch:
        switcher.want(latch=latch)
    if (reason := amended(rail.reason)) != rail.reason:
        rail.reason = reason
        rail.touch()
    rail.fault_stress = "thermal"


def is_being_asked(rail: Rail, switcher: Rail) -> bool:
    """Whether a latch-off should wait a moment, so that the chip's status can still be read."""
    chip = _thermal_chip(rail)
    if not chip or not rail.unexplained or rail.phase is not FAULT or not rail.latch:
        return False
    switcher.wait_for(rail)
    when = rail.unexplained[1]
    return not rail.has_read(chip, when) and switcher.wait_until(when + HEAD_START)
