"""The methods of each interface: their arguments, who may call them, and what they call."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

from dbus_fast import Variant

from vregd import names
from vregd.core import calls, circumstances, holds, profiles, signals, system, voltage
from vregd.core.board import Board
from vregd.core.goals import Call
from vregd.core.rail import Rail
from vregd.core.wanted import Caller
from vregd.errors import VregError
from vregd.hardware import Simulator
from vregd.runtime.engine import Engine
from vregd.runtime.events import Event
from vregd.runtime.lanes import Done
from vregd.service import properties
from vregd.service.conflicts import Conflicts
from vregd.service.properties import Property
from vregd.text import printable


class Host(Protocol):
    """The parts of the daemon that the service uses."""

    engine: Engine
    board: Board
    simulator: Simulator | None

    def reload(self, done: Done) -> None: ...

    def expire_holds(self, owner: str) -> None: ...


class Access(Enum):
    """Who may call a method."""

    ANYONE = auto()  # answered at once, from memory
    REFUSED = auto()  # anyone, about its own refused calls; the handler gets its `Conflicts`
    STATUS = auto()  # anyone, but rate-limited for those who may not change the rail
    HOLDER = auto()  # anyone; the core checks who owns the hold
    RAIL = auto()
    SWITCH = auto()  # those who may change every rail on the enable line
    BRANCH = auto()  # those who may change the rail and all that would go off with it
    PROFILE = auto()  # those who may change every rail of the named profile
    ADMIN = auto()


class Method:
    """A D-Bus method. `takes` and `gives` list its arguments as "signature name, ...".

    A result is nothing, one value, or a tuple of several. With `Access.ANYONE`, the handler gets
    the host, the rail and the arguments, and returns the result. A handler that needs the caller's
    identity also gets the caller and a `Done` before the arguments, and must either raise or have
    `Done` called.
    """

    def __init__(self, takes: str, gives: str, access: Access, handler: Callable[..., Any]) -> None:
        self.takes, self.gives = _arguments(takes), _arguments(gives)
        self.in_signature = "".join(signature for signature, _ in self.takes)
        self.out_signature = "".join(signature for signature, _ in self.gives)
        self.access = access
        self.handler = handler

    def body(self, result: Any) -> list[Any]:
        return list(result) if len(self.gives) > 1 else [result] if self.gives else []


def _arguments(text: str) -> list[list[str]]:
    return [argument.split() for argument in text.split(",") if argument]


class Interface(NamedTuple):
    methods: dict[str, Method]
    properties: dict[str, Property]
    signals: dict[str, str]

    def xml(self, name: str) -> str:
        def args(arguments: list[list[str]], direction: str = "") -> str:
            tail = f' direction="{direction}"' if direction else ""
            return "".join(f'<arg name="{n}" type="{t}"{tail}/>' for t, n in arguments)

        members = [
            f'<method name="{member}">{args(m.takes, "in")}{args(m.gives, "out")}</method>'
            for member, m in self.methods.items()
        ]
        members += [
            f'<signal name="{n}">{args(_arguments(a))}</signal>' for n, a in self.signals.items()
        ]
        members += [
            f'<property name="{n}" type="{p.signature}" access="read"/>'
            for n, p in self.properties.items()
        ]
        return "\n".join([f'<interface name="{name}">', *members, "</interface>"])


def encode_event(event: Event) -> list[object]:
    details = {
        key: Variant("s" if isinstance(value, str) else "x", value, False)
        for key, value in event.details.items()
    }
    return [event.serial, event.time_us, event.rail, event.kind, printable(event.message), details]


def _trace(host: Host, _: None) -> list[tuple[int, str, str, int]]:
    samples = [
        (when, rail.name, signal, value)
        for rail in host.board.rails.values()
        for when, signal, value in signals.samples(rail)
    ]
    return sorted(samples, key=lambda sample: sample[0])


def _status(host: Host, rail: Rail, caller: Caller, done: Done) -> None:
    def refreshed(value: object, error: VregError | None) -> None:
        status = properties.snapshot(properties.RAIL, rail)
        for key, name in circumstances.READINGS.items():
            if (gauge := rail.gauges.get(key)) and gauge.value is not None:
                status[name] = Variant("x", gauge.value)
        if others := voltage.raised_for(rail):
            status["RaisedFor"] = Variant("as", [other.name for other in others])
        done(status, error)

    host.engine.call(lambda: calls.refresh(rail), refreshed)


def _inject(
    host: Host, rail: Rail, caller: Caller, done: Done, fault: str, arguments: dict[str, Variant]
) -> None:
    assert host.simulator is not None
    host.simulator.inject(rail.name, fault, {key: v.value for key, v in arguments.items()})
    done(None, None)


def _remove(host: Host, rail: Rail, caller: Caller, done: Done, fault: str) -> None:
    assert host.simulator is not None
    host.simulator.remove(rail.name, fault)
    done(None, None)


def _hold(
    host: Host, rail: Rail, caller: Caller, done: Done, low: int, high: int, why: str, *key: str
) -> None:
    holders = host.board.holders
    host.engine.call(lambda: holds.take(holders, rail, low, high, why, caller, *key), done)


def _on_rail(
    make: Callable[..., Call], takes: str = "", gives: str = "", access: Access = Access.RAIL
) -> Method:
    def handler(host: Host, rail: Rail, caller: Caller, done: Done, *arguments: object) -> None:
        host.engine.call(lambda: make(rail, *arguments, caller), done)

    return Method(takes, gives, access, handler)


def _on_board(make: Callable[..., Call], takes: str = "", access: Access = Access.ADMIN) -> Method:
    def handler(host: Host, _: None, caller: Caller, done: Done, *arguments: object) -> None:
        host.engine.call(lambda: make(host.board, caller, *arguments), done)

    return Method(takes, "", access, handler)


EVENT_SIGNATURE = "ttsssa{sv}"

MANAGER = Interface(
    {
        "ListRails": Method(
            "",
            "a(so) rails",
            Access.ANYONE,
            lambda host, _: [(name, names.rail_path(name)) for name in host.board.rails],
        ),
        "GetRail": Method(
            "s name",
            "o path",
            Access.ANYONE,
            lambda host, _, name: names.rail_path(host.board.rail(name).name),
        ),
        "ApplyProfile": _on_board(
            lambda board, caller, name: board.profiles.apply(name, caller), "s name", Access.PROFILE
        ),
        "PlanProfile": Method(
            "s name",
            "a(ssuu) moves",
            Access.ANYONE,
            lambda host, _, name: [tuple(move) for move in host.board.preview(name)],
        ),
        "Reload": Method("", "", Access.ADMIN, lambda host, _, caller, done: host.reload(done)),
        "PrepareForSleep": _on_board(
            lambda board, _, start: system.sleep(board) if start else system.resume(board),
            "b start",
        ),
        "PrepareForShutdown": _on_board(lambda board, _: system.shut_down(board)),
        "GetEvents": Method(
            "t after",
            f"a({EVENT_SIGNATURE}) events",
            Access.ANYONE,
            lambda host, _, after: [encode_event(e) for e in host.engine.events.after(after)],
        ),
        "GetLatestEvents": Method(
            "u count",
            f"a({EVENT_SIGNATURE}) events",
            Access.ANYONE,
            lambda host, _, count: [encode_event(e) for e in host.engine.events.latest(count)],
        ),
        "GetConflict": Method("u serial", "a{sv} holder", Access.REFUSED, Conflicts.holder),
        "GetTrace": Method("", "a(tssx) samples", Access.ANYONE, _trace),
    },
    properties.MANAGER,
    {"Event": "t serial, t time, s rail, s kind, s message, a{sv} details"},
)

RAIL = Interface(
    {
        "SetVoltage": _on_rail(calls.set_voltage, "u voltage", "u reached"),
        "PlanVoltage": Method(
            "u voltage",
            "a(ut) steps",
            Access.ANYONE,
            lambda _, rail, goal: [
                (s.level.voltage, s.wait_us) for s in calls.plan_voltage(rail, goal)
            ],
        ),
        "Enable": _on_rail(calls.enable, access=Access.SWITCH),
        "Disable": _on_rail(calls.disable, access=Access.SWITCH),
        "DisableWithDependants": _on_rail(
            profiles.disable_branch, gives="as rails", access=Access.BRANCH
        ),
        "Hold": Method("u min, u max, s reason", "t id, u voltage", Access.SWITCH, _hold),
        "UpdateHold": _on_rail(holds.update, "t id, u min, u max", "u voltage"),
        "Release": _on_rail(holds.release, "t id", access=Access.HOLDER),
        "HoldByKey": Method(
            "u min, u max, s reason, s key", "t id, u voltage", Access.SWITCH, _hold
        ),
        "ReleaseByKey": _on_rail(holds.release_by_key, "s key", access=Access.RAIL),
        "SetRegulationMode": _on_rail(calls.set_regulation_mode, "s mode"),
        "SetFaultResponse": _on_rail(calls.set_fault_response, "s response", access=Access.SWITCH),
        "SetEcoMode": _on_rail(calls.set_eco_mode, "b on"),
        "ClearFault": _on_rail(calls.clear_fault, access=Access.SWITCH),
        "GetStatus": Method("", "a{sv} status", Access.STATUS, _status),
    },
    properties.RAIL,
    {},
)

SIMULATOR = Interface(
    {
        "Inject": Method("s fault, a{sv} arguments", "", Access.RAIL, _inject),
        "Remove": Method("s fault", "", Access.RAIL, _remove),
    },
    {},
    {},
)
