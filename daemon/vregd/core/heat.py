"""Names heat as the cause of a fault.

A chip that overheats drops its power-good long before a poll would show why. So its status and its
sensor are read after each fault, and the reason is amended. The fault's handling does not wait.
"""

from vregd.core import sensors
from vregd.core.known import FAULT, Chip
from vregd.core.rail import Rail
from vregd.text import celsius

HOT = 125_000  # millidegrees from which a sensor without limits is worth a mention. Our choice
HEAD_START = 0.002  # seconds for which a latch-off lets the chip be asked. EN low may silence it


def _thermal_chip(rail: Rail) -> Chip | None:
    return rail.chip if rail.chip and rail.chip.control.thermal else None


def evidence_of(rail: Rail) -> str:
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
    """The cause of a fault that has just happened, with any heat that is known of."""
    readout = rail.output.readout
    if readout and readout.overheated and cause == (readout.cause or sensors.OVERHEATED):
        rail.fault_stress = "thermal"
        return cause
    evidence = evidence_of(rail)
    rail.unexplained, rail.fault_stress = (cause, rail.agenda.now), evidence and "thermal"
    return cause + evidence


def check_for_heat(rail: Rail) -> None:
    """For a rail with an `unexplained` fault. Asks, and amends once all have answered."""
    assert rail.unexplained
    (cause, when), chip = rail.unexplained, _thermal_chip(rail)
    gauge = rail.gauges.get("temperature_sensor")
    answered = not chip or rail.phase is not FAULT or rail.has_read(chip, when)
    if evidence := evidence_of(rail):
        _amend(rail, cause, evidence)
    if (not gauge or sensors.has_sample(rail, gauge, when)) and answered:
        rail.unexplained = None


def _amend(rail: Rail, cause: str, evidence: str) -> None:
    """Wherever the cause is quoted, and is not followed by an older amendment."""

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
    """Whether the switch should give the chip a moment more to tell of its fault."""
    chip = _thermal_chip(rail)
    if not chip or not rail.unexplained or rail.phase is not FAULT or not rail.latch:
        return False
    switcher.wait_for(rail)
    when = rail.unexplained[1]
    return not rail.has_read(chip, when) and switcher.wait_until(when + HEAD_START)
