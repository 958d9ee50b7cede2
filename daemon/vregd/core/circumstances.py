"""Collects what is known of a rail at the moment of a fault, for the details of the event.

No hardware is read for this, so each reading comes with its age. docs/dbus.md lists the keys.
"""

from typing import TYPE_CHECKING

from vregd.core import arbiter
from vregd.core.known import OFF, UNKNOWN

if TYPE_CHECKING:
    from vregd.core.rail import Rail

#: The kinds of event that carry these details.
KINDS = ("fault", "start-failed", "latched", "unavailable")
READINGS = {
    "voltage_sensor": "MeasuredVoltage",
    "current_sensor": "MeasuredCurrent",
    "temperature_sensor": "Temperature",
}
MOST_HOLDERS = 4  # how many holds an event describes


def of(rail: "Rail") -> dict[str, str | int]:
    holds, now = rail.wanted.holds, rail.agenda.now
    known: dict[str, str | int] = {**_voltages(rail), **_status(rail)}
    for key, gauge in rail.gauges.items():
        if gauge.value is not None:
            known[READINGS[key]] = gauge.value
            known[f"{READINGS[key]}AgeUs"] = round((now - gauge.valued_at) * 1e6)
    known["HoldCount"] = len(holds)
    if holds:
        known["Holders"] = "; ".join(map(arbiter.describe, holds[:MOST_HOLDERS]))
    if rail.wanted.last_change:
        known["LastChange"] = rail.wanted.last_change
    return known


def _voltages(rail: "Rail") -> dict[str, int]:
    chip = rail.output
    if rail.phase in (OFF, UNKNOWN):
        return {}
    if rail.watch:
        state = rail.watch.state
        return {"Voltage": state.voltage} if state and state.voltage else {}
    voltages = {"AssumedVoltage" if chip.assumed else "Voltage": chip.level.voltage}
    if chip.aim and chip.aim != chip.level:
        voltages["RampingTo"] = chip.aim.voltage
    return voltages


def _status(rail: "Rail") -> dict[str, str | int]:
    """Return the pins' levels, and the status bits from the chip or the kernel."""
    known: dict[str, str | int] = {}
    if rail.power_good and rail.power_good.good is not None:
        known["PowerGoodPin"] = int(rail.power_good.good)
    if rail.flag and rail.flag.good is not None:
        known["FaultFlagPin"] = int(not rail.flag.good)
    bits: dict[str, bool] = {}
    if rail.watch and rail.watch.state:
        bits |= rail.watch.state.flags
    elif readout := rail.output.readout:
        if rail.has_status:
            bits["power-good"] = readout.power_good
        if readout.hot is not None:
            bits |= {"thermal-warning": readout.hot, "thermal-shutdown": readout.overheated}
        bits |= dict.fromkeys((*readout.flags, *readout.standing), True)
    if bits:
        known["Status"] = " ".join(f"{name}={is_set:d}" for name, is_set in bits.items())
        read_at = (rail.watch or rail.output).read_at
        known["StatusAgeUs"] = round((rail.agenda.now - read_at) * 1e6)
    return known
