"""The data that the daemon returns. The fields are those of dbus/*.xml, in snake case."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")


class HoldInfo(NamedTuple):
    id: int
    min: int
    max: int
    reason: str
    uid: int
    pid: int


class OperatingPoint(NamedTuple):
    frequency: int  # hertz
    voltage: int  # the minimum for that frequency


class Concern(NamedTuple):
    kind: str
    rail: str  # the rail that needs attention, which may be a supply
    message: str


class _RailTuple(NamedTuple):
    name: str
    chip: str
    supply: str
    after: list[str]
    always_on: bool
    capabilities: list[str]
    min_voltage: int
    max_voltage: int
    voltage_step: int
    state: str
    state_reason: str
    voltage: int
    requested_voltage: int
    voltage_source: str
    regulation_mode: str
    fault_response: str
    eco_mode: str
    holds: list[HoldInfo]
    fault_count: int
    power_good: str
    thermal: str
    last_change: str
    measured_voltage: int | None = None
    measured_current: int | None = None  # microamperes
    temperature: int | None = None  # millidegrees Celsius


class RailStatus(_RailTuple):
    """A rail's properties.

    Programs may unpack the tuple, so its length must not change. Further properties are therefore
    plain attributes, as in os.stat_result.
    """

    wiring: Mapping[str, Any] = MappingProxyType({})
    load: str = "unknown"
    clocks: Mapping[str, int] = MappingProxyType({})  # each ceiling in hertz, or 0 while unknown
    operating_points: Mapping[str, Sequence[OperatingPoint]] = MappingProxyType({})

    concerns: Sequence[Concern] = ()
    requested_by: str = ""
    raised_for: Sequence[str] = ()  # only from `Rail.status`

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {
            "wiring": dict(self.wiring),
            "load": self.load,
            "clocks": dict(self.clocks),
            "operating_points": dict(self.operating_points),
            "concerns": list(self.concerns),
            "requested_by": self.requested_by,
            "raised_for": list(self.raised_for) or None,
        }


class ManagerStatus(NamedTuple):
    version: str
    simulated: bool
    profiles: list[str]
    active_profile: str


class Step(NamedTuple):
    voltage: int
    wait_us: int


class Move(NamedTuple):
    rail: str
    action: str  # off, on, ramp, request, eco-on or eco-off
    before: int
    after: int


class Notice(NamedTuple):
    """The argument of a hold's `notify` function."""

    kind: str  # the hold is "lost" or "regained"; its rail has "failed" or "recovered"
    message: str


class Event(NamedTuple):
    serial: int
    time_us: int  # CLOCK_REALTIME
    rail: str
    kind: str
    message: str
    details: dict[str, Any]


class Sample(NamedTuple):
    time_us: int  # CLOCK_MONOTONIC
    rail: str
    signal: str
    value: int


class Change(NamedTuple):
    """Properties that have changed, by their D-Bus names."""

    rail: str  # empty for the manager
    properties: dict[str, Any]


def dbus_name(field: str) -> str:
    return field.title().replace("_", "")


def from_properties(kind: type[T], properties: Mapping[str, Any]) -> T:
    """Build the named tuple `kind`, ignoring any properties that it has no field for."""
    fields: tuple[str, ...] = kind._fields  # type: ignore[attr-defined]
    return kind(**{f: properties[dbus_name(f)] for f in fields if dbus_name(f) in properties})


def rail_status(properties: Mapping[str, Any]) -> RailStatus:
    holds = [from_properties(HoldInfo, hold) for hold in properties["Holds"]]
    status = from_properties(RailStatus, {**properties, "Holds": holds})
    status.wiring, status.load = properties.get("Wiring", {}), properties.get("Load", "unknown")
    status.clocks = properties.get("Clocks", {})
    status.operating_points = {
        clock: [OperatingPoint(*point) for point in points]
        for clock, points in properties.get("OperatingPoints", {}).items()
    }
    status.concerns = [Concern(*concern) for concern in properties.get("Concerns", ())]
    status.requested_by = properties.get("RequestedBy", "")
    status.raised_for = properties.get("RaisedFor", ())
    return status
