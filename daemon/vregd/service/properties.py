"""The properties, and how each is read from memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

from dbus_fast import Variant

from vregd import __version__
from vregd.core import concerns, report
from vregd.core.known import UNKNOWN
from vregd.core.rail import Rail
from vregd.text import printable


class Property(NamedTuple):
    signature: str
    get: Callable[[Any], Any]  # must be cheap, and return a comparable value
    encode: Callable[[Any], Any] | None = None

    def variant(self, value: Any) -> Variant:
        return Variant(self.signature, self.encode(value) if self.encode else value, False)


def snapshot(properties: dict[str, Property], subject: object) -> dict[str, Variant]:
    return {name: each.variant(each.get(subject)) for name, each in properties.items()}


def _chip_offers(rail: Rail, response: object) -> bool:
    return response in rail.config.part.options.get("fault_response", ())


def _capabilities(rail: Rail) -> list[str]:
    config, control = rail.config, rail.config.part.control
    offered = {
        "voltage": rail.chip,
        "regulation-mode": control and control.has_divider,
        "read-back": rail.readable,
        "enable": rail.switcher.can_switch_off,
        "power-good": rail.power_good or (control and control.witness),
        "latchoff": rail.switcher.can_switch_off or _chip_offers(rail, "latchoff"),
        "eco-mode": "eco_mode" in config.part.options,
        "thermal": (control and control.thermal) or config.temperature_sensor,
        "voltage-sensor": config.voltage_sensor,
        "current-sensor": config.current_sensor,
        "temperature-sensor": config.temperature_sensor,
        "clock": config.clocks,
        "kernel": config.regulator,
    }
    return [name for name, has in offered.items() if has]


def _regulation_mode(rail: Rail) -> str:
    if rail.chip is None:
        return "unknown" if rail.config.regulator else "external"
    if not rail.chip.control.has_divider:
        return "internal"
    if report.voltage_source(rail) in ("unknown", "assumed"):
        return "unknown"
    return "internal" if rail.chip.level.internal else "external"


def _option(rail: Rail, key: str) -> object:
    """An option's value as the chip reports it, or as it will be set if the chip is off."""
    if rail.phase is UNKNOWN or rail.error:
        return None
    return (rail.chip.readout.options if rail.chip and rail.chip.readout else rail.options).get(key)


def _fault_response(rail: Rail) -> object:
    if rail.config.regulator:
        return "unknown"
    wanted = rail.options.get("fault_response")
    if "fault_response" in rail.config.part.options and (not wanted or _chip_offers(rail, wanted)):
        return _option(rail, "fault_response") or "unknown"
    return wanted or "hiccup"


def _eco_mode(rail: Rail) -> str:
    on = _option(rail, "eco_mode") if "eco_mode" in rail.config.part.options else None
    return "unknown" if on is None else "on" if on else "off"


def _requested_voltage(rail: Rail) -> int:
    if rail.chip is None:
        return rail.config.external_voltage
    return rail.wanted.request.voltage if rail.wanted.request else 0


def _holds(rail: Rail) -> list[tuple[object, ...]]:
    return [(h.id, h.floor, h.ceiling, h.reason, h.uid, h.pid) for h in rail.wanted.holds]


def _encode_holds(holds: list[tuple[object, ...]]) -> list[dict[str, Variant]]:
    keys = ("Id", "Min", "Max", "Reason", "Uid", "Pid")
    return [
        {
            key: Variant(kind, value, False)
            for key, kind, value in zip(keys, "tuusuu", hold, strict=True)
        }
        for hold in holds
    ]


def _encode_concerns(found: list[concerns.Concern]) -> list[tuple[str, str, str]]:
    return [(kind, rail, printable(message)) for kind, rail, message in found]


def _ceilings(rail: Rail) -> dict[str, int]:
    return {clock.config.name: clock.ceiling for clock in rail.clocks}


def _operating_points(rail: Rail) -> dict[str, list[tuple[int, int]]]:
    return {clock.name: list(clock.points) for clock in rail.config.clocks}


def _wiring(rail: Rail) -> dict[str, tuple[str, object]]:
    """The signature and the value of each entry that applies to the rail."""
    config, coupled = rail.config, rail.config.coupled
    mates = [other.name for other in rail.switcher.members if other is not rail]
    entries: dict[str, tuple[str, object]] = {
        "SharesEnable": ("as", mates),
        "SharesPowerGood": ("as", [other.name for other in rail.tied]),
        "FaultFlag": ("b", rail.flag is not None),
        "EnabledBy": ("s", config.enabled_by),
        "StartsAfter": ("as", list(config.starts_after)),
        "StartDelayUs": ("t", round(config.start_delay * 1e6)),
        "DischargeTimeUs": ("t", round(config.discharge_time * 1e6)),
        "OffAtShutdown": ("b", config.on_shutdown == "off"),
        "PowerStageOnly": ("b", config.supply and config.supply_feeds == "power-stage"),
        "Dropout": ("u", config.dropout),
        "SettlingUpUs": ("t", round(config.settling_time.up * 1e6)),
        "SettlingDownUs": ("t", round(config.settling_time.down * 1e6)),
        "WarnCurrent": ("u", config.warn_current),
        "CriticalCurrent": ("u", config.critical_current),
        "CoupledWith": ("s", coupled and coupled.rail),
        "Pwm": ("s", config.pwm and config.pwm.identity),
        "AsleepVoltage": ("u", config.part.control and config.part.control.asleep),
        "States": ("au", [voltage for voltage, _ in config.states]),
        "Variant": ("s", config.variant),
        "Regulator": ("s", config.regulator),
    }
    entries = {key: entry for key, entry in entries.items() if entry[1]}
    if config.bank is not None:
        entries["Bank"] = "u", config.bank
    for key, offset in zip(
        ("MinOffset", "MaxOffset"), coupled[1:] if coupled else (), strict=False
    ):
        if offset is not None:
            entries[key] = "i", offset
    return entries


def _encode_entries(entries: dict[str, tuple[str, object]]) -> dict[str, Variant]:
    return {key: Variant(*entry, False) for key, entry in entries.items()}


#: The properties that only a reload can change.
CONFIGURED = {
    "Name": Property("s", lambda rail: rail.name),
    "Chip": Property("s", lambda rail: rail.config.part.name),
    "Supply": Property("s", lambda rail: rail.config.supply or ""),
    "After": Property("as", lambda rail: list(rail.config.after)),
    "AlwaysOn": Property("b", lambda rail: rail.config.always_on),
    "Capabilities": Property("as", _capabilities),
    "MinVoltage": Property("u", lambda rail: rail.config.min_voltage),
    "MaxVoltage": Property("u", lambda rail: rail.config.max_voltage),
    "VoltageStep": Property("u", lambda rail: rail.chip.control.grid.step if rail.chip else 0),
    "Wiring": Property("a{sv}", _wiring, _encode_entries),
    "OperatingPoints": Property("a{sa(tu)}", _operating_points),
}
LIVE = {
    "State": Property("s", report.state),
    "StateReason": Property("s", report.reason, printable),
    "Concerns": Property("a(sss)", concerns.of, _encode_concerns),
    "Voltage": Property("u", report.voltage),
    "RequestedVoltage": Property("u", _requested_voltage),
    "RequestedBy": Property("s", lambda rail: rail.wanted.requested_by),
    "VoltageSource": Property("s", report.voltage_source),
    "RegulationMode": Property("s", _regulation_mode),
    "FaultResponse": Property("s", _fault_response),
    "EcoMode": Property("s", _eco_mode),
    "Holds": Property("aa{sv}", _holds, _encode_holds),
    "FaultCount": Property("t", lambda rail: rail.fault_count),
    "PowerGood": Property("s", report.power_good),
    "Thermal": Property("s", lambda rail: rail.alarms["thermal"]),
    "Load": Property("s", lambda rail: rail.alarms["current"]),
    "Clocks": Property("a{st}", _ceilings),
    "LastChange": Property("s", lambda rail: rail.wanted.last_change),
}
RAIL = CONFIGURED | LIVE

MANAGER = {
    "Version": Property("s", lambda host: __version__),
    "Simulated": Property("b", lambda host: host.simulator is not None),
    "Profiles": Property("as", lambda host: list(host.board.config.profiles)),
    "ActiveProfile": Property("s", lambda host: host.board.profiles.active),
}
