"""The faults that can be injected into a simulated rail."""

import errno
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from vregd.errors import InvalidArgs, NotFound, NotSupported
from vregd.sim.circuit import Circuit
from vregd.sim.converter import AMBIENT
from vregd.sim.node import LOAD, Node
from vregd.sim.register_chip import RegisterChip
from vregd.sim.unbussed import KernelConverter, PwmConverter
from vregd.text import quoted, suggest

Arguments = Mapping[str, Any]


class Fault(NamedTuple):
    meaning: str
    begin: Callable[[Node, Arguments], None]
    end: Callable[[Node], None]
    arguments: tuple[str, ...] = ()  # beside duration_us, which all take
    duration_us: int | None = None  # the default; None lasts until the fault is removed
    needs: str | None = None  # a field that the rail, or its part, must have
    shows: str = ""  # when the daemon can notice it, unless that is at once or at its next poll


def _switch(meaning: str, put: Callable[[Node, bool], None], **more: Any) -> Fault:
    return Fault(meaning, lambda node, _: put(node, True), lambda node: put(node, False), **more)


def _heat(node: Node, celsius: float) -> None:
    node.chip.temperature = celsius


def _warm(node: Node, given: Arguments) -> None:
    threshold = node.config.warn_temperature
    default = threshold + 1000 if threshold is not None and not node.port else 125_000
    if isinstance(node.chip, RegisterChip):
        default = max(default, node.chip.warm * 1000)
    if threshold is not None and node.config.critical_temperature is not None:
        default = (threshold + node.config.critical_temperature) // 2
    _heat(node, given.get("temperature", default) / 1000)


def _nack(node: Node, given: Arguments) -> None:
    node.nacks, node.nack_errno = given.get("count", math.inf), given.get("errno", errno.ENXIO)


def _overload(node: Node, given: Arguments) -> None:
    highest = node.config.critical_current or node.config.warn_current or LOAD
    node.load = given.get("current", highest * 6 // 5)


def _quirks(node: Node, given: Arguments) -> None:
    assert node.port is not None
    for name, value in given.items():
        if name in node.port.quirks:
            node.port.quirks[name] = bool(value)


def _unquirk(node: Node) -> None:
    assert node.port is not None
    node.port.quirks = {
        name: name not in node.port.quirks_off_by_default for name in node.port.quirks
    }


def _failure(device: str, **more: Any) -> Fault:
    def put(node: Node, on: bool) -> None:
        (node.failing.add if on else node.failing.discard)(device)

    return _switch(f"accesses to the {device} fail", put, **more)


def _stall(device: str, **more: Any) -> Fault:
    def put(node: Node, on: bool) -> None:
        (node.gates[device].clear if on else node.gates[device].set)()

    return _switch(f"accesses to the {device} hang", put, **more)


def _suspend(node: Node, on: bool) -> None:
    assert isinstance(node.chip, PwmConverter)
    node.chip.suspended = on


def _kernel_off(node: Node, off: bool) -> None:
    assert isinstance(node.chip, KernelConverter)
    node.chip.memory[0] = not off


def _lift(node: Node, given: Arguments) -> None:
    for clock in node.clocks:
        clock.lift()


_NEEDS = {
    "bus": "parts with I2C",
    "control": "rails whose voltage can be set",
    "clocks": "rails that have a clock",
    "regulator": "the kernel's rails",
}

FAULTS = {
    "short-circuit": _switch("the output is shorted", lambda n, on: setattr(n.chip, "shorted", on)),
    "thermal-warning": Fault(
        "the chip gets hot enough for a warning",
        _warm,
        lambda node: _heat(node, AMBIENT),
        ("temperature",),
    ),
    "over-temperature": Fault(
        "the chip gets hot enough to shut down",
        lambda node, given: _heat(node, given.get("temperature", 175_000) / 1000),
        lambda node: _heat(node, AMBIENT),
        ("temperature",),
    ),
    "brown-out": _switch(
        "the input dips, and the chip restarts",
        lambda node, on: setattr(node, "browned_out", on),
        duration_us=5000,
    ),
    "glitch": _switch(
        "power-good drops, but the output does not",
        lambda node, on: setattr(node, "glitching", on),
        duration_us=20,
    ),
    "chatter": Fault(
        "power-good pulses faster than the daemon can read its edges",
        lambda node, given: setattr(node, "pulses", min(given.get("count", 200), 10_000)),
        lambda node: None,
        ("count",),
        duration_us=0,
        needs="power_good_gpio",
    ),
    "overload": Fault(
        "the load draws more current", _overload, lambda n: setattr(n, "load", LOAD), ("current",)
    ),
    "pull-down": _switch(
        "a resistor pulls the enable line low unless it is driven high",
        lambda node, on: setattr(node, "pulled_down", on),
        needs="enable_gpio",
    ),
    "output-only": _switch(
        "the enable line cannot be released, and keeps its level",
        lambda node, on: setattr(node, "output_only", on),
        needs="enable_gpio",
    ),
    "contention": Fault(
        "I2C transfers lose arbitration",
        lambda node, given: _nack(node, {"errno": errno.EAGAIN}),
        lambda node: setattr(node, "nacks", 0),
        duration_us=3000,
        needs="bus",
    ),
    "nack": Fault(
        "I2C transfers are not acknowledged",
        _nack,
        lambda node: setattr(node, "nacks", 0),
        ("count", "errno"),
        needs="bus",
    ),
    "lost-ack": Fault(
        "writes take effect, but report a failure",
        lambda node, given: setattr(node, "lost_acks", given.get("count", 1)),
        lambda node: setattr(node, "lost_acks", 0),
        ("count",),
        needs="bus",
    ),
    "stall": _switch(
        "a transfer to the chip hangs, and blocks the whole bus",
        lambda node, on: node.flowing.clear() if on else node.flowing.set(),
        needs="bus",
    ),
    "slow-bus": Fault(
        "each I2C transfer is delayed",
        lambda node, given: setattr(node, "transfer_time", given.get("transfer_us", 100) / 1e6),
        lambda node: setattr(node, "transfer_time", 0.0),
        ("transfer_us",),
        needs="bus",
    ),
    "sensor-failure": _switch(
        "the rail's sensors fail", lambda n, on: setattr(n, "sensors_fail", on)
    ),
    "droop": Fault(
        "the voltage sensor reads too low",
        lambda node, given: setattr(
            node, "measured", given.get("voltage", node.chip.setpoint * 4 // 5)
        ),
        lambda node: setattr(node, "measured", None),
        ("voltage",),
    ),
    "crash": Fault(
        "the daemon is killed just before or after a write to the chip",
        lambda node, given: setattr(
            node, "crash", (given.get("count", 1), bool(given.get("after")))
        ),
        lambda node: setattr(node, "crash", None),
        ("count", "after"),
        needs="control",
    ),
    "pwm-failure": _failure("pwm", needs="pwm"),
    "pwm-stall": _stall("pwm", needs="pwm"),
    "pwm-suspend": _switch("the PWM stops, as in a system suspend", _suspend, needs="pwm"),
    "kernel-off": _switch("the kernel turns the rail off", _kernel_off, needs="regulator"),
    "clock-stuck": _switch(
        "the clock ignores its frequency ceiling",
        lambda node, on: setattr(node, "clock_stuck", on),
        needs="clocks",
    ),
    "clock-raised": Fault(
        "another program raises the clock's ceiling to the top frequency",
        _lift,
        lambda node: None,
        duration_us=0,
        needs="clocks",
    ),
    "clock-failure": _failure("clock", needs="clocks"),
    "clock-stall": _stall("clock", needs="clocks"),
    "wrong-chip": _switch(
        "the chip's ID contradicts the configuration",
        lambda node, on: setattr(node.chip, "wrong_id", on),
    ),
    "quirks": Fault(
        "the simulated chip changes a behaviour that is unconfirmed on real chips",
        _quirks,
        _unquirk,
        (
            *("hiccup_clears_code", "vout_enables", "off_resets", "off_silences"),
            *("reset_reads_set", "ceiling_binds"),
            *("status_sticks", "hides_strap", "latch_unflagged", "flags_once"),
        ),
        needs="bus",
    ),
}
_AT_A_WRITE = (
    "The daemon notices at the next voltage change, or at the next poll if the chip can be read."
)
_SHOWS = {
    "thermal-warning": (
        "The daemon notices when it next polls a temperature sensor, or a chip that reports "
        "overheating."
    ),
    "overload": "The daemon notices at the next poll, if the rail has a current_sensor.",
    "droop": "The daemon notices after a few polls, if the rail has a voltage_sensor.",
    "sensor-failure": "The daemon notices at the next poll, if the rail has a sensor.",
    **dict.fromkeys(("nack", "stall", "pwm-failure", "pwm-stall"), _AT_A_WRITE),
    **dict.fromkeys(
        ("pull-down", "output-only"),
        "The daemon notices when it next starts the rail, if the line is open-drain.",
    ),
    "lost-ack": "The daemon notices at the next voltage change.",
    "crash": "This happens at the next voltage change, and ends all injected faults.",
    "pwm-suspend": (
        "The PWM's sysfs files do not change, so the daemon notices only if the rail has a "
        "voltage_sensor."
    ),
    "clock-stuck": "The daemon notices when it next lowers the rail past an operating point.",
    "contention": "The daemon notices only if it makes a transfer during that time.",
    "slow-bus": (
        "Ramps take longer. The daemon reports a failure only if a transfer exceeds the "
        "bus's timeout."
    ),
    "wrong-chip": "The daemon notices when it next reads the ID.",
    "quirks": "This is not a failure: the daemon must work with either behaviour.",
}
FAULTS = {name: fault._replace(shows=_SHOWS.get(name, "")) for name, fault in FAULTS.items()}
_SPELLINGS = {name.replace("-", ""): name for name in FAULTS} | {
    "short": "short-circuit",
    "overtemp": "over-temperature",
}


def named(spelling: str) -> str | None:
    return _SPELLINGS.get(spelling.lower().replace("-", "").replace("_", ""))


class Injector:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._latest: dict[tuple[str, str], object] = {}

    def inject(self, rail: str, fault: str, arguments: Mapping[str, object]) -> None:
        node, name = self._find(rail, fault)
        kind, circuit = FAULTS[name], self._circuit
        known = (*kind.arguments, "duration_us")
        for key, value in arguments.items():
            if key not in known:
                raise InvalidArgs(f"{name} takes no {quoted(key)}; {suggest(key, known)}")
            if not isinstance(value, int) or not 0 <= value <= 2_000_000_000:
                raise InvalidArgs(f"{key} must be a whole number from 0 to 2000000000")
        duration_us = arguments.get("duration_us", kind.duration_us)
        token = self._latest[rail, name] = object()

        def expire(when: float) -> None:
            if self._latest.get((rail, name)) is token:
                self._end(node, name, when)

        with circuit.lock:
            now = circuit.catch_up()
            circuit.log(now, node, "inject", fault=name)
            kind.begin(node, arguments)
            self._settle(node, now)
            if isinstance(duration_us, int):
                circuit.at(now + duration_us / 1e6, expire)

    def remove(self, rail: str, fault: str) -> None:
        node, name = self._find(rail, fault)
        with self._circuit.lock:
            self._end(node, name, self._circuit.catch_up())

    def _end(self, node: Node, name: str, when: float) -> None:
        self._latest.pop((node.name, name), None)
        self._circuit.log(when, node, "remove", fault=name)
        FAULTS[name].end(node)
        self._settle(node, when)

    def _settle(self, node: Node, when: float) -> None:
        for each in node.same_enable:
            self._circuit.settle(each, when)
        for clock in node.clocks:
            clock.wake(when)

    def _find(self, rail: str, fault: str) -> tuple[Node, str]:
        node = self._circuit.nodes.get(rail)
        if node is None:
            raise NotFound(f"there is no rail {quoted(rail)}")
        name = named(fault)
        if name is None:
            choices = [each for each in FAULTS if not _lacks(node, each)]
            advice = suggest(fault, choices, most=len(choices))
            raise InvalidArgs(f"there is no fault {quoted(fault)}; {advice}")
        if what := _lacks(node, name):
            raise NotSupported(f"{rail}: {name} is for {what}")
        return node, name


def _lacks(node: Node, name: str) -> str:
    """If the fault does not apply to this rail, describe the rails that it is for. Else ""."""
    key, config = FAULTS[name].needs, node.config
    if key and not getattr(config.part if key == "control" else config, key):
        return _NEEDS.get(key, f"rails that have {key}")
    if name == "wrong-chip" and not (isinstance(node.chip, RegisterChip) and node.chip.has_id):
        return "parts that have an ID"
    return ""
